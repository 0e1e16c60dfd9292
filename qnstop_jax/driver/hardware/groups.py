"""Starts in groups that fit the cache or the device, and one thread a core to run them."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import PyTree

from qnstop_jax.arrays import AnyArray, Tree, is_key, usual_promotion
from qnstop_jax.driver.hardware import devices, memory
from qnstop_jax.driver.hardware.devices import Device
from qnstop_jax.linalg.blas import one_blas_thread
from qnstop_jax.loops import cores

# An iteration's temporaries take about this many times the space of a start's state and points.
WORKING_COPIES = 4
# A core's own cache.
CACHE_BYTES = 2**21
# The rest of an accelerator's memory is left to the objective, whose needs are not known.
DEVICE_SHARE = 1 / 16
UNKNOWN_DEVICE_BYTES = 2**33
VECTOR = 16


def group_size(count: int, start_bytes: int, device: Device, lanes: int) -> int:
    """Return how many of `count` starts one program advances, with `lanes` running at a time."""
    room = float(CACHE_BYTES)
    if device.platform != "cpu":
        capacity = memory.capacity(device)
        room = DEVICE_SHARE * (capacity if capacity < math.inf else UNKNOWN_DEVICE_BYTES)
    fitting = int(room / (WORKING_COPIES * start_bytes))
    if device.platform == "cpu" and fitting >= VECTOR:
        # Kernels this small are mostly overhead, and only a few of the arrays are in use at a time.
        fitting *= WORKING_COPIES
    # A group of two or three gains nothing from vmap, and pays for a loop around each LAPACK call.
    fitting = max(1, fitting) if fitting >= 4 or device.platform != "cpu" else 1
    fitting = 1 << (fitting.bit_length() - 1)
    size = math.ceil(count / (lanes * math.ceil(count / (lanes * fitting))))
    # Small factorizations run across the starts, and a ragged end would fall out of the vectors.
    return size if size < 3 * VECTOR else size + -size % VECTOR


class Groups:
    """A division of `count` starts. A group has `each` starts on every device of the mesh."""

    def __init__(
        self,
        count: int,
        start_bytes: int,
        mesh: Mesh | None,
        *,
        threaded: bool,
        apart: bool = False,
    ) -> None:
        self.count, self.mesh = count, mesh
        self.device = devices.first_device(mesh)
        on_cpu, spread = self.device.platform == "cpu", devices.count(mesh)
        # CPU devices share the cores, so they do not make the groups smaller.
        lanes = (cores() if threaded else 1) * devices.process_count(mesh) if on_cpu else spread
        self.each = 1 if apart else group_size(count, start_bytes, self.device, lanes)
        self.size = self.each * spread
        self.number = math.ceil(count / self.size)
        self.is_one = self.size == count
        """Whether one group is exactly all starts, so that nothing has to be divided or joined."""
        self.threads = min(cores(), self.number) if on_cpu and threaded and spread == 1 else 1
        self._pool: futures.ThreadPoolExecutor | None = None

    def padded(self, array: AnyArray, filler: ArrayLike) -> np.ndarray:
        """Return the rows of the starts, and as many of `filler` as fill up the last group."""
        if not (missing := self.number * self.size - len(array)):
            return np.asarray(array)
        return np.concatenate([array, np.full((missing, *array.shape[1:]), filler, array.dtype)])

    def split(self, array: AnyArray) -> np.ndarray:
        """Return the rows by group. Missing ones repeat the last."""
        return self.padded(array, array[-1]).reshape(self.number, self.size, *array.shape[1:])

    def divide(self, tree: Tree) -> list[Tree]:
        """Undo `join`."""
        if self.is_one:
            return [tree]
        split = jax.tree.map(self.split, tree)
        return [jax.tree.map(operator.itemgetter(index), split) for index in range(self.number)]

    def join(self, trees: Sequence[Tree]) -> Tree:
        """Return the rows of all starts in NumPy, from each group's pytree."""

        def joined(*parts: AnyArray) -> np.ndarray:
            arrays = list(map(devices.fetch, parts))
            return (arrays[0] if len(arrays) == 1 else np.concatenate(arrays))[: self.count]

        return jax.tree.map(joined, *trees)

    def placed(self, tree: Tree, like: PyTree) -> list[Tree]:
        """`divide` onto the devices. `like` has the shapes and types of one start's rows."""

        def own(array: np.ndarray, like: jax.ShapeDtypeStruct) -> jax.Array:
            typed = array if is_key(like) else array.astype(like.dtype)
            rows: Any = devices.put(self.mesh, typed, split=True)
            rows = jax.random.wrap_key_data(rows, dtype=like.dtype) if is_key(like) else rows
            if rows.shape[1:] != like.shape:
                raise ValueError(
                    f"its state has an array of shape {rows.shape[1:]}, not {like.shape}"
                )
            return rows

        return [jax.tree.map(own, group, like) for group in self.divide(tree)]

    def map(self, work: Callable[[int], Tree], indices: Iterable[int]) -> list[Tree]:
        """Return `work(index)` for each group. It must wait for what it computes."""
        # BLAS threads would fight ours, and results would depend on their number.
        with one_blas_thread():
            if self.threads == 1:
                return list(map(work, indices))
            self._pool = self._pool or futures.ThreadPoolExecutor(self.threads)
            settings = jax.enable_x64.value, jax.default_device.value
            return list(self._pool.map(functools.partial(_with, *settings, work), indices))

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)
            self._pool = None


def _with(x64: bool, device: Device, work: Callable[[int], Tree], index: int) -> Tree:
    """Do the work under the calling thread's JAX settings, which a new thread does not inherit."""
    with jax.enable_x64(x64), jax.default_device(device), usual_promotion():
        return work(index)
