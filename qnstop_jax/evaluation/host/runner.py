"""The callable that an executor gets. Workers load this file, so it must not import JAX."""

import functools
import math
import sys
import threading
from collections.abc import Callable
from concurrent import futures

import cloudpickle

from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.host import jobs, settings
from qnstop_jax.evaluation.host.process import Process, WorkerDiedError
from qnstop_jax.evaluation.task import Deadline, Task

# A cluster's worker never hears that a run is over, so its processes end when left idle this long.
IDLE_SECONDS = 10.0


class Runner:
    """Fills batches, for several threads at once. Lambdas survive its pickling.

    With an `environment` or a timeout, the calls are made in processes of its own.
    """

    def __init__(
        self,
        task: Task,
        environment: dict[str, str] | None = None,
        prepare: Callable[[], object] | None = None,
    ) -> None:
        self._task, self._environment, self._prepare = task, environment, prepare
        self._settings = settings.current() if "jax" in sys.modules else {}
        self._all: list[Process] = []
        self._idle: dict[Process, threading.Timer | None] = {}
        self._lock, self._closed, self._remote = threading.Lock(), False, False

    def __call__(self, batch: Batch, deadline: Deadline) -> jobs.Outcome:
        # Arrays may arrive read-only, or shared with an earlier attempt.
        batch = batch.blank(batch.form)
        if self._environment is None and self._task.timeout == math.inf:
            return jobs.run(self._task, batch, deadline)
        process = self._acquire()
        outcome = process.call(batch, deadline, self._task.timeout)
        self._release(process)
        return outcome

    def start(self, count: int) -> None:
        for process in [self._acquire() for _ in range(count)]:
            self._release(process)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            idle = set(self._idle)
        with futures.ThreadPoolExecutor(max(len(self._all), 1)) as threads:
            list(threads.map(lambda process: process.end(is_idle=process in idle), self._all))

    def __reduce__(self) -> tuple[object, ...]:
        return _unpack, (self._data,)

    @functools.cached_property
    def _data(self) -> bytes:
        try:
            task = cloudpickle.dumps(self._task)
            return cloudpickle.dumps((jobs.this_process(), self._settings, self._prepare, task))
        except Exception as error:
            error.add_note(
                "Worker processes, which a timeout uses too, need an objective and args that can "
                "be pickled."
            )
            raise

    def _acquire(self) -> Process:
        with self._lock:
            if self._closed:
                raise WorkerDiedError("the run is over")
            if not self._idle:
                new = Process(self._data, self._environment or {})
                self._all = [process for process in self._all if process.alive] + [new]
                return new
            process, timer = self._idle.popitem()
        if timer is not None:
            timer.cancel()
        return process

    def _release(self, process: Process) -> None:
        if process.alive:
            timer = threading.Timer(IDLE_SECONDS, self._retire, [process]) if self._remote else None
            with self._lock:
                self._idle[process] = timer
            if timer is not None:
                timer.daemon = True
                timer.start()

    def _retire(self, process: Process) -> None:
        with self._lock:
            if self._idle.pop(process, None) is not None:
                process.end(is_idle=True)


@functools.lru_cache(maxsize=1)
def _unpack(data: bytes) -> Runner:
    runner = Runner(jobs.load(data))
    runner._data, runner._remote = data, True
    return runner
