"""Worker processes of our own, or the user's executor, kept busy with one job after another."""

import collections
import functools
import math
import os
import queue
import time
from collections.abc import Callable
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple, Protocol

import numpy as np

from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.host import jobs
from qnstop_jax.evaluation.host.cluster import Cluster
from qnstop_jax.evaluation.host.process import WorkerDiedError
from qnstop_jax.evaluation.host.runner import Runner
from qnstop_jax.evaluation.task import NEVER, Deadline, Task
from qnstop_jax.warn import warn

# A point is given up after this many workers have died while evaluating it.
MAX_DEATHS = 3
# While calls are shorter than this, each worker has a job in reserve, which hides the round trip.
# Longer ones get none, since few executors can take back a job that they have queued.
SHORT_SECONDS = 0.25
# A job that depends on results is chosen early only if a worker would else wait for this share of
# its time.
MOST_WAITING = 0.01
POLL_SECONDS = 0.1

Deliver = Callable[[np.ndarray, Batch], None]


class ExecutorLike(Protocol):
    """A `concurrent.futures.Executor`, or a Dask client."""

    def submit(self, *args: Any, **kwargs: Any) -> Any: ...


class Job(NamedTuple):
    labels: np.ndarray
    """The caller's numbers for the points."""
    batch: Batch
    deaths: int = 0


