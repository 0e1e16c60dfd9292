"""A run whose every evaluation fails, more likely by a mistake than by a hard problem."""

import numpy as np

from qnstop_jax.driver.run import Run
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.programs.command import UnreadCommandError
from qnstop_jax.results.estimates import flat, missing_data
from qnstop_jax.status import Status
from qnstop_jax.warn import warn

# Residuals that are NaN in this many evaluations for each variable are taken for missing data.
GAP_EVALS = 15
_UNREAD = f"{UnreadCommandError.__name__}: "


class Failures:
    """Watches the evaluations until one has worked."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._is_open = not run.spent() or not self._has_worked()
        self._errors: list[str] = []
        self._gaps: list[np.ndarray] | None = []
        """The NaNs among the residuals of each evaluation."""

    def note(self, batch: Batch) -> None:
        self._is_open = self._is_open and bool(batch.response.failed[batch.done].all())
        if self._is_open:
            self._note_errors(batch)
            self._note_gaps(batch)

    def conclude(self) -> None:
        run = self._run
        if not (self._errors or run.request.task.form.residuals.size) or self._has_worked():
            return
        if (result := run.result(history=False)).status != Status.NO_FINITE_VALUE:
            return
        if self._errors:
            warn(f"every evaluation has failed. The first error was {self._errors[0]}")
        missing = result.residuals is None or not np.isfinite(flat(result.residuals)).all()
        if run.request.task.form.residuals.size and missing:
            raise ValueError(result.message)

    def _has_worked(self) -> bool:
        return bool((self._run.tally().value < np.inf).any())

    def _note_errors(self, batch: Batch) -> None:
        """Refuse a program that has never given an answer in a whole design."""
        design = 2 * self._run.request.box.dimension + 1
        if len(self._errors) < design:
            self._errors += [error for error in batch.errors[batch.done] if error]
        unread = [error for error in self._errors if error.startswith(_UNREAD)]
        if len(unread) >= design:
            raise UnreadCommandError(
                f"none of the first {len(self._errors)} calls gave an answer that could be read. "
                + unread[0].removeprefix(_UNREAD)
            )

    def _note_gaps(self, batch: Batch) -> None:
        """Refuse missing data early, if the same few residuals are NaN wherever the search goes."""
        run, table = self._run, batch.response.residuals
        if self._gaps is None or table is None:
            return
        self._gaps += list(np.isnan(run.request.task.misfit(batch.form).kept(table[batch.done])))
        if len(self._gaps) >= GAP_EVALS * run.request.box.dimension:
            gaps, self._gaps = np.unique([row for row in self._gaps if not row.all()], axis=0), None
            if len(gaps) == 1 and 0 < gaps[0].mean() <= 0.5:
                raise ValueError(missing_data(batch.form.residuals, gaps[0]))
