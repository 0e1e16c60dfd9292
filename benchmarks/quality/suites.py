"""The problems, as rows of a table. A row turns an optimizer into one figure."""

import functools
import itertools
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import cases
import jax
import numpy as np
from arguments import sized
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
GROUPS = sized(GROUPS, {"separable": range(1, 2)})
# A case is built when it is run, since loading CUTEst's takes time.
LazyCase = Callable[[], Case]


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


def stated_cases(options: Namespace, half: int, factor: int) -> dict[str, list[LazyCase]]:
    names = sized(sorted(cases.CUTEST), ["BEALE", "BRANIN"])[half::2]
    groups = {"CUTEst": [functools.partial(cases.cutest, name, factor) for name in names]}
    if options.nist:
        files = sorted(options.nist.glob("*.dat"))[half::2]
        groups["NIST"] = [
            functools.partial(cases.regression, f, start, factor) for f in files for start in (0, 1)
        ]
    return groups


def scarce(options: Namespace) -> Iterator[Row]:
    """Share of bbob's targets reached (by group: separable to deceptive)."""
    for p, count in {2: 4, 5: 2, 10: 2}.items():
        for factor in (20, 100):
            yield Row(f"p = {p}, {factor}p", _scorer(p, factor, _instances(count, options)))


def plentiful(options: Namespace) -> Iterator[Row]:
    """Share of bbob's targets reached with 1000p evaluations (by group)."""
    for p in (2, 5, 10, 20):
        yield Row(f"p = {p}", _scorer(p, 1000, _instances(3, options)))


def noise(options: Namespace) -> Iterator[Row]:
    """Share of bbob's targets reached with noise, p = 10, 1000p (by group)."""
    for name in [name for name in cases.NOISES if name != "outliers"]:
        yield Row(name, _scorer(10, 1000, _instances(1, options), name))


def scarce_noise(options: Namespace) -> Iterator[Row]:
    """Share of bbob's targets reached with f + N, 100p (by group)."""
    for p in (3, 6):
        yield Row(f"p = {p}", _scorer(p, 100, _instances(1, options), "f + N"))


def outliers(options: Namespace) -> Iterator[Row]:
    """Share of bbob's targets reached with outliers, p = 5 (by group)."""
    for factor in (200, 1000):
        yield Row(f"{factor}p", _scorer(5, factor, _instances(3, options), "outliers"))


def simulations(options: Namespace) -> Iterator[Row]:
    """Median (worst) expected cost."""
    for model in sized(SIMULATIONS + HELD_OUT, HELD_OUT[-1:]):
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
    return sized(max(1, round(count * options.scale)), 1)


def _instances(count: int, options: Namespace) -> range:
    return range(options.first_instance, options.first_instance + _scaled(count, options))


def _solved(group: Sequence[LazyCase], runner: Runner) -> str:
    return str(sum(runner(case()).gap <= 1 for case in group))


def _scorer(p: int, factor: int, instances: range, noise: str = "") -> Callable[[Runner], str]:
    p, factor = sized((p, factor), (2, 20))

    def measure(runner: Runner) -> str:
        scores = {}
        for number in itertools.chain(*GROUPS.values()):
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


def _minimize(problem: qn.problems.Problem, budget: int, runs: int, runner: Runner) -> Floats:
    """Return the true values at the answers. The problems are JAX's, so no peer runs them."""
    with jax.enable_x64():
        options = {"max_evals": budget, "progress": False} | runner.options
        answers = [
            qn.minimize(problem.fun, problem.bounds, problem.x0, seed=seed, **options).x
            for seed in range(runs)
        ]
    return problem.true_value(np.array(answers))


def _mean_gap(problem: qn.problems.Problem, runs: int, runner: Runner) -> str:
    if runner.name != "adaptive":
        return ""
    values = _minimize(problem, STRONG_BUDGET, runs, runner)
    return f"{values.mean() / problem.true_value(problem.x0):.1e}"


def _final_values(problem: qn.problems.Problem, runs: int, runner: Runner) -> str:
    if runner.name != "adaptive":
        return ""
    values = _minimize(problem, sized(1_000_000, 60_000), runs, runner)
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
# A regular expression for the rows of each suite that `--quick` runs.
QUICK = {
    stated: "tuned on, 100p",
    scarce: "p = 2, 100p|p = 5",
    plentiful: "p = (5|10)$",
    noise: r"f \+ N|0.3 N",
    scarce_noise: "p = 3",
    outliers: "1000p",
    simulations: "^(rates|inventory|portfolio|3 rates)",
    strong: "^(1|2|19):",
}