class Workers:
    """Hands out jobs as workers come free, and retries those whose worker died."""

    def __init__(self, task: Task, workers: int | ExecutorLike) -> None:
        self._task = task
        self._retries: collections.deque[Job] = collections.deque()
        self._running: dict[futures.Future[jobs.Outcome], Job] = {}
        self._finished: queue.SimpleQueue[futures.Future[jobs.Outcome]] = queue.SimpleQueue()
        self.seconds = math.inf
        """The longest of the recent evaluations."""
        self._choosing = self._evaluating = 0.0
        """Fading sums of the seconds spent on results and their successors, and on evaluations."""
        self._has_news = False
        given: Any = workers
        self._own = not hasattr(given, "submit")
        self._cluster = Cluster.of(given)
        self._size: int | None
        self._executor: Any
        if self._own:
            self._start(int(given) if given > 0 else _cores())
        else:
            self._runner, self._executor = Runner(task), self._cluster or given
            # Executors have no public attribute for their size.
            self._size = getattr(given, "_max_workers", None) or getattr(given, "num_workers", None)

    @property
    def size(self) -> int:
        """How many jobs run at once."""
        if self._cluster is not None:
            self._size = self._cluster.size
        return self._size or _cores()

    def run(
        self,
        take: Callable[[], Job | None],
        deliver: Deliver,
        deadline: Deadline,
        notify: Callable[[], object],
        *,
        fixed: bool,
        on_arrival: Callable[[Batch], object] | None = None,
    ) -> None:
        """Run the jobs that `take` gives, until none is under way and it has no more.

        `deliver` gets finished points with their labels. After an exception or the
        deadline no job begins, and those under way finish, as they are paid for. `fixed` says that
        the jobs do not depend on earlier responses, so that taking them early does no harm.
        `on_arrival` gets finished points first, in whichever thread learns of them.
        """
        self._on_arrival = on_arrival
        error: BaseException | None = None
        notified = time.monotonic()
        try:
            while True:
                if error is None:
                    self._top_up(take, deadline, fixed)
                if error is not None or not deadline.allows_call():
                    self._cancel()
                # Free workers come first, and a checkpoint or a callback may take a while.
                if self._finished.empty() or time.monotonic() > notified + POLL_SECONDS:
                    began = time.monotonic()
                    notify()
                    notified = time.monotonic()
                    self._choosing += (notified - began) * self._has_news
                    self._has_news = False
                if not self._running:
                    break
                failure = self._collect(deliver, POLL_SECONDS)
                error = failure if error is None else error
        finally:
            self._cancel()
            while not self._finished.empty():
                self._collect(deliver, 0)
        if error is not None:
            raise error

    def close(self) -> None:
        for future in self._running:
            future.cancel()
        self._runner.close()
        if self._own:
            self._executor.shutdown()

    def _start(self, size: int, prepare: Callable[[], object] | None = None) -> None:
        """Start processes of our own now, while the method compiles. A thread waits for each."""
        # Every BLAS heeds this variable, and gives way to its own if the user has set that.
        threads = str(max(1, _cores() // size))
        # A worker whose objective uses JAX would else take most of an accelerator's memory.
        defaults = {"OMP_NUM_THREADS": threads, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        environment = {name: os.environ.get(name, text) for name, text in defaults.items()}
        self._runner, self._size, self._own = Runner(self._task, environment, prepare), size, True
        self._runner.start(size)
        self._executor = futures.ThreadPoolExecutor(size, "qnstop-worker")

    def _replaces_broken_pool(self, error: BaseException) -> bool:
        """One death breaks a pool of local processes for good, and fails all of its jobs."""
        if not isinstance(error, BrokenProcessPool):
            return False
        if not self._own:
            warn("a worker has died and broken the pool, so new processes take its place")
            begin, args = (getattr(self._executor, k, None) for k in ("_initializer", "_initargs"))
            self._start(self.size, begin and functools.partial(begin, *args or ()))
        return True

    def _submit(self, job: Job, deadline: Deadline) -> futures.Future[jobs.Outcome]:
        try:
            return self._executor.submit(functools.partial(self._runner, job.batch, deadline))
        except Exception as error:
            if not self._replaces_broken_pool(error):
                raise
        return self._submit(job, deadline)

    def _top_up(self, take: Callable[[], Job | None], deadline: Deadline, fixed: bool) -> None:
        scaling = self._cluster is not None and self._cluster.scales
        room = self.size + (self.size if scaling else self._reserve(fixed))
        while len(self._running) < room or (fixed and self._size is None):
            its_deadline = NEVER if deadline.grace else deadline
            if not deadline.allows_call():
                return
            if (job := self._retries.popleft() if self._may_retry() else take()) is None:
                return
            future = self._submit(job, its_deadline)
            self._running[future] = job
            future.add_done_callback(self._arrive)

    def _arrive(self, future: futures.Future[jobs.Outcome]) -> None:
        try:
            if self._on_arrival and not (future.cancelled() or future.exception()):
                batch = future.result().batch
                self._on_arrival(batch.rows(batch.done))
        finally:
            self._finished.put(future)

    def _reserve(self, fixed: bool) -> int:
        """Return how many jobs are to wait in the executor's queue."""
        if fixed:
            return self.size * (self.seconds < SHORT_SECONDS)
        # Enough for the workers that come free while we choose, even in a burst.
        waiting = self._choosing / max(self._evaluating, 1e-9)
        return min(self.size, math.ceil(4 * self.size * waiting)) * (waiting > MOST_WAITING)

    def _may_retry(self) -> bool:
        # Dask blames a death on all the jobs that the worker held, so they are retried one by one.
        waits = self._cluster is not None and any(job.deaths for job in self._running.values())
        return bool(self._retries) and not waits

    def _cancel(self) -> None:
        """Drop the jobs that have not begun."""
        self._retries.clear()
        # Cancelling a Dask future would discard a running evaluation.
        if self._cluster is None:
            self._running = {f: job for f, job in self._running.items() if not f.cancel()}

    def _collect(self, deliver: Deliver, timeout: float) -> BaseException | None:
        """Deliver one finished job, if there is one in time, and return its exception."""
        try:
            future = self._finished.get(timeout=timeout)
        except queue.Empty:
            return None
        if (job := self._running.pop(future, None)) is None:
            return None
        try:
            outcome = future.result()
        except (Exception, futures.CancelledError) as error:
            return self._retry(job, error, deliver)
        if (done := outcome.batch.done).any():
            # A few quick failures must not put many slow evaluations into one job.
            faded = 0.9 * self.seconds if self.seconds < math.inf else 1e-9
            self.seconds = max(outcome.seconds / int(done.sum()), faded)
            began = time.perf_counter()
            deliver(job.labels[done], outcome.batch.rows(done))
            # Choosing the next point takes about as long again.
            self._choosing = 0.95 * self._choosing + 2 * (time.perf_counter() - began)
            self._evaluating, self._has_news = 0.95 * self._evaluating + outcome.seconds, True
        return outcome.error

    def _retry(self, job: Job, error: BaseException, deliver: Deliver) -> BaseException | None:
        """Queue the points of a job again, one by one, if its worker died. Else return why not."""
        if type(error).__name__ == "KilledWorker":
            deaths = job.deaths + MAX_DEATHS - 1  # Dask has itself tried several times.
        elif isinstance(error, WorkerDiedError):
            deaths = job.deaths + 1
        elif self._replaces_broken_pool(error):
            deaths = job.deaths
        else:
            return error
        if deaths < MAX_DEATHS:
            parts = self._task.split(job.batch, 1)
            self._retries.extend(Job(job.labels[i], job.batch.rows(i), deaths) for i in parts)
        elif self._task.skip_errors:
            job.batch.fail(slice(None), "a worker died each time it evaluated this point")
            deliver(job.labels, job.batch)
        else:
            failure = RuntimeError(
                f"a worker died each time it evaluated {self._task.describe(job.batch.points)}. "
                'on_error="skip" counts such a point as a failed evaluation.'
            )
            failure.__cause__ = error
            return failure
        return None


def check_workers(workers: object) -> None:
    count = int(workers) if isinstance(workers, int | np.integer) and workers is not True else 0
    if not (workers is None or hasattr(workers, "submit") or count > 0 or count == -1):
        raise ValueError(
            "workers must be a positive count, -1 for all cores, or a concurrent.futures.Executor, "
            f"got {workers!r}"
        )


def _cores() -> int:
    import loky

    return loky.cpu_count()
