"""The problems, as rows of a table. A row turns an optimizer into one figure."""

import functools
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import cases
import jax
import numpy as np
from cases import Case, Runner
from optimizers import Task
from simulations import HELD_OUT, SIMULATIONS, Floats, Simulation

import qnstop_jax as qn
from qnstop_jax.problems.strong import STRONG_BUDGET, STRONG_GAPS

# The method's constants were chosen on instances 1 to 15, and on the first of these halves.
FIRST_INSTANCE = 71
HALVES = {"tuned on": 0, "held out": 1}
GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal": range(15, 20),
    "deceptive": range(20, 25),
}


class Row(NamedTuple):
    name: str
    measure: Callable[[Runner], str]


def stated(options: Namespace) -> Iterator[Row]:
    """Problems solved, from their own starts."""
    for name, half in HALVES.items():
        for factor in (20, 100):
            for source, group in stated_cases(options, half, factor).items():
                title = f"{source}, {len(group)} {name}, {factor}p"
                yield Row(title, functools.partial(_solved, group))


def stated_cases(options: Namespace, half: int, factor: int) -> dict[str, list[Case]]:
    groups = {"CUTEst": [cases.cutest(name, factor) for name in sorted(cases.CUTEST)[half::2]]}
    if options.nist:
        files = sorted(options.nist.glob("*.dat"))[half::2]
        groups["NIST"] = [cases.regression(f, start, factor) for f in files for start in (0, 1)]
    return groups


def scarce(options: Namespace) -> Iterator[Row]:
    """Share of bbob's targets reached (by group: separable to deceptive)."""
    for p, count in {2: 4, 5: 2, 10: 2}.items():
        for factor in (20, 100):
            yield Row(f"p = {p}, {factor}p", _scorer(p, factor, _scaled(count, options)))


def plentiful(options: Namespace) -> Iterator[Row]:
    """Share of bbob's targets reached with 1000p evaluations (by group)."""
    for p in (2, 5, 10, 20):
        yield Row(f"p = {p}", _scorer(p, 1000, _scaled(3, options)))


def noise(options: Namespace) -> Iterator[Row]:
    """Share of bbob's targets reached with noise, p = 10, 1000p (by group)."""
    for name in [name for name in cases.NOISES if name != "outliers"]:
        yield Row(name, _scorer(10, 1000, _scaled(1, options), name))


def scarce_noise(options: Namespace) -> Iterator[Row]:
    """Share of bbob's targets reached with f + N, 100p (by group)."""
    for p in (3, 6):
        yield Row(f"p = {p}", _scorer(p, 100, _scaled(1, options), "f + N"))


def outliers(options: Namespace) -> Iterator[Row]:
    """Share of bbob's targets reached with outliers, p = 5 (by group)."""
    for factor in (200, 1000):
        yield Row(f"{factor}p", _scorer(5, factor, _scaled(3, options), "outliers"))


def simulations(options: Namespace) -> Iterator[Row]:
    """Median (worst) expected cost."""
    for model in SIMULATIONS + HELD_OUT:
        name = f"{model.name}, {model.expected(np.array(model.x0)):.4g} to {model.minimum:.4g}"
        yield Row(name, functools.partial(_costs, model, _scaled(5, options)))


def strong(options: Namespace) -> Iterator[Row]:
    """Mean gap as a share of the start's, beside the figure published for STRONG."""
    for number, published in STRONG_GAPS.items():
        problem = qn.problems.strong_scenario(number)
        measure = functools.partial(_mean_gap, problem, _scaled(20, options))
        yield Row(f"{number}: STRONG {published:.1e}", measure)


def large(options: Namespace) -> Iterator[Row]:
    """Median (worst) value after 10^6 evaluations."""
    for problem in (qn.problems.quadratic_dual(), qn.problems.wave_annihilation()):
        yield Row(problem.name, functools.partial(_final_values, problem, _scaled(3, options)))


def _scaled(count: int, options: Namespace) -> int:
    return max(1, round(count * options.scale))


def _solved(group: Sequence[Case], runner: Runner) -> str:
    return str(sum(runner(case).gap <= 1 for case in group))


def _scorer(p: int, factor: int, count: int, noise: str = "") -> Callable[[Runner], str]:
    def measure(runner: Runner) -> str:
        scores = {}
        for number in range(1, 25):
            instances = range(FIRST_INSTANCE, FIRST_INSTANCE + count)
            gaps = [runner(cases.bbob(number, p, i, factor, noise)).gap for i in instances]
            if np.isnan(gaps).any():
                return ""
            scores[number] = np.mean(np.less_equal.outer(gaps, cases.TARGETS))
        groups = (np.mean([scores[number] for number in group]) for group in GROUPS.values())
        return f"{np.mean(list(scores.values())):.3f} ({' '.join(f'{g:.2f}' for g in groups)})"

    return measure


def _costs(model: Simulation, runs: int, runner: Runner) -> str:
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
        costs.append(runner(Case(f"{model.name} {seed}", task, model.expected)).gap)
    return "" if np.isnan(costs).any() else f"{np.median(costs):.4g} ({max(costs):.4g})"


def _minimize(problem: qn.problems.Problem, budget: int, runs: int) -> Floats:
    """Return the true values at the answers. The problems are JAX's, so no peer runs them."""
    with jax.enable_x64():
        options = {"max_evals": budget, "progress": False}
        answers = [
            qn.minimize(problem.fun, problem.bounds, problem.x0, seed=seed, **options).x
            for seed in range(runs)
        ]
    return problem.true_value(np.array(answers))


def _mean_gap(problem: qn.problems.Problem, runs: int, runner: Runner) -> str:
    if runner.name != "adaptive":
        return ""
    values = _minimize(problem, STRONG_BUDGET, runs)
    return f"{values.mean() / problem.true_value(problem.x0):.1e}"


def _final_values(problem: qn.problems.Problem, runs: int, runner: Runner) -> str:
    if runner.name != "adaptive":
        return ""
    values = _minimize(problem, 1_000_000, runs)
    return f"{np.median(values):.6g} ({values.max():.6g})"


# Each with the peers that are meant for such work.
SUITES: dict[Callable[[Namespace], Iterator[Row]], list[str]] = {
    stated: ["cobyqa", "slsqp"],
    scarce: ["cobyqa", "lq-cma", "slsqp"],
    plentiful: ["pycma"],
    noise: ["pycma", "pycma-noise"],
    scarce_noise: ["bads", "bobyqa"],
    outliers: ["pycma", "pycma-noise"],
    simulations: ["pycma", "pycma-noise"],
    strong: [],
    large: [],
}
