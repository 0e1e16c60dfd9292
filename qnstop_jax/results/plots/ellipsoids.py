"""The path of the design ellipsoids over the contours of a problem in two variables."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from qnstop_jax.methods.protocol import check_count
from qnstop_jax.results.plots import canvas
from qnstop_jax.results.protocols import ProblemLike, ResultLike
from qnstop_jax.space.box import Box

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LEVELS = 14


def draw_ellipsoids(
    result: ResultLike,
    path: canvas.Path,
    *,
    problem: ProblemLike | None = None,
    start: int | None = None,
    count: int = 30,
    resolution: int = 120,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw the centers of one start, by default the best, and at most `count` of its ellipsoids.

    The contours cost `resolution`² evaluations of the problem's noise-free function.
    """
    if not isinstance(problem, ProblemLike):
        raise TypeError(
            "the contours need problem=, a built-in one or qn.problems.Problem(name, fun, bounds)"
        )
    check_count("count", count)
    check_count("resolution", resolution, at_least=2)
    history = canvas.history_of(result, "center", "full")
    all_centers = np.asarray(history.center)
    box = Box.of(problem.bounds, problem.x0)
    box.check_finite("the contours cover the whole box and need finite limits")
    if (box.dimension, box.layout.size) != (2, all_centers.shape[-1]):
        raise ValueError(
            f"ellipsoids need the run's own problem, with two free variables: {problem.name} has "
            f"{box.dimension}, and the run {all_centers.shape[-1]}"
        )
    start = canvas.chosen_start(result, start)
    rows = np.flatnonzero(np.isfinite(all_centers[:, start]).all(axis=1))
    ax = ax or canvas.new_figure(path, 5.6, 4.6).add_subplot()
    _draw_contours(ax, problem, box, resolution)

    if history.radius is not None and len(rows):
        # Most of the movement is in the early iterations.
        shown = rows[np.unique(np.geomspace(1, len(rows), count).round().astype(int) - 1)]
        colors = canvas.matplotlib("cm").plasma(np.linspace(0, 0.85, len(shown)))
        for row, color in zip(shown, colors, strict=True):
            shape = np.eye(2) if history.shape is None else np.asarray(history.shape[row, start])
            radius = float(history.radius[row, start])
            unit = box.to_unit(all_centers[row, start]) + radius * _rim(shape)
            ax.plot(*_in_user_units(box, unit).T, color=color, linewidth=1.2)
    centers = box.select(all_centers[rows, start])
    ax.plot(*centers.T, ".-", color="black", linewidth=0.8, markersize=4, label="centers")
    ax.plot(*centers[:1].T, "o", color="black", markerfacecolor="white", label="first point")
    answer = box.select(np.asarray(box.layout.ravel(result.x, "x")))
    ax.plot(*answer, "*", color="black", markerfacecolor="gold", markersize=13, label="answer")
    ax.legend(fontsize="small", framealpha=0.9)
    return canvas.figure_of(ax)


def _draw_contours(ax: "Axes", problem: ProblemLike, box: Box, resolution: int) -> None:
    side = np.linspace(0, 1, resolution)
    grid = box.to_user(np.stack(np.meshgrid(side, side), axis=-1))
    values = np.ma.masked_invalid(problem.true_value(grid))
    x, y = np.moveaxis(box.select(grid), -1, 0)
    # Levels at quantiles show the shape whatever the range, the lowest parts in most detail.
    shares = np.linspace(0, 1, LEVELS + 1) ** 2
    levels = np.unique(np.quantile(values.compressed(), shares)) if values.count() else np.empty(0)
    if len(levels) > 1:
        shades = canvas.matplotlib("cm").Blues(np.linspace(0.5, 0.02, len(levels) - 1))
        ax.contourf(x, y, values, levels, colors=shades)
    names = [box.layout.name(index) for index in np.flatnonzero(box.free).tolist()]
    scales = np.where(box.select(np.array(box.log)), "log", "linear")
    ax.set(xscale=scales[0], yscale=scales[1], xlabel=names[0], ylabel=names[1])
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), title=problem.name)


def _rim(shape: Float[np.ndarray, "2 2"]) -> Float[np.ndarray, "n 2"]:
    """Return points v with vᵀWv = 1."""
    angles = np.linspace(0, 2 * np.pi, 121)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    eigenvalues, axes = np.linalg.eigh(shape)
    return circle / np.sqrt(eigenvalues) @ axes.T


def _in_user_units(box: Box, unit: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 2"]:
    """Return NaN outside the box, which leaves that part of a line out."""
    inside = ((unit >= 0) & (unit <= 1)).all(axis=1, keepdims=True)
    return np.where(inside, box.select(box.to_user(np.clip(unit, 0, 1))), np.nan)
