"""The starts of a method that keeps its state on the host."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from typing import Any

import jax
import numpy as np

from qnstop_jax.arrays import AnyArray, Arrays, nested, part
from qnstop_jax.driver.engines.engine import Engine
from qnstop_jax.driver.engines.stateful_start import StatefulStart
from qnstop_jax.driver.hardware import memory
from qnstop_jax.driver.interrupts import deferred
from qnstop_jax.driver.log import Log
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.linalg.blas import one_blas_thread
from qnstop_jax.methods.stateful import StatefulMethod
from qnstop_jax.results import history

# An iteration has at least 2p points, and the method and the driver hold this many copies of each.
COPIES = 6


class StatefulEngine(Engine):
    method: StatefulMethod
    uses_parts = False

    def _prepare(self) -> None:
        needed = len(self.origins) * COPIES * 2 * self.box.dimension * self.box.layout.size * 8
        memory.check_fits(needed, jax.devices("cpu")[0], self.box.dimension, len(self.origins))
        self._starts: list[StatefulStart] = []
        self._recorded = self._turn = 0
        self.streams, self._fits_apart = self.method.asynchronous, False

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
        return self.out

    def tell(self, batch: Batch) -> None:
        end = 0
        for start in self._started():
            if count := len(start.tickets):
                start.tell(start.tickets, batch.rows(slice(end, end := end + count)))
        self._record()

    def advance(self, log: Log | None, watched: bool) -> bool:
        self._fit_now()  # `ask` would fit too, but it runs with Ctrl-C held back.
        return False

    @property
    def out(self) -> Batch:
        return Batch.joined([start.batch(start.tickets) for start in self._started()])

    def room(self) -> float:
        return sum(start.room for start in self._started())

    def send(self) -> Batch | None:
        if not self._fits_apart:
            self._fit_now(waiting=True)
        for _ in self._started():
            start, self._turn = self._starts[self._turn], (self._turn + 1) % len(self._starts)
            if start.room and len(tickets := start.ask(1)):
                return start.batch(tickets)
        return None

    def receive(self, asked: AnyArray, finished: Batch) -> None:
        owners = np.clip(finished.owners - self.first, 0, len(self.origins) - 1)
        for index in np.unique(owners):
            start, own = self._started()[index], owners == index
            start.tell(start.tickets_of(np.asarray(asked[own])), finished.rows(own))
        self._record()

    @contextlib.contextmanager
    def in_background(self) -> Iterator[Callable[[], None]]:
        self._fits_apart = True
        try:
            with contextlib.closing(_BackgroundFits()) as fits:
                yield lambda: fits.update(self._started())
        finally:
            self._fits_apart = False

    def arrays(self) -> Arrays:
        arrays = {"recorded": np.array(self._recorded)}
        for index, start in enumerate(self._started()):
            arrays |= nested(str(index), start.arrays())
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> bool:
        self._recorded = int(arrays["recorded"])
        for index, start in enumerate(self._started()):
            start.restore(part(str(index), arrays))
        return True

    def _started(self) -> list[StatefulStart]:
        """Return the starts, under the current limits."""
        limits = self.limits()
        if not self._starts:
            method: Any = self.request.placed(self.method, self.box, limits.planned)
            followed = history.is_followed(len(self.origins), self.box.layout.size)
            self._starts = [
                StatefulStart(self.request, method, self.box, origin, self.first + index, followed)
                for index, origin in enumerate(self.origins)
            ]
        for start in self._starts:
            start.limit(limits)
        return self._starts

    def _fit_now(self, *, waiting: bool = False) -> None:
        """Make the fits that are due. `waiting` includes the starts that have points out."""
        for start in self._started():
            if (
                start.room
                and (waiting or not len(start.tickets))
                and (fit := start.state.due_fit())
            ):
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

    def update(self, starts: Sequence[StatefulStart]) -> None:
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
