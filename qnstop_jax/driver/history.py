"""What each iteration of each start looked like."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

# A history that outgrows its allowance keeps every second row.
ALLOWED_BYTES = {"values": 2**27, "full": 2**30}
VALUES = ("center_value", "best_site_value", "best_value")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """One row for each of T iterations and one column for each of S starts.

    Floats are NaN once a start has ended. Points are flat and in the user's coordinates. The fields
    from `center` on need `history="full"`, and the last two a method that has an ellipsoid.
    """

    iteration: Any
    """(T,) the number of each row's iteration, from 0. A very long history skips some."""
    nfev: Any
    """(T, S) the start's evaluations so far."""
    center_value: Any
    """(T, S) the value at the iteration's first point, which for QNSTOP is the center."""
    best_site_value: Any
    """(T, S) the best value among the iteration's other points."""
    best_value: Any
    """(T, S) the start's best value so far. Under noise this is a lucky draw."""
    center: Any = None
    best_site: Any = None
    best_x: Any = None
    estimate: Any = None
    """(T, S, P) the method's guess at the minimizer after the iteration."""
    radius: Any = None
    """(T, S) the radius of the iteration's design, in the unit cube."""
    shape: Any = None
    """(T, S, p, p) the W of its ellipsoid (x - center)ᵀW(x - center) ≤ radius², likewise."""

    def __repr__(self) -> str:
        rows, starts = np.shape(self.best_value)[-2:]
        return f"History({rows} iterations, {starts} starts: {', '.join(self.arrays())})"

    def arrays(self) -> dict[str, Any]:
        """Return the recorded fields by name."""
        return {name: array for name, array in vars(self).items() if array is not None}


class Recorder:
    """Collects the history of one search. Rows that it has handed out never change."""

    def __init__(self, level: str, sign: float) -> None:
        self.level, self._sign = level, sign
        self._buffers: dict[str, NDArray[Any]] = {}
        self._count, self._stride = 0, 1

    def add(self, first: int, rows: Mapping[str, NDArray[Any]]) -> None:
        """Append the (t, S, ...) fields of `History`, from iteration `first` on.

        Values are those to minimize, and `iteration` is left out.
        """
        if self.level == "none":
            return
        rows = {**rows, "iteration": first + np.arange(len(rows["nfev"]))}
        kept = slice(-first % self._stride, None, self._stride)
        self._append({k: self._sign * a[kept] if k in VALUES else a[kept] for k, a in rows.items()})
        while self._count > 2 and self._size() > ALLOWED_BYTES[self.level]:
            self.restore({name: array[::2] for name, array in self.arrays().items()})

    def arrays(self) -> dict[str, NDArray[Any]]:
        views = {name: buffer[: self._count] for name, buffer in self._buffers.items()}
        for view in views.values():
            view.flags.writeable = False
        return views

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._buffers, self._count = {}, 0
        if arrays:
            self._append(arrays)
        self._stride = int(arrays["iteration"][1]) if self._count > 1 else 1

    def _size(self) -> int:
        return self._count * sum(buffer[0].nbytes for buffer in self._buffers.values())

    def _append(self, rows: Mapping[str, NDArray[Any]]) -> None:
        end = self._count + len(rows["iteration"])
        for name, array in rows.items():
            old = self._buffers.get(name, array[:0])
            if name not in self._buffers or len(old) < end:
                self._buffers[name] = np.empty((2 * end, *array.shape[1:]), array.dtype)
                self._buffers[name][: self._count] = old[: self._count]
            self._buffers[name][self._count : end] = array
        self._count = end


def side_by_side(parts: Sequence[Mapping[str, Any]], counts: Sequence[int]) -> History:
    """Return one history from the recorders' arrays of searches with these numbers of starts."""
    if len(parts) == 1 and parts[0]:
        return History(**parts[0])
    iterations = np.unique(
        np.concatenate([np.zeros(0, int), *(p["iteration"] for p in parts if p)])
    )
    shape = (len(iterations), sum(counts))
    fields = {"nfev": np.zeros(shape, int)}
    for part, end, count in zip(parts, np.cumsum(counts), counts, strict=True):
        for name in part.keys() - {"iteration"}:
            array = part[name]
            if name not in fields:
                fields[name] = np.full((*shape, *array.shape[2:]), np.nan, array.dtype)
            fields[name][np.searchsorted(iterations, part["iteration"]), end - count : end] = array
    fields["nfev"] = np.maximum.accumulate(fields["nfev"], axis=0)
    return History(iterations, **({name: np.zeros(shape) for name in VALUES} | fields))
