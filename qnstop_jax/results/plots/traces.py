"""The values at each start's center and best site, iteration by iteration (Amos et al.)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from qnstop_jax.results.constraints import FALLBACKS
from qnstop_jax.results.plots import canvas
from qnstop_jax.results.protocols import ResultLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More colored pairs of lines than this cannot be told apart.
MAX_COLORED = 4


def draw_traces(
    result: ResultLike,
    path: canvas.Path,
    *,
    starts: Sequence[int] | None = None,
    minimum: float | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw `starts` in color, and the best sites of the others in gray.

    By default all starts get a color if they are few, and else the best one. With `minimum`, the
    axis shows how far the values are above it.
    """
    history = canvas.history_of(result, "best_site_value", "values")
    sites, centers = (
        np.where(np.isfinite(values), values, np.nan) - (minimum or 0)
        for values in (history.best_site_value, history.center_value)
    )
    count, best = sites.shape[1], canvas.chosen_start(result)
    if starts is None:
        starts = range(count) if count <= MAX_COLORED else [best]
    colored = [canvas.chosen_start(result, start) for start in np.atleast_1d(starts)]
    iterations = np.asarray(history.iteration)
    if ax is None and history.violation is not None:
        ax, below = canvas.new_figure(path, 6.4, 5.5).subplots(2, sharex=True, height_ratios=[3, 2])
        _draw_violation(below, iterations, np.asarray(history.violation)[:, colored])
        canvas.list_constraints(canvas.figure_of(ax), result)
    ax = ax or canvas.new_figure(path, 6.4, 4).add_subplot()
    sites, centers = _scale_axis(ax, np.stack([sites, centers]))

    others = np.setdiff1d(range(count), colored)
    # With one point an iteration, the history has its value in both places.
    is_single = bool((np.diff(history.nfev, axis=0, prepend=0) <= 1).all())
    solid = "evaluated" if is_single else "best site"
    if len(others):
        _draw_crowd(ax, iterations, sites[:, others], solid)
    # A line through a single iteration would be invisible.
    marker = "o" if len(sites) == 1 else None
    for place, start in enumerate(colored):
        style: Any = {"color": canvas.COLORS[place % len(canvas.COLORS)], "marker": marker}
        name = f"start {start}{' (best)' * (start == best)}: " if count > 1 else ""
        ax.plot(iterations, sites[:, start], "-", label=name + solid, **style)
        if not is_single:
            ax.plot(iterations, centers[:, start], ":", label=f"{name}center", **style)
    canvas.draw_answer(ax, result, minimum)
    if note := FALLBACKS.get(int(getattr(result, "_fallback", 0))):
        ax.set_title(note, loc="left", fontsize="small", wrap=True)
    ax.set(xlabel="iteration", ylabel="value − minimum" if minimum else "value")
    ax.locator_params(axis="x", integer=True)
    ax.legend(loc="lower right" if result.maximize else "upper right", **canvas.LEGEND)
    canvas.tidy(ax)
    return canvas.figure_of(ax)


def _draw_violation(
    ax: "Axes", iterations: Int[np.ndarray, " T"], violations: Float[np.ndarray, "T S"]
) -> None:
    ax.set_prop_cycle(color=canvas.COLORS)
    ax.plot(iterations, violations, drawstyle="steps-post")
    least = np.min(violations, where=violations > 0, initial=1.0)
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
    ax.set(xlabel="iteration", ylabel="violation at the best point")
    canvas.tidy(ax)


def _draw_crowd(
    ax: "Axes", iterations: Int[np.ndarray, " T"], values: Float[np.ndarray, "T S"], label: str
) -> None:
    count = values.shape[1]
    lines = np.stack(np.broadcast_arrays(iterations, values.T), axis=-1)
    # The more lines there are, the fainter each, so that their density shows.
    alpha = float(np.clip(2.5 / count**0.5, 0.03, 0.6))
    crowd = canvas.matplotlib("collections").LineCollection
    ax.add_collection(crowd(lines, colors="gray", linewidths=0.6, alpha=alpha))
    ax.plot([], [], color="gray", linewidth=0.8, label=f"{count:,} more: {label}")


def _scale_axis(ax: "Axes", values: Float[np.ndarray, "2 T S"]) -> Float[np.ndarray, "2 T S"]:
    """Choose the scale that shows the end of a run as well as its beginning."""
    finite = values[np.isfinite(values)]
    if canvas.spans_decades(finite):
        ax.set_yscale("log")
        return canvas.off_zero(values, finite)
    # Noise, or a minimum below zero, leaves a few small negative values under large positive ones.
    if finite.size and 0 < -canvas.WIDE_RATIO * finite.min() < finite.max():
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(-finite.min())))
    return values
