"""The values at each start's center and best site, iteration by iteration (Amos et al.)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qnstop_jax.study.plots import canvas

# More colored pairs of lines than this cannot be told apart.
MAX_COLORED = 4


def draw_traces(
    result: Any,
    path: canvas.Path,
    *,
    starts: Sequence[int] | None = None,
    minimum: float | None = None,
    ax: Any = None,
) -> Any:
    """Draw `starts` in color, and the best sites of the others in gray.

    By default all starts get a color if they are few, and else the best one. With `minimum`, the
    axis shows how far the values are above it.
    """
    history = canvas.history_of(result, "best_site_value", "values")
    sites, centers = (
        np.where(np.isfinite(values), values, np.nan) - (minimum or 0)
        for values in (history.best_site_value, history.center_value)
    )
    count, best = sites.shape[1], canvas.best_start(result)
    if starts is None:
        starts = range(count) if count <= MAX_COLORED else [best]
    colored = [canvas.check_start(start, count) for start in np.atleast_1d(starts)]
    ax = ax or canvas.new_figure(path, 6.4, 4).add_subplot()
    sites, centers = _scale_axis(ax, np.stack([sites, centers]))

    others = np.setdiff1d(range(count), colored)
    if len(others):
        _draw_crowd(ax, history.iteration, sites[:, others])
    # A line through a single iteration would be invisible.
    marker = "o" if len(sites) == 1 else None
    for place, start in enumerate(colored):
        style = {"color": canvas.COLORS[place % len(canvas.COLORS)], "marker": marker}
        name = f"start {start}{' (best)' * (start == best)}: " if count > 1 else ""
        ax.plot(history.iteration, sites[:, start], label=f"{name}best site", **style)
        ax.plot(history.iteration, centers[:, start], ":", label=f"{name}center", **style)
    ax.set(xlabel="iteration", ylabel="value − minimum" if minimum else "value")
    ax.locator_params(axis="x", integer=True)
    corner = "lower right" if result.maximize else "upper right"
    ax.legend(loc=corner, fontsize="small", framealpha=0.85, edgecolor="none")
    canvas.tidy(ax)
    return ax.figure


def _draw_crowd(ax: Any, iterations: NDArray, values: NDArray) -> None:
    count = values.shape[1]
    lines = np.stack(np.broadcast_arrays(iterations, values.T), axis=-1)
    # The more lines there are, the fainter each, so that their density shows.
    alpha = float(np.clip(2.5 / count**0.5, 0.03, 0.6))
    crowd = canvas.matplotlib("collections").LineCollection
    ax.add_collection(crowd(lines, colors="gray", linewidths=0.6, alpha=alpha))
    ax.plot([], [], color="gray", linewidth=0.8, label=f"{count:,} more: best site")


def _scale_axis(ax: Any, values: NDArray) -> NDArray:
    """Choose the scale that shows the end of a run as well as its beginning."""
    finite = values[np.isfinite(values)]
    if canvas.spans_decades(finite):
        ax.set_yscale("log")
        return canvas.off_zero(values, finite)
    # Noise, or a minimum below zero, leaves a few small negative values under large positive ones.
    if finite.size and 0 < -canvas.WIDE_RATIO * finite.min() < finite.max():
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(-finite.min())))
    return values
