"""Sobol indices with their intervals, as a table and as a plot."""

import dataclasses
from typing import Any

import numpy as np

from qnstop_jax.results.plots import canvas


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """Each index is a share of the objective's variance over the box. A pinned variable has 0."""

    names: tuple[str, ...]
    """The P variables, in the order of every array here."""
    first_order: np.ndarray
    """(P,) the share that a variable explains alone."""
    total: np.ndarray
    """(P,) the share that it has a part in, alone or with others."""
    first_order_interval: np.ndarray
    """(2, P) lower and upper limits."""
    total_interval: np.ndarray
    confidence: float
    """The probability that the intervals stand for."""
    points: Any
    """Every evaluated point, one a row, in the form that `sensitivity` takes."""
    values: np.ndarray
    """Their values; NaN where an evaluation failed."""
    nfev: int
    """The evaluations that this call made."""

    def __repr__(self) -> str:
        width = max(8, *map(len, self.names))
        lines = [f"{'variable':<{width}}  {'first order':<20}  total"]
        for i, name in enumerate(self.names):
            cells = [
                f"{index[i]:.3f} [{low[i]:.3f}, {high[i]:.3f}]"
                for _, index, (low, high) in self._columns()
            ]
            lines.append("  ".join([f"{name:<{width}}", *cells]))
        used = int(np.isfinite(self.values).sum())
        return "\n".join([*lines, f"{100 * self.confidence:g}% intervals, from {used} values"])

    def plot(self, path: canvas.Path = None) -> Any:
        """Return a figure of both indices and their intervals, and save it if `path` is given."""
        figure = canvas.new_figure(path, 6.4, 1.4 + 0.45 * len(self.names))
        ax, rows = figure.subplots(), np.arange(len(self.names))
        for i, (label, index, (low, high)) in enumerate(self._columns()):
            places = rows + 0.4 * i - 0.2
            ax.barh(places, index, height=0.38, label=label, color=canvas.COLORS[i])
            ax.hlines(places, low, high, color="black", linewidth=1.2)
        ax.set_yticks(rows, self.names)
        ax.set(xlim=(0, 1), ylim=(len(rows) - 0.4, -0.6))
        ax.set_xlabel(f"share of the variance, with {100 * self.confidence:g}% intervals")
        canvas.tidy(ax)
        figure.legend(loc="outside upper center", ncols=2, frameon=False)
        return canvas.finish(figure, path)

    def _columns(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        return [
            ("first order", self.first_order, self.first_order_interval),
            ("total", self.total, self.total_interval),
        ]
