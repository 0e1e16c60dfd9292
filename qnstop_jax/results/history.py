"""What each iteration of each start looked like."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float, Int

from qnstop_jax.arrays import AnyArray, Arrays, namespace
from qnstop_jax.results.growing import Growing

# A history that outgrows its allowance keeps every second row.
ALLOWED_BYTES = {"values": 2**27, "full": 2**30}
# The course of so many variables, over all starts, costs little beside an iteration.
MOST_FOLLOWED = 1000
# Files hold the fields under these names.
_VALUES = ("center_value", "best_site_value", "best_value")
_POINTS = ("center", "best_site", "best_x", "estimate")
_COURSE = ("path", "reach", "nfailed")
_FIELDS = ("iteration", "nfev", *_VALUES, *_POINTS, "radius", "shape", "violation", *_COURSE)

Level = Literal["none", "values", "full"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """One row for each of T iterations and one column for each of S starts.

    Floats are NaN once a start has ended. Points are flat and in the user's coordinates. The fields
    from `center` to `shape` need `history="full"`, the last two a method with an ellipsoid.
    """

    iteration: Int[AnyArray, " T"]
    """The number of each row's iteration, from 0. A very long history skips some."""
    nfev: Int[AnyArray, "T S"]
    """The start's evaluations so far."""
    center_value: Float[AnyArray, "T S"]
    """The value at the iteration's first point, which for QNSTOP is the center."""
    best_site_value: Float[AnyArray, "T S"]
    """The best value among the iteration's other points."""
    best_value: Float[AnyArray, "T S"]
    """The start's best value so far. Under noise this is a lucky draw."""
    center: Float[AnyArray, "T S P"] | None = None
    best_site: Float[AnyArray, "T S P"] | None = None
    best_x: Float[AnyArray, "T S P"] | None = None
    estimate: Float[AnyArray, "T S P"] | None = None
    """The method's guess at the minimizer after the iteration."""
    radius: Float[AnyArray, "T S"] | None = None
    """The radius of the iteration's design, in the unit cube."""
    shape: Float[AnyArray, "T S p p"] | None = None
    """The W of its ellipsoid (x - center)ᵀW(x - center) ≤ radius², likewise."""
    violation: Float[AnyArray, "T S"] | None = None
    """With constraints, the largest at the start's best point so far; 0 once that is feasible."""
    path: Float[AnyArray, "T S P"] | None = None
    """`best_x` without `history="full"`. It and the next two are left out of very wide runs."""
    reach: Float[AnyArray, "T S"] | None = None
    """How far the iteration's points lay from the best one before, in the variables' scales."""
    nfailed: Float[AnyArray, "T S"] | None = None

    def __repr__(self) -> str:
        rows, starts = np.shape(self.best_value)[-2:]
        return f"History({rows} iterations, {starts} starts: {', '.join(self.arrays())})"

    def arrays(self) -> dict[str, AnyArray]:
        """Return the recorded fields by name."""
        return {name: array for name in _FIELDS if (array := getattr(self, name)) is not None}


def row(
    level: str,
    values: Sequence[Any],
    points: Sequence[Any],
    violation: Any = None,
    course: tuple[Any, Any] | None = None,
) -> dict[str, Any]:
    """Return one iteration's fields, from the values and the points in the order of `History`.

    The `course`, for the progress plot, is the reach and the number of failures so far.
    """
    if level == "none":
        return {}
    numbers = dict(zip(_VALUES, values, strict=True), violation=violation)
    fields = {
        k: namespace(a).where(a < np.inf, a, np.nan) for k, a in numbers.items() if a is not None
    }
    places = dict(zip(_POINTS, points, strict=True))
    if course is not None:
        fields |= {"reach": course[0], "nfailed": course[1].astype(course[0].dtype)}
        fields |= {} if level == "full" else {"path": places["best_x"]}
    return fields | places if level == "full" else fields


def is_followed(starts: float, size: int) -> bool:
    """Return whether so many starts in `size` variables have their course recorded."""
    return bool(starts * size <= MOST_FOLLOWED)


def signed(rows: Mapping[str, Any], sign: float) -> dict[str, Any]:
    """Turn values to minimize into the user's."""
    return {name: sign * array if name in _VALUES else array for name, array in rows.items()}


class Recorder:
    """Collects the history of one stage. Rows that it has handed out never change."""

    def __init__(self, level: str, sign: float) -> None:
        self.level, self._sign = level, sign
        self._rows, self._stride = Growing(), 1

    def add(self, first: int, rows: Mapping[str, np.ndarray]) -> None:
        """Append the (t, S, ...) fields of `History`, from iteration `first` on.

        Values are those to minimize, and `iteration` is left out.
        """
        if self.level == "none":
            return
        rows = {**rows, "iteration": np.arange(first, first + len(rows["nfev"]))}
        if self._stride > 1:
            rows = {k: a[-first % self._stride :: self._stride] for k, a in rows.items()}
        self._rows.append(signed(rows, self._sign) if self._sign < 0 else rows)
        while len(self._rows) > 2 and self._rows.nbytes > ALLOWED_BYTES[self.level]:
            self.restore({name: array[::2] for name, array in self.arrays().items()})

    def arrays(self) -> Arrays:
        return self._rows.arrays()

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._rows = Growing(arrays)
        self._stride = int(arrays["iteration"][1]) if len(self._rows) > 1 else 1


def side_by_side(stages: Sequence[tuple[Mapping[str, AnyArray], int]]) -> History:
    """Return one history from each stage's recorded arrays and number of starts."""
    parts, counts = zip(*stages, strict=True)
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
    return History(iterations, **({name: np.zeros(shape) for name in _VALUES} | fields))
