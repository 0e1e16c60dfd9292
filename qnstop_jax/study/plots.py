"""Progress curves and data profiles of several methods."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from qnstop_jax.methods.protocol import check_choice
from qnstop_jax.results.plots import canvas
from qnstop_jax.results.plots.canvas import COLORS, Path
from qnstop_jax.study.trials import Trials, quartiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ComparisonLike(Protocol):
    """What the plots read of a `Comparison`, which imports them."""

    @property
    def trials(self) -> tuple[Trials, ...]: ...
    @property
    def problems(self) -> list[str]: ...
    @property
    def methods(self) -> list[str]: ...
    def progress(self, problem: str, method: str, measure: str) -> np.ndarray: ...
    def data_profile(self, tolerance: float) -> tuple[np.ndarray, dict[str, np.ndarray]]: ...


def plot_comparison(
    comparison: ComparisonLike, path: Path, *, kind: str = "curves", **options: object
) -> "Figure":
    """Draw "curves" or the data "profile", save the figure if given a `path`, and return it."""
    kinds: dict[str, Callable[..., Figure]] = {"curves": draw_curves, "profile": draw_profile}
    check_choice("kind", kind, kinds)
    if not comparison.trials:
        raise ValueError("the comparison has no finished runs to plot")
    return canvas.finish(kinds[kind](comparison, path, **options), path)


def draw_curves(comparison: ComparisonLike, path: Path, *, measure: str | None = None) -> "Figure":
    """Draw a panel for each problem. The default measure is the gap if the minimum is known."""
    count = len(comparison.problems)
    columns = count if count <= 3 else math.ceil(count**0.5)
    rows = math.ceil(count / columns)
    figure = canvas.new_figure(path, max(4 * columns, 6), 3 * rows + 0.8)
    for index, name in enumerate(comparison.problems):
        _draw_panel(figure.add_subplot(rows, columns, index + 1), comparison, name, measure)
    lines, labels = figure.axes[0].get_legend_handles_labels()
    # A panel has room for about 40 characters of legend.
    across = max(1, 40 * max(columns, 2) // (8 + max(map(len, labels))))
    figure.legend(lines, labels, loc="outside lower center", ncols=across, frameon=False)
    return figure


def draw_profile(
    comparison: ComparisonLike, path: Path, *, tolerance: float = 1e-3, ax: "Axes | None" = None
) -> "Figure":
    """Draw the share of runs that each method has solved within each budget."""
    budgets, shares = comparison.data_profile(tolerance)
    ax = ax or canvas.new_figure(path, 6.4, 4).add_subplot()
    for method, share in shares.items():
        ax.step(budgets, share, where="post", label=method, **_style(comparison, method))
    ax.set(xscale="log", ylim=(-0.02, 1.02), xlabel="evaluations / (p + 1)")
    ax.set(xlim=(min(1, budgets[-1] / 2), budgets[-1]))
    ax.set_ylabel(f"share of runs with relative gap ≤ {tolerance:g}")
    ax.legend(loc="upper left", **canvas.LEGEND)
    canvas.tidy(ax)
    return canvas.figure_of(ax)


def _draw_panel(ax: "Axes", comparison: ComparisonLike, name: str, measure: str | None) -> None:
    group = [trials for trials in comparison.trials if trials.problem.name == name]
    measure = measure or ("value" if group[0].problem.minimum is None else "gap")
    bands = np.array([quartiles(comparison.progress(name, t.method, measure))[1:4] for t in group])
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
