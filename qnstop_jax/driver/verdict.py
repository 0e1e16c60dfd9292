"""From the starts' standing and the closing evaluations to a result, in NumPy or under a trace."""

from typing import Any, NamedTuple

import numpy as np

from qnstop_jax.arrays import namespace
from qnstop_jax.driver.closing import summarize
from qnstop_jax.driver.history import History
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.result import Result, Starts
from qnstop_jax.driver.search import Standing, beats, best_of, violations
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.space.layout import Layout
from qnstop_jax.status import Status


class Verdict(NamedTuple):
    """Each start's answer, and which is the run's."""

    x: Any
    value: Any
    violation: Any
    winner: Any
    stderr: Any


class Labels(NamedTuple):
    """What a result says of its run, whatever the numbers are."""

    layout: Layout
    sign: float
    method: str
    evaluation: str
    noisy: bool

    @classmethod
    def of(cls, request: Request, noisy: bool | None) -> "Labels":
        evaluation = request.objective.evaluation
        return cls(request.box.layout, request.sign, request.method.name, evaluation, bool(noisy))


def judge(standing: Standing, noisy: bool | None, ranking: Any = None) -> Verdict:
    """Choose the winner. Under noise, `ranking` holds (replicates, S, 1 + m) fresh responses."""
    xp = namespace(standing.value)
    x, value, violation = standing.x, standing.value, standing.violation
    if not noisy:
        return Verdict(x, value, violation, best_of(value, violation), 0.0)
    mean, missed = standing.recent, violation
    if ranking is not None:
        mean, _, missed = summarize(ranking, x.dtype)
    # Where the objective fails at the estimate, the best point seen stands in, and ranks last.
    works = mean < xp.inf
    x = xp.where(works[:, None], standing.estimate, x)
    value, violation = xp.where(works, mean, value), xp.where(works, missed, violation)
    winner = best_of(value, xp.where(works | ~works.any(), violation, xp.inf))
    return Verdict(x, value, violation, winner, np.nan)


def measured(verdict: Verdict, standing: Standing, final: Any) -> Verdict:
    """Give the winner the value of the (replicates, 1 + m) responses at its estimate."""
    xp = namespace(final, verdict.value)
    mean, stderr, missed = summarize(final, standing.x.dtype)
    won, works = xp.arange(len(verdict.value)) == verdict.winner, mean < xp.inf
    return Verdict(
        xp.where(won[:, None], xp.where(works, standing.estimate, standing.x), verdict.x),
        xp.where(won, xp.where(works, mean, standing.value), verdict.value),
        xp.where(won, xp.where(works, missed, standing.violation), verdict.violation),
        verdict.winner,
        stderr,
    )


def with_batch(standing: Standing, batch: Batch) -> Standing:
    """Return the standing with a batch's finished evaluations counted, and its best points."""
    batch, count = batch.rows(batch.done), len(standing.value)
    violation = violations(batch.responses, standing.x.dtype)
    values = np.where(violation < np.inf, batch.responses[:, 0], np.inf)
    order = np.lexsort((values, violation, batch.owners))
    owners, firsts = np.unique(batch.owners[order], return_index=True)
    rows = order[firsts]
    better = beats(
        values[rows], violation[rows], standing.value[owners], standing.violation[owners]
    )
    owners, rows = owners[better], rows[better]
    x, value, least = standing.x.copy(), standing.value.copy(), standing.violation.copy()
    x[owners], value[owners], least[owners] = batch.points[rows], values[rows], violation[rows]
    return standing._replace(
        x=x,
        value=value,
        violation=least,
        nfev=standing.nfev + np.bincount(batch.owners, minlength=count),
        nfailed=standing.nfailed + np.bincount(batch.owners[violation == np.inf], minlength=count),
    )


def conclude(
    labels: Labels, standing: Standing, verdict: Verdict, reasons: Any, history: History | None
) -> Result:
    """`reasons` says why each start ended, unless its method ended it; the last is the run's."""
    xp, winner = namespace(verdict.value), verdict.winner
    running = standing.status == Status.RUNNING.value
    status = xp.where(running, reasons, standing.status)
    imposed = running.any() | (reasons[-1] >= Status.TARGET.value)
    code = xp.where(imposed, reasons[-1], status[winner])
    faults = xp.where(verdict.violation > 0, Status.INFEASIBLE.value, 0)
    faults = xp.where(verdict.value < xp.inf, faults, Status.NO_FINITE_VALUE.value)
    fun, unravel = labels.sign * verdict.value, labels.layout.unravel
    counts = standing.nfev.copy(), standing.nit.copy(), standing.nfailed.copy()
    return Result(
        x=unravel(verdict.x[winner].copy()),
        fun=_plain(fun[winner]),
        fun_stderr=_plain(xp.asarray(verdict.stderr, fun.dtype)),
        constraint_violation=_plain(xp.where(verdict.value < xp.inf, verdict.violation, 0)[winner]),
        nfev=_plain(standing.nfev.sum()),
        nit=_plain(standing.nit.max()),
        nfailed=_plain(standing.nfailed.sum()),
        code=_plain(_unless_faulty(code, faults[winner])),
        starts=Starts(
            unravel(verdict.x.copy()),
            fun,
            *counts,
            _unless_faulty(status, faults),
        ),
        history=history,
        method=labels.method,
        evaluation=labels.evaluation,
        noisy=labels.noisy,
        maximize=labels.sign < 0,
    )


def _unless_faulty(status: Any, fault: Any) -> Any:
    ended = (status > Status.RUNNING.value) & (status < Status.INTERRUPTED.value)
    return namespace(status, fault).where(ended & (fault > 0), fault, status).astype(np.int32)


def _plain(scalar: Any) -> Any:
    return scalar.item() if namespace(scalar) is np else scalar
