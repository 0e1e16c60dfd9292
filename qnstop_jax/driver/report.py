"""From the tally and the answer to a `Result`, in NumPy or under a trace."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from qnstop_jax.arrays import AnyArray, namespace
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules import differences, feasibility, status
from qnstop_jax.driver.rules.answer import Answer
from qnstop_jax.driver.rules.differences import Fit
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.driver.rules.noise import Noise
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import Form, Structure
from qnstop_jax.evaluation.misfit import Misfit
from qnstop_jax.results.evaluations import Evaluations
from qnstop_jax.results.history import History
from qnstop_jax.results.result import Result, Starts
from qnstop_jax.space.box import Box
from qnstop_jax.space.layout import Layout


class Report(NamedTuple):
    """What a result says of its run, whatever the numbers are."""

    layout: Layout
    sign: float
    method: str
    evaluation: str
    noise: Noise
    max_iters: float
    max_evals: float
    form: Form
    absolute: bool
    """Whether a fit's errors follow from its sigma alone."""
    rows: tuple[feasibility.Row, ...]
    matrix: tuple[tuple[float, ...], ...]
    """Of the built-in linear constraints."""

    @classmethod
    def of(cls, request: Request, noise: Noise) -> "Report":
        facts = request.task.sign, request.method.name, request.objective.evaluation
        limits, task = (request.max_iters, request.max_evals), request.task
        absolute = task.weighting is not None and task.weighting.absolute
        matrix = tuple(tuple(row) for one in task.built_in for row in np.asarray(one.matrix))
        fields = *facts, noise, *limits, task.form, absolute, feasibility.rows_of(task), matrix
        return cls(request.box.layout, *fields)

    def fit(
        self, batch: Batch, tally: Tally, answer: Answer, box: Box, misfit: Misfit
    ) -> Fit | None:
        judged = answer.judged(tally, noisy := bool(self.noise.present))
        active = feasibility.active(*judged, self.form) if judged else None
        return differences.fit(batch, answer, box, misfit, noisy, self.absolute, active)

    def result(
        self,
        tally: Tally,
        answer: Answer,
        fit: Fit | None,
        history: History | None,
        forced: ArrayLike,
        first: int,
        evaluations: Evaluations | None,
        agreements: AnyArray,
    ) -> Result:
        xp, winner, fun = namespace(answer.value), answer.winner, self.sign * answer.value
        each, code = status.statuses(tally, answer, forced, first, self.max_iters, self.max_evals)
        stderr = answer.errors.value if answer.errors else np.nan
        stderr = xp.where(self.noise.is_ruled_out(code), 0, stderr).astype(fun.dtype)
        constraints, violation, x = None, answer.violation[winner], answer.x[winner]
        if self.rows:
            matrix = np.array(self.matrix, x.dtype).reshape(-1, len(x))
            judged = answer.judged(tally, bool(self.noise.present))
            constraints = feasibility.described(self.rows, self.form, judged, matrix, x)
            violation = xp.fmax(constraints.violation.max(), violation).astype(fun.dtype)
        counts = tally.nfev.copy(), tally.nit.copy(), tally.nfailed.copy()
        return Result(
            x=self.layout.unravel(answer.x[winner].copy()),
            fun=_plain(fun[winner]),
            fun_stderr=_plain(stderr),
            constraint_violation=_plain(xp.where(answer.value[winner] < xp.inf, violation, 0)),
            nfev=_plain(tally.nfev.sum()),
            nit=_plain(tally.nit.max()),
            nfailed=_plain(tally.nfailed.sum()),
            code=_plain(code),
            starts=Starts(self.layout.unravel(answer.x.copy()), fun, *counts, each),
            history=history,
            method=self.method,
            evaluation=self.evaluation,
            noisy=bool(self.noise.present),
            maximize=self.sign < 0,
            constraints=constraints,
            evaluations=evaluations,
            agreements=_plain(agreements[winner]),
            **({} if fit is None else self._shaped(fit)),
        )

    def _shaped(self, fit: Fit) -> dict[str, PyTree]:
        layout = dataclasses.replace(self.layout, integers=(False,) * len(self.layout.shapes))
        residuals, variables = self.form.residuals, Structure(layout.shapes, layout)
        return {
            "residuals": residuals.unravel(fit.residuals),
            "jacobian": residuals.unravel(fit.jacobian, layout.unravel),
            "covariance": variables.unravel(fit.covariance, layout.unravel),
            "x_stderr": layout.unravel(fit.covariance.diagonal() ** 0.5),
        }


def _plain(scalar: AnyArray) -> Any:
    return scalar.item() if namespace(scalar) is np else scalar
