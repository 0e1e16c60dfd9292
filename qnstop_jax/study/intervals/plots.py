"""Profiles with their threshold, and the pairs of bootstrap estimates."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from qnstop_jax.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Pairs of more variables than this would be too small to read.
MOST_PAIRED = 10


class Variable(NamedTuple):
    name: str
    value: float
    lower: float
    upper: float
    is_log: bool
    samples: Float[np.ndarray, "_ n"]


def profiles(
    variables: list[Variable], threshold: float, title: str, path: canvas.Path
) -> "Figure":
    rows = math.ceil(len(variables) / (columns := min(len(variables), 3)))
    figure = canvas.new_figure(path, 0.6 + 3.2 * columns, 0.5 + 2.4 * rows)
    for place, one in enumerate(variables):
        ax = figure.add_subplot(rows, columns, place + 1)
        points, rises = np.column_stack([one.samples, [one.value, 0]])
        # Trials far beyond the threshold would squeeze the rest of the curve.
        order = [i for i in np.argsort(points) if rises[i] < 3 * threshold]
        ax.plot(points[order], rises[order], "o-", color=canvas.COLORS[0], markersize=3)
        ax.axhline(threshold, color=canvas.COLORS[1], linestyle="--", linewidth=1)
        ax.set(ylim=(min(rises[order].min(), -threshold / 20), 1.4 * threshold))
        ax.set(ylabel="rise of χ²" * (place % columns == 0))
        _mark(ax, one)
    figure.suptitle(f"Profiles, and the threshold of {title}")
    return figure


def pairs(variables: list[Variable], title: str, path: canvas.Path) -> "Figure":
    count = len(variables := variables[:MOST_PAIRED])
    figure = canvas.new_figure(path, 2.4 + 1.7 * count, 1.6 + 1.5 * count)
    grid = figure.subplots(count, count, sharex="col", squeeze=False)
    for (row, column), ax in np.ndenumerate(grid):
        across, up = variables[column], variables[row]
        if row < column:
            ax.remove()
            continue
        if row == column:
            drawn = across.samples[0][np.isfinite(across.samples[0])]
            edges = np.histogram_bin_edges(np.log(drawn) if across.is_log else drawn, 15)
            ax.hist(drawn, np.exp(edges) if across.is_log else edges, color=canvas.COLORS[0])
            ax.set(yticks=[])
        else:
            ax.plot(across.samples[0], up.samples[0], ".", color=canvas.COLORS[0], alpha=0.5)
            ax.plot(across.value, up.value, "+", color="black", markersize=10)
            ax.set(yscale="log" if up.is_log else "linear", ylabel=canvas.short(up.name))
        _mark(ax, across)
        ax.label_outer()
    figure.suptitle(f"Bootstrap estimates, and {title}")
    return figure


def _mark(ax: "Axes", one: Variable) -> None:
    """Shade the interval, as far as the plot reaches."""
    ax.set(xscale="log" if one.is_log else "linear", xlabel=canvas.short(one.name))
    if one.is_log:
        canvas.sparse_log_labels(ax)
    else:
        ax.locator_params(axis="x", nbins=4)
    limits = ax.get_xlim()
    ax.axvspan(*np.clip([one.lower, one.upper], *limits), color="gray", alpha=0.15, linewidth=0)
    ax.set_xlim(limits)
    canvas.tidy(ax)
