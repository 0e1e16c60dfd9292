"""Integers and choices, beside NOMAD, Optuna's TPE and CMA-ES with margin.

A score is the share of the 51 targets from 1e2 to 1e-8 that the best evaluation reaches.
"""

import argparse
import functools
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import numpy as np
import problems
import solvers
from arguments import new_parser, sized
from staffing import MODELS
from threadpoolctl import threadpool_limits
from timing import describe_machine, print_header, print_row

TARGETS = np.logspace(2, -8, 51)


def chosen(options: argparse.Namespace) -> dict[str, Callable]:
    every = {"qnstop-jax": functools.partial(solvers.ours, **options.ours)} | solvers.PEERS
    return {name: every[name] for name in options.solvers}


def print_scores(title: str, cases: Iterable, budget: int, options: argparse.Namespace) -> None:
    """A star marks a peer that has run out of time on some problem."""
    scores, late = [], np.zeros(len(options.solvers), bool)
    for seed, problem in cases:
        runs = [
            solvers.values_of(solver, problem, budget, seed, options.seconds)
            for solver in chosen(options).values()
        ]
        gaps = [min(values) - problem.least for values in runs]
        late |= [
            len(values) < budget and name in solvers.PEERS
            for name, values in zip(options.solvers, runs, strict=True)
        ]
        scores.append(np.less_equal.outer(gaps, TARGETS).mean(axis=1))
        if options.verbose:
            print(problem.name, *(f"{gap:.0e}" for gap in gaps), end=", ", flush=True)
    means = zip(np.mean(scores, axis=0), late, strict=True)
    print_row(f"{title}, {budget:,}", *(f"{mean:.3f}" + "*" * int(cut) for mean, cut in means))


def lattices(options: argparse.Namespace) -> None:
    print_header("bbob, p = 6", *options.solvers)
    for factor in options.budgets or sized([30, 200], [5]):
        for name in sized(problems.LATTICES, ["choices"]):
            pairs = [(f, i) for f in options.functions for i in options.instances]
            cases = ((i, problems.on_lattice(name, f, i)) for f, i in pairs)
            print_scores(f"With {name}", cases, 6 * factor, options)


def mixint(options: argparse.Namespace) -> None:
    print_header("bbob-mixint", *options.solvers)
    for factor in options.budgets or sized([30, 1000], [5]):
        for p in options.dimensions:
            suites = ((i, problems.mixint(options.functions, p, i)) for i in options.instances)
            cases = ((i, problem) for i, suite in suites for problem in suite)
            print_scores(f"p = {p}", cases, factor * p, options)


def tuning(options: argparse.Namespace) -> None:
    print_header("The median error after 60 evaluations", *options.solvers)
    for problem in problems.tunings():
        errors = [
            [min(solvers.values_of(solver, problem, 60, seed, np.inf)) for seed in options.seeds]
            for solver in chosen(options).values()
        ]
        print_row(problem.name, *(f"{error:.5g}" for error in np.median(errors, axis=1)))


def staffing(options: argparse.Namespace) -> None:
    print_header(f"Of {len(options.seeds)} runs", "Feasible", "And within 5%", "Median excess")
    for name, model in MODELS.items():
        answers = [model.solve(500, seed, **options.ours) for seed in options.seeds]
        feasible = np.array([model.is_feasible(staff) for staff in answers])
        least = model.least_cost([staff for staff in answers if model.is_feasible(staff)])
        excess = np.array([model.cost(staff) for staff in answers]) / least - 1
        close = feasible & (excess <= 0.05)
        print_row(name, feasible.sum(), close.sum(), f"{np.median(excess):.1%}")
        if options.verbose:
            print(*zip(answers, excess.round(3).tolist(), feasible.tolist(), strict=True))


def main() -> None:
    parts = {part.__name__: part for part in (lattices, mixint, tuning, staffing)}
    parser, names = new_parser(__doc__, options=True), ["qnstop-jax", *solvers.PEERS]
    add = parser.add_argument
    add("--parts", nargs="+", choices=parts, default=sized(list(parts), ["lattices"]))
    add("--solvers", nargs="+", choices=names, default=names)
    add("--functions", nargs="+", type=int, default=sized(list(range(1, 25)), [1]))
    add("--instances", nargs="+", type=int, default=[2], help="the default was tuned on the first")
    add("--dimensions", nargs="+", type=int, default=[5, 10], help="for bbob-mixint")
    add("--budgets", nargs="+", type=int, help="evaluations for each variable")
    add("--seeds", nargs="+", type=int, default=list(range(100, 120)))
    add("--seconds", type=float, default=np.inf, help="the most for one run on bbob")
    add("--verbose", action="store_true", help="print each problem's outcome")
    options = parser.parse_args()
    print(describe_machine())
    with threadpool_limits(1):
        for name in options.parts:
            parts[name](options)


if __name__ == "__main__":
    main()
