"""A process that makes calls of the objective, and can be ended with all that they have started."""

import contextlib
import math
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from multiprocessing.connection import Connection, wait
from pathlib import Path

from qnstop_jax.evaluation import folders
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.host import jobs
from qnstop_jax.evaluation.task import Deadline

# A forked child of the objective may hold the pipe open, so a death has to be looked for.
POLL_SECONDS = 0.5
# An idle worker has this long to exit by itself, which writes out the files that it has open.
EXIT_SECONDS = 10.0

_starting = threading.Lock()


class WorkerDiedError(RuntimeError):
    """The process ended during a call."""


class Process:
    """A new interpreter, which has no JAX and runs no `__main__` again."""

    def __init__(self, task: bytes, environment: dict[str, str]) -> None:
        from loky.backend import get_context  # Only runs with workers pay for this import.

        context, parent = get_context("loky"), multiprocessing.current_process()
        self._task: bytes | None = task
        (self._pipe, pipe), (lifeline, self._lifeline) = context.Pipe(), context.Pipe(False)
        self._process = context.Process(
            target=_serve, args=(pipe, lifeline), daemon=True, env=environment
        )
        with _starting, pipe, lifeline:
            # A daemon, such as a worker of Dask, may not start processes. Ours end with it.
            daemon, parent.daemon = parent.daemon, False
            try:
                self._process.start()
            finally:
                parent.daemon = daemon
        self.alive, self._ending = True, threading.Lock()

    def call(self, batch: Batch, deadline: Deadline, timeout: float) -> jobs.Outcome:
        """Fill the batch. After `timeout` seconds its points have failed, and the process ends."""
        try:
            if self._task is not None:  # The objective's imports do not count toward the timeout.
                self._pipe.send_bytes(self._task)
                self._answers_within(math.inf)
                self._task = self._pipe.recv()
            self._pipe.send((batch, deadline))
            end = time.monotonic() + timeout
            while self._answers_within(end - time.monotonic()):
                if not isinstance(message := self._pipe.recv(), str):
                    return message
                batch.folders[:] = message
        except (EOFError, OSError):
            self.end()
            raise WorkerDiedError(f"its exit status was {self._process.exitcode}") from None
        self.end()
        batch.fail(slice(None), f"TimeoutError: no answer within {timeout:g} s", timeout)
        return jobs.Outcome(batch, seconds=timeout)

    def end(self, *, is_idle: bool = False) -> None:
        import psutil

        with self._ending:
            if not self.alive:
                return
            self.alive, family = False, []
            with contextlib.suppress(psutil.Error):
                family = psutil.Process(self._process.pid).children(recursive=True)
            if is_idle and self._task is None:
                with contextlib.suppress(OSError):
                    self._pipe.send(None)
                    wait([self._process.sentinel], EXIT_SECONDS)
            _kill_group(self._process.pid)
            for member in family:  # Some may have left the group.
                with contextlib.suppress(psutil.Error):
                    member.kill()
            with contextlib.suppress(psutil.Error):
                psutil.Process(self._process.pid).kill()
            self._process.join()
            prefix = folders.scratch_prefix(self._process.pid)
            for left in Path(tempfile.gettempdir()).glob(f"{prefix}*"):
                shutil.rmtree(left, ignore_errors=True)

    def _answers_within(self, seconds: float) -> bool:
        end = time.monotonic() + seconds
        while not self._pipe.poll(max(min(end - time.monotonic(), POLL_SECONDS), 0)):
            if not self._process.is_alive():
                raise EOFError
            if time.monotonic() >= end:
                return False
        return True


def _serve(pipe: Connection, lifeline: Connection) -> None:
    if os.name == "posix":
        os.setsid()  # The group then holds even those descendants whose own parent has gone.
        os.set_inheritable(pipe.fileno(), False)
    else:
        signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is the parent's to handle.
    multiprocessing.current_process().daemon = False
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        data, task, error = pipe.recv_bytes(), None, None
        try:
            task = jobs.load(data)
        except Exception as failure:
            error = failure
        pipe.send(None)
        folders.latest.listener = pipe.send
        for batch, deadline in iter(pipe.recv, None):
            outcome = jobs.run(task, batch, deadline) if task else jobs.Outcome(batch, error)
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
            pipe.send(outcome)


def _end_with_parent(lifeline: Connection) -> None:
    with contextlib.suppress(EOFError, OSError):
        lifeline.recv()
    _kill_group(os.getpid())
    os._exit(1)


def _kill_group(leader: int) -> None:
    if os.name == "posix":
        with contextlib.suppress(OSError):
            os.killpg(leader, signal.SIGKILL)
