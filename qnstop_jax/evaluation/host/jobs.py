"""What travels to a worker and back, and what the worker runs."""

import dataclasses
import os
import pickle
import platform
import time
import traceback

import cloudpickle

from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.host import settings
from qnstop_jax.evaluation.task import Deadline, Task


@dataclasses.dataclass
class Outcome:
    """A batch as far as it was filled, and the exception that stopped the rest."""

    batch: Batch
    error: BaseException | None = None
    seconds: float = 0.0

    def __reduce__(self) -> tuple[object, ...]:
        return _unpack_outcome, (self.batch, _pack_error(self.error), self.seconds)


def this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def load(data: bytes) -> Task:
    """Return the task in a worker. The objective's imports already have the parent's settings."""
    parent, jax_settings, prepare, task = pickle.loads(data)
    if parent != this_process():  # Dask's workers may be threads of the parent.
        settings.adopt(jax_settings)
    if prepare is not None:
        prepare()
    return pickle.loads(task)


def run(task: Task, batch: Batch, deadline: Deadline) -> Outcome:
    """Fill the batch up to the first exception, which is returned and not raised."""
    outcome, began = Outcome(batch), time.perf_counter()
    try:
        task.fill(batch, deadline, lambda: None)
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        outcome.error = error
    outcome.seconds = time.perf_counter() - began
    return outcome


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
