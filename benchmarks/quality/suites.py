"""The tables. A row is one `qn.compare` for each method, and a figure made of it."""

import functools
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import cases
import numpy as np
from arguments import sized
from simulations import HELD_OUT, SIMULATIONS
from tunings import tunings

import qnstop_jax as qn
from qnstop_jax.problems import Problem
from qnstop_jax.study.profiles import TARGETS

# The method's constants were chosen on instances 1 to 15, and on the first of these halves.
FIRST_INSTANCE = 71
HALVES = {"tuned on": slice(0, None, 2), "held out": slice(1, None, 2)}
# Those for residuals were chosen on these fits.
TUNED_FITS = {"Bennett5", "Eckerle4", "Hahn1", "Lanczos2", "Lanczos3", "MGH09", "MGH10", "MGH17"}
TUNED_FITS |= {"Misra1a", "Nelson", "Rat43", "Thurber"}


def final(comparison: qn.Comparison) -> np.ndarray:
    """Return the (problems, seeds) gaps at the answers."""
    return np.array([trials.value - (trials.problem.minimum or 0) for trials in comparison])


def share(comparison: qn.Comparison) -> str:
    return f"{np.less_equal.outer(final(comparison), TARGETS).mean():.3f}"


def spread(comparison: qn.Comparison) -> str:
    return f"{np.median(comparison.trials[0].value):.4g} ({comparison.trials[0].value.max():.4g})"


class Row(NamedTuple):
    name: str
    problems: Callable[[], Iterable[Problem]]
    factor: float
    """The budget for each variable."""
    peers: str
    figure: Callable[[qn.Comparison], str] | None = share
    """None counts the runs that reach the target."""
    target: Callable[[Problem], float] | None = lambda problem: problem.minimum + TARGETS[-1]
    seeds: Any = 1
    constraint_tol: float = 1e-6
    unordered: tuple[int, ...] = ()


def nearly_all(problem: Problem) -> float:
    return problem.minimum + 1e-5 * abs(problem.fun(problem.x0) - problem.minimum)


def certified(problem: Problem) -> float:
    return 1.001 * problem.minimum


def stated(options: Namespace) -> Iterator[Row]:
    """Problems solved, from their own starts."""
    for name, half in HALVES.items():
        for factor in (20, 100):
            problems = functools.partial(cases.cutest, "cutest", half)
            yield Row(
                f"CUTEst, {name}, {factor}p", problems, factor, "COBYQA SLSQP", None, nearly_all
            )
            if files := options.files[half]:
                problems = functools.partial(cases.regressions, files, False, True, 0)
                peers = "COBYQA-scaled SLSQP-scaled"
                yield Row(f"NIST, {name}, {factor}p", problems, factor, peers, None, certified)


def scarce(options: Namespace) -> Iterator[Row]:
    """Share of bbob's targets reached."""
    for p, count in {2: 4, 5: 2, 10: 2}.items():
        for factor in (20, 100):
            problems, peers = _bbob(p, count, options), "COBYQA-scaled lq-CMA-ES SLSQP-scaled"
            yield Row(f"p = {p}, {factor}p", problems, factor, peers)


def plentiful(options: Namespace) -> Iterator[Row]:
    """Share of bbob's targets reached with 1000p evaluations."""
    return (Row(f"p = {p}", _bbob(p, 3, options), 1000, "pycma") for p in (2, 5, 10, 20))


def noise(options: Namespace) -> Iterator[Row]:
    """Share of bbob's targets reached with noise."""
    sizes = [(name, 10, 1, 1000) for name in cases.NOISES if name != "outliers"]
    for name, p, count, factor in [*sizes, ("outliers", 5, 3, 200), ("outliers", 5, 3, 1000)]:
        problems = _bbob(p, count, options, name)
        yield Row(f"p = {p}, {factor}p, {name}", problems, factor, "pycma-once pycma-noise")


def scarce_noise(options: Namespace) -> Iterator[Row]:
    """Share of bbob's targets reached with f + N, 100p."""
    return (Row(f"p = {p}", _bbob(p, 1, options, "f + N"), 100, "PyBADS Py-BOBYQA") for p in (3, 6))


