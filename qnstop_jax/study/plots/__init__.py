"""Figures of results and comparisons. matplotlib is imported only when one is drawn."""

from typing import Any

from qnstop_jax.methods.protocol import check_choice
from qnstop_jax.study.comparison import Comparison
from qnstop_jax.study.plots.canvas import Path, finish
from qnstop_jax.study.plots.comparisons import draw_curves, draw_profile
from qnstop_jax.study.plots.ellipsoids import draw_ellipsoids
from qnstop_jax.study.plots.traces import draw_traces


def plot_result(result: Any, path: Path = None, *, kind: str = "traces", **options: Any) -> Any:
    """Draw a run's "traces" or "ellipsoids", save the figure if given a `path`, and return it."""
    check_choice("kind", kind, ("traces", "ellipsoids"))
    draw: Any = draw_traces if kind == "traces" else draw_ellipsoids
    return finish(draw(result, path, **options), path)


def plot_comparison(
    comparison: Comparison, path: Path = None, *, kind: str = "curves", **options: Any
) -> Any:
    """Draw "curves" or the data "profile", save the figure if given a `path`, and return it."""
    check_choice("kind", kind, ("curves", "profile"))
    if not comparison.trials:
        raise ValueError("the comparison has no finished runs to plot")
    draw: Any = draw_curves if kind == "curves" else draw_profile
    return finish(draw(comparison, path, **options), path)
