"""What `compare` returns: every run's answer and progress, and the summaries made of them."""

import collections
import csv
import dataclasses
import functools
import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnstop_jax.methods.protocol import check_choice, check_number
from qnstop_jax.problems.suites import BBOB_NAME
from qnstop_jax.storage import archive
from qnstop_jax.storage.archive import Path
from qnstop_jax.storage.headings import as_text
from qnstop_jax.study import saving, tables
from qnstop_jax.study.coco_files import write_coco
from qnstop_jax.study.plots import plot_comparison
from qnstop_jax.study.profiles import TARGETS, TOLERANCE, costs_of, profile_of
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
        if isinstance(names, tuple) and names[-1] in self._by_problem.get(names[0], ()):
            return self._by_problem[names[0]][names[1]]
        raise KeyError(f"expected one of {self.problems} and one of {self.methods}, got {names!r}")

    def __repr__(self) -> str:
        if self.complete and len(self._pools) < len(self.problems) and self._has_all_runs:
            return self._summary("text")
        return self.table()

    def select(
        self, problems: Iterable[Any] | None = None, methods: Iterable[str] | None = None
    ) -> "Comparison":
        """Return the runs on some problems, given by name or as objects, or of some methods."""
        chosen = []
        for given, known in ((problems, self.problems), (methods, self.methods)):
            listed = known if given is None else [given] if isinstance(given, str) else given
            chosen.append([getattr(one, "name", one) for one in listed])
            if unknown := [name for name in chosen[-1] if name not in known]:
                raise KeyError(f"expected some of {known}, got {unknown[0]!r}")
        found = (self._by_problem[name].get(label) for name in chosen[0] for label in chosen[1])
        return Comparison(tuple(filter(None, found)), self.complete)

    def save(self, path: Path) -> None:
        """Write one .npz file, at exactly this path. It can serve as a `checkpoint`."""
        archive.write(path, saving.content_of(self.trials, self.complete))

    @classmethod
    def load(cls, path: Path) -> "Comparison":
        """Read a saved comparison or a checkpoint. Its problems have no functions."""
        return cls(*saving.read(path))

    def progress(self, problem: str, method: str, measure: str = "value") -> NDArray[np.float64]:
        """Return the (seeds, T) curves as "value", "gap" or "relative-gap".

        The gap is to the problem's minimum, or else to the lowest value that any method reached.
        The relative gap is its share of the gap at the start.
        """
        trials = self[problem, method]
        return np.array([self._as(measure, trials, *row) for row in enumerate(trials.curves)])

    def runtimes(
        self, problem: str, method: str, targets: ArrayLike = TARGETS, measure: str = "gap"
    ) -> NDArray[np.float64]:
        """Return the (seeds, targets) evaluations that it took to reach each, or infinity."""
        trials, found = self[problem, method], []
        for row, steps in enumerate(trials.steps):
            gaps = self._as(measure, trials, row, steps[:, 1])
            found.append(np.r_[steps[:, 0], np.inf][np.searchsorted(-gaps, -np.ravel(targets))])
        return np.array(found)

    def quartiles(self, problem: str, method: str, measure: str = "value") -> NDArray[np.float64]:
        """Return the minimum, the three quartiles and the maximum of the answers over the seeds."""
        return quartiles(self.progress(problem, method, measure)[:, -1])

    def table(self, measure: str = "value") -> str:
        """Return the `quartiles` as text, one block a problem and one row a method."""
        blocks = []
        for name in self.problems:
            group = list(self._by_problem[name].values())
            rows = [[measure, *QUARTILES, "mean nfev"]]
            for trials in group:
                figures = (f"{q:.6g}" for q in self.quartiles(name, trials.method, measure))
                rows.append([trials.method, *figures, f"{trials.nfev.mean():,.0f}"])
            blocks.append(f"{_heading(group[0])}\n{tables.aligned(rows)}")
        if not self.complete:
            blocks.append("Stopped early: the remaining runs are missing.")
        return "\n\n".join(blocks)

    def runtime_distribution(
        self, targets: ArrayLike = TARGETS
    ) -> tuple[NDArray, dict[str, NDArray]]:
        """Return budgets in units of p evaluations, and each method's share of reached targets.

        The targets are gaps, by default COCO's 51 from 100 to 1e-8.
        """
        costs = costs_of(self._common(), "runtime", targets)
        return costs.grid, costs.shares()

    def data_profile(self, tolerance: ArrayLike = TOLERANCE) -> tuple[NDArray, dict[str, NDArray]]:
        """Return budgets in units of p + 1 evaluations, and each method's share of solved runs.

        A run is solved once its relative gap has been at most `tolerance` (Moré and Wild, 2009).
        With a list of tolerances, the shares have one row for each.
        """
        return profile_of(self._common(), "profile", tolerance)

    def performance_profile(
        self, tolerance: ArrayLike = TOLERANCE
    ) -> tuple[NDArray, dict[str, NDArray]]:
        """Return factors, and the share of runs solved within each factor of the fastest method.

        `tolerance` is as in `data_profile` (Dolan and Moré, 2002).
        """
        return profile_of(self._common(), "performance", tolerance)

    def bands(
        self, kind: str = "runtime", targets: ArrayLike | None = None, level: float = 0.95
    ) -> tuple[NDArray, dict[str, NDArray]]:
        """Return the axis of a figure, and the (2, T) limits of each method's shares.

        `kind` is "runtime", "profile" or "performance"; for the last two `targets` is the
        tolerance. The limits are a bootstrap's, over the problems and then over their seeds.
        """
        check_choice("kind", kind, ("runtime", "profile", "performance"))
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, got {level!r}")
        if kind != "runtime" and targets is not None and np.size(targets) != 1:
            raise ValueError(f"the bands of a profile are for one tolerance, got {targets!r}")
        costs = costs_of(self._common(), kind, targets)
        return costs.grid, costs.bands(level)

    def paired_tests(
        self, reference: str | None = None, tolerance: float = 1e-8, significance: float = 0.05
    ) -> list[tables.PairedTest]:
        """Test each method's final gaps against those of the `reference`, by default the first.

        Runs pair up by seed, and the instances of a bbob function count as one problem. Gaps below
        `tolerance` are equal.
        """
        common = self._common()
        reference = common.methods[0] if reference is None else reference
        check_choice("reference", reference, common.methods)
        check_number("tolerance", tolerance, above=0)
        check_number("significance", significance, above=0)
        gaps = {
            pool: {m: common._pooled(pool, m, "gap")[:, -1] for m in common.methods}
            for pool in common._pools
        }
        return tables.paired_tests(gaps, reference, tolerance, significance)

    def to_markdown(self, path: Path | None = None, **options: Any) -> str:
        """Return the table of the `paired_tests`, with their options, and write any `path`."""
        return self._summary("markdown", path, **options)

    def to_latex(self, path: Path | None = None, **options: Any) -> str:
        """As `to_markdown`. The table needs no LaTeX package."""
        return self._summary("latex", path, **options)

    def to_coco(self, folder: Path) -> list[str]:
        """Write runs on bbob for cocopp. Return each method's folder."""
        return write_coco(self, folder)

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
        with open(os.path.expanduser(path), "w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, _COLUMNS)
            writer.writeheader()
            for row in self.records(curves=curves):
                writer.writerow(row | {name: as_text(str(row[name])) for name in _COLUMNS[:2]})

    def plot(self, path: str | os.PathLike[str] | None = None, **options: Any) -> Any:
        """Draw a figure, save it to any `path`, and return it.

        `kind` is "curves", "runtime", "profile" for the data profile, or "performance".
        """
        return plot_comparison(self, path, **options)

    @functools.cached_property
    def _by_problem(self) -> dict[str, dict[str, Trials]]:
        found: dict[str, dict[str, Trials]] = {}
        for trials in self:
            found.setdefault(trials.problem.name, {})[trials.method] = trials
        return found

    @functools.cached_property
    def _least(self) -> dict[str, float]:
        found = {}
        for name, own in self._by_problem.items():
            given = next(iter(own.values())).problem.minimum
            found[name] = min(t.curves.min() for t in own.values()) if given is None else given
        return found

    @functools.cached_property
    def _pools(self) -> dict[str, list[str]]:
        """The problems' names, with the instances of one bbob function under one name."""
        found = collections.defaultdict(list)
        for name, own in self._by_problem.items():
            budget = next(iter(own.values())).evals[-1]
            found[BBOB_NAME.sub(r"bbob-f\1-d\2", name), budget].append(name)
        counts = collections.Counter(pool for pool, _ in found)
        return {
            pool + f" ({budget})" * (counts[pool] > 1): names
            for (pool, budget), names in found.items()
        }

    @property
    def _has_all_runs(self) -> bool:
        return len(self.trials) == len(self.problems) * len(self.methods)

    def _pooled(self, pool: str, method: str, measure: str) -> NDArray[np.float64]:
        names = (name for name in self._pools[pool] if method in self._by_problem[name])
        return np.concatenate([self.progress(name, method, measure) for name in names])

    def _as(self, measure: str, trials: Trials, row: int, values: NDArray) -> NDArray[np.float64]:
        """Return values of one run in a measure."""
        check_choice("measure", measure, MEASURES)
        if measure == "value":
            return values
        least, steps = self._least[trials.problem.name], trials.steps[row]
        with np.errstate(invalid="ignore", divide="ignore"):
            # Rounding can put a value just below the minimum, and so can an infeasible start.
            gaps, first = np.maximum(values - least, 0), abs(trials.baselines[row] - least)
            if measure == "relative-gap":
                # Where the start fails, the first value that a run found stands in for it.
                first = first if 0 < first < np.inf or not len(steps) else abs(steps[0, 1] - least)
                gaps = np.where(gaps == 0, 0, gaps / first)
        return np.where(np.isnan(gaps), np.inf, gaps)

    def _common(self) -> "Comparison":
        """Return the runs that every method has made. Methods are compared on no others."""
        methods, found = self.methods, []
        for own in self._by_problem.values():
            seeds = (set(own[m].seeds.tolist() if m in own else ()) for m in methods)
            shared = sorted(set.intersection(*seeds))
            found += [own[method]._of_seeds(shared) for method in methods if shared]
        if not found:
            raise ValueError(f"no run was made by all of {methods}; select(methods=...) picks some")
        return Comparison(tuple(found), self.complete)

    def _summary(
        self,
        style: str,
        path: Path | None = None,
        reference: str | None = None,
        tolerance: float = 1e-8,
        significance: float = 0.05,
    ) -> str:
        tests = self.paired_tests(reference, tolerance, significance)
        text = tables.formatted(tests, reference or tests[0].method, tolerance, significance, style)
        if path is not None:
            with open(os.path.expanduser(path), "w", encoding="utf-8") as file:
                file.write(text)
        return text


_COLUMNS = ("problem", "method", "seed", "nfev", "value", "gap", "relative_gap")


def _heading(trials: Trials) -> str:
    problem = trials.problem
    least = "" if problem.minimum is None else f", minimum {problem.minimum:.6g}"
    return (
        f"{problem.name}: p = {problem.dimension}, {len(trials.seeds)} runs of "
        f"{trials.evals[-1]:,} evaluations{least}"
    )
