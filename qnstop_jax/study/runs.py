"""One of our methods in a comparison: in lockstep if it can be traced, else run after run."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qnstop_jax.api.minimize import minimize
from qnstop_jax.api.solve import solve
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.methods.staged import StagedMethod
from qnstop_jax.methods.stateful import StatefulMethod
from qnstop_jax.status import Status
from qnstop_jax.study.lockstep import Lane, Lockstep
from qnstop_jax.study.scoring import Scorer, Trajectory
from qnstop_jax.study.trials import lows

# Runs in lockstep hold p × p matrices with at most this many entries in all, to stay in the cache.
GROUP_ENTRIES = 2**17
# Ctrl-C and the progress bar wait for a group, so its evaluations are limited too.
GROUP_EVALS = 2**20
# A log tells the very evaluation that reached a value. Beyond so many coordinates in all it takes
# too much memory, and the history tells the iteration.
LOGGED_ENTRIES = 2**24


def run_alone(lane: Lane, options: dict[str, Any], workers: Any) -> Trajectory:
    scorer = lane.scorer
    result = minimize(
        scorer.problem.fun,
        scorer.bounds,
        scorer.box.layout.unravel(lane.x0),
        seed=lane.seed,
        target=lane.target if lane.target > -np.inf else None,
        workers=workers,
        on_error=scorer.on_error,
        progress=False,
        **_completed(options, lane),
    )
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return _as_trajectory(lane, *_outcome(scorer, result))


def as_lockstep(lane: Lane, options: dict[str, Any]) -> Lockstep | None:
    """Return how to run this lane and others like it, if the method can be traced."""
    scorer, method, options = lane.scorer, options["method"], _completed(options, lane)
    if isinstance(method, StatefulMethod) or "polish" in options:
        return None

    def search(data: list[Any], key: Any, x0: Any, target: Any) -> tuple[Any, ...]:
        fun, args = scorer.functions.fun, (data,) * len(scorer.functions.args)
        start = scorer.box.layout.unravel(x0)
        result = solve(fun, scorer.bounds, key, start, args=args, target=target, **options)
        return _outcome(scorer, result)

    size = scorer.box.dimension
    starts = options["starts"] or method.default_starts(size, lane.budget)
    most = group_size(size, lane.budget, starts)
    return Lockstep(search, _as_trajectory, most, is_jitted=True)


def group_size(dimension: int, budget: int, starts: int = 1) -> int:
    by_memory = min(
        GROUP_ENTRIES // (starts * dimension**2), LOGGED_ENTRIES // (budget * dimension)
    )
    return max(1, min(by_memory, GROUP_EVALS // budget))


def _completed(options: dict[str, Any], lane: Lane) -> dict[str, Any]:
    scorer = lane.scorer
    logs = not scorer.noisy and lane.budget * scorer.box.dimension <= LOGGED_ENTRIES
    return {
        "dtype": np.float64,
        "max_evals": lane.budget,
        "constraints": scorer.problem.constraints,
        "constraint_tol": scorer.constraint_tol,
        "history": "none" if logs else "full" if scorer.noisy else "values",
        "log": logs,
        # A comparison counts evaluations, and not seconds.
        **({"cheap": False} if isinstance(options["method"], StagedMethod) else {}),
        **options,
    }


def _outcome(scorer: Scorer, result: Any) -> tuple[Any, ...]:
    """Return the arguments of `_as_trajectory`."""
    x, log = scorer.box.layout.coded.ravel(result._coded.x, "x"), result.evaluations
    if log is not None:
        response = FlatResponse(log.value, None, None, log.inequalities, log.equalities)
        return x, result.nfev, (log.start >= 0, response), None
    past = result.history
    if scorer.noisy:
        return x, result.nfev, None, (past.nfev, past.center_value, past.violation, past.estimate)
    return x, result.nfev, None, (past.nfev, past.best_value, past.violation, None)


def _as_trajectory(lane: Lane, x: NDArray, nfev: int, log: Any, history: Any) -> Trajectory:
    if log is None:
        spent, trail = _of_history(*history)
    else:
        values = lane.scorer.judged(log[1])[log[0]]
        spent, trail = lows(np.arange(1, len(values) + 1), values).T
    return Trajectory(np.asarray(x, float), int(nfev), spent, trail)


def _of_history(
    counts: NDArray, values: NDArray, violation: Any, estimates: Any
) -> tuple[NDArray, NDArray]:
    """Merge the (T, S) histories of a run's starts: its answer is that of the lowest start."""
    ran = np.diff(counts, axis=0, prepend=0) > 0
    # A start that has ended keeps its last row.
    rows = np.maximum.accumulate(np.where(ran, np.arange(len(ran))[:, None], 0), axis=0)
    columns = np.arange(ran.shape[1])
    counts_as = np.isfinite(values) & (violation is None or violation == 0)
    values = np.where(counts_as, values, np.inf)[rows, columns].astype(float)
    if estimates is None:
        return counts.sum(axis=1), values.min(axis=1)
    answers = estimates[rows, columns][np.arange(len(rows)), values.argmin(axis=1)]
    return counts.sum(axis=1), answers.astype(float)
