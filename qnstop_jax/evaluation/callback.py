"""A Python objective inside a traced program, reached through one host callback an iteration."""

import dataclasses
import traceback
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from qnstop_jax.arrays import is_key, is_traced
from qnstop_jax.evaluation.task import Task


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    """The task, with gaps in its `args` for the arrays that only the running program knows."""

    task: Task
    gaps: tuple[int, ...]

    def __call__(self, points: Any, seeds: Any, wanted: Any, *data: Any) -> tuple[Any, Any]:
        # Each vmap around the call has added a leading axis, of length 1 where it maps nothing.
        depth = wanted.ndim - 1
        arrays = [_from_bits(np.asarray(points)), *map(np.asarray, (seeds, wanted))]
        arrays += [
            _from_bits(np.asarray(a[0])) if type(a) is tuple else np.asarray(a) for a in data
        ]
        batch = np.broadcast_shapes(*(array.shape[:depth] for array in arrays))
        arrays = [np.broadcast_to(array, batch + array.shape[depth:]) for array in arrays]
        responses = np.full((*arrays[2].shape, self.task.width), np.nan)
        raised = np.zeros(batch, bool)
        for index in np.ndindex(batch):
            raised[index] = self._fill(responses[index], *(array[index] for array in arrays))
        with np.errstate(over="ignore"):
            return responses.astype(arrays[0].dtype)[..., None].view(np.uint32), raised

    def _fill(
        self, responses: NDArray[Any], points: Any, seeds: Any, wanted: Any, *data: Any
    ) -> bool:
        """Evaluate the points of one solve, and return whether the objective raised."""
        rows, task = np.flatnonzero(wanted), self.task
        if data:
            leaves, treedef = jax.tree.flatten(task.args)
            given = dict(zip(self.gaps, map(_widened, data), strict=True))
            args = jax.tree.unflatten(
                treedef, [given.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            task = dataclasses.replace(task, args=args)
        for part in task.calls(rows, seeds, len(rows)):
            outcome = task.run(_widened(points[part]), seeds[part])
            responses[part[: len(outcome.responses)]] = np.reshape(
                outcome.responses, (-1, task.width)
            )
            if outcome.error is not None:
                # An exception would lose its type here, and end every solve of the batch.
                text = "".join(traceback.format_exception(outcome.error))
                warnings.warn(f"A solve ends with status ERROR:\n{text}", RuntimeWarning, 1)
                return True
        return False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HostObjective:
    data: list[Any]
    call: _Call = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, task: Task) -> "HostObjective":
        leaves, treedef = jax.tree.flatten(task.args)
        gaps = tuple(i for i, leaf in enumerate(leaves) if is_traced(leaf))
        if any(is_key(leaves[i]) for i in gaps):
            raise TypeError("a host objective cannot take a traced key in args; give it `rng`")
        args = jax.tree.unflatten(
            treedef, [0 if i in gaps else leaf for i, leaf in enumerate(leaves)]
        )
        task = dataclasses.replace(task, args=args) if gaps else task
        return cls([leaves[i] for i in gaps], _Call(task, gaps))

    def __call__(self, points: Array, seeds: Array, wanted: Array) -> tuple[Array, Array]:
        """Return the responses at the `wanted` ones of (n, P) points, and whether `fun` raised."""
        shape = (len(points), self.call.task.width, points.dtype.itemsize // 4)
        data = [(_to_bits(a),) if a.dtype == np.float64 else a for a in self.data]
        bits, raised = jax.pure_callback(
            self.call,
            (jax.ShapeDtypeStruct(shape, np.uint32), jax.ShapeDtypeStruct((), bool)),
            *(_to_bits(points), seeds, wanted, *data),
            vmap_method="expand_dims",
        )
        return lax.bitcast_convert_type(bits, points.dtype).reshape(shape[:2]), raised


def _to_bits(floats: Array) -> Array:
    """The callback's thread does not share `enable_x64`, and would round float64 to float32."""
    return lax.bitcast_convert_type(floats, jnp.uint32).reshape(*floats.shape, -1)


def _from_bits(bits: NDArray[np.uint32]) -> NDArray[Any]:
    return np.ascontiguousarray(bits).view(f"f{4 * bits.shape[-1]}")[..., 0]


def _widened(array: NDArray[Any]) -> Any:
    return np.array(array, float if array.dtype.kind == "f" else None)[()]
