"""The three ways to fill a batch: in JAX, one call after another, or on workers."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.objective import Objective, precision
from qnstop_jax.evaluation.tracing import Traced
from qnstop_jax.evaluation.workers import Job, Workers

# Jobs are made about this long, since sending one costs a few tenths of a millisecond.
JOB_SECONDS = 0.01
# Compiled evaluations come in blocks of three sizes, so that a new batch size compiles nothing.
# Each pair is the fewest points for which a size is used, and that size.
COMPILED_BLOCKS = (1024, 1024), (8, 64), (0, 1)
POLL_SECONDS = 0.1


class Evaluator:
    """Calls the objective in this thread."""

    workers: Workers | None = None

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def evaluate(self, batch: Batch, notify: Callable[[], bool]) -> None:
        """Fill the rows that are not done.

        `notify` is called as they come in. Once it returns True, no further evaluation begins.
        """
        task = self.objective.task
        if task.vectorized:
            calls: Any = self._calls(batch, len(batch.done))
        else:
            calls = (slice(i, i + 1) for i in np.flatnonzero(~batch.done).tolist())
        for rows in calls:
            batch.fill(rows, task.respond(batch.points[rows], batch.seeds[rows]))
            if notify():
                return

    def _calls(self, batch: Batch, size: int) -> list[NDArray[np.int64]]:
        return self.objective.task.calls(np.flatnonzero(~batch.done), batch.seeds, size)


class CompiledEvaluator(Evaluator):
    def __init__(self, objective: Objective, starts: int) -> None:
        super().__init__(objective)
        self._starts = starts

    def evaluate(self, batch: Batch, notify: Callable[[], bool]) -> None:
        waiting = np.flatnonzero(~batch.done)
        # How many starts need a last look depends on the seed, and the size must not.
        count = max(len(waiting), self._starts)
        size = next(size for least, size in COMPILED_BLOCKS if count >= least)
        for i in range(0, len(waiting), size):
            rows = waiting[i : i + size]
            padded = np.resize(rows, size)
            with precision(self.objective.dtype):
                responses = _respond(
                    self.objective.traced, batch.points[padded], batch.seeds[padded]
                )
            batch.fill(rows, np.asarray(responses)[: len(rows)])
            if notify():
                return


class ParallelEvaluator(Evaluator):
    """Hands every point of a batch to whichever worker is free."""

    workers: Workers

    def __init__(self, objective: Objective, workers: Workers) -> None:
        super().__init__(objective)
        self.workers = workers
        self._seconds = math.inf

    def evaluate(self, batch: Batch, notify: Callable[[], bool]) -> None:
        for rows in self._calls(batch, self._job_size(int(np.sum(~batch.done)))):
            self.workers.submit(Job(rows, batch.points[rows], batch.seeds[rows]))
        error = None
        try:
            while self.workers.pending:
                failure = self._collect(batch, POLL_SECONDS)
                if failure is not None and error is None:
                    # The evaluations under way are paid for, so they get to finish.
                    error = failure
                if notify() or error is not None:
                    self.workers.cancel()
        finally:
            self.workers.cancel()
            for _ in range(self.workers.pending):
                self._collect(batch, 0)
            if error is not None:
                raise error

    def _collect(self, batch: Batch, timeout: float) -> BaseException | None:
        finished = self.workers.collect(timeout)
        if finished is None:
            return None
        job, outcome = finished
        if outcome.responses:
            batch.fill(job.rows[: len(outcome.responses)], outcome.responses)
            self._seconds = max(outcome.seconds / len(outcome.responses), self._faded_seconds())
        return outcome.error

    def _faded_seconds(self) -> float:
        # A few quick failures must not put many slow evaluations into one job.
        return 0.9 * self._seconds if math.isfinite(self._seconds) else 1e-9

    def _job_size(self, count: int) -> int:
        share = math.ceil(count / self.workers.size)
        if self.objective.task.vectorized:
            return max(1, share)
        return max(1, min(int(JOB_SECONDS / self._seconds), share))


@contextlib.contextmanager
def evaluator_for(objective: Objective, workers: Any, starts: int = 1) -> Iterator[Evaluator]:
    if objective.traced is not None:
        yield CompiledEvaluator(objective, starts)
    elif workers is None or workers == 1:
        yield Evaluator(objective)
    else:
        with contextlib.closing(Workers(objective.task, workers)) as pool:
            yield ParallelEvaluator(objective, pool)


@jax.jit
def _respond(objective: Traced, points: Array, seeds: Array) -> Array:
    return jax.vmap(objective)(points, seeds)
