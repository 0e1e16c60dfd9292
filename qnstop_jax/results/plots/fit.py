"""A fit's residuals, and the correlations of its estimates."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from qnstop_jax.results import estimates
from qnstop_jax.results.plots import canvas
from qnstop_jax.results.protocols import ResultLike
from qnstop_jax.space import names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With more variables than these, the cells have no room for numbers, or the axes for names.
MOST_NUMBERED = 8
MOST_NAMED = 30
# The residuals of a pytree with more leaves are drawn as one series.
MOST_PANELS = 6


def draw_fit(fit: ResultLike, path: canvas.Path) -> "Figure":
    if fit.residuals is None:
        raise ValueError("this plot needs a finished run with residuals")
    canvas.check_single(fit.fun)
    # A file of an earlier release has no weighted ones.
    weighted = fit.residuals if fit.weighted_residuals is None else fit.weighted_residuals
    leaves = [(name, np.squeeze(leaf)) for name, leaf in names.leaves(weighted)]
    ticks = [name for name, leaf in leaves if not leaf.ndim]
    if len(leaves) > MOST_PANELS or len(ticks) == len(leaves) > 1:
        leaves = [("", np.concatenate([leaf.ravel() for _, leaf in leaves]))]
    figure = canvas.new_figure(path, 10, max(4, 1.5 * len(leaves)))
    grid = figure.add_gridspec(len(leaves), 2, width_ratios=[3, 2])
    panels = [figure.add_subplot(grid[row, 0]) for row in range(len(leaves))]
    correlations = figure.add_subplot(grid[:, 1])
    for ax, (name, values) in zip(panels, leaves, strict=True):
        _draw_residuals(ax, name, values)
    if 1 < len(ticks) == leaves[0][1].size <= MOST_NAMED and len(leaves) == 1:
        panels[0].set_xticks(range(len(ticks)), ticks, rotation=45, ha="right", parse_math=False)
        panels[0].set_xlabel("")
    panels[0].set(title="Weighted residuals")
    _draw_correlations(correlations, fit)
    return figure


def _draw_residuals(ax: "Axes", name: str, values: np.ndarray) -> None:
    """Draw a series as points, a few series as lines, and a larger table as an image."""
    table = values.reshape(-1, values.shape[-1] if values.ndim else 1)
    if min(table.shape) > len(canvas.COLORS):
        most = np.nanmax(np.abs(table))
        image = ax.imshow(table, cmap="RdBu_r", vmin=-most, vmax=most, aspect="auto")
        canvas.figure_of(ax).colorbar(image, label=name or "residual")
        ax.set(xlabel="column", ylabel="row", facecolor="lightgray")
        return
    kind, series = ("row", table) if len(table) <= len(table.T) else ("column", table.T)
    ax.axhline(0, color="gray", linewidth=0.8)
    style: dict[str, Any] = {
        "markersize": 4 if table.size < 1000 else 1,
        "linewidth": 0.6 * (len(series) > 1),
    }
    for i, (row, color) in enumerate(zip(series, canvas.COLORS, strict=False)):
        ax.plot(row, "o-", color=color, label=f"{kind} {i}", **style)
    if len(series) > 1:
        ax.legend(ncols=min(len(series), 4), **canvas.LEGEND)
    ax.set(xlabel="index", ylabel=name or "residual")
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
        own = [canvas.short(one.name) for one in variables]
        ax.set_xticks(range(len(own)), own, rotation=45, ha="right", rotation_mode="anchor")
        notes = (
            "\n" + textwrap.fill(f"({one.reason})", 28) if one.reason else "" for one in variables
        )
        labels = [name + note for name, note in zip(own, notes, strict=True)]
        ax.set_yticks(range(len(own)), labels, fontsize="small")
    if len(variables) <= MOST_NUMBERED:
        for y, x in np.argwhere(np.isfinite(table)):
            color = "white" if abs(table[y, x]) > 0.6 else "black"
            ax.text(x, y, f"{table[y, x]:.2f}", ha="center", va="center", color=color, size="small")
