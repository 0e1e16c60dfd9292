"""Workers that each get a new point as soon as they return one."""

import collections
import contextlib
import math
from concurrent import futures
from typing import Any

import numpy as np

from qnstop_jax.driver.hosted_start import HostedStart
from qnstop_jax.driver.interrupts import deferred
from qnstop_jax.evaluation.workers import Job, Workers
from qnstop_jax.linalg.blas import one_blas_thread

# While evaluations are shorter than this, a few points wait in the executor's queue: the time that
# this thread takes to answer would show, most of all while a chore holds the interpreter's lock.
SHORT_SECONDS = 0.25


class Conveyor:
    """Serves the starts in turn. Their chores run in a thread, so no worker waits for one."""

    def __init__(self, starts: list[HostedStart], workers: Workers) -> None:
        self.workers, self._turns = workers, collections.deque(starts)
        self._by_number = {start.number: start for start in starts}
        self._sent: set[tuple[int, int]] = set()
        """The start's number and the ticket of each point that a worker has."""
        self._seconds = collections.deque[float](maxlen=16)
        self._thread = futures.ThreadPoolExecutor(1, "qnstop-model")
        self._chores: dict[HostedStart, futures.Future[Any]] = {}
        self._while_chores = contextlib.ExitStack()

    @property
    def busy(self) -> bool:
        return bool(self._sent)

    def fill(self) -> None:
        """Give a point to every idle worker, as far as the starts have any."""
        with deferred():
            self._finish_chores()
            short = self._seconds and sum(self._seconds) < SHORT_SECONDS * len(self._seconds)
            passes, size = 0, self.workers.size
            wanted = size + math.ceil(size / 2) if short else size
            while len(self._sent) < wanted and passes < len(self._turns):
                passes = 0 if self._send(self._turns[0]) else passes + 1
                self._turns.rotate(-1)
            self._begin_chores()

    def collect(self, timeout: float) -> BaseException | None:
        """Tell a start of one finished evaluation, or return the exception that it raised."""
        with deferred():
            finished = self.workers.collect(timeout)
            if finished is None:
                return None
            job, outcome = finished
            number, ticket = job.rows[0].tolist()
            self._sent.remove((number, ticket))
            self._seconds.append(outcome.seconds)
            if outcome.responses:
                self._by_number[number].tell(np.array([ticket]), outcome.responses[0])
        return outcome.error

    def close(self) -> None:
        """Keep the evaluations that have finished, without waiting for the others."""
        for _ in range(len(self._sent)):
            self.collect(0)
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._while_chores.close()

    def _send(self, start: HostedStart) -> bool:
        # A checkpoint may hold points that were out when it was written.
        tickets = [t for t in start.tickets.tolist() if (start.number, t) not in self._sent]
        if not tickets and start.room:
            tickets = start.ask(1).tolist()
        if tickets:
            batch, label = start.batch(np.array(tickets[:1])), (start.number, tickets[0])
            self.workers.submit(Job(np.array([label]), batch.points, batch.seeds))
            self._sent.add(label)
        return bool(tickets)

    def _begin_chores(self) -> None:
        for start in self._turns:
            if start not in self._chores and start.room and (chore := start.state.chore()):
                if not self._chores:
                    self._while_chores.enter_context(one_blas_thread())
                self._chores[start] = self._thread.submit(chore)

    def _finish_chores(self) -> None:
        for start in [start for start, future in self._chores.items() if future.done()]:
            start.state.finish_chore(self._chores.pop(start).result())
        if not self._chores:
            self._while_chores.close()
