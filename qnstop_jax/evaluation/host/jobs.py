"""What travels to a worker and back, and what the worker runs."""

import dataclasses
import functools
import pickle
import signal
import time
import traceback

import cloudpickle

from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.task import Deadline, Task


@dataclasses.dataclass
class Outcome:
    """A batch as far as it was filled, and the exception that stopped the rest."""

    batch: Batch
    error: BaseException | None = None
    seconds: float = 0.0

    def __reduce__(self) -> tuple[object, ...]:
        return _unpack_outcome, (self.batch, _pack_error(self.error), self.seconds)


class PortableTask:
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

    def __reduce__(self) -> tuple[object, ...]:
        return _unpack_task, (self.data,)


_installed = b""


def install(data: bytes) -> None:
    """Keep the task in one of our own processes, so that jobs need not carry it."""
    global _installed
    _installed = data
    # Ctrl-C is the parent's to handle. SIG_IGN would be inherited by a simulator's processes.
    signal.signal(signal.SIGINT, lambda *_: None)


def run(portable: PortableTask | None, batch: Batch, deadline: Deadline) -> Outcome:
    """Fill the batch up to the first exception, which is returned and not raised."""
    task = (portable or _unpack_task(_installed)).task
    # Arrays may arrive read-only, or shared with an earlier attempt.
    outcome = Outcome(Batch.of(batch.points, batch.seeds, batch.owners, batch.form))
    began = time.perf_counter()
    try:
        task.fill(outcome.batch, deadline, lambda: None)
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        outcome.error = error
    outcome.seconds = time.perf_counter() - began
    return outcome


@functools.lru_cache(maxsize=1)
def _unpack_task(data: bytes) -> PortableTask:
    portable = PortableTask(pickle.loads(data))
    portable.data = data
    return portable


def _unpack_outcome(batch: Batch, error: bytes, seconds: float) -> Outcome:
    return Outcome(batch, pickle.loads(error), seconds)


def _pack_error(error: BaseException | None) -> bytes:
    """Pickle an exception for its way back from a worker, with its traceback as a note."""
    if error is not None:
        text = "".join(traceback.format_tb(error.__traceback__))
        error.add_note(f"Traceback in the worker:\n{text}")
        # Pickle rebuilds an exception by calling its class with `args`, which many classes reject.
        for packed in (error, _BareError(error)):
            try:
                data = cloudpickle.dumps(packed)
                if str(pickle.loads(data)) == str(error):
                    return data
            except Exception:
                continue
        error = RuntimeError("".join(traceback.format_exception_only(error)))
    return pickle.dumps(error)


@dataclasses.dataclass
class _BareError:
    """Pickles as a copy of the exception that is made without calling its constructor."""

    error: BaseException

    def __reduce__(self) -> tuple[object, ...]:
        kind = type(self.error)
        return _new_error, (kind,), {"args": self.error.args, **vars(self.error)}


def _new_error(kind: type[BaseException]) -> BaseException:
    return kind.__new__(kind)