def simulations(options: Namespace) -> Iterator[Row]:
    """Median (worst) expected cost."""
    for model in sized(SIMULATIONS + HELD_OUT, HELD_OUT[-1:]):
        name = f"{model.name}, {model.expected(np.array(model.x0)):.4g} to {model.minimum:.4g}"
        factor, peers = model.budget / len(model.x0), "pycma-once pycma-noise"
        yield Row(name, model.problems, factor, peers, spread, None, sized(5, 1))


def fits(options: Namespace) -> Iterator[Row]:
    """NIST's fits from residuals: those solved, and under 1% noise the median excess misfit."""

    def excess(comparison: qn.Comparison) -> str:
        return (
            f"{np.median([trials.value / trials.problem.minimum - 1 for trials in comparison]):.2g}"
        )

    for name in HALVES if options.files else ():
        files = [
            path for path in options.files if (path.stem in TUNED_FITS) == (name == "tuned on")
        ]
        for boxed, factor in [(True, 20), (True, 100), (False, 20), (False, 100)] * bool(files):
            problems = functools.partial(cases.regressions, files, True, boxed, 0)
            title = f"{'In a box' if boxed else 'No bounds'}, {name}, {factor}p"
            yield Row(title, problems, factor, "DFO-LS least_squares", None, certified)
    if options.files:
        problems = functools.partial(cases.regressions, options.files, True, True, 0.01)
        yield Row("With noise, 200p", problems, 200, "DFO-LS-noise", excess, None)


def constrained(options: Namespace) -> Iterator[Row]:
    """CUTEst's problems solved, and the share of bbob-constrained's targets reached."""
    problems = functools.partial(cases.cutest, "cutest_constrained")
    for factor in (20, 100):
        yield Row(
            f"CUTEst, {factor}p", problems, factor, "COBYQA-once SLSQP-once", None, nearly_all
        )

    def noisy() -> Iterable[Problem]:
        return filter(None, (cases.with_noisy_responses(p) for p in problems() if p.dimension <= 3))

    yield Row("With noise, p ≤ 3, 500p", noisy, 500, "COBYQA-once", None, lambda problem: 2)
    for p in (5, 10):
        suite = functools.partial(cases.coco, "bbob-constrained", p, 1)
        yield Row(f"COCO, p = {p}, 1000p", suite, 1000, "pycma-constrained", constraint_tol=0)


def mixed(options: Namespace) -> Iterator[Row]:
    """Share of the targets reached with integers and choices. Instance 1 was tuned on."""
    instance = 2 + options.first_instance - FIRST_INSTANCE
    # NOMAD and TPE take too long for the larger budgets.
    for factor, other, peers in (30, 30, "NOMAD TPE CatCMAwM"), (200, 1000, "CatCMAwM"):
        for name, unordered in ("integers", ()), ("choices", (1, 2)):

            def lattices(name: str = name) -> Iterable[Problem]:
                return (cases.on_lattice(name, function, instance) for function in cases.FUNCTIONS)

            yield Row(f"{name}, {factor}p", lattices, factor, peers, seeds=[2], unordered=unordered)
        for p in (5, 10):
            suite = functools.partial(cases.coco, "bbob-mixint", p, instance)
            yield Row(f"bbob-mixint, p = {p}, {other}p", suite, other, peers, seeds=[2])


def tuning(options: Namespace) -> Iterator[Row]:
    """Median (worst) error of a scikit-learn model after 60 evaluations."""
    for problem in tunings():
        places = tuple(i for i, one in enumerate(problem.bounds) if isinstance(one, qn.Choice))
        own = 60 / problem.dimension, "TPE", spread, None, range(100, sized(120, 101))
        yield Row(problem.name, functools.partial(list, [problem]), *own, unordered=places)


def _bbob(
    p: int, count: int, options: Namespace, noise: str = ""
) -> Callable[[], Iterable[Problem]]:
    first, count = options.first_instance, sized(max(1, round(count * options.scale)), 1)
    return functools.partial(cases.bbob, sized(p, 2), range(first, first + count), noise)


SUITES = (
    stated,
    scarce,
    plentiful,
    noise,
    scarce_noise,
    simulations,
    fits,
    constrained,
    mixed,
    tuning,
)
# A regular expression for the rows of each suite that `--quick` runs.
QUICK = {
    stated: "tuned on, 100p",
    scarce: "p = 2, 100p|p = 5",
    plentiful: "p = (5|10)$",
    noise: r"f \+ N|0.3 N|1000p, outliers",
    scarce_noise: "p = 3",
    simulations: "^(rates|inventory|portfolio|3 rates)",
}
