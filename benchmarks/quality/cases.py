"""The problems, each with its budget and its minimum."""

import dataclasses
import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cocoex
import nist
import numpy as np
from arguments import sized
from scipy.optimize import NonlinearConstraint

import qnstop_jax as qn
from qnstop_jax.problems import Problem

FUNCTIONS = sized(range(1, 25), [1])
NOISES: dict[str, Callable[[float, np.random.Generator], float]] = {
    "f + N": lambda f, rng: f + rng.normal(),
    "f exp(0.3 N)": lambda f, rng: f * np.exp(0.3 * rng.normal()),
    "f + 0.01 N": lambda f, rng: f + 0.01 * rng.normal(),
    "f exp(N)": lambda f, rng: f * np.exp(rng.normal()),
    "f + Cauchy": lambda f, rng: f + rng.standard_cauchy(),
    "outliers": lambda f, rng: (
        f + 0.01 * rng.normal() + (rng.random() < 0.1) * 100 * rng.standard_cauchy()
    ),
}
LATTICES = {
    "integers": [qn.Integer(0, 3), qn.Integer(0, 8), qn.Integer(0, 16)],
    "choices": [qn.Integer(0, 8), qn.Choice(range(4)), qn.Choice(range(6))],
}


# A problem reads from its suite, which must outlive it.
_suite = functools.cache(cocoex.Suite)


def bbob(p: int, instances: range, noise: str = "") -> Iterator[Problem]:
    """Yield Python objectives that do not declare their noise, from random starts."""

    def problem(function: int, instance: int) -> Problem:
        bare = cocoex.BareProblem("bbob", function, p, instance)
        least, rng = bare.best_value(), np.random.default_rng([function, p, instance])

        def gap(x: np.ndarray) -> float:
            return bare(x) - least

        fun, exact = (lambda x: NOISES[noise](gap(x), rng), gap) if noise else (gap, None)
        name, x0 = f"bbob-f{function}-d{p}-i{instance}", rng.uniform(-4, 4, p)
        return Problem(name, fun, [(-5, 5)] * p, x0, 0, noise_free=exact)

    return (problem(function, instance) for function in FUNCTIONS for instance in instances)


def on_lattice(name: str, function: int, instance: int) -> Problem:
    """Return a bbob function with three of its six variables on grids through its optimum."""
    bare, rng = cocoex.BareProblem("bbob", function, 6, instance), np.random.default_rng(instance)
    grids = []
    for variable, best in zip(LATTICES[name], bare.best_parameter(), strict=False):
        is_choice = isinstance(variable, qn.Choice)
        count = len(variable) if is_choice else variable.high + 1
        grid = best + (np.arange(count) - min((best + 5) * count // 10, count - 1)) * 10 / count
        grids.append(rng.permutation(grid) if is_choice else grid)

    def fun(x: np.ndarray) -> float:
        return bare([*(grid[int(k)] for grid, k in zip(grids, x, strict=False)), *x[3:]])

    return Problem(f"f{function}", fun, LATTICES[name] + [(-5, 5)] * 3, minimum=bare.best_value())


def coco(suite: str, p: int, instance: int) -> Iterator[Problem]:
    """Yield bbob-mixint or bbob-constrained. COCO tells their optima only through a file."""
    every = _suite(suite, "", f"dimensions:{p} instance_indices:{instance}")
    for one in map(every.get_problem, range(sized(len(every), 1))):
        one._best_parameter("print")
        least = one(np.loadtxt(path := Path("._bbob_problem_best_parameter.txt")))
        path.unlink()
        whole = np.arange(p) < one.number_of_integer_variables
        box = qn.Bounds(one.lower_bounds, one.upper_bounds, integer=whole)
        limits = [NonlinearConstraint(one.constraint, -np.inf, 0)] * bool(one.number_of_constraints)
        x0 = one.initial_solution if limits else None
        yield Problem(one.id, one, box, x0, least, constraints=limits)


def cutest(table: str, part: slice = slice(None)) -> Iterator[Problem]:
    """A table has the least feasible value that gradient solvers found from each one's start."""
    least = json.loads(Path(__file__).with_name(f"{table}.json").read_text())
    for name in sized(sorted(least)[part], {"BEALE", "ZECEVIC2"} & least.keys()):
        yield dataclasses.replace(qn.problems.cutest(name), minimum=least[name])


def with_noisy_responses(problem: Problem) -> Problem | None:
    """Give each response noise of 1% of its size at the start, or of 0.01 if that is more.

    The noise-free one is in units of the noise, and is feasible within one such unit.
    """
    if any(np.any(one.lb == one.ub) for one in problem.constraints):
        return None

    def exact(x: np.ndarray) -> np.ndarray:
        own = (c.ub - (c.A @ x if hasattr(c, "A") else c.fun(x)) for c in problem.constraints)
        return np.concatenate([[problem.fun(x) - problem.minimum], *own])

    def response(numbers: np.ndarray) -> qn.Response:
        return qn.Response(numbers[0], inequalities=numbers[1:])

    sizes = abs(exact(problem.x0))
    sigma = 0.01 * np.r_[sizes[0], np.maximum(sizes[1:], 1)]
    own: dict[str, Any] = {
        "fun": lambda x, rng: response(rng.normal(exact(x), sigma)),
        "noise_free": lambda x: response(exact(x) / sigma + (np.arange(len(sigma)) > 0)),
    }
    return dataclasses.replace(problem, minimum=0, constraints=None, **own)


def regressions(files: list[Path], residuals: bool, boxed: bool, noise: float) -> Iterator[Problem]:
    """Yield NIST's fits from both starts. `noise` is relative to each output of the model."""
    for fit in map(nist.read, files):

        def exact(b: np.ndarray, fit: nist.Regression = fit) -> Any:
            return qn.Response(residuals=fit.residuals(b)) if residuals else fit.sum_of_squares(b)

        def noisy(b: np.ndarray, rng: np.random.Generator, fit: nist.Regression = fit) -> Any:
            outputs = (fit.residuals(b) + fit.y) * rng.normal(1, noise, len(fit.y))
            return qn.Response(residuals=outputs - fit.y)

        for number, x0 in enumerate(fit.starts):
            own = noisy if noise else exact, fit.bounds if boxed else None, x0, fit.least
            yield Problem(f"{fit.name} {number}", *own, noise_free=exact if noise else None)
