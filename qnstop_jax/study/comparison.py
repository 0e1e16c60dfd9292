"""What `compare` returns: every run's answer and progress, and the summaries made of them."""

import csv
import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qnstop_jax.methods.protocol import check_choice, check_number
from qnstop_jax.storage.headings import as_text
from qnstop_jax.study.plots import plot_comparison
from qnstop_jax.study.trials import QUARTILES, Trials, quartiles

MEASURES = ("value", "gap", "relative-gap")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The runs of several methods on several problems. `comparison[problem, method]` picks some."""

    trials: tuple[Trials, ...]
    complete: bool = True
    """False if Ctrl-C or an exception came before every method had run on every problem."""

    @property
    def problems(self) -> list[str]:
        return list(dict.fromkeys(trials.problem.name for trials in self.trials))

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(trials.method for trials in self.trials))

    def __iter__(self) -> Iterator[Trials]:
        return iter(self.trials)

    def __getitem__(self, names: tuple[str, str]) -> Trials:
        for trials in self:
            if (trials.problem.name, trials.method) == names:
                return trials
        raise KeyError(f"expected one of {self.problems} and one of {self.methods}, got {names!r}")

    def __repr__(self) -> str:
        return self.table()

    def progress(self, problem: str, method: str, measure: str = "value") -> NDArray[np.float64]:
        """Return the (seeds, T) curves as "value", "gap" or "relative-gap".

        The gap is to the problem's minimum, or else to the lowest value that any method reached.
        The relative gap is its share of the gap at the start.
        """
        check_choice("measure", measure, MEASURES)
        trials = self[problem, method]
        if measure == "value":
            return trials.curves
        least = trials.problem.minimum
        if least is None:
            least = min(other.curves.min() for other in self if other.problem.name == problem)
        with np.errstate(invalid="ignore", divide="ignore"):
            # Rounding can put a value just below the minimum.
            gaps = np.maximum(trials.curves - least, 0)
            if measure == "relative-gap":
                # Where the start fails, the first value that a run found stands in for it.
                first = np.take_along_axis(gaps, np.isfinite(gaps).argmax(axis=1)[:, None], axis=1)
                gaps = np.where(gaps == 0, 0, gaps / first)
        return np.where(np.isnan(gaps), np.inf, gaps)

    def quartiles(self, problem: str, method: str, measure: str = "value") -> NDArray[np.float64]:
        """Return the minimum, the three quartiles and the maximum of the answers over the seeds."""
        return quartiles(self.progress(problem, method, measure)[:, -1])

    def table(self, measure: str = "value") -> str:
        """Return the `quartiles` as text, one block a problem and one row a method."""
        blocks = []
        for name in self.problems:
            group = [trials for trials in self if trials.problem.name == name]
            rows = [[measure, *QUARTILES, "mean nfev"]]
            for trials in group:
                figures = (f"{q:.6g}" for q in self.quartiles(name, trials.method, measure))
                rows.append([trials.method, *figures, f"{trials.nfev.mean():,.0f}"])
            blocks.append(f"{_heading(group[0])}\n{aligned(rows)}")
        if not self.complete:
            blocks.append("Stopped early: the remaining runs are missing.")
        return "\n\n".join(blocks)

    def data_profile(self, tolerance: float = 1e-3) -> tuple[NDArray, dict[str, NDArray]]:
        """Return budgets in units of p + 1 evaluations, and each method's share of solved runs.

        A run is solved once its relative gap has been at most `tolerance` (Moré and Wild, 2009).
        """
        check_number("tolerance", tolerance, above=0)
        costs: dict[str, list[float]] = {method: [] for method in self.methods}
        scaled = [trials.evals / (trials.problem.dimension + 1) for trials in self]
        for trials, spent in zip(self, scaled, strict=True):
            solved = self.progress(trials.problem.name, trials.method, "relative-gap") <= tolerance
            costs[trials.method].extend(np.where(solved, spent, np.inf).min(axis=1))
        budgets = np.unique(np.concatenate(scaled))
        return budgets, {
            method: np.searchsorted(np.sort(cost), budgets, side="right") / len(cost)
            for method, cost in costs.items()
        }

    def records(self, *, curves: bool = False) -> list[dict[str, Any]]:
        """Return one dict a run, or with `curves` one for each point of each run's curve."""
        rows = []
        for trials in self:
            names = trials.problem.name, trials.method
            measured = [self.progress(*names, measure) for measure in MEASURES]
            for row, seed in enumerate(trials.seeds):
                points = enumerate(trials.evals) if curves else [(-1, trials.nfev[row])]
                for column, nfev in points:
                    cells = *names, int(seed), int(nfev), *(float(m[row, column]) for m in measured)
                    rows.append(dict(zip(_COLUMNS, cells, strict=True)))
        return rows

    def to_csv(self, path: str | os.PathLike[str], *, curves: bool = False) -> None:
        """Write the `records`."""
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, _COLUMNS)
            writer.writeheader()
            for row in self.records(curves=curves):
                writer.writerow(row | {name: as_text(str(row[name])) for name in _COLUMNS[:2]})

    def plot(self, path: str | os.PathLike[str] | None = None, **options: Any) -> Any:
        """Draw median curves with quartile bands, or with `kind="profile"` the data profile."""
        return plot_comparison(self, path, **options)


_COLUMNS = ("problem", "method", "seed", "nfev", "value", "gap", "relative_gap")


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Return rows of cells as lines, with the first `left` columns flush left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def _heading(trials: Trials) -> str:
    problem = trials.problem
    least = "" if problem.minimum is None else f", minimum {problem.minimum:.6g}"
    return (
        f"{problem.name}: p = {problem.dimension}, {len(trials.seeds)} runs of "
        f"{trials.evals[-1]:,} evaluations{least}"
    )
