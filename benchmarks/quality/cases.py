"""Single runs: a problem with its start and budget, and how far an answer is from its minimum."""

import dataclasses
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cocoex
import nist
import numpy as np
from numpy.random import Generator
from optimizers import OPTIMIZERS, Task
from simulations import Floats

Noise = Callable[[float, Generator], float]

TARGETS = np.logspace(2, -8, 51)
# The least value that gradient solvers found from each problem's own start.
CUTEST: dict[str, float] = json.loads(Path(__file__).with_name("cutest.json").read_text())
# A CUTEst problem is solved when this share of the gap is left, and a fit when its sum of squares
# is within this share of the certified one.
CUTEST_SHARE = 1e-5
NIST_SHARE = 1e-3
NOISES: dict[str, Noise] = {
    "f + N": lambda f, rng: f + rng.normal(),
    "f exp(0.3 N)": lambda f, rng: f * np.exp(0.3 * rng.normal()),
    "f + 0.01 N": lambda f, rng: f + 0.01 * rng.normal(),
    "f exp(N)": lambda f, rng: f * np.exp(rng.normal()),
    "f + Cauchy": lambda f, rng: f + rng.standard_cauchy(),
    "outliers": lambda f, rng: (
        f + 0.01 * rng.normal() + (rng.random() < 0.1) * 100 * rng.standard_cauchy()
    ),
}


class Case(NamedTuple):
    name: str
    task: Task
    gap: Callable[[Floats], float]
    """How far the true value at a point is above the least. A stated problem is solved at 1."""


class Outcome(NamedTuple):
    gap: float
    """At the answer; NaN if the optimizer does not take the problem."""
    solved_after: float
    """Evaluations, in units of p, until one reached the task's target; infinity if none did."""


def bbob(number: int, p: int, instance: int, factor: int, noise: str = "") -> Case:
    problem = cocoex.BareProblem("bbob", number, p, instance)
    least, rng = problem.best_value(), np.random.default_rng([number, p, instance])

    def gap(x: Floats) -> float:
        return problem(x) - least

    fun = (lambda x: NOISES[noise](gap(x), rng)) if noise else gap
    target = -np.inf if noise else TARGETS[-1]
    x0, seed = rng.uniform(-4, 4, p), 100 * instance + number
    task = Task(fun, [(-5, 5)] * p, x0, factor * p, seed, bool(noise), target)
    return Case(f"bbob {number} {p} {instance} {factor} {noise}", task, gap)


def cutest(name: str, factor: int, seed: int = 0) -> Case:
    from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load

    problem = s2mpj_load(name)
    x0 = np.clip(problem.x0, problem.xl, problem.xu)
    allowed = CUTEST_SHARE * (problem.fun(x0) - CUTEST[name])

    def gap(x: Floats) -> float:
        with np.errstate(all="ignore"):
            return (problem.fun(x) - CUTEST[name]) / allowed

    def fun(x: Floats) -> float:
        with np.errstate(all="ignore"):
            return problem.fun(x)

    bounds = list(zip(problem.xl, problem.xu, strict=True))
    target = CUTEST[name] + allowed
    task = Task(fun, bounds, x0, factor * len(x0), seed, target=target, as_stated=True)
    return Case(f"cutest {name} {factor} {seed}", task, gap)


def regression(path: Path, start: int, factor: int, seed: int = 0) -> Case:
    fit = nist.read(path)
    x0, target = fit.starts[start], (1 + NIST_SHARE) * fit.least
    task = Task(fit.sum_of_squares, fit.bounds, x0, factor * len(x0), seed, target=target)

    def gap(x: Floats) -> float:
        return (fit.sum_of_squares(x) / fit.least - 1) / NIST_SHARE

    return Case(f"nist {fit.name} {start} {factor} {seed}", task, gap)


@dataclasses.dataclass(frozen=True)
class Runner:
    """Runs one optimizer. Every run is seeded, so outcomes can be kept in a `folder`."""

    name: str
    folder: Path | None = None
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Keywords for `qn.minimize`."""

    def __call__(self, case: Case) -> Outcome:
        if case.name not in self._kept:
            self._kept[case.name] = outcome = self._run(case)
            if self._path is not None:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                with self._path.open("a") as file:
                    print(json.dumps([case.name, *outcome]), file=file)
        return self._kept[case.name]

    @property
    def _path(self) -> Path | None:
        words = [self.name, *(f"{name}={value}" for name, value in sorted(self.options.items()))]
        return self.folder and self.folder / f"{','.join(words)}.jsonl"

    @functools.cached_property
    def _kept(self) -> dict[str, Outcome]:
        path = self._path
        lines = path.read_text().splitlines() if path and path.exists() else []
        return {name: Outcome(*outcome) for name, *outcome in map(json.loads, lines)}

    def _run(self, case: Case) -> Outcome:
        task, values = case.task, []

        def fun(x: Floats) -> float:
            values.append(task.fun(x))
            return values[-1]

        x = OPTIMIZERS[self.name](dataclasses.replace(task, fun=fun), **self.options)
        hits = np.flatnonzero(np.less_equal(values, task.target))
        after = (hits[0] + 1) / len(task.x0) if len(hits) else np.inf
        return Outcome(np.nan if x is None else float(case.gap(x)), float(after))
