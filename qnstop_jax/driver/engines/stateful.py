"""The starts of a method that keeps its state on the host."""

import collections
import contextlib
from collections.abc import Callable, Mapping
from concurrent import futures
from typing import Any

import jax
import numpy as np

from qnstop_jax.arrays import Arrays, nested, part
from qnstop_jax.driver.engines.engine import Engine
from qnstop_jax.driver.engines.stateful_start import StatefulStart
from qnstop_jax.driver.hardware import memory
from qnstop_jax.driver.interrupts import deferred
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.host.workers import Job, Workers
from qnstop_jax.evaluation.task import Deadline
from qnstop_jax.linalg.blas import one_blas_thread
from qnstop_jax.methods.stateful import StatefulMethod

# An iteration has at least 2p points, and the method and the driver hold this many copies of each.
COPIES = 6


class StatefulEngine(Engine):
    method: StatefulMethod

    def _prepare(self) -> None:
        needed = len(self.origins) * COPIES * 2 * self.box.dimension * self.box.layout.size * 8
        memory.check_fits(needed, jax.devices("cpu")[0], self.box.dimension, len(self.origins))
        self._starts: list[StatefulStart] = []
        self._recorded = 0

    def can_step(self) -> bool:
        return any(start.active for start in self._started())

    def tally(self) -> Tally:
        tallies = (start.tally() for start in self._started())
        return jax.tree.map(lambda *fields: np.array(fields), *tallies)

    def ask(self) -> Batch:
        self._fit_now()
        for start in self._started():
            if start.room and not len(start.tickets):
                start.ask(self.method.batch_limit)
        return Batch.joined([start.batch(start.tickets) for start in self._starts])

    def tell(self, batch: Batch) -> None:
        end = 0
        for start in self._started():
            if count := len(start.tickets):
                start.tell(start.tickets, batch.rows(slice(end, end := end + count)))
        self._record()

    def advance(
        self, workers: Workers | None, deadline: Deadline, notify: Callable[[], bool], watched: bool
    ) -> bool:
        """Give each worker a new point as soon as it returns one, until the stage ends."""
        if workers is None or not self.method.asynchronous:
            self._fit_now()  # Here Ctrl-C can end a fit, which it cannot in `ask`.
            return False
        turns, stop = collections.deque(self._started()), False
        # A checkpoint may hold points that were out when it was written.
        unsent = {start: start.tickets.tolist() for start in turns}

        def take() -> Job | None:
            for _ in range(0 if stop or any(start.at_target for start in turns) else len(turns)):
                turns.rotate(-1)
                with deferred():
                    start = turns[-1]
                    tickets = unsent[start] or (start.ask(1).tolist() if start.room else [])
                if tickets:
                    ticket = tickets.pop(0)
                    return Job(np.array([[start.number, ticket]]), start.batch(np.array([ticket])))
            return None

        def deliver(labels: np.ndarray, batch: Batch) -> None:
            with deferred():
                self._starts[labels[0, 0] - self.first].tell(labels[:, 1], batch)
                self._record()

        def look() -> None:
            nonlocal stop
            fits.update(turns)
            stop = notify()

        with contextlib.closing(_BackgroundFits()) as fits:
            workers.run(take, deliver, deadline, look, fixed=False)
        return True

    def arrays(self) -> Arrays:
        arrays = {"recorded": np.array(self._recorded)}
        for index, start in enumerate(self._started()):
            arrays |= nested(str(index), start.arrays())
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._recorded = int(arrays["recorded"])
        for index, start in enumerate(self._started()):
            start.restore(part(str(index), arrays))

    def _started(self) -> list[StatefulStart]:
        """Return the starts, under the current limits."""
        if not self._starts:
            method: Any = self.request.placed(self.method, self.box, self.limits.planned)
            self._starts = [
                StatefulStart(self.request, method, self.box, origin, self.first + index)
                for index, origin in enumerate(self.origins)
            ]
        if self._starts[0].limits is not self.limits:
            for start in self._starts:
                start.limit(self.limits)
        return self._starts

    def _fit_now(self) -> None:
        for start in self._started():
            if start.room and not len(start.tickets) and (fit := start.state.due_fit()):
                with one_blas_thread():
                    outcome = fit()
                with deferred():
                    start.state.finish_fit(outcome)

    def _record(self) -> None:
        """Move into the history each iteration that all active starts have finished."""
        starts = self._starts
        over = any(start.at_target for start in starts)
        while any(s.rows for s in starts) and (over or all(s.rows or not s.active for s in starts)):
            rows = [start.next_row() for start in starts]
            self.recorder.add(
                self._recorded, {k: np.array([[r[k] for r in rows]]) for k in rows[0]}
            )
            self._recorded += 1


class _BackgroundFits:
    """Runs the methods' slow fits in a thread, so that no worker waits for one."""

    def __init__(self) -> None:
        self._thread = futures.ThreadPoolExecutor(1, "qnstop-model")
        self._running: dict[StatefulStart, futures.Future[object]] = {}
        self._blas_limit = contextlib.ExitStack()

    def update(self, starts: collections.deque[StatefulStart]) -> None:
        with deferred():
            for start in [start for start, future in self._running.items() if future.done()]:
                start.state.finish_fit(self._running.pop(start).result())
            if not self._running:
                self._blas_limit.close()
            for start in starts:
                if start not in self._running and start.room and (fit := start.state.due_fit()):
                    if not self._running:
                        self._blas_limit.enter_context(one_blas_thread())
                    self._running[start] = self._thread.submit(fit)

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._blas_limit.close()
