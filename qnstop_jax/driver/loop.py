"""Drives a run to its end with an evaluator, and reports on it along the way."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from qnstop_jax.driver import devices
from qnstop_jax.driver.checkpoint import Checkpoint
from qnstop_jax.driver.progress import Progress
from qnstop_jax.driver.result import Result
from qnstop_jax.driver.run import Run
from qnstop_jax.evaluation.evaluators import Evaluator
from qnstop_jax.status import Status


class Loop:
    def __init__(
        self,
        run: Run,
        checkpoint: Checkpoint | None,
        progress: bool | None,
        callback: Callable[[Result], Any] | None,
    ) -> None:
        self._run, self._checkpoint, self._callback = run, checkpoint, callback
        self._progress = Progress(run, progress)

    def finish(self, evaluators: contextlib.AbstractContextManager[Evaluator]) -> Result:
        """Return the result. An exception carries the result so far as `partial_result`."""
        run = self._run
        try:
            with evaluators as evaluator:
                try:
                    while run.proceed():
                        self._step(evaluator)
                finally:
                    run.search.close()
        except KeyboardInterrupt:
            run.stop = Status.INTERRUPTED
        except BaseException as error:
            run.stop = Status.ERROR
            self._keep(error)
            raise
        finally:
            self._progress.close()
        result = run.result()
        try:
            if self._checkpoint is not None and not self._alone():
                self._checkpoint.write()
        except OSError as error:
            error.partial_result = result  # type: ignore[attr-defined]
            raise
        return result

    def _step(self, evaluator: Evaluator) -> None:
        run, watched = self._run, self._callback is not None
        before = self._iterations() if watched else 0
        free = run.searching and run.pending is None
        if not (free and run.search.advance(evaluator, watched, self._notify)):
            evaluator.evaluate(run.ask(), self._notify if run.searching else self._report)
            run.tell()
        self._report(between_iterations=True)
        due = watched and self._iterations() > before
        if due and devices.agreed(run.request.devices, self._told_to_stop()):
            run.stop = Status.CALLBACK

    def _iterations(self) -> int:
        return int(self._run.search.standing().nit.sum())

    def _notify(self) -> bool:
        self._report()
        return self._run.overdue()

    def _report(self, *, between_iterations: bool = False) -> bool:
        self._progress.update()
        if self._checkpoint is not None:
            self._checkpoint.write_if_due(between_iterations=between_iterations)
        return False

    def _told_to_stop(self) -> bool:
        assert self._callback is not None
        try:
            answer = self._callback(self._run.result())
        except StopIteration:  # SciPy's way to stop.
            return True
        # Other true values are accidents, such as the count that `file.write` returns.
        return answer is True or (getattr(answer, "dtype", None) == np.bool_ and bool(answer))

    def _keep(self, error: BaseException) -> None:
        """Put the work so far on the exception and into the checkpoint, without hiding it."""
        try:
            with contextlib.suppress(AttributeError):  # Some exceptions take no attributes.
                error.partial_result = self._run.result()  # type: ignore[attr-defined]
            if self._checkpoint is not None and not self._alone():
                self._checkpoint.write()
        except Exception as failure:
            error.add_note(f"Keeping the run so far failed too: {failure!r}")

    def _alone(self) -> bool:
        """Return whether other processes may have gone on, and would not join in a write."""
        broke_off = self._run.stop in (Status.ERROR, Status.INTERRUPTED)
        return broke_off and devices.process_count(self._run.request.devices) > 1
