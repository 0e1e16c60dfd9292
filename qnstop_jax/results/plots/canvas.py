"""What all figures share: where they are drawn, their colors and their scales."""

import importlib
import os
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from qnstop_jax.results import constraints
from qnstop_jax.results.history import History
from qnstop_jax.results.protocols import ResultLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Path = str | os.PathLike[str] | None

# Okabe and Ito's colors, which readers with color blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
ANSWER: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
LEGEND: dict[str, Any] = {"fontsize": "small", "framealpha": 0.85, "edgecolor": "none"}
# On a linear axis, values this many times smaller than the largest all look like zero.
WIDE_RATIO = 50


def matplotlib(module: str) -> ModuleType:
    """Import a module of matplotlib, or say how to get it."""
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib, which the plot extra installs: pip install 'qnstop-jax[plot]'"
        ) from error


def new_figure(path: Path, width: float, height: float) -> "Figure":
    # A figure bound for a file stays out of pyplot, which would keep it open and need a display.
    make = matplotlib("pyplot").figure if path is None else matplotlib("figure").Figure
    return make(figsize=(width, height), layout="constrained")


def list_constraints(figure: "Figure", result: Any) -> None:
    """Make room under the figure for the constraints at the answer, by their names."""
    if result.constraints is not None:
        text = f"Constraints at the answer\n{constraints.table(result.constraints)}"
        figure.set_figheight(figure.get_figheight() + 0.15 * len(text.splitlines()))
        figure.supxlabel(text, family="monospace", size="small", ma="left", parse_math=False)


def figure_of(ax: "Axes") -> "Figure":
    return cast("Figure", ax.figure)


def finish(figure: "Figure", path: Path) -> "Figure":
    if path is not None:
        figure.savefig(
            os.path.expanduser(path) if isinstance(path, str | os.PathLike) else path, dpi=130
        )
    return figure


def draw_answer(ax: "Axes", result: Any, minimum: float | None) -> None:
    """Under noise, mark the measured value of the answer, which no line of draws ends at."""
    if getattr(result, "noisy", False) and np.isfinite(result.fun):
        ax.axhline(result.fun - (minimum or 0), label="answer", **ANSWER)


def tidy(ax: "Axes") -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.6)


def short(name: str) -> str:
    """Return a variable's name without the x['…'] around a key."""
    return name.removeprefix("x['").replace("']", "", 1)


def sparse_log_labels(ax: "Axes") -> None:
    """Label a logarithmic x axis with a few plain numbers, however little of a decade it spans."""
    ticker, (low, high) = matplotlib("ticker"), ax.get_xlim()
    if high < 100 * low:
        few = ticker.LogLocator(subs=(1, 2, 5)) if high > 5 * low else ticker.MaxNLocator(4)
        ax.xaxis.set(major_locator=few, major_formatter="{x:g}")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def spans_decades(values: Float[np.ndarray, "..."]) -> bool:
    """Return whether a log axis would show more: nothing is negative, and the range is wide."""
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    is_wide = positive.size and positive.max() > WIDE_RATIO * positive.min()
    return bool(is_wide and values.min() >= 0)


def off_zero(
    values: Float[np.ndarray, "..."], everything: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "..."]:
    """Raise exact zeros to the least positive entry of `everything`, to keep them on a log axis."""
    return np.maximum(values, np.min(everything, where=everything > 0, initial=1.0))


def history_of(result: ResultLike, field: str, level: str) -> History:
    """Return the result's history, or say which run would have recorded the `field`."""
    if result.history is None or getattr(result.history, field) is None:
        raise ValueError(f'this plot needs a run with history="{level}"')
    check_single(result.fun)
    return result.history


def check_single(fun: ArrayLike) -> None:
    if np.ndim(fun):
        raise ValueError(
            "this is a batch of results; pick one with jax.tree.map(lambda a: a[i], results)"
        )


def chosen_start(result: ResultLike, start: int | None = None) -> int:
    """Return the number of a start, by default that of the best one."""
    values = np.asarray(result.starts.fun) * (-1 if result.maximize else 1)
    if start is None:
        return int(np.argmin(np.where(np.isfinite(values), values, np.inf)))
    if start not in range(len(values)):
        raise ValueError(f"the run's starts are numbered 0 to {len(values) - 1}, got {start}")
    return int(start)
