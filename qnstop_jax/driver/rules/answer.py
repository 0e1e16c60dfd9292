"""Which point a run returns, and with which value."""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from qnstop_jax.arrays import AnyArray, namespace
from qnstop_jax.driver.rules.feasibility import SIGMAS, Feasibility
from qnstop_jax.driver.rules.incumbent import Score, Tally, beats, best_of, score
from qnstop_jax.driver.rules.measurement import BASELINE, Averaging
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.response import FlatResponse


class Answer(NamedTuple):
    """Each start's answer, and which is the run's."""

    x: Float[AnyArray, "starts P"]
    value: Float[AnyArray, " starts"]
    violation: Float[AnyArray, " starts"]
    winner: Int[AnyArray, ""]
    mean: FlatResponse | None = None
    errors: FlatResponse | None = None
    """Under noise, the response that was measured at the run's point, and its standard errors."""

    def winning(self) -> tuple[Float[AnyArray, "1 P"], Int[AnyArray, "1"]]:
        """Return the run's point, and the start that owns it."""
        return self.x[self.winner][None], self.winner[None]

    def judged(self, tally: Tally, noisy: bool) -> tuple[Feasibility, Float[AnyArray, " C"]] | None:
        """Return the feasibility of the run's point, and the standard errors of its margins."""
        if tally.feasibility is None:
            return None
        own = Feasibility(*(array[self.winner] for array in tally.feasibility))
        xp, errors = namespace(own.sizes), 0 * own.sizes + (np.nan if noisy else 0)
        if self.mean is None or self.errors is None:
            return own, errors
        pairs = (self.mean.margins, own.margins), (self.errors.margins, errors)
        margins, errors = (
            xp.where(self.mean.value < xp.inf, *pair).astype(errors.dtype) for pair in pairs
        )
        return own._replace(margins=margins), errors

    def put(self, start: ArrayLike, x: AnyArray, found: Score, only_if: ArrayLike) -> "Answer":
        """Make `x` the answer of a start, and that start the winner."""
        xp = namespace(self.value)
        row = (xp.arange(len(self.value)) == start) & only_if
        return Answer(
            xp.where(row[:, None], x, self.x),
            xp.where(row, found.value, self.value),
            xp.where(row, found.violation, self.violation),
            xp.where(only_if, start, self.winner),
        )


def choose(
    tally: Tally,
    noisy: bool | None,
    ranking: Batch | None,
    final: Batch | None,
    averaging: Averaging,
) -> Answer:
    """Return the answer, from as much of the closing as is done."""
    if not noisy:
        return Answer(tally.x, tally.value, tally.violation, best_of(tally.value, tally.violation))
    if ranking is None or not len(ranking.done):
        answer = _best_estimate(tally, Score(tally.recent, tally.violation))
    else:
        answer = _ranked(tally, ranking, averaging)
    if final is None or not len(final.done):
        return answer
    return _measured(answer, tally, final, averaging)


def _best_estimate(tally: Tally, means: Score) -> Answer:
    # Where the objective fails at the estimate, the incumbent stands in, and ranks last.
    xp = namespace(tally.value)
    works = means.value < xp.inf
    value = xp.where(works, means.value, tally.value)
    violation = xp.where(works, means.violation, tally.violation)
    winner = best_of(value, xp.where(works | ~works.any(), violation, xp.inf))
    return Answer(xp.where(works[:, None], tally.estimate, tally.x), value, violation, winner)


def _ranked(tally: Tally, ranking: Batch, averaging: Averaging) -> Answer:
    xp, starts = namespace(tally.value), len(tally.value)
    has_baseline = BASELINE in ranking.owners
    table = ranking.rows(np.arange(len(ranking.done)).reshape(-1, starts + has_baseline))
    whole_rounds = xp.all(table.done, axis=1, keepdims=True)
    response, errors = averaging.mean(table.response, whole_rounds)
    means = _judged(response, errors, tally, np.maximum(table.owners[0], 0))
    unranked = tally.recent, tally.violation
    own = (
        xp.where(whole_rounds.any(), a[:starts], b) for a, b in zip(means, unranked, strict=True)
    )
    answer = _best_estimate(tally, Score(*own))
    if not has_baseline:
        return answer
    # The start point has to win by a standard error, which is more than one outlier can give it.
    margin = xp.nan_to_num(xp.hypot(errors.value[answer.winner], errors.value[-1]))
    baseline, winner = (Score(means.value[i], means.violation[i]) for i in (-1, answer.winner))
    # It must also satisfy the inequalities by their standard errors, where others may miss by them.
    doubted = _judged(response._replace(equalities=None), errors, tally, 0, -1).violation[-1]
    baseline = baseline._replace(violation=xp.maximum(baseline.violation, doubted))
    better = beats(baseline._replace(value=baseline.value + margin), winner)
    return answer.put(0, table.points[0, -1], baseline, better)


def _measured(answer: Answer, tally: Tally, final: Batch, averaging: Averaging) -> Answer:
    response, errors = averaging.mean(final.response, final.done)
    mean = _judged(response, errors, tally, final.owners[0])
    winner, works = final.owners[0], mean.value < np.inf
    incumbent = Score(tally.value[winner], tally.violation[winner])
    answer = answer.put(winner, tally.x[winner], incumbent, final.done.any() & ~works)
    return answer.put(winner, final.points[0], mean, works)._replace(mean=response, errors=errors)


def _judged(
    mean: FlatResponse, errors: FlatResponse, tally: Tally, owners: Any, sign: int = 1
) -> Score:
    """Score a mean, which violates a constraint only beyond its standard errors."""
    if tally.feasibility is None or mean.margins is None or errors.margins is None:
        return score(mean, tally.value.dtype)
    xp, count = namespace(mean.value), mean.margins.shape[-1]
    doubt = sign * SIGMAS * xp.nan_to_num(errors.margins)
    allowances = (tally.feasibility.allowances[owners] + doubt)[..., :count]
    return score(mean, tally.value.dtype, True, allowances)
