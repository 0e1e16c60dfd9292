"""Worker processes of our own, or the user's executor, behind one queue of jobs."""

import collections
import contextlib
import dataclasses
import functools
import math
import os
import pickle
import queue
import signal
import time
import uuid
from concurrent import futures
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from qnstop_jax.evaluation.task import Outcome, Task

# After this many deaths of the pool a point runs alone, which shows whether it is the cause.
DEATHS_BEFORE_ISOLATION = 2
MAX_DEATHS = 4
# Counting a cluster's workers takes a round trip to its scheduler.
RECOUNT_SECONDS = 1.0
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    rows: NDArray[np.int64]
    """The caller's numbers for the points."""
    points: NDArray[Any]
    seeds: NDArray[np.uint32]
    deaths: int = 0


class Workers:
    """Runs jobs as workers come free, and retries those whose worker died."""

    def __init__(self, task: Task, workers: Any) -> None:
        self._task = task
        self._waiting: collections.deque[Job] = collections.deque()
        self._running: dict[Any, Job] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._own = isinstance(workers, int | np.integer)
        self._parcel = _Parcel(task)
        if self._own:
            self._size, self._recount_at = int(workers) if workers > 0 else _cores(), math.inf
            self._executor = self._start_pool()
        else:
            # A Dask client is not an executor itself, but has one.
            self._executor = workers.get_executor() if hasattr(workers, "get_executor") else workers
            self._size, self._recount_at = 1, -math.inf

    @property
    def size(self) -> int:
        """How many jobs run at once. A cluster's workers come and go."""
        if time.monotonic() >= self._recount_at:
            self._size = _capacity(self._executor)
            self._recount_at = time.monotonic() + RECOUNT_SECONDS
        return self._size

    @property
    def pending(self) -> int:
        """The number of jobs that were submitted and have not been collected."""
        return len(self._waiting) + len(self._running)

    def submit(self, job: Job) -> None:
        self._waiting.append(job)
        self._dispatch()

    def collect(self, timeout: float) -> tuple[Job, Outcome] | None:
        """Return a finished job, or None if none finishes within `timeout` seconds."""
        try:
            future = self._finished.get(timeout=timeout)
        except queue.Empty:
            return None
        job = self._running.pop(future, None)
        if job is None:
            return None
        try:
            outcome = future.result()
        except (Exception, futures.CancelledError) as error:
            if self._own and isinstance(error, futures.BrokenExecutor):
                return self._recover(job, error)
            outcome = self._lost(job, error)
        self._dispatch()
        return job, outcome

    def cancel(self) -> None:
        """Drop the jobs that have not begun. Those that have can still be collected."""
        self._waiting.clear()
        # Cancelling a Dask future would discard a running evaluation, and loky holds only a few.
        if not self._own and not hasattr(self._executor, "_client"):
            self._running = {f: job for f, job in self._running.items() if not f.cancel()}

    def close(self) -> None:
        if self._own:
            self._executor.shutdown(wait=True, kill_workers=True)
        else:
            for future in self._running:
                future.cancel()

    def _dispatch(self) -> None:
        # One job in reserve for each worker hides the round trip. An executor of unknown or
        # changing size gets them all.
        limit = 2 * self.size if self._own else np.inf
        while self._waiting and len(self._running) < limit:
            jobs = [self._waiting[0], *self._running.values()] if self._own else []
            if self._running and any(job.deaths >= DEATHS_BEFORE_ISOLATION for job in jobs):
                return
            future = self._send(self._waiting[0])
            self._running[future] = self._waiting.popleft()
            future.add_done_callback(self._finished.put)

    def _send(self, job: Job) -> Any:
        if not self._own:
            # The token keeps Dask from serving a repeated point from its cache.
            return self._executor.submit(
                _run, self._parcel, job.points, job.seeds, uuid.uuid4().hex
            )
        try:
            return self._executor.submit(_run_installed, job.points, job.seeds)
        except futures.BrokenExecutor as error:
            failed: futures.Future[Outcome] = futures.Future()
            failed.set_exception(error)
            return failed

    def _recover(self, job: Job, error: BaseException) -> tuple[Job, Outcome] | None:
        """Rebuild the pool, and queue again what it had not finished."""
        self._executor.shutdown(wait=True, kill_workers=True)
        lost = [f for f in self._running if not f.done() or f.exception()]
        suspects = [self._running.pop(future) for future in lost]
        given_up = job.deaths + 1 >= MAX_DEATHS
        for suspect in suspects if given_up else [*suspects, job]:
            size = len(suspect.rows) if self._task.vectorized else 1
            for i in range(0, len(suspect.rows), size):
                rows = slice(i, i + size)
                parts = suspect.rows[rows], suspect.points[rows], suspect.seeds[rows]
                self._waiting.appendleft(Job(*parts, suspect.deaths + 1))
        self._executor = self._start_pool()
        self._dispatch()
        return (job, self._lost(job, error, died=True)) if given_up else None

    def _lost(self, job: Job, error: BaseException, *, died: bool = False) -> Outcome:
        """Return the outcome of a job whose worker or executor failed."""
        if not (died or type(error).__name__ == "KilledWorker"):
            return Outcome([], error)
        if self._task.skip_errors:
            return Outcome(list(np.full((len(job.rows), self._task.width), np.nan)))
        failure = RuntimeError(
            f"a worker died each time it evaluated {self._task.describe(job.points)}. "
            'on_error="skip" counts such a point as a failed evaluation.'
        )
        failure.__cause__ = error
        return Outcome([], failure)

    def _start_pool(self) -> Any:
        import loky  # Only runs with workers pay for this import.

        threads = str(max(1, _cores() // self.size))
        executor = loky.ProcessPoolExecutor(
            self.size,
            initializer=_install,
            initargs=(self._parcel.data,),
            env={name: os.environ.get(name, threads) for name in _THREAD_VARIABLES},
        )
        executor.submit(int)  # The processes start now, while the method compiles.
        return executor


def check_workers(workers: Any) -> None:
    count = isinstance(workers, int | np.integer) and not isinstance(workers, bool)
    if not (
        workers is None or hasattr(workers, "submit") or (count and (workers > 0 or workers == -1))
    ):
        raise ValueError(
            "workers must be a positive count, -1 for all cores, or a concurrent.futures.Executor, "
            f"got {workers!r}"
        )


class _Parcel:
    """A task that any executor can send: lambdas survive pickling, and threads share it."""

    def __init__(self, task: Task) -> None:
        self.task = task

    @functools.cached_property
    def data(self) -> bytes:
        try:
            return cloudpickle.dumps(self.task)
        except Exception as error:
            error.add_note("Worker processes need an objective and args that can be pickled.")
            raise

    def __reduce__(self) -> tuple[Any, ...]:
        return _open_parcel, (self.data,)


@functools.lru_cache(maxsize=1)
def _open_parcel(data: bytes) -> _Parcel:
    parcel = _Parcel(pickle.loads(data))
    parcel.data = data
    return parcel


def _run(parcel: _Parcel, points: NDArray[Any], seeds: NDArray[np.uint32], token: str) -> Outcome:
    return parcel.task.run(points, seeds)


_installed = b""


def _install(data: bytes) -> None:
    global _installed
    _installed = data
    # Ctrl-C is the parent's to handle. SIG_IGN would be inherited by a simulator's processes.
    signal.signal(signal.SIGINT, lambda *_: None)


def _run_installed(points: NDArray[Any], seeds: NDArray[np.uint32]) -> Outcome:
    return _open_parcel(_installed).task.run(points, seeds)


def _cores() -> int:
    import loky

    return loky.cpu_count()


def _capacity(executor: Any) -> int:
    """Return how many jobs an executor runs at once. The interface has no word for it."""
    with contextlib.suppress(AttributeError):
        return max(1, sum(executor._client.nthreads().values()))
    size = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
    return size or _cores()
