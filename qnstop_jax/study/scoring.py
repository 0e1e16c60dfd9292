"""From what a run did to the noise-free values that it is judged by."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnstop_jax.driver.rules.noise import ROUNDING
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.evaluator import Evaluator
from qnstop_jax.evaluation.objective import Objective, OnError, as_objective, as_task
from qnstop_jax.problems.problem import Problem
from qnstop_jax.space.ambiguity import naming_other_reading
from qnstop_jax.space.bounds import as_bounds
from qnstop_jax.space.box import Box
from qnstop_jax.study.trials import Trials

CURVE_POINTS = 128
"""Spaced geometrically, they are 7% apart for a budget of 10,000."""

# Without a noise-free function each point of a curve costs replications, so there are few points.
REPLICATIONS, REPLICATED_POINTS = 30, 12
# Runs draw from streams of other numbers, so none of them has seen the scorer's noise.
_SCORING_STREAM = (0, 2)


class Trajectory(NamedTuple):
    """One finished run, with a row of its trail for each time that its answer may have changed."""

    x: NDArray[np.float64]
    nfev: int
    spent: NDArray[Any]
    """(K,) evaluations so far, increasing."""
    trail: NDArray[np.float64]
    """(K,) best values so far; under noise, the (K, p) answers so far."""


class Scorer:
    """Evaluates one problem at flat points, in float64 and outside any method's budget."""

    def __init__(self, problem: Problem, on_error: OnError) -> None:
        self.problem = problem
        with naming_other_reading(problem.bounds, may_be_start=False):
            # Parsed bounds have one reading, so the runs that get them do not warn again.
            self.bounds = as_bounds(problem.bounds)
            self.box = box = Box.of(self.bounds, problem.x0)
        box.check_finite("a comparison draws points from the whole box and needs finite limits")
        self.start = box.to_user(np.full(box.dimension, 0.5))
        if problem.x0 is not None:
            self.start = box.snap(box.point(problem.x0, "x0"))
        self._observed = _objective(problem.fun, box, on_error)
        self.noisy = problem.noisy or self._varies()
        self._exact = None if self.noisy else self._observed
        if problem.noise_free is not None:
            self._exact = _objective(problem.noise_free, box, on_error)

    @property
    def traceable(self) -> bool:
        return self._observed.traced is not None

    def observe(self, points: NDArray, rng: np.random.Generator) -> NDArray[np.float64]:
        """Return what a method would see at (n, p) points, noise included."""
        return _evaluate(self._observed, points, rng)

    def trials(
        self, label: str, seeds: NDArray, starts: NDArray, budget: int, runs: list[Trajectory]
    ) -> Trials:
        """Judge a method's runs, one for each seed and row of `starts`."""
        count = REPLICATED_POINTS if self._exact is None else CURVE_POINTS
        evals = np.unique(np.geomspace(1, budget, count).round().astype(int))
        curves = np.array([self._curve(*pair, evals) for pair in zip(runs, starts, strict=True)])
        x, nfev = np.array([run.x for run in runs]), np.array([run.nfev for run in runs])
        return Trials(self.problem, label, seeds, x, nfev, evals, curves)

    def _curve(self, run: Trajectory, x0: NDArray, evals: NDArray) -> NDArray[np.float64]:
        """Return the value of the run's answer after each of `evals`, ending with that of `x`."""
        rows = np.searchsorted(run.spent, evals, side="right") - 1
        running = (rows >= 0) & (evals < run.nfev)
        start, end = self._noise_free(np.stack([x0, run.x]))
        values = np.where(evals < run.nfev, start, end)
        if self.noisy:
            distinct, places = np.unique(rows[running], return_inverse=True)
            values[running] = self._noise_free(run.trail[distinct])[places]
        else:
            values[running] = failures_last(run.trail[rows[running]])
        # Every curve begins at the start, whichever point a method evaluates first.
        values[0], values[-1] = start, end
        return values

    def _noise_free(self, points: NDArray) -> NDArray[np.float64]:
        """Return the true values of (n, p) points, or else means over common random numbers."""
        values = np.full(len(points), np.inf)
        found = np.isfinite(points).all(axis=1)
        if self._exact is not None:
            values[found] = _evaluate(self._exact, points[found], _scoring_rng())
        else:
            for row in np.flatnonzero(found):
                copies = np.tile(points[row], (REPLICATIONS, 1))
                draws = self.observe(copies, _scoring_rng())
                worked = np.isfinite(draws)
                values[row] = draws[worked].mean() if worked.any() else np.inf
        return failures_last(values)

    def _varies(self) -> bool:
        """Return whether an objective with no `key` or `rng` draws random numbers all the same."""
        if self._observed.noisy is not None:
            return self._observed.noisy
        # Noise that is proportional to the value can vanish at the start, so look elsewhere too.
        elsewhere = self.box.to_user(_scoring_rng().random(self.box.dimension))
        points = np.stack([self.start, elsewhere] * 2)
        first, second = self.observe(points, _scoring_rng()).reshape(2, 2)
        return not np.allclose(first, second, rtol=ROUNDING, atol=0, equal_nan=True)


def _objective(fun: Callable[..., Any], box: Box, on_error: OnError) -> Objective:
    return as_objective(as_task(fun, box.layout, on_error=on_error), box.layout, dtype=float)


def _evaluate(objective: Objective, points: NDArray, rng: np.random.Generator) -> NDArray:
    seeds = rng.integers(2**32, size=(len(points), 2), dtype=np.uint32)
    batch = Batch.of(np.asarray(points, float), seeds, np.zeros(len(points), int))
    Evaluator(objective).fill(batch)
    return np.asarray(batch.response.value)


def _scoring_rng() -> np.random.Generator:
    return np.random.default_rng(_SCORING_STREAM)


def failures_last(values: NDArray) -> NDArray:
    return np.where(np.isfinite(values), values, np.inf)
