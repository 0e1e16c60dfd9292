"""The intervals of a fit, and what there is to say about them."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, PyTree

from qnstop_jax.arrays import AnyArray, is_traced
from qnstop_jax.evaluation.structure import Structure
from qnstop_jax.results import estimates
from qnstop_jax.results.plots import canvas
from qnstop_jax.space.nodes import ordered_pytree
from qnstop_jax.study.intervals import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHAPED = "x", "lower", "upper", "lower_is_open", "upper_is_open", "best_x"


class Ends(NamedTuple):
    """What either method finds, for the variables that get an interval. Rows are down and up."""

    points: Float[AnyArray, "2 q"]
    is_open: Bool[AnyArray, "2 q"]
    converged: Bool[AnyArray, "2 q"]
    best: Float[AnyArray, " q"]
    gain: Float[AnyArray, ""]
    """By how much χ² is lower at that point than at the fit."""
    samples: Float[AnyArray, "_ n q"]
    """For the plot: points, and for a profile the rises of χ² there."""


@ordered_pytree(shaped=_SHAPED, static=("method", "level", "_log", "_labels"))
@dataclasses.dataclass(frozen=True, eq=False)
class Intervals:
    """What `qn.intervals` returns. It is a pytree, so vmap can return a batch of them."""

    x: PyTree
    lower: PyTree
    upper: PyTree
    """In the structure of `x`. They are NaN for an integer and for a pinned variable."""
    lower_is_open: PyTree
    upper_is_open: PyTree
    """Where the data set no limit, so that the end is the bound, or infinite."""
    improved: bool
    """Whether a profile has met a better optimum than the fit, at `best_x`."""
    best_x: PyTree
    converged: bool
    """Whether the refits that set the ends have. Otherwise an interval may be too narrow."""
    method: str
    level: float
    _log: tuple[bool, ...]
    _threshold: float
    _samples: Float[AnyArray, "_ n P"]
    _flat: Float[AnyArray, " P"]
    """`x` as a vector, with the index of each choice."""
    _labels: tuple[tuple[int, tuple[str, ...]], ...]

    @property
    def message(self) -> str:
        """What calls for care, or nothing."""
        texts = {
            "A profile met a better optimum than the fit, so these intervals do not hold. Fit "
            "again from best_x.": self.improved,
            "Some refits did not converge, so an interval may be too narrow. Raise "
            "max_evals.": np.logical_not(self.converged),
        }
        return " ".join(text for text, holds in texts.items() if np.any(holds))

    def plot(self, path: canvas.Path = None) -> "Figure":
        """Draw each profile with the threshold, or the pairs of bootstrap estimates."""
        canvas.check_single(self.improved)
        ends = np.stack([self._flat, *map(estimates.flat, (self.lower, self.upper))], axis=1)
        shown = [
            plots.Variable(
                name,
                ends[i, 0],
                ends[i, 1],
                ends[i, 2],
                self._log[i],
                np.asarray(self._samples)[..., i],
            )
            for i, name in self._names()
            if not np.isnan(ends[i, 1])
        ]
        title = f"{100 * self.level:g}% intervals"
        if self.method == "profile":
            return canvas.finish(plots.profiles(shown, self._threshold, title, path), path)
        return canvas.finish(plots.pairs(shown, title, path), path)

    def __repr__(self) -> str:
        title = f"{100 * self.level:g}% intervals by {self.method}"
        if is_traced(self) or np.shape(self.improved):
            return f"{title}: lower={self.lower!r}, upper={self.upper!r}"
        columns = [self._flat, *(estimates.flat(getattr(self, name)) for name in _SHAPED[1:5])]
        names, lines = self._names(), [title]
        for i, name in names[: estimates.MOST_ROWS]:
            x, low, high, *is_open = (column[i] for column in columns)
            # Three digits of the interval's width.
            with np.errstate(all="ignore"):
                digits = np.nan_to_num(np.log10(abs(x) / min(x - low, high - x)), posinf=0)
            x, low, high = (f"{a:.{int(np.clip(digits + 3, 3, 15))}g}" for a in (x, low, high))
            x = dict(self._labels)[i][int(self._flat[i])] if i in dict(self._labels) else x
            sides = " and ".join(np.compress(is_open, ["below", "above"]))
            text = "no interval" if low == "nan" else f"{low} to {high}"
            width, note = max(len(name) for _, name in names), f" (open {sides})" * bool(sides)
            lines.append(f"{name:<{width}}  {x:>10}  {text}{note}")
        return "\n".join(filter(None, [*lines, self.message]))

    def _names(self) -> list[tuple[int, str]]:
        return estimates.names(Structure.of(self.lower, "x")[0])
