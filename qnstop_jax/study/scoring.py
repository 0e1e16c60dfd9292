"""From what a run did to the noise-free values that it is judged by."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnstop_jax.driver.rules.noise import ROUNDING
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.evaluator import Evaluator
from qnstop_jax.evaluation.form import UNKNOWN, Form, surest
from qnstop_jax.evaluation.objective import Objective, OnError, as_objective, as_task
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.problems.problem import Problem
from qnstop_jax.space.ambiguity import naming_other_reading
from qnstop_jax.space.bounds import as_bounds
from qnstop_jax.space.box import Box
from qnstop_jax.space.coordinates import default_start
from qnstop_jax.study.trials import Trials, lows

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


class Functions(NamedTuple):
    """A problem's functions as the entry points take them, with their arrays as `args`."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    observed: Objective
    exact: Objective | None


class Scorer:
    """Evaluates one problem at flat points, in float64 and outside any method's budget."""

    def __init__(self, problem: Problem, on_error: OnError, constraint_tol: float) -> None:
        self.problem, self.on_error, self.constraint_tol = problem, on_error, constraint_tol
        with naming_other_reading(problem.bounds, may_be_start=False):
            # Parsed bounds have one reading, so the runs that get them do not warn again.
            self.bounds = as_bounds(problem.bounds)
            self.box = box = Box.of(self.bounds, problem.x0)
        self._seen = UNKNOWN
        self.is_bounded = np.isfinite(box.upper - box.lower)
        with np.errstate(invalid="ignore"):
            middle = box.to_user(np.full(box.dimension, 0.5))
            self.start = box.snap(np.where(self.is_bounded, middle, default_start(box)))
        if problem.x0 is not None:
            self.start = box.snap(box.point(problem.x0, "x0"))

    @functools.cached_property
    def functions(self) -> Functions:
        """The members of a family are given theirs, so that only one of them is traced."""
        fun, exact = self.problem.fun, self.problem.noise_free
        return Functions(fun, (), self.objective(fun), exact and self.objective(exact))

    def objective(self, fun: Callable[..., Any], args: tuple[Any, ...] = ()) -> Objective:
        layout, limits = self.box.layout, self.problem.constraints
        task = as_task(fun, layout, args, on_error=self.on_error, constraints=limits)
        return as_objective(task, layout, "jax" if args else "auto", dtype=float)

    @property
    def traceable(self) -> bool:
        return self.functions.observed.traced is not None

    @functools.cached_property
    def noisy(self) -> bool:
        """An objective with no `key` or `rng` may draw random numbers all the same."""
        if self.problem.noisy or self.functions.observed.noisy is not None:
            return self.problem.noisy or bool(self.functions.observed.noisy)
        # Noise that is proportional to the value can vanish at the start, so look elsewhere too.
        points = np.stack([self.start, self.random_point(_scoring_rng())] * 2)
        response = self.observe(points, _scoring_rng())
        first, second = np.split(np.column_stack([a for a in response[:5] if a is not None]), 2)
        return not np.allclose(first, second, rtol=ROUNDING, atol=0, equal_nan=True)

    @functools.cached_property
    def form(self) -> Form:
        """The parts of a response, which a Python objective shows at a point where it works."""
        rng = _scoring_rng()
        for attempt in range(REPLICATIONS):
            if not self._seen.known:
                self.observe((self.random_point(rng) if attempt else self.start)[None], rng)
        return self._seen

    def random_point(self, rng: np.random.Generator) -> NDArray[np.float64]:
        """Draw from the box. An open side reaches as far from the start as its size, or 1."""
        reach, box = np.maximum(abs(self.start), 1), self.box
        lower = np.where(self.is_bounded, box.lower, np.maximum(self.start - reach, box.lower))
        upper = np.where(self.is_bounded, box.upper, np.minimum(self.start + reach, box.upper))
        return box.part(lower, upper).to_user(rng.random(box.dimension))

    def observe(self, points: NDArray, rng: np.random.Generator) -> FlatResponse:
        """Return what a method would see at (n, p) points, noise included."""
        batch = _evaluate(self.functions.observed, points, rng)
        self._seen = surest([self._seen, batch.form])
        return batch.response

    def judged(self, response: FlatResponse) -> NDArray[np.float64]:
        """Return the values, or infinity where an evaluation has failed or is infeasible."""
        return np.where(ranked(response, self.constraint_tol)[0] == 0, response.value, np.inf)

    def trials(self, label: str, seed: int, x0: NDArray, budget: int, run: Trajectory) -> Trials:
        """Judge one run."""
        replicated = self.noisy and self.functions.exact is None
        count = REPLICATED_POINTS if replicated else CURVE_POINTS
        evals = np.unique(np.geomspace(1, budget, count).round().astype(int))
        baselines, (start, end) = self.noise_free(np.stack([x0, run.x]))
        rows = np.searchsorted(run.spent, evals, side="right") - 1
        running = (rows >= 0) & (evals < run.nfev)
        curve = np.where(evals < run.nfev, start, end)
        if self.noisy:
            distinct, places = np.unique(rows[running], return_inverse=True)
            curve[running] = self.noise_free(run.trail[distinct])[1][places]
        else:
            curve[running] = run.trail[rows[running]]
        # Every curve begins at the start, whichever point a method evaluates first.
        curve[0], curve[-1] = start, end
        spent, values = (evals, curve) if self.noisy else (run.spent, run.trail)
        early = spent < run.nfev
        steps = lows(np.r_[spent[early], max(run.nfev, 1)], np.r_[values[early], end])
        own = np.array([seed]), run.x[None], np.array([run.nfev]), evals, curve[None]
        return Trials(self.problem, label, *own, (steps,), baselines[:1])

    def noise_free(self, points: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the true values of (n, p) points, as they are and as they are `judged`."""
        values, found = np.full((2, len(points)), np.inf), np.isfinite(points).all(axis=1)
        if found.any():
            exact = self.functions.exact or (None if self.noisy else self.functions.observed)
            if exact is None:
                response = self._means(points[found])
            else:
                response = _evaluate(exact, points[found], _scoring_rng()).response
            if exact and self.noisy and self.form.margins > _count(response.margins):
                # The noise-free function leaves out constraints, which hold or fail on average.
                response = self._means(points[found])._replace(value=response.value)
            values[:, found] = response.value, self.judged(response)
        return values[0], values[1]

    def _means(self, points: NDArray) -> FlatResponse:
        """Return the means of the draws that have worked, over common random numbers."""
        means = self.form.failed((len(points),))
        for row, point in enumerate(points):
            draws = self.observe(np.tile(point, (REPLICATIONS, 1)), _scoring_rng())
            for own, part in zip(means, draws, strict=True):
                if own is not None and part is not None and not draws.failed.all():
                    own[row] = part[~draws.failed].mean(axis=0)
        return means


def ranked(response: FlatResponse, constraint_tol: float) -> tuple[Any, Any]:
    """Return the violations and the values. The first decides, and is infinite for a failure."""
    xp, excess = response.value.__array_namespace__(), response.excess
    worst = 0 if excess is None else excess.max(axis=-1)
    violation = xp.where(worst > constraint_tol, worst, 0)
    return xp.where(response.failed, np.inf, violation), response.value


def with_data(objective: Objective, data: list[Any]) -> Objective:
    """Return a traced objective for other arrays in its `args`."""
    assert objective.traced is not None
    return dataclasses.replace(objective, traced=dataclasses.replace(objective.traced, args=data))


def _evaluate(objective: Objective, points: NDArray, rng: np.random.Generator) -> Batch:
    batch = Batch.drawn(np.asarray(points, float), rng)
    Evaluator(objective).fill(batch)
    return batch


def _count(margins: Any) -> int:
    return 0 if margins is None else margins.shape[1]


def _scoring_rng() -> np.random.Generator:
    return np.random.default_rng(_SCORING_STREAM)
