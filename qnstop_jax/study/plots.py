"""Progress curves, runtime distributions and profiles of several methods."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qnstop_jax.methods.protocol import check_choice
from qnstop_jax.results.plots import canvas
from qnstop_jax.results.plots.canvas import COLORS, Path
from qnstop_jax.study.profiles import TOLERANCE, costs_of
from qnstop_jax.study.trials import quartiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ComparisonLike = Any
"""A `Comparison`, which imports this file."""

_AXES = {
    "runtime": "evaluations / p",
    "profile": "evaluations / (p + 1)",
    "performance": "evaluations / those of the fastest method",
}


def plot_comparison(
    comparison: ComparisonLike, path: Path, *, kind: str = "curves", **options: object
) -> "Figure":
    """Draw a figure, save it if given a `path`, and return it."""
    kinds: dict[str, Callable[..., Figure]] = {"curves": draw_curves, "runtime": draw_runtimes}
    kinds |= {k: functools.partial(draw_profiles, k) for k in ("profile", "performance")}
    check_choice("kind", kind, kinds)
    if not comparison.trials:
        raise ValueError("the comparison has no finished runs to plot")
    return canvas.finish(kinds[kind](comparison, path, **options), path)


def draw_curves(comparison: ComparisonLike, path: Path, *, measure: str | None = None) -> "Figure":
    """Draw a panel for each problem. The default measure is the gap if the minimum is known."""
    count = len(comparison._pools)
    columns = count if count <= 3 else math.ceil(count**0.5)
    rows = math.ceil(count / columns)
    figure = canvas.new_figure(path, max(4 * columns, 6), 3 * rows + 0.8)
    for index, name in enumerate(comparison._pools):
        _draw_panel(figure.add_subplot(rows, columns, index + 1), comparison, name, measure)
    lines, labels = figure.axes[0].get_legend_handles_labels()
    # A panel has room for about 40 characters of legend.
    across = max(1, 40 * max(columns, 2) // (8 + max(map(len, labels))))
    figure.legend(lines, labels, loc="outside lower center", ncols=across, frameon=False)
    return figure


def draw_runtimes(
    comparison: ComparisonLike,
    path: Path,
    *,
    targets: ArrayLike | None = None,
    level: float | None = 0.95,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw the share of targets that each method has reached within each budget."""
    ax = ax or canvas.new_figure(path, 6.4, 4).add_subplot()
    _draw_shares(ax, comparison, "runtime", targets, level)
    ax.set_ylabel("share of targets reached")
    return canvas.figure_of(ax)


def draw_profiles(
    kind: str,
    comparison: ComparisonLike,
    path: Path,
    *,
    tolerance: ArrayLike = TOLERANCE,
    level: float | None = 0.95,
    ax: Any = None,
) -> "Figure":
    """Draw the share of runs that each method has solved, in a panel for each tolerance."""
    each = np.ravel(tolerance).tolist()
    if ax is None:
        ax = canvas.new_figure(path, 2 + 4.4 * len(each), 4).subplots(1, len(each))
    if len(panels := np.ravel(ax)) != len(each):
        raise ValueError(f"{len(each)} tolerances need as many axes, but ax has {len(panels)}")
    for panel, one in zip(panels, each, strict=True):
        _draw_shares(panel, comparison, kind, one, level)
        panel.set_ylabel(f"share of runs with relative gap ≤ {one:g}")
    return canvas.figure_of(panels[0])


def _draw_shares(
    ax: "Axes", comparison: ComparisonLike, kind: str, targets: Any, level: float | None
) -> None:
    costs = costs_of(comparison._common(), kind, targets)
    if kind == "performance":  # Its last step needs some room to show.
        costs = costs._replace(grid=np.r_[costs.grid, 2 * costs.grid[-1]])
    bands = {} if level is None else costs.bands(level)
    for method, share in costs.shares().items():
        style = _style(comparison, method)
        ax.step(costs.grid, share, where="post", label=method, **style)
        if bands:
            look: dict[str, Any] = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
            ax.fill_between(costs.grid, bands[method][0], bands[method][1], step="post", **look)
    ax.set(xscale="log", ylim=(-0.02, 1.02), xlabel=_AXES[kind])
    ax.set(xlim=(min(1, costs.grid[-1] / 2), costs.grid[-1]))
    canvas.sparse_log_labels(ax)
    place: Any = "lower right" if kind == "performance" else "upper left"
    title = None if level is None else f"with {100 * level:g}% bands"
    ax.legend(loc=place, title=title, title_fontsize="small", **canvas.LEGEND)
    canvas.tidy(ax)


def _draw_panel(ax: "Axes", comparison: ComparisonLike, name: str, measure: str | None) -> None:
    group = list(comparison._by_problem[comparison._pools[name][0]].values())
    measure = measure or ("value" if group[0].problem.minimum is None else "gap")
    bands = np.array([quartiles(comparison._pooled(name, t.method, measure))[1:4] for t in group])
    if canvas.spans_decades(bands):
        ax.set_yscale("log")
        # A run that ends many decades below rounding error must not flatten the other curves.
        floor = np.finfo(float).eps * min(1, np.max(bands, where=bands < np.inf, initial=0))
        bands = np.maximum(canvas.off_zero(bands, bands), floor)
    for trials, (low, median, high) in zip(group, bands, strict=True):
        style = _style(comparison, trials.method)
        ax.plot(trials.evals, median, label=trials.method, **style)
        ax.fill_between(trials.evals, low, high, color=style["color"], alpha=0.18, linewidth=0)
    # Little happens before a method has seen p + 1 points.
    last = group[0].evals[-1]
    ax.set(xscale="log", xlim=(min(group[0].problem.dimension + 1, last / 2), last))
    ax.set(title=name, xlabel="evaluations", ylabel=measure.replace("-", " "))
    canvas.tidy(ax)


def _style(comparison: ComparisonLike, method: str) -> dict[str, Any]:
    lap, place = divmod(comparison.methods.index(method), len(COLORS))
    return {"color": COLORS[place], "linestyle": ("-", "--", ":", "-.")[lap % 4]}
