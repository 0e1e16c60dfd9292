"""One of our methods over many seeds: in lockstep if it can be traced, else one after another."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from qnstop_jax.api.minimize import minimize
from qnstop_jax.api.solve import solve
from qnstop_jax.methods.stateful import StatefulMethod
from qnstop_jax.status import Status
from qnstop_jax.study.scoring import Scorer, Trajectory, failures_last

# Seeds in lockstep hold p × p matrices with at most this many entries in all, to stay in the cache.
GROUP_ENTRIES = 2**17
# Ctrl-C and the progress bar wait for a group, so its evaluations are limited too.
GROUP_EVALS = 2**20


def run_seeds(
    scorer: Scorer, seeds: NDArray, starts: NDArray, options: dict[str, Any], host: dict[str, Any]
) -> Iterator[Trajectory]:
    """Yield each seed's run from its row of `starts`. `host` has what only `minimize` takes."""
    fun, layout = scorer.problem.fun, scorer.box.layout
    options = {"dtype": np.float64, "history": "full" if scorer.noisy else "values", **options}
    size = _group_size(scorer, len(seeds), options, host)
    if size > 1:
        yield from _in_lockstep(scorer, seeds, starts, options, size)
        return
    for seed, x0 in zip(seeds.tolist(), starts, strict=True):
        start = layout.unravel(x0)
        result = minimize(fun, scorer.bounds, start, seed=seed, progress=False, **options, **host)
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        yield _as_trajectory(*_outcome(scorer, result))


def _group_size(scorer: Scorer, seeds: int, options: dict[str, Any], host: dict[str, Any]) -> int:
    method, budget, dimension = options["method"], options["max_evals"], scorer.box.dimension
    if not scorer.traceable or isinstance(method, StatefulMethod):
        return 1
    if host["workers"] is not None or "polish" in options:
        return 1
    starts = options["starts"] or method.default_starts(dimension, budget)
    most = max(1, min(GROUP_ENTRIES // (starts * dimension**2), GROUP_EVALS // budget))
    return math.ceil(seeds / math.ceil(seeds / most))


def _in_lockstep(
    scorer: Scorer, seeds: NDArray, starts: NDArray, options: dict[str, Any], size: int
) -> Iterator[Trajectory]:
    fun, layout = scorer.problem.fun, scorer.box.layout

    @jax.vmap
    def search(seed: Any, x0: Any) -> tuple[Any, ...]:
        result = solve(fun, scorer.bounds, jax.random.key(seed), x0=layout.unravel(x0), **options)
        return _outcome(scorer, result)

    for first in range(0, len(seeds), size):
        rows = np.arange(first, min(first + size, len(seeds)))
        # Filling up the last group saves compiling for another size.
        padded = np.resize(rows, size)
        with jax.enable_x64():
            outcomes = jax.device_get(search(seeds[padded], starts[padded]))
        for row in range(len(rows)):
            yield _as_trajectory(*jax.tree.map(lambda leaf, row=row: leaf[row], outcomes))


def _outcome(scorer: Scorer, result: Any) -> tuple[Any, ...]:
    """Return the arguments of `_as_trajectory`."""
    history, x = result.history, scorer.box.layout.ravel(result.x, "x")
    if scorer.noisy:
        return x, result.nfev, history.nfev, history.center_value, history.estimate
    return x, result.nfev, history.nfev, history.best_value, None


def _as_trajectory(
    x: NDArray, nfev: int, counts: NDArray, values: NDArray, estimates: Any
) -> Trajectory:
    """Merge the (T, S) histories of a run's starts: its answer is that of the lowest start."""
    ran = np.diff(counts, axis=0, prepend=0) > 0
    # A start that has ended keeps its last row.
    rows = np.maximum.accumulate(np.where(ran, np.arange(len(ran))[:, None], 0), axis=0)
    columns = np.arange(ran.shape[1])
    spent = counts.sum(axis=1)
    values = failures_last(values)[rows, columns].astype(float)
    if estimates is None:
        trail = values.min(axis=1)
    else:
        trail = estimates[rows, columns][np.arange(len(rows)), values.argmin(axis=1)].astype(float)
    return Trajectory(np.asarray(x, float), int(nfev), spent, trail)
