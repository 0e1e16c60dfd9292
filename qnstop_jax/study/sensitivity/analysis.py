"""Which variables matter: a global sensitivity analysis over the box."""

from __future__ import annotations  # So that help() shows the aliases of types by name.

from collections.abc import Callable
from typing import Any

import numpy as np

from qnstop_jax.api.arguments import SeedLike, seed_words
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.evaluator import Evaluator
from qnstop_jax.evaluation.host.workers import ExecutorLike, check_workers
from qnstop_jax.evaluation.objective import Evaluation, Objective, OnError, as_objective, as_task
from qnstop_jax.evaluation.response import with_gaps_as_nan
from qnstop_jax.linalg.blas import one_blas_thread
from qnstop_jax.methods.protocol import check_count
from qnstop_jax.methods.tgp.ranking import latin_hypercube
from qnstop_jax.space.ambiguity import naming_other_reading
from qnstop_jax.space.bounds import BoundsLike
from qnstop_jax.space.box import Box
from qnstop_jax.space.labels import refuse_masked
from qnstop_jax.space.starts import listed_points
from qnstop_jax.study.sensitivity import indices as sobol
from qnstop_jax.study.sensitivity.result import Sensitivity

# Default budgets: evaluations a variable for the emulator, and rows of Saltelli's design without.
EMULATOR_EVALS, DIRECT_ROWS = 50, 4096
MIN_DIRECT_ROWS = 8


