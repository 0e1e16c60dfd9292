"""Whether a run is done: its value, variables, radius and failures against the evaluations."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from qnstop_jax.results.constraints import FALLBACKS
from qnstop_jax.results.estimates import flat
from qnstop_jax.results.plots import canvas
from qnstop_jax.space import names
from qnstop_jax.space.choices import Choice
from qnstop_jax.space.layout import Layout, without_rest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Of more variables, those that moved most in the run's second half get a panel.
MOST_VARIABLES = 8
Series = Float[np.ndarray, " T"]


def draw_progress(
    result: Any, path: canvas.Path, *, start: int | None = None, minimum: float | None = None
) -> "Figure":
    """Draw one start, by default the best. With `minimum`, values are shown as gaps to it."""
    history, count = canvas.history_of(result, "best_value", "values"), len(result.starts)
    if not len(history.iteration):
        raise ValueError("the run has not finished an iteration yet, so there is nothing to draw")
    start = canvas.chosen_start(result, start)
    own = {k: np.asarray(a)[:, start] for k, a in history.arrays().items() if k != "iteration"}
    spent, points = own["nfev"], own.get("path", own.get("best_x"))
    variables = {} if points is None else _variables(result._layout, points)
    # Under noise the lines follow the best draw, which is not the answer.
    answer = np.asarray(flat([a[start] for a in jax.tree.leaves(without_rest(result.starts.x)[0])]))

    rows = max(len(variables), 4)
    figure = canvas.new_figure(path, 10 if variables else 6.4, max(6, 0.85 * rows))
    canvas.list_constraints(figure, result)
    sides = figure.subfigures(1, 1 + bool(variables), squeeze=False)[0]
    value, radius, failures = sides[0].subplots(3, sharex=True, height_ratios=[5, 2.5, 1.3])
    _draw_values(value, spent, own, result, minimum)
    _draw_radius(radius, spent, own.get("reach", own.get("radius")))
    _draw_failures(failures, spent, own.get("nfailed"), int(result.starts.nfailed[start]))
    panels = np.ravel(sides[-1].subplots(len(variables), sharex=True) if variables else [])
    for ax, (name, place) in zip(panels, variables.items(), strict=True):
        choice = result._layout.choice_at.get(place)
        _draw_variable(
            ax, name, spent, np.asarray(points)[:, place], answer[place], choice, result.noisy
        )
    for ax in (failures, *panels[-1:]):
        ax.set(xlabel="evaluations" + f" of start {start}" * (count > 1), xlim=(0, None))
    for ax in figure.axes:
        canvas.tidy(ax)
    state = result.status.name.lower().replace("_", " ")
    title = f"{result.fun:.8g} after {result.nfev:,} evaluations ({state})"
    figure.suptitle("\n".join(filter(None, [title, FALLBACKS.get(int(result._fallback))])))
    return figure


def _variables(layout: Layout, points: Float[np.ndarray, "T P"]) -> dict[str, int]:
    places = names.places(layout)
    known = points[np.isfinite(points).all(axis=1)]
    if not len(known):
        return {}
    moved = np.ptp(known[len(known) // 2 :], axis=0) / np.maximum(np.ptp(known, axis=0), 1e-300)
    shown = np.argsort(-moved, kind="stable")[:MOST_VARIABLES]
    return {name: place for name, place in places.items() if place in shown}


def _draw_variable(
    ax: "Axes",
    name: str,
    spent: Series,
    series: Series,
    answer: float,
    choice: Choice | None,
    noisy: bool,
) -> None:
    ax.plot(spent, series, color=canvas.COLORS[0], drawstyle="steps-post")
    if noisy:
        ax.axhline(answer, **canvas.ANSWER)
    if choice is not None:
        shown = np.unique(np.append(series[np.isfinite(series)], answer)).astype(int)
        shown = shown[:: -(-len(shown) // 4)]
        ax.set_yticks(shown, [choice.labels[i][:20] for i in shown], parse_math=False)
    elif canvas.spans_decades(series) and np.nanmin(series) > 0:
        ax.set_yscale("log")
    text = f"{answer:.6g}" if choice is None else choice.labels[int(answer)]
    ax.set_title(f"{name} = {text}", loc="left", fontsize="medium", pad=2, parse_math=False)


def _draw_values(
    ax: "Axes", spent: Series, own: dict[str, Series], result: Any, minimum: float | None
) -> None:
    """A log axis shows late gains. Values that cannot have one are shown as gaps to the best."""
    series = np.stack([own["center_value"], own["best_site_value"], own["best_value"]])
    best, label = series[2][np.isfinite(series[2])], "value"
    feasible = np.nan_to_num(own.get("violation", 0 * spent)) == 0
    if minimum is not None:
        series, label = abs(series - minimum), "distance from the minimum"
    elif len(best) and not result.noisy and (result.maximize or not canvas.spans_decades(best)):
        series, label = abs(series - best[-1]), f"distance from the best value, {best[-1]:.8g}"
    finite = series[np.isfinite(series)]
    if canvas.spans_decades(finite):
        ax.set_yscale("log")
        series = canvas.off_zero(series, finite)
    elif result.noisy and finite.size:
        # The first values would squeeze the noise into a line.
        low, middle, high = np.percentile(finite, [100, 50, 25] if result.maximize else [0, 50, 75])
        far = high + 4 * (middle - low)
        if far != low:
            ends = [
                low - (far - low) / 20,
                far,
                *[result.fun + (far - low) / 20] * np.isfinite(result.fun).item(),
            ]
            ax.set_ylim(min(ends), max(ends))
    dots = np.tile(spent, 2), series[:2].ravel()
    ax.plot(*dots, ".", color="0.6", markersize=3, label="evaluated", rasterized=True)
    name = "best draw" if result.noisy else "best so far"
    for wanted, color, text in ((False, 1, "best, infeasible"), (True, 0, name)):
        if (feasible == wanted).any():
            line = np.where(feasible == wanted, series[2], np.nan)
            ax.plot(spent, line, color=canvas.COLORS[color], drawstyle="steps-post", label=text)
    canvas.draw_answer(ax, result, minimum)
    ax.set_ylabel(label)
    ax.legend(**canvas.LEGEND)


def _draw_radius(ax: "Axes", spent: Series, radius: Series | None) -> None:
    ax.set_ylabel("radius")
    if radius is None:
        _say(ax, 'history="full" records the variables and the radius')
    elif (radius > 0).any():
        ax.semilogy(spent, np.where(radius > 0, radius, np.nan), ".", color=canvas.COLORS[2], ms=3)


def _draw_failures(ax: "Axes", spent: Series, failures: Series | None, total: int) -> None:
    ax.set_ylabel("failed")
    if failures is None or not total:
        _say(ax, f"{total:,} in all" if total else "none")
    else:
        ax.plot(spent, failures, color=canvas.COLORS[1], drawstyle="steps-post")
        ax.set_ylim(0, None)
        ax.locator_params(axis="y", integer=True, nbins=3)


def _say(ax: "Axes", text: str) -> None:
    ax.set_yticks([])
    ax.text(0.5, 0.5, text, ha="center", va="center", color="0.4", transform=ax.transAxes)
