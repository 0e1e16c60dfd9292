"""`qn.pareto` beside Optuna's TPE and pymoo's NSGA-II.

A score is the hypervolume of all of a run's evaluations, and not only of its last population.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import moocore
import numpy as np
from arguments import new_parser, sized
from threadpoolctl import threadpool_limits
from timing import describe_machine, print_header, print_row

import qnstop_jax as qn

PAIRS = {
    "tuned on": "1-1 1-2 1-8 1-15 2-10 6-8 6-14 8-13 13-14 14-17 15-21 20-21",
    "held out": "1-6 1-13 1-17 1-21 2-8 2-14 7-9 8-20 10-12 11-4 14-15 18-22",
}
# TPE takes minutes for more.
TPE_BUDGET = 1000


class Problem(NamedTuple):
    fun: Callable[[np.ndarray], Any]
    bounds: np.ndarray
    ideal: np.ndarray
    reference: np.ndarray


def ours(problem: Problem, budget: int, seed: int) -> None:
    qn.pareto(problem.fun, problem.bounds.tolist(), max_evals=budget, seed=seed, progress=False)


def tpe(problem: Problem, budget: int, seed: int) -> None:
    import optuna

    def objective(trial: Any) -> list[float]:
        x = [trial.suggest_float(f"x{i}", *side) for i, side in enumerate(problem.bounds)]
        return list(problem.fun(np.array(x)))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler, directions = optuna.samplers.TPESampler(seed=seed), ["minimize"] * len(problem.ideal)
    optuna.create_study(sampler=sampler, directions=directions).optimize(objective, budget)


def nsga(size: int) -> Callable[[Problem, int, int], None]:
    def run(problem: Problem, budget: int, seed: int) -> None:
        from pymoo import optimize
        from pymoo.algorithms.moo.nsga2 import NSGA2
        from pymoo.core.problem import ElementwiseProblem

        class Theirs(ElementwiseProblem):
            def _evaluate(self, x: np.ndarray, out: dict[str, Any]) -> None:
                out["F"] = problem.fun(x)

        low, high = problem.bounds.T
        theirs = Theirs(n_var=len(low), n_obj=len(problem.ideal), xl=low, xu=high)
        optimize.minimize(theirs, NSGA2(size), ("n_evals", budget), seed=seed)

    return run


SOLVERS = {"qnstop-jax": ours, "TPE": tpe, "NSGA-II of 100": nsga(100), "NSGA-II of 25": nsga(25)}


def score(name: str, problem: Problem, budget: int, seed: int) -> float:
    """Return the share of the box from the ideal point to the reference that a run dominates."""
    seen = []

    def fun(x: np.ndarray) -> Any:
        seen.append(problem.fun(x))
        return seen[-1]

    if name == "TPE" and budget > TPE_BUDGET:
        return np.nan
    SOLVERS[name](problem._replace(fun=fun), budget, seed)
    scaled = (np.array(seen[:budget]) - problem.ideal) / (problem.reference - problem.ideal)
    return moocore.hypervolume(scaled, ref=np.ones(len(problem.ideal)))


def pair(functions: str, instance: int) -> Problem:
    """Each objective is scaled from its own optimum to its value at the other's."""
    import cocoex

    numbers = enumerate(map(int, functions.split("-")), instance)
    both = [cocoex.BareProblem("bbob", function, 5, own) for own, function in numbers]
    ends = np.array([[one(other.best_parameter()) for one in both] for other in both])
    box = np.array([(-5.0, 5)] * 5)
    return Problem(lambda x: [one(x) for one in both], box, ends.min(axis=0), ends.max(axis=0))


def classics() -> Iterator[tuple[str, Problem]]:
    """The reference lies a tenth of the true front's extent beyond its worst values."""
    from pymoo.problems import get_problem

    for name in sized(["zdt1", "zdt2", "zdt3", "dtlz2"], ["dtlz2"]):
        theirs = get_problem(name, **{"n_var": 12} if name == "dtlz2" else {})
        ends = np.eye(3) if name == "dtlz2" else theirs.pareto_front(use_cache=False)
        low, high, box = ends.min(axis=0), ends.max(axis=0), np.c_[theirs.xl, theirs.xu]
        fun = lambda x, theirs=theirs: theirs.evaluate(np.asarray(x))  # noqa: E731
        yield name.upper(), Problem(fun, box, low, high + (high - low) / 10)


def print_means(title: str, cases: list, budget: int, options: argparse.Namespace) -> None:
    cells = []
    for name in options.solvers:
        began = time.monotonic()
        scores = [score(name, problem, budget, seed) for problem, seed in cases]
        seconds = (time.monotonic() - began) / len(cases)
        cells.append("" if np.isnan(scores[0]) else f"{np.mean(scores):.4f} ({seconds:.1f} s)")
        if options.verbose and len(scores) > 1:
            print(name, *np.round(scores, 3))
    print_row(f"{title}, {budget:,}", *cells)


def main() -> None:
    parser = new_parser(__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=[*PAIRS, "classics"], default=["held out", "classics"])
    add("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    add("--budgets", nargs="+", type=int, help="for each variable")
    add("--seeds", nargs="+", type=int, default=[71], help="they also number bbob's instances")
    add("--verbose", action="store_true", help="print each run's score")
    options = parser.parse_args()
    print(describe_machine())
    print_header("Mean hypervolume", *options.solvers)
    with threadpool_limits(1):
        for part in (part for part in options.parts if part in PAIRS):
            chosen = PAIRS[part].split()[: sized(None, 1)]
            cases = [
                (pair(functions, seed), seed) for functions in chosen for seed in options.seeds
            ]
            for factor in options.budgets or sized([60, 500], [8]):
                print_means(f"Pairs of bbob functions, {part}", cases, 5 * factor, options)
        for name, problem in classics() if "classics" in options.parts else ():
            for factor in options.budgets or sized([100, 1000], [4]):
                cases = [(problem, seed) for seed in options.seeds]
                print_means(name, cases, factor * len(problem.bounds), options)


if __name__ == "__main__":
    main()
