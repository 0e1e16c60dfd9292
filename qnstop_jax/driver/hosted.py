"""The starts of a method that keeps its state on the host."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from qnstop_jax.arrays import nested, part
from qnstop_jax.driver import memory
from qnstop_jax.driver.hosted_conveyor import Conveyor
from qnstop_jax.driver.hosted_start import HostedStart
from qnstop_jax.driver.interrupts import deferred
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.search import Search, Standing
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.evaluators import POLL_SECONDS, Evaluator
from qnstop_jax.linalg.blas import one_blas_thread
from qnstop_jax.methods.hosted import HostMethod
from qnstop_jax.methods.protocol import in_setting
from qnstop_jax.space.box import Box

# An iteration has at least 2p points, and the method and the driver hold this many copies of each.
COPIES = 6


class HostedSearch(Search):
    method: HostMethod

    def __init__(
        self, request: Request, method: HostMethod, box: Box, origins: NDArray[Any], first: int
    ) -> None:
        super().__init__(request, method, box, origins, first)
        needed = len(origins) * COPIES * 2 * box.dimension * box.layout.size * 8
        memory.check_fits(needed, jax.devices("cpu")[0], box.dimension, len(origins))
        self._begun: list[HostedStart] = []
        self._conveyor: Conveyor | None = None
        self._notify: Callable[[], bool] = lambda: False
        self._recorded = 0

    @property
    def can_step(self) -> bool:
        return any(start.active for start in self._starts())

    def standing(self) -> Standing:
        def row(start: HostedStart) -> Standing:
            notes = start.notes
            violation = 0.0 if notes.value < np.inf else np.inf
            counts = notes.nit, notes.nfev, notes.nfailed, int(start.status)
            return Standing(
                notes.x, notes.value, violation, start.estimate(), notes.recent, *counts
            )

        return Standing(*map(np.array, zip(*map(row, self._starts()), strict=True)))

    def ask(self) -> Batch:
        self._do_chores()
        with deferred():
            for start in self._starts():
                if start.room and not len(start.tickets):
                    start.ask(self.method.batch_limit)
        return Batch.joined([start.batch(start.tickets) for start in self._starts()])

    def tell(self, batch: Batch) -> None:
        ends = np.cumsum([len(start.tickets) for start in self._starts()])
        with deferred():
            for start, values in zip(self._begun, np.split(batch.responses, ends), strict=False):
                if len(values):
                    start.tell(start.tickets, values[:, 0])
            self._record()

    def advance(self, evaluator: Evaluator, watched: bool, notify: Callable[[], bool]) -> bool:
        """Run the workers until an iteration ends. They go on working when this returns."""
        if evaluator.workers is None or not self.method.asynchronous:
            self._do_chores()  # Here Ctrl-C can end them, which it cannot in `ask`.
            return False
        starts, self._notify = self._starts(), notify
        conveyor = self._conveyor = self._conveyor or Conveyor(starts, evaluator.workers)
        before = sum(start.notes.nit for start in starts)
        conveyor.fill()
        while conveyor.busy and sum(start.notes.nit for start in starts) == before:
            error = conveyor.collect(POLL_SECONDS)
            if error is not None or any(start.at_target for start in starts):
                self._drain(error)
                break
            conveyor.fill()
            self._record()
            if notify():
                self._drain()
        return True

    def settle(self) -> None:
        self._drain()

    def arrays(self) -> dict[str, NDArray[Any]]:
        arrays = {"recorded": np.array(self._recorded)}
        for index, start in enumerate(self._starts()):
            arrays |= nested(str(index), start.arrays())
        return arrays

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._recorded = int(arrays["recorded"])
        for index, start in enumerate(self._starts()):
            start.restore(part(str(index), arrays))

    def close(self) -> None:
        if self._conveyor is not None:
            conveyor, self._conveyor = self._conveyor, None
            conveyor.close()
            self._record()

    def _starts(self) -> list[HostedStart]:
        """Return the starts, which begin once the budget is known, under the current limits."""
        if not self._begun:
            method: Any = in_setting(
                self.method, self.request.setting(self.box, self.limits.planned)
            )
            self._begun = [
                HostedStart(self.request, method, self.box, origin, self.first + index)
                for index, origin in enumerate(self.origins)
            ]
        if self._begun[0].limits is not self.limits:
            for start in self._begun:
                start.limit(self.limits)
        return self._begun

    def _do_chores(self) -> None:
        for start in self._starts():
            if start.room and not len(start.tickets) and (chore := start.state.chore()):
                with one_blas_thread():
                    outcome = chore()
                with deferred():
                    start.state.finish_chore(outcome)

    def _drain(self, error: BaseException | None = None) -> None:
        """Let the evaluations under way finish, as they are paid for, and raise the first error."""
        while self._conveyor is not None and self._conveyor.busy:
            failure = self._conveyor.collect(POLL_SECONDS)
            error = failure if error is None else error
            self._record()
            self._notify()
        if error is not None:
            raise error

    def _record(self) -> None:
        """Move into the history each iteration that all active starts have finished."""
        starts = self._begun
        over = any(start.at_target for start in starts)
        while any(s.rows for s in starts) and (over or all(s.rows or not s.active for s in starts)):
            with deferred():
                rows = [start.next_row() for start in starts]
                fields = {name: np.array([[row[name] for row in rows]]) for name in rows[0]}
                self.recorder.add(self._recorded, fields)
                self._recorded += 1
