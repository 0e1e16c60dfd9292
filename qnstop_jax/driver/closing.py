"""The evaluations after the search, and the `Result` from them, in NumPy or under a trace."""

import dataclasses
import enum
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PyTree

from qnstop_jax.arrays import AnyArray, Seed, namespace
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules import differences, feasibility, status
from qnstop_jax.driver.rules.answer import Answer, choose
from qnstop_jax.driver.rules.budget import Allowance, Count
from qnstop_jax.driver.rules.findings import Findings
from qnstop_jax.driver.rules.fit import Fit, measured_fit
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.driver.rules.measurement import Averaging, Sampler
from qnstop_jax.driver.rules.noise import Noisiness
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import Form
from qnstop_jax.evaluation.misfit import Misfit
from qnstop_jax.evaluation.structure import Structure
from qnstop_jax.methods.shortlist import LISTED
from qnstop_jax.results.evaluations import Evaluations
from qnstop_jax.results.history import History
from qnstop_jax.results.result import Result, Starts
from qnstop_jax.space.box import Box
from qnstop_jax.space.layout import Layout
from qnstop_jax.status import Status, is_success


class Phase(enum.Enum):
    """Checkpoints store the values."""

    SEARCH = "search"
    """In one stage, or one for each adaptive start, and one more for a polish."""
    LEFTOVER = "leftover"
    """After a resume in another leg: evaluate what the old one had asked for, and search on."""
    PROBE = "probe"
    """If nobody has said whether there is noise: repeat the best point, and search on."""
    RANK = "ranking"
    """Evaluate the starts' estimates."""
    MEASURE = "final"
    """Under noise: measure the winner."""
    DIFFERENCES = "differences"
    """With residuals: measure their Jacobian at the answer."""
    DONE = "done"


CLOSING = Phase.RANK, Phase.MEASURE, Phase.DIFFERENCES


class Report(NamedTuple):
    """What a result says of its run, whatever the numbers are."""

    layout: Layout
    sign: float
    method: str
    evaluation: str
    noise: Noisiness
    max_iters: float
    max_evals: float
    form: Form
    absolute: bool
    """Whether a fit's errors follow from its sigma alone."""
    rows: tuple[feasibility.Row, ...]
    matrix: tuple[tuple[float, ...], ...]
    """Of the built-in linear constraints."""
    common_random_numbers: bool

    @classmethod
    def of(cls, request: Request, noise: Noisiness) -> "Report":
        facts = request.task.sign, request.method.name, request.objective.evaluation
        limits, task = (request.max_iters, request.max_evals), request.task
        absolute = task.weighting is not None and task.weighting.absolute
        matrix = tuple(tuple(row) for one in task.built_in for row in np.asarray(one.matrix))
        fields = *facts, noise, *limits, task.form, absolute, feasibility.rows_of(task), matrix
        return cls(request.box.layout, *fields, task.common_random_numbers)


