"""Figures of a result. matplotlib is imported only when one is drawn."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from qnstop_jax.methods.protocol import check_choice
from qnstop_jax.results.plots.canvas import Path, finish
from qnstop_jax.results.plots.ellipsoids import draw_ellipsoids
from qnstop_jax.results.plots.fit import draw_fit
from qnstop_jax.results.plots.progress import draw_progress
from qnstop_jax.results.plots.traces import draw_traces
from qnstop_jax.results.protocols import ResultLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS: dict[str, Callable[..., "Figure"]] = {
    "traces": draw_traces,
    "ellipsoids": draw_ellipsoids,
    "fit": draw_fit,
    "progress": draw_progress,
}


def plot_result(
    result: ResultLike, path: Path, *, kind: str | None = None, **options: object
) -> "Figure":
    """Draw one kind of figure, save it if given a `path`, and return it."""
    if kind is None:  # Only the traces take options.
        kind = "traces" if options or result.residuals is None else "fit"
    check_choice("kind", kind, _KINDS)
    return finish(_KINDS[kind](result, path, **options), path)
