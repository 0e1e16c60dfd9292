"""DIRECT on the quadratic dual beside the published figures, and on small problems beside SciPy."""

import argparse
import resource
import time

import numpy as np
from scipy import optimize

import qnstop_jax as qn

# Table 3 of Easterling et al.: the minimum, the quartiles and the maximum of 50 runs.
PUBLISHED = (-1864.32, -1863.03, -1862.21, -1861.79, -1860.00)
SMALL = ("shubert", "rosenbrock", "quasi-sinusoid", "griewank-3", "quadratic-dual-1")


def dual(runs: int) -> None:
    problem = qn.problems.quadratic_dual()
    print("quadratic dual, 1,000,000 evaluations: minimum, quartiles, maximum")
    print(f"  {'published':14}", *(f"{value:.2f}" for value in PUBLISHED))
    # The paper's centers are points of a Latin hypercube, divided by 100.
    centers = np.random.default_rng(0).uniform(*problem.box, (runs, problem.dimension)) / 100
    for epsilon in (0.0, 1e-4):
        options = {"method": qn.Direct(epsilon), "max_evals": 10**6, "dtype": "float64"}
        began = time.perf_counter(), time.process_time()
        values = [qn.minimize(problem.fun, problem.bounds, x0, **options).fun for x0 in centers]
        wall, cpu = np.subtract((time.perf_counter(), time.process_time()), began) / runs
        print(
            f"  {f'epsilon {epsilon:g}':14}",
            *(f"{value:.2f}" for value in np.quantile(values, [0, 0.25, 0.5, 0.75, 1])),
            f" {np.sum(np.less_equal(values, -1860))} of {runs} reach -1860;",
            f"{wall:.1f} s a run, {cpu:.1f} s of CPU",
        )
    print(f"  peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


def small() -> None:
    print("distance from the least value, at the evaluations that SciPy takes; epsilon 1e-4")
    for name in SMALL:
        problem = qn.problems.get(name)
        bounds = optimize.Bounds(*problem.box)
        limits = {"maxfun": 1000 * problem.dimension, "vol_tol": 0, "len_tol": 0}
        peer = optimize.direct(problem.true_value, bounds, locally_biased=False, **limits)
        options = {"method": qn.Direct(1e-4), "max_evals": peer.nfev, "dtype": "float64"}
        ours = qn.minimize(problem.fun, bounds, **options)
        gaps = (f"{result.fun - problem.minimum:.1e}" for result in (ours, peer))
        print(f"  {name:18} {peer.nfev:5} evaluations: ours {next(gaps)}, SciPy {next(gaps)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="centers for the quadratic dual")
    runs = parser.parse_args().runs
    small()
    dual(runs)
