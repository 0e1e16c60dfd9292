"""A study of CMA-ES on bbob: evosax's through `qn.compare`, and pycma's in a loop over cocoex.

Both begin at the origin with σ = 2, and neither has bounds or restarts.
The times include all compiling.
"""

import dataclasses
import time

import cma
import cocoex
import numpy as np
from arguments import new_parser, sized
from evosax.algorithms import CMA_ES
from threadpoolctl import threadpool_limits
from timing import describe_machine, print_header, print_row

import qnstop_jax as qn
from qnstop_jax.study.profiles import TARGETS

SIZE, BUDGET = sized((10, 10_000), (2, 100))
CASES = sized([(f, SIZE, i) for f in range(1, 25) for i in range(1, 16)], [(1, SIZE, 1)])


def pycma_runtimes(seed: int, case: tuple[int, int, int]) -> np.ndarray:
    """It stops at the last target or when it has converged."""
    problem, values = cocoex.BareProblem("bbob", *case), []
    options = {"verbose": -9, "seed": seed, "maxfevals": BUDGET}
    options |= {"ftarget": problem.best_value() + TARGETS[-1]}
    strategy = cma.CMAEvolutionStrategy(np.zeros(SIZE), 2, options)
    while not strategy.stop():
        values += map(problem, points := strategy.ask())
        strategy.tell(points, values[-len(points) :])
    reached = np.less_equal.outer(np.subtract(values, problem.best_value()), TARGETS)
    return np.where(reached.any(axis=0), reached.argmax(axis=0) + 1, np.inf)


if __name__ == "__main__":
    new_parser(__doc__).parse_args()
    print(describe_machine())
    began = time.monotonic()
    problems = [dataclasses.replace(qn.problems.bbob(*case), bounds=None) for case in CASES]
    method = {"method": CMA_ES, "params": {"std_init": 2.0}}
    study = qn.compare(problems, {"CMA_ES": method}, 1, BUDGET)
    between = time.monotonic()
    with threadpool_limits(1):
        runtimes = np.array([pycma_runtimes(*pair) for pair in enumerate(CASES, 1)]) / SIZE
    print(f"evosax: {between - began:.1f} s; pycma: {time.monotonic() - between:.1f} s")
    budgets, shares = study.runtime_distribution()
    (low, high), theirs = (
        study.bands()[1]["CMA_ES"],
        np.less_equal.outer(runtimes, budgets).mean((0, 1)),
    )
    print_header("Evaluations / p", "evosax", "Its 95% band", "pycma")
    for i in np.unique(np.searchsorted(budgets, [10, 30, 100, 300, 1000]).clip(max=len(low) - 1)):
        band = f"{low[i]:.3f} to {high[i]:.3f}"
        print_row(f"{budgets[i]:.0f}", f"{shares['CMA_ES'][i]:.3f}", band, f"{theirs[i]:.3f}")
    inside = (low <= theirs) & (theirs <= high)
    print(f"pycma is within the band at {inside.sum()} of {len(inside)} budgets")
    print("The others:", *budgets[~inside].round(1))
