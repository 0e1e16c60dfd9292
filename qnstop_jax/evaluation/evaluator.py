"""Fills batches: in JAX, one call after another, or on workers."""

import math
from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.host.workers import ExecutorLike, Job, Workers
from qnstop_jax.evaluation.objective import Objective, precision
from qnstop_jax.evaluation.task import NEVER, Deadline
from qnstop_jax.evaluation.tracing import Traced

# Jobs are made about this long, since sending one costs a few tenths of a millisecond.
JOB_SECONDS = 0.01
# Compiled evaluations come in blocks of three sizes, so that a new batch size compiles nothing.
# Each pair is the fewest points for which a size is used, and that size.
COMPILED_BLOCKS = (1024, 1024), (8, 64), (0, 1)

_respond = jax.jit(jax.vmap(Traced.__call__, (None, 0, 0)))


class Evaluator:
    """A context that holds the workers, if there are any."""

    def __init__(
        self,
        objective: Objective,
        workers: int | ExecutorLike | None = None,
        starts: int = 1,
        blocks: tuple[tuple[int, int], ...] = COMPILED_BLOCKS,
    ) -> None:
        self._objective, self._starts, self._blocks = objective, starts, blocks
        # Only a call in another process can be ended.
        alone = 1 if objective.task.timeout < math.inf else None
        self.parallel = objective.traced is None and workers not in (None, 1)
        self._wanted = workers if self.parallel else alone
        self.workers: Workers | None = None

    def __enter__(self) -> Self:
        self.workers = None if self._wanted is None else Workers(self._objective.task, self._wanted)
        return self

    def __exit__(self, *_: object) -> None:
        if self.workers is not None:
            self.workers.close()

    def fill(
        self, batch: Batch, deadline: Deadline = NEVER, notify: Callable[[], object] = lambda: None
    ) -> None:
        """Evaluate the rows that are not done, and `notify` as they come in."""
        task = self._objective.task
        if self._objective.traced is None and self.workers is None:
            return task.fill(batch, deadline, notify)
        waiting = np.flatnonzero(~batch.done)
        if self.workers is None:
            # How many starts need a last look depends on the seed, and the size must not.
            size = next(n for least, n in self._blocks if max(len(waiting), self._starts) >= least)
            for i in range(0, len(waiting), size):
                self._fill_block(batch, waiting[i : i + size], size)
                notify()
        else:
            size = math.ceil(len(waiting) / self.workers.size)
            most = 1 if task.timeout < math.inf else int(JOB_SECONDS / self.workers.seconds)
            size = size if task.vectorized else min(most, size)
            jobs = (Job(rows, batch.rows(rows)) for rows in task.split(batch, size))
            self.workers.run(lambda: next(jobs, None), batch.take, deadline, notify, fixed=True)

    def _fill_block(self, batch: Batch, rows: np.ndarray, size: int) -> None:
        padded = np.resize(rows, size)
        traced = self._objective.traced
        assert traced is not None
        with precision(self._objective.dtype):
            response = _respond(traced, batch.points[padded], batch.seeds[padded])
        batch.fill(rows, response.map(lambda part: np.asarray(part)[: len(rows)]), traced.form)
