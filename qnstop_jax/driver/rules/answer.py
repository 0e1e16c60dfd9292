"""Which point a run returns, and with which value."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from qnstop_jax.arrays import AnyArray, namespace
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
    stderr: ArrayLike = np.nan
    mean: FlatResponse | None = None
    """Under noise, the response that was measured at the run's point."""

    def winning(self) -> tuple[Float[AnyArray, "1 P"], Int[AnyArray, "1"]]:
        """Return the run's point, and the start that owns it."""
        return self.x[self.winner][None], self.winner[None]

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
    means = score(response, averaging.dtype)
    unranked = tally.recent, tally.violation
    own = (
        xp.where(whole_rounds.any(), a[:starts], b) for a, b in zip(means, unranked, strict=True)
    )
    answer = _best_estimate(tally, Score(*own))
    if not has_baseline:
        return answer
    # The start point has to win by a standard error, which is more than one outlier can give it.
    margin = xp.nan_to_num(xp.hypot(errors[answer.winner], errors[-1]))
    baseline, winner = (Score(means.value[i], means.violation[i]) for i in (-1, answer.winner))
    better = beats(baseline._replace(value=baseline.value + margin), winner)
    return answer.put(0, table.points[0, -1], baseline, better)


def _measured(answer: Answer, tally: Tally, final: Batch, averaging: Averaging) -> Answer:
    response, stderr = averaging.mean(final.response, final.done)
    mean = score(response, averaging.dtype)
    winner, works = final.owners[0], mean.value < np.inf
    incumbent = Score(tally.value[winner], tally.violation[winner])
    answer = answer.put(winner, tally.x[winner], incumbent, final.done.any() & ~works)
    return answer.put(winner, final.points[0], mean, works)._replace(stderr=stderr, mean=response)
