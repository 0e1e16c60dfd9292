"""DIRECT on the quadratic dual beside the published figures, and on small problems beside SciPy."""

import dataclasses
import resource
import time

import numpy as np
from arguments import new_parser, sized
from scipy import optimize

import qnstop_jax as qn

# Table 3 of Easterling et al.: the minimum, the quartiles and the maximum of 50 runs.
PUBLISHED = (-1864.32, -1863.03, -1862.21, -1861.79, -1860.00)
METHODS = {"default": qn.Direct(), "epsilon 1e-4": qn.Direct(1e-4)}
TOLERANCE, BUDGET = 1e-4, sized(20_000, 100)
SMALL = ("shubert", "rosenbrock", "quasi-sinusoid", "griewank-3", "quadratic-dual-1")


def dual(runs: int) -> None:
    problem = qn.problems.quadratic_dual()
    print("quadratic dual, 1,000,000 evaluations: minimum, quartiles, maximum")
    print(f"  {'published':14}", *(f"{value:.2f}" for value in PUBLISHED))
    # The paper's centers are points of a Latin hypercube, divided by 100.
    centers = np.random.default_rng(0).uniform(*problem.box, (runs, problem.dimension)) / 100
    for label, method in METHODS.items():
        options = {"method": method, "max_evals": sized(10**6, 500), "dtype": "float64"}
        began = time.perf_counter(), time.process_time()
        values = [qn.minimize(problem.fun, problem.bounds, x0, **options).fun for x0 in centers]
        wall, cpu = np.subtract((time.perf_counter(), time.process_time()), began) / runs
        print(
            f"  {label:14}",
            *(f"{value:.2f}" for value in np.quantile(values, [0, 0.25, 0.5, 0.75, 1])),
            f" {np.sum(np.less_equal(values, -1860))} of {runs} reach -1860;",
            f"{wall:.1f} s a run, {cpu:.1f} s of CPU",
        )
    print(f"  peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


def small() -> None:
    print(f"evaluations to come within {TOLERANCE:g} of the minimum, out of {BUDGET}")
    theirs = {"maxfun": BUDGET, "maxiter": BUDGET, "vol_tol": 0, "len_tol": 0}
    methods = METHODS | {"SciPy": {"method": optimize.direct, "locally_biased": False, **theirs}}
    for name in sized(SMALL, SMALL[:1]):
        problem = dataclasses.replace(qn.problems.get(name), x0=None)
        target = problem.minimum + TOLERANCE * max(abs(problem.minimum), 1)
        study = qn.compare(problem, methods, 1, BUDGET, target=target)
        needed = {m: study.runtimes(problem.name, m, target, "value").item() for m in methods}
        print(f"  {name:18}", ", ".join(f"{label} {n:.0f}" for label, n in needed.items()))


if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument(
        "--runs", type=int, default=sized(10, 1), help="centers for the quadratic dual"
    )
    runs = parser.parse_args().runs
    small()
    dual(runs)
