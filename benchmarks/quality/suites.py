"""The problems, as rows of a table. A row turns an optimizer into one figure."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import cocoex
import jax
import numpy as np
from numpy.random import Generator
from optimizers import Task, adaptive
from simulations import HELD_OUT, SIMULATIONS, Floats, Simulation

import qnstop_jax as qn
from qnstop_jax.problems.strong import STRONG_BUDGET, STRONG_GAPS

Optimizer = Callable[[Task], Floats | None]
Noise = Callable[[float, Generator], float]

TARGETS = np.logspace(2, -8, 51)
# The method's constants were chosen on instances 1 to 15.
FIRST_INSTANCE = 71
INSTANCES = {2: 8, 5: 2, 10: 2, 20: 1, 40: 1}
GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal": range(15, 20),
    "deceptive": range(20, 25),
}
NOISES: dict[str, Noise] = {
    "f + N": lambda f, rng: f + rng.normal(),
    "f exp(0.3 N)": lambda f, rng: f * np.exp(0.3 * rng.normal()),
    "f + 0.01 N": lambda f, rng: f + 0.01 * rng.normal(),
    "f exp(N)": lambda f, rng: f * np.exp(rng.normal()),
    "f + Cauchy": lambda f, rng: f + rng.standard_cauchy(),
}


class Row(NamedTuple):
    name: str
    measure: Callable[[Optimizer], str]


def bbob(scale: float) -> Iterator[Row]:
    """Share of targets reached without noise (by group: separable to deceptive)."""
    for p, count in INSTANCES.items():
        for factor in (100, 1000):
            yield Row(f"p = {p}, {factor}p", _scorer(p, factor, _scaled(count, scale), None))


def noise(scale: float) -> Iterator[Row]:
    """Share of targets reached with noise, p = 10, 1000p (by group: separable to deceptive)."""
    for name, disturb in NOISES.items():
        yield Row(name, _scorer(10, 1000, _scaled(1, scale), disturb))


def simulations(scale: float) -> Iterator[Row]:
    """Median (worst) expected cost."""
    for model in SIMULATIONS + HELD_OUT:
        name = f"{model.name}, {model.expected(np.array(model.x0)):.4g} to {model.minimum:.4g}"
        yield Row(name, functools.partial(_costs, model, _scaled(5, scale)))


def strong(scale: float) -> Iterator[Row]:
    """Mean gap as a share of the start's, beside the figure published for STRONG."""
    for number, published in STRONG_GAPS.items():
        problem = qn.problems.strong_scenario(number)
        measure = functools.partial(_mean_gap, problem, _scaled(20, scale))
        yield Row(f"{number}: STRONG {published:.1e}", measure)


def large(scale: float) -> Iterator[Row]:
    """Median (worst) value after 10^6 evaluations."""
    for problem in (qn.problems.quadratic_dual(), qn.problems.wave_annihilation()):
        yield Row(problem.name, functools.partial(_final_values, problem, _scaled(3, scale)))


def _scaled(count: int, scale: float) -> int:
    return max(1, round(count * scale))


def _scorer(p: int, factor: int, count: int, disturb: Noise | None) -> Callable[[Optimizer], str]:
    def measure(optimizer: Optimizer) -> str:
        scores = {}
        for number in range(1, 25):
            instances = range(FIRST_INSTANCE, FIRST_INSTANCE + count)
            gaps = [_bbob_gap(optimizer, number, p, i, factor * p, disturb) for i in instances]
            if np.isnan(gaps).any():
                return ""
            scores[number] = np.mean(np.less_equal.outer(gaps, TARGETS))
        groups = (np.mean([scores[number] for number in group]) for group in GROUPS.values())
        return f"{np.mean(list(scores.values())):.3f} ({' '.join(f'{g:.2f}' for g in groups)})"

    return measure


def _bbob_gap(
    optimizer: Optimizer, number: int, p: int, instance: int, budget: int, disturb: Noise | None
) -> float:
    problem = cocoex.BareProblem("bbob", number, p, instance)
    least, rng = problem.best_value(), np.random.default_rng([number, p, instance])

    def fun(x: Floats) -> float:
        gap = problem(x) - least
        return disturb(gap, rng) if disturb else gap

    target = -np.inf if disturb else TARGETS[-1]
    x0, seed = rng.uniform(-4, 4, p), 100 * instance + number
    x = optimizer(Task(fun, [(-5, 5)] * p, x0, budget, seed, bool(disturb), target))
    return np.nan if x is None else problem(x) - least


def _costs(model: Simulation, runs: int, optimizer: Optimizer) -> str:
    costs = []
    for seed in range(runs):
        rng = np.random.default_rng([1, seed])
        task = Task(
            lambda x, rng_=rng: float(model.fun(x, rng_)),  # type: ignore[misc]
            model.bounds,
            np.array(model.x0, float),
            model.budget,
            seed,
            noisy=True,
        )
        if (x := optimizer(task)) is None:
            return ""
        costs.append(model.expected(x))
    return f"{np.median(costs):.4g} ({max(costs):.4g})"


def _minimize(problem: qn.problems.Problem, budget: int, runs: int) -> Floats:
    """Return the true values at the answers. The problems are JAX's, so no peer runs them."""
    with jax.enable_x64():
        options = {"max_evals": budget, "progress": False}
        answers = [
            qn.minimize(problem.fun, problem.bounds, problem.x0, seed=seed, **options).x
            for seed in range(runs)
        ]
    return problem.true_value(np.array(answers))


def _mean_gap(problem: qn.problems.Problem, runs: int, optimizer: Optimizer) -> str:
    if optimizer is not adaptive:
        return ""
    values = _minimize(problem, STRONG_BUDGET, runs)
    return f"{values.mean() / problem.true_value(problem.x0):.1e}"


def _final_values(problem: qn.problems.Problem, runs: int, optimizer: Optimizer) -> str:
    if optimizer is not adaptive:
        return ""
    values = _minimize(problem, 1_000_000, runs)
    return f"{np.median(values):.6g} ({values.max():.6g})"


SUITES = {suite.__name__: suite for suite in (bbob, noise, simulations, strong, large)}
