"""A Python objective inside a traced program, reached through one host callback an iteration."""

import dataclasses
import traceback
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, UInt32

from qnstop_jax.arrays import is_key, is_opaque, is_traced
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import Form
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.evaluation.task import NEVER, Task
from qnstop_jax.evaluation.tracing import with_args


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    """The task, with gaps in its `args` for the arrays that only the running program knows."""

    task: Task
    gaps: tuple[int, ...]

    def __call__(self, *inputs: Array | tuple[Array]) -> tuple[np.ndarray, np.ndarray]:
        arrays = [_from_bits(a[0]) if isinstance(a, tuple) else np.asarray(a) for a in inputs]
        # Each vmap around the call has added a leading axis, of length 1 where it maps nothing.
        depth = arrays[2].ndim - 1
        solves = np.broadcast_shapes(*(array.shape[:depth] for array in arrays))
        arrays = [np.broadcast_to(array, solves + array.shape[depth:]) for array in arrays]
        table = np.full((*arrays[2].shape, 1 + self.task.form.margins), np.nan)
        done = ~arrays[2]
        for index in np.ndindex(solves):
            points, seeds, wanted, *data = (array[index] for array in arrays)
            batch = Batch.of(points.astype(float), seeds, wanted)
            batch.done = done[index]
            self._fill(batch, table[index], data)
        with np.errstate(over="ignore"):
            return table.astype(arrays[0].dtype)[..., None].view(np.uint32), done & arrays[2]

    def _fill(self, batch: Batch, table: np.ndarray, data: list[np.ndarray]) -> None:
        widened = (np.array(a, float if a.dtype.kind == "f" else None)[()] for a in data)
        task = with_args(self.task, dict(zip(self.gaps, widened, strict=True)))
        try:
            try:
                task.fill(batch, NEVER, lambda: None)
            finally:
                _enter(batch, table, self.task.form)
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            # An exception would lose its type here, and end every solve of the batch.
            text = "".join(traceback.format_exception(error))
            warnings.warn(f"A solve ends with status ERROR:\n{text}", RuntimeWarning, 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HostCallback:
    data: list[Array]
    call: _Call = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, task: Task) -> "HostCallback":
        if task.weighting is not None:
            raise TypeError(
                "under jit or vmap, least_squares needs residuals that JAX can trace; "
                'evaluation="jax" shows what keeps these from it'
            )
        leaves = jax.tree.leaves(task.args, is_opaque)
        traced = {i: leaf for i, leaf in enumerate(leaves) if is_traced(leaf)}
        if any(map(is_key, traced.values())):
            raise TypeError("a host objective cannot take a traced key in args; give it `rng`")
        return cls([*traced.values()], _Call(with_args(task, dict.fromkeys(traced, 0)), (*traced,)))

    def evaluate(
        self, points: Float[Array, "n p"], seeds: UInt32[Array, "n 2"], wanted: Bool[Array, " n"]
    ) -> tuple[FlatResponse, Bool[Array, " n"]]:
        """Return the response, and the points that have one: all `wanted`, unless `fun` raised."""
        _, above, equal = self.call.task.form.sizes
        shape = (len(points), 1 + above + equal, points.dtype.itemsize // 4)
        data = [_to_bits(a) if a.dtype == np.float64 else a for a in self.data]
        bits, done = jax.pure_callback(
            self.call,
            (jax.ShapeDtypeStruct(shape, np.uint32), jax.ShapeDtypeStruct(shape[:1], bool)),
            *(_to_bits(points), seeds, wanted, *data),
            vmap_method="expand_dims",
        )
        table = lax.bitcast_convert_type(bits, points.dtype).reshape(shape[:2])
        parts = (part if part.shape[1] else None for part in jnp.split(table[:, 1:], [above], 1))
        return FlatResponse(table[:, 0], None, None, *parts), done


def _enter(batch: Batch, table: np.ndarray, form: Form) -> None:
    """Write values and margins into a table whose `form` was fixed before any call."""
    response, parts = batch.response, np.split(table[:, 1:], [form.inequalities], axis=1)
    table[:, 0] = response.value
    if not batch.form.known:
        return
    has_no_column = batch.form.inequalities and not form.inequalities
    if has_no_column or batch.form.equalities != form.equalities:
        batch.done[:] = False
        raise TypeError(
            "under jit or vmap, the number of a Python function's constraints has to be known "
            "beforehand: use a NonlinearConstraint with a limit for each value"
        )
    for part, found in zip(parts, (response.inequalities, response.equalities), strict=True):
        if found is not None:
            # If there are more than was known, the worst stands for all, so feasibility stays true.
            part[:] = found if found.shape == part.shape else found.min(axis=1, keepdims=True)


def _to_bits(floats: Array) -> tuple[Array]:
    """The callback's thread does not share `enable_x64`, and would round float64 to float32."""
    return (lax.bitcast_convert_type(floats, jnp.uint32).reshape(*floats.shape, -1),)


def _from_bits(bits: Array) -> np.ndarray:
    return np.ascontiguousarray(bits).view(f"f{4 * bits.shape[-1]}")[..., 0]