class Closing(NamedTuple):
    """A run after its search. Each of its `phases` adds a batch to `batches`."""

    report: Report
    box: Box
    misfit: Misfit
    seed: Seed
    origin: Float[AnyArray, " P"]
    """The first start point."""
    findings: Findings
    batches: dict[Phase, Batch]
    grain: Float[AnyArray, " P"] | float = 0.0
    """The most that a caller has moved each variable by rounding it."""

    @property
    def phases(self) -> list[Phase]:
        needed = True, self.report.noise.present, self.report.form.residuals.size
        return [phase for phase, is_needed in zip(CLOSING, needed, strict=True) if is_needed]

    def sampler(self, spent: Count) -> Sampler:
        """`spent` is the number of evaluations outside the search so far."""
        return Sampler(self.seed, spent, self.report.common_random_numbers, self.report.form)

    def design(
        self, phase: Phase, tally: Tally, spent: Count, left: Allowance, most: Allowance, early: Any
    ) -> tuple[Batch, Bool[AnyArray, " n"]]:
        """Return the phase's batch for the `most` that could be left, and the rows that are due.

        A search that has ended `early` without noise keeps its best points as they are.
        """
        sampler, starts, noisy = self.sampler(spent), len(tally.x), bool(self.report.noise.present)
        if phase is Phase.RANK and not noisy:
            return sampler.last_looks(tally, early)
        if phase is Phase.RANK:
            each = 1 if tally.shortlist is None else LISTED
            batch = sampler.ranking(tally, self.origin, int(most.rounds(starts, each)))
            due = left.rounds(starts, each) * (starts * each + 1)
        elif phase is Phase.MEASURE:
            batch = sampler.repeat(*self.answer(tally).winning(), int(most.final()))
            due = left.final()
        else:
            variables, answer = len(self.box.continuous), self.answer(tally)
            count = max(int(most.differences(variables, noisy)), 1)
            batch = differences.design(
                sampler, self.box, answer, self._scales(answer), count, noisy
            )
            due = left.differences(variables, noisy)
        return batch, np.arange(len(batch.done)) < due

    def answer(self, tally: Tally) -> Answer:
        ranking, final = map(self.batches.get, (Phase.RANK, Phase.MEASURE))
        averaging = Averaging(tally.value.dtype, self.findings.glitches.any(), self.misfit)
        return choose(tally, self.report.noise.present, ranking, final, averaging)

    def result(
        self,
        tally: Tally,
        history: History | None,
        evaluations: Evaluations | None,
        forced: ArrayLike,
        first: int = 0,
    ) -> Result:
        """`forced` and `first` are as in `status.statuses`. Choices are left as indices."""
        report, answer = self.report, self.answer(tally)
        xp, winner, fun = namespace(answer.value), answer.winner, report.sign * answer.value
        judged = answer.judged(tally, bool(report.noise.present))
        limits = report.max_iters, report.max_evals
        each, code = status.statuses(tally, answer, forced, first, *limits)
        fit = self._fit(answer, judged and feasibility.active(*judged, report.form))
        if fit is not None:
            lost = fit.underflows & is_success(code)
            code = xp.where(lost, Status.UNDERFLOW.value, code).astype(np.int32)
        stderr = answer.errors.value if answer.errors else np.nan
        stderr = xp.where(report.noise.is_ruled_out(code), 0, stderr).astype(fun.dtype)
        constraints, violation, x = None, answer.violation[winner], answer.x[winner]
        if report.rows:
            matrix = np.array(report.matrix, x.dtype).reshape(-1, len(x))
            constraints = feasibility.described(report.rows, report.form, judged, matrix, x)
            violation = xp.fmax(constraints.violation.max(), violation).astype(fun.dtype)
        extras = answer.extras(tally)
        counts = tally.nfev.copy(), tally.nit.copy(), tally.nfailed.copy()
        return Result(
            x=report.layout.coded.unravel(answer.x[winner].copy()),
            fun=_plain(fun[winner]),
            fun_stderr=_plain(stderr),
            constraint_violation=_plain(xp.where(answer.value[winner] < xp.inf, violation, 0)),
            nfev=_plain(tally.nfev.sum()),
            nit=_plain(tally.nit.max()),
            nfailed=_plain(tally.nfailed.sum()),
            code=_plain(code),
            starts=Starts(report.layout.coded.unravel(answer.x.copy()), fun, *counts, each),
            history=history,
            method=report.method,
            evaluation=report.evaluation,
            noisy=bool(report.noise.present),
            maximize=report.sign < 0,
            constraints=constraints,
            evaluations=evaluations,
            extras=None if extras is None else report.form.extras.unravel(extras),
            _sides=self.box.sides(x),
            agreements=_plain(self.findings.agreements[winner]),
            _fallback=_plain(xp.asarray(answer.fallback, np.int32)),
            _unconverged=_plain(self.findings.unconverged.all()),
            **({} if fit is None else self._described(fit)),
        )

    def _scales(self, answer: Answer) -> differences.Scales:
        return differences.Scales.of(self.box, answer, self.origin, self.findings, self.grain)

    def _fit(self, answer: Answer, active: Bool[AnyArray, " C"] | None) -> Fit | None:
        """Return the fit, once its Jacobian has been measured."""
        report, batch = self.report, self.batches.get(Phase.DIFFERENCES)
        if batch is None or not report.form.known:
            return None
        noisy = bool(report.noise.present)
        how = self._scales(answer).sizes, noisy, report.absolute, active
        return measured_fit(batch, answer, self.box, self.misfit, *how)

    def _described(self, fit: Fit) -> dict[str, PyTree]:
        report = self.report
        floats = (False,) * len(report.layout.shapes)
        layout = dataclasses.replace(report.layout.coded, integers=floats)
        residuals, variables = report.form.residuals, Structure(layout.shapes, layout)
        return {
            "residuals": residuals.unravel(fit.residuals),
            "jacobian": residuals.unravel(fit.jacobian, layout.unravel),
            "covariance": variables.unravel(fit.covariance, layout.unravel),
            "x_stderr": layout.unravel(fit.covariance.diagonal() ** 0.5),
            "weighted_residuals": residuals.unravel(fit.weighted),
            "_notes": fit.notes,
        }


def _plain(scalar: Any) -> Any:
    return scalar.item() if namespace(scalar) is np else scalar
