"""Drives a run to its end with an evaluator, and reports on it along the way."""

import contextlib
from collections.abc import Callable

import jax
import numpy as np

from qnstop_jax.driver import dispatch
from qnstop_jax.driver.checkpoint import Checkpoint
from qnstop_jax.driver.closing import Phase
from qnstop_jax.driver.engines.pointwise import PointwiseEngine
from qnstop_jax.driver.failures import Failures
from qnstop_jax.driver.hardware import devices
from qnstop_jax.driver.progress import Progress
from qnstop_jax.driver.run import Run
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.evaluator import Evaluator
from qnstop_jax.evaluation.host.workers import Job, Workers
from qnstop_jax.evaluation.objective import CANNOT_SKIP
from qnstop_jax.results.result import Result
from qnstop_jax.status import Status
from qnstop_jax.warn import warn


class Loop:
    def __init__(
        self,
        run: Run,
        checkpoint: Checkpoint | None = None,
        progress: bool | None = False,
        callback: Callable[[Result], object] | None = None,
    ) -> None:
        self._run, self._checkpoint, self._callback = run, checkpoint, callback
        self._progress = Progress(run, progress)
        self._shown, self._workers = self._iterations() if callback else 0, 1
        self._has_form = run.request.task.form.known
        self._failures = Failures(run)

    def finish(self, evaluator: Evaluator) -> Result:
        """Return the result. An exception carries the result so far as `partial_result`."""
        run = self._run
        run.forget_out()  # A checkpoint's points were out with workers that no longer exist.
        try:
            with evaluator:
                self._warn_of_idle_workers(evaluator)
                while run.proceed():
                    self._step(evaluator)
                self._failures.conclude()
        except KeyboardInterrupt:
            run.stop = Status.INTERRUPTED
        except BaseException as error:
            run.stop = Status.ERROR
            try:
                with contextlib.suppress(AttributeError):  # Some exceptions take no attributes.
                    error.partial_result = run.result()  # type: ignore[attr-defined]
                self._save()
            except Exception as failure:
                error.add_note(f"Not all of the run so far could be written: {failure!r}")
            raise
        finally:
            run.engine.close()
            self._progress.close()
        result = run.result()
        try:
            self._save()
        except OSError as error:
            error.partial_result = result  # type: ignore[attr-defined]
            raise
        return result

    def _warn_of_idle_workers(self, evaluator: Evaluator) -> None:
        """The batch size is not adjusted, since the result must not depend on the workers."""
        run, workers = self._run, evaluator.workers
        at_once = run.budget.each * run.budget.batch_size
        chooses = run.request.method.takes_batch_size and not run.engine.streams
        if workers is not None and chooses and at_once < workers.size:
            warn(
                f"an iteration has work for {at_once} of the {workers.size} workers. "
                f"batch_size={-(-workers.size // run.budget.each)} keeps them all busy, and gains "
                "somewhat less from each evaluation. So does asynchronous=True, which never waits."
            )

    def _step(self, evaluator: Evaluator) -> None:
        try:
            self._advance(evaluator)
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either.
            if self._run.request.task.skip_errors and "error calling callback" in str(error):
                raise type(error)(CANNOT_SKIP) from error
            raise
        self._report()

    def _advance(self, evaluator: Evaluator) -> None:
        run, searching = self._run, self._run.phase is Phase.SEARCH
        self._workers = evaluator.workers.size if evaluator.workers else 1
        free = searching and run.phase not in run.batches
        if searching and evaluator.parallel and evaluator.workers and run.streaming:
            self._stream(run.streaming, evaluator.workers)
        elif not (free and run.engine.advance(run.log, self._callback is not None)):
            batch = run.ask()
            with run.log.following(batch) if run.log else contextlib.nullcontext():
                evaluator.fill(batch, run.deadline(), self._report_within_batch)
            self._failures.note(batch)
            run.tell()

    def _stream(self, engine: PointwiseEngine, workers: Workers) -> None:
        """Give each worker a new point as soon as it returns one, until the stage ends."""
        run = self._run

        def take() -> Job | None:
            batch = dispatch.take(run, int(run.stop is None and not run.at_target()))
            return Job(np.zeros(1, int), batch) if len(batch.done) else None

        def give(_: np.ndarray, done: Batch) -> None:
            dispatch.give(run, done)
            self._failures.note(done)

        def look() -> None:
            tend()
            self._workers = workers.size
            self._report()

        try:
            with engine.in_background() as tend:
                ahead = run.log.write_ahead if run.log is not None and run.log.has_file else None
                workers.run(take, give, run.deadline(), look, fixed=False, on_arrival=ahead)
        finally:
            run.forget_out()

    def _report_within_batch(self) -> None:
        if not self._has_form and self._run.form.known:
            self._has_form = True
            self._run.check_form()
        if self._run.log is not None:
            self._run.log.update(self._workers)
            self._run.log.check()
        self._progress.update()
        if self._checkpoint is not None:
            self._checkpoint.write_if_due(self._workers, between_iterations=False)

    def _report(self) -> None:
        """Show and save what is new."""
        run = self._run
        if run.log is not None:
            run.log.check()
        self._progress.update()
        if self._checkpoint is not None:
            self._checkpoint.write_if_due(self._workers, between_iterations=True)
        if self._callback is not None and run.stop is None and self._iterations() > self._shown:
            self._shown = self._iterations()
            if devices.agreed(run.request.mesh, _says_stop(self._callback, run.result())):
                run.stop = Status.CALLBACK

    def _iterations(self) -> int:
        return sum(int(stage.tally().nit.sum()) for stage in self._run.stages)

    def _save(self) -> None:
        # If the run broke off, other processes may have gone on, and would not join in a write.
        broke_off = self._run.stop in (Status.ERROR, Status.INTERRUPTED)
        alone = broke_off and devices.process_count(self._run.request.mesh) > 1
        if self._checkpoint is not None and not alone:
            self._checkpoint.write(last=True)
        if self._run.log is not None:
            self._run.log.close()


def _says_stop(callback: Callable[[Result], object], result: Result) -> bool:
    try:
        reply = callback(result)
    except StopIteration:  # SciPy's way to stop.
        return True
    # Other true values are accidents, such as the count that `file.write` returns.
    return reply is True or (getattr(reply, "dtype", None) == np.bool_ and bool(reply))
