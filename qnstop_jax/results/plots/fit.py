"""A fit's residuals, and the correlations of its estimates."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from qnstop_jax.results import estimates
from qnstop_jax.results.plots import canvas
from qnstop_jax.results.protocols import ResultLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With more variables than these, the cells have no room for numbers, or the axes for names.
MOST_NUMBERED = 8
MOST_NAMED = 30


def draw_fit(fit: ResultLike, path: canvas.Path) -> "Figure":
    if fit.residuals is None:
        raise ValueError("this plot needs a finished run with residuals")
    canvas.check_single(fit.fun)
    figure = canvas.new_figure(path, 10, 4)
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    _draw_residuals(left, fit)
    _draw_correlations(right, fit)
    return figure


def _draw_residuals(ax: "Axes", fit: ResultLike) -> None:
    leaves = jax.tree.leaves_with_path(fit.residuals)
    ax.axhline(0, color="gray", linewidth=0.8)
    start, size = 0, 4 if len(estimates.flat(fit.residuals)) < 1000 else 1
    for place, (keys, leaf) in enumerate(leaves):
        values, color = np.ravel(leaf), canvas.COLORS[place % len(canvas.COLORS)]
        label = jax.tree_util.keystr(keys, simple=True, separator=" ")
        indices = start + np.arange(len(values))
        ax.plot(indices, values, "o", markersize=size, color=color, label=label)
        start += len(values)
    if 1 < len(leaves) <= len(canvas.COLORS):
        ax.legend(**canvas.LEGEND)
    ax.set(xlabel="index", ylabel="residual", title="Residuals")
    ax.locator_params(axis="x", integer=True)
    canvas.tidy(ax)


def _draw_correlations(ax: "Axes", fit: ResultLike) -> None:
    variables = estimates.estimates(fit)
    order, errors = [one.index for one in variables], np.array([one.error for one in variables])
    with np.errstate(all="ignore"):
        table = estimates.matrix(fit.covariance, fit.x)[order][:, order] / np.outer(errors, errors)
    ax.set(title="Correlations of the estimates", facecolor="lightgray")
    canvas.figure_of(ax).colorbar(ax.imshow(table, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.8)
    if len(variables) <= MOST_NAMED:
        names = [one.name.removeprefix("x['").replace("']", "", 1) for one in variables]
        ax.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
        notes = (f"\n({one.reason})" if one.reason else "" for one in variables)
        labels = [name + note for name, note in zip(names, notes, strict=True)]
        ax.set_yticks(range(len(names)), labels, fontsize="small")
    if len(variables) <= MOST_NUMBERED:
        for y, x in np.argwhere(np.isfinite(table)):
            color = "white" if abs(table[y, x]) > 0.6 else "black"
            ax.text(x, y, f"{table[y, x]:.2f}", ha="center", va="center", color=color, size="small")
