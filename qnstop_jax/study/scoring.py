"""From what a run did to the noise-free values that it is judged by."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from qnstop_jax.problems.problem import Problem, is_ours, randomness

CURVE_POINTS = 128
"""Spaced geometrically, they are 7% apart for a budget of 10,000."""

# Without a noise-free function each point of a curve costs replications, so there are few points.
REPLICATIONS, REPLICATED_POINTS = 30, 12
# The largest seed that `compare` accepts is below this one, so no run sees these random numbers.
JUDGING_SEED = 2**31 - 1


class Run(NamedTuple):
    """One finished run, with a row of its trail for each time that its answer may have changed."""

    x: NDArray[np.float64]
    nfev: int
    spent: NDArray[Any]
    """(K,) evaluations so far, increasing."""
    trail: NDArray[np.float64]
    """(K,) best values so far; under noise, the (K, p) answers so far."""


def curve_evals(problem: Problem, max_evals: int) -> NDArray[np.int64]:
    """Return the counts of evaluations at which progress is recorded."""
    count = REPLICATED_POINTS if _needs_replications(problem) else CURVE_POINTS
    return np.unique(np.geomspace(1, max_evals, count).round().astype(int))


def curve(problem: Problem, run: Run, x0: NDArray, evals: NDArray[np.int64]) -> NDArray:
    """Return the value of the run's answer after each of `evals`, ending with that of its `x`."""
    rows = np.searchsorted(run.spent, evals, side="right") - 1
    rows[0] = -1  # Every curve begins at the start, whichever point a method evaluates first.
    running = (rows >= 0) & (evals < run.nfev)
    start, end = noise_free(problem, np.stack([x0, run.x]))
    values = np.where(evals < run.nfev, start, end)
    if problem.noisy:
        distinct, places = np.unique(rows[running], return_inverse=True)
        values[running] = noise_free(problem, run.trail[distinct])[places]
    else:
        values[running] = _failures_last(run.trail[rows[running]])
    values[0] = start
    return values


def noise_free(problem: Problem, points: NDArray) -> NDArray[np.float64]:
    """Return the true values of (n, p) points, or else means over common random numbers."""
    values = np.full(len(points), np.inf)
    found = np.isfinite(points).all(axis=1)
    if _needs_replications(problem):
        for row in np.flatnonzero(found):
            draw = sampler(problem, JUDGING_SEED)
            values[row] = np.mean([draw(points[row]) for _ in range(REPLICATIONS)])
    else:
        values[found] = problem.true_value(points[found])
    return _failures_last(values)


def sampler(problem: Problem, seed: int) -> Callable[[NDArray], float]:
    """Return the objective as a plain function of a NumPy vector, with its own stream of noise."""
    fun, source, rng = problem.fun, randomness(problem.fun), np.random.default_rng(seed)
    # JAX would reuse the program of a user's function after a global that it reads has changed.
    if source != "rng" and is_ours(fun) and is_ours(problem.noise_free or fun):
        fun = jax.jit(fun)

    def draw(x: NDArray) -> float:
        noise: dict[str, Any] = {"rng": rng} if source == "rng" else {}
        if source == "key":
            words = rng.integers(2**32, size=2, dtype=np.uint32)
            noise["key"] = jax.random.wrap_key_data(words, impl="threefry2x32")
        with jax.enable_x64():
            return float(np.asarray(fun(np.array(x, dtype=float), **noise)).item())

    return draw


def _needs_replications(problem: Problem) -> bool:
    return problem.noisy and problem.noise_free is None


def _failures_last(values: NDArray) -> NDArray:
    return np.where(np.isfinite(values), values, np.inf)