def sensitivity(
    fun: Callable[..., Any] | None = None,
    bounds: BoundsLike | None = None,
    *,
    points: Any = None,
    values: Any = None,
    args: Any = (),
    max_evals: int | None = None,
    emulate: bool = True,
    confidence: float = 0.9,
    seed: SeedLike = 0,
    noisy: bool | None = None,
    evaluation: Evaluation = "auto",
    vectorized: bool = False,
    workers: int | ExecutorLike | None = None,
    on_error: OnError = "raise",
    dtype: Any = None,
) -> Sensitivity:
    """Return the first-order and total Sobol indices of each variable, with intervals.

    The variables are independent and uniform over the box, or over its logarithm where it has
    `log=True`. Arguments that are not described here are those of `minimize`.

    Args:
        fun: The objective. It may be left out if `points` and `values` are given.
        points: Points that are evaluated already, one a row. With `fun`, more are added to them.
        values: Their values. NaN, infinite and masked ones are left out.
        max_evals: The most calls of `fun`. By default 50p less the points given, or 4096(p + 2)
            without the emulator.
        emulate: Whether to take the indices from a treed Gaussian process, with posterior
            intervals. If not, they come from `fun` itself, with bootstrap intervals.
        confidence: The probability that the intervals stand for.

    An exception or Ctrl-C during the evaluations carries the finished ones as its `points` and
    `values`.
    """
    if bounds is None or (fun is None and points is None):
        raise TypeError("sensitivity needs bounds, and either fun or points and values")
    if not emulate and (fun is None or points is not None):
        raise ValueError("emulate=False evaluates a design of its own: give fun and no points")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, got {confidence!r}")
    check_count("max_evals", max_evals)
    check_workers(workers)
    listed = _listed(points, values)
    with naming_other_reading(bounds, may_be_start=False):
        box = Box.of(bounds, listed[0] if listed else None)
        box.check_finite("a sensitivity analysis samples the whole box and needs finite limits")
        rows = [box.point(point, f"points[{i}]") for i, point in enumerate(listed)]
    known = np.reshape(rows, (-1, box.layout.size))
    results: np.ndarray = with_gaps_as_nan(values if listed else []).astype(float).ravel()
    rng = np.random.default_rng(seed_words(seed))
    if fun is not None:
        task = as_task(fun, box.layout, args, vectorized, on_error=on_error)
        objective = as_objective(task, box.layout, evaluation, noisy, dtype)
        objective = objective if workers is None else objective.on_host_if_plain()
        design = _design(rng, box.dimension, max_evals, len(known), emulate)
        known, results = _evaluate(rng, objective, workers, box, design, known, results)
        noisy = objective.noisy
    results = np.where(np.isfinite(results), results, np.nan)
    try:
        _check_values(results, box.dimension, emulate)
    except ValueError as error:
        vars(error).update(points=box.layout.unravel(known), values=results)
        raise
    with one_blas_thread():
        if emulate:
            samples = sobol.emulated(rng, box, known, results, noisy=bool(noisy))
            center = np.median(samples, axis=0)
        else:
            blocks = results.reshape(box.dimension + 2, -1)
            center, samples = sobol.indices(blocks), sobol.resampled(rng, blocks)
    limits = np.quantile(samples, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    # An estimate can stray outside [0, 1], where no index lies.
    center, limits = (box.spread(a.clip(0, 1)) * np.array(box.free) for a in (center, limits))
    return Sensitivity(
        names=tuple(box.layout.name(i) for i in range(box.layout.size)),
        first_order=center[0],
        total=center[1],
        first_order_interval=limits[:, 0],
        total_interval=limits[:, 1],
        confidence=confidence,
        points=box.layout.unravel(known),
        values=results,
        nfev=len(known) - len(listed),
    )


def _listed(points: Any, values: Any) -> list[Any]:
    if (points is None) != (values is None):
        raise TypeError("points and values must be given together")
    if points is None or not np.size(values):
        return []
    refuse_masked(points, "points")
    try:
        listed = list(listed_points(points))
    except ValueError:
        listed = []
    if len(listed) != np.size(values):
        raise ValueError(f"points has {len(listed)} rows, but there are {np.size(values)} values")
    return listed


def _design(
    rng: np.random.Generator, dimension: int, max_evals: int | None, known: int, emulate: bool
) -> np.ndarray:
    if emulate:
        count = max_evals or max(EMULATOR_EVALS * dimension - known, 0)
        _check_enough(count + known, dimension)
        # The same seed with some of its own points given back must not repeat those points.
        return latin_hypercube(rng.spawn(known + 1)[known], count, dimension)
    rows = (max_evals or DIRECT_ROWS * (dimension + 2)) // (dimension + 2)
    if rows < MIN_DIRECT_ROWS:
        raise ValueError(
            f"emulate=False needs max_evals of at least {MIN_DIRECT_ROWS * (dimension + 2)}, and "
            f"thousands to be accurate; got {max_evals}"
        )
    # Sobol points are balanced only in powers of two.
    return sobol.saltelli_design(rng, 2 ** (int(rows).bit_length() - 1), dimension)


def _evaluate(
    rng: np.random.Generator,
    objective: Objective,
    workers: int | ExecutorLike | None,
    box: Box,
    design: np.ndarray,
    known: np.ndarray,
    results: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `known` points and their `results`, followed by those of the design."""
    rounded = box.astype(objective.dtype)
    rounded.check_resolution()
    points = rounded.to_user(design.astype(objective.dtype))
    batch = Batch.drawn(points, rng)

    def finished() -> tuple[np.ndarray, np.ndarray]:
        # A float32 point on a limit can lie an ulp outside the float64 box.
        done = box.snap(points[batch.done])
        return np.vstack([known, done]), np.append(results, batch.response.value[batch.done])

    try:
        with Evaluator(objective, workers) as evaluator:
            evaluator.fill(batch)
    except BaseException as error:
        rows, values = finished()
        vars(error).update(points=box.layout.unravel(rows), values=values)
        error.add_note(f"{len(values)} evaluations are kept as this error's points and values.")
        raise
    return finished()


def _check_values(values: np.ndarray, dimension: int, emulate: bool) -> None:
    failed = int(np.isnan(values).sum())
    if emulate:
        _check_enough(len(values) - failed, dimension)
    elif failed:
        raise ValueError(
            f"{failed} of {len(values)} evaluations failed. emulate=False needs them all; "
            "the emulator can do without them."
        )


def _check_enough(count: int, dimension: int) -> None:
    if count < dimension + 2:
        raise ValueError(
            f"the emulator needs at least {dimension + 2} finite values, and 10 to 50 for each "
            f"variable to be accurate; got {count}"
        )
