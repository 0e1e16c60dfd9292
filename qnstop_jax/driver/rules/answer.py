"""Which point a run returns, and with which value."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from qnstop_jax.arrays import AnyArray, namespace
from qnstop_jax.driver.rules.feasibility import Feasibility
from qnstop_jax.driver.rules.incumbent import Score, Tally, beats, best_of
from qnstop_jax.driver.rules.measurement import BASELINE, Averaging
from qnstop_jax.driver.rules.selection import Ranked, judged
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.results.constraints import Fallback


class Answer(NamedTuple):
    """Each start's answer, and which is the run's."""

    x: Float[AnyArray, "starts P"]
    value: Float[AnyArray, " starts"]
    violation: Float[AnyArray, " starts"]
    winner: Int[AnyArray, ""]
    mean: FlatResponse | None = None
    errors: FlatResponse | None = None
    """Under noise, the response that was measured at the run's point, and its standard errors."""
    fallback: ArrayLike = Fallback.NONE.value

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

    def extras(self, tally: Tally) -> Float[AnyArray, " extras"] | None:
        """Return those of the run's point. Under noise they are means, or NaN until measured."""
        if tally.extras is None:
            return None
        xp, own = namespace(self.value), tally.extras[self.winner]
        own = xp.where((self.x == tally.x)[self.winner].all(), own, np.nan)
        if self.mean is None or self.mean.extras is None:
            return own
        return xp.where(self.mean.value < xp.inf, self.mean.extras, own).astype(own.dtype)

    def put(self, start: ArrayLike, x: AnyArray, found: Score, only_if: ArrayLike) -> "Answer":
        """Make `x` the answer of a start, and that start the winner."""
        xp = namespace(self.value)
        row = (xp.arange(len(self.value)) == start) & only_if
        return Answer(
            xp.where(row[:, None], x, self.x),
            xp.where(row, found.value, self.value),
            xp.where(row, found.violation, self.violation),
            xp.where(only_if, start, self.winner),
            fallback=self.fallback,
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
    ranked = Ranked.of(tally, ranking, averaging) if ranking and len(ranking.done) else None
    unranked = Score(tally.recent, tally.violation)
    answer = _selected(tally, ranked) if ranked else _best_estimate(tally, tally.estimate, unranked)
    if final is None or not len(final.done):
        return answer._replace(mean=None, errors=None)
    answer = _measured(answer, tally, final, averaging)
    if ranked is None or ranked.mean.inequalities is None:
        return answer
    # If the measurement refutes the winner, the next one stands in with its mean from the ranking.
    xp, other = namespace(tally.value), _selected(tally, ranked.without(final.points[0]))
    stands_in = (answer.violation[answer.winner] > 0) & (other.violation[other.winner] == 0)
    other = other._replace(fallback=xp.maximum(other.fallback, Fallback.SAFER.value))
    return jax.tree.map(lambda a, b: xp.where(stands_in & ranked.is_done, a, b)[()], other, answer)


def _best_estimate(
    tally: Tally, points: Float[AnyArray, "starts P"], means: Score, shown: Any = True
) -> Answer:
    # Where the objective fails at the estimate, the incumbent stands in, and ranks last.
    xp = namespace(tally.value)
    works = means.value < xp.inf
    value = xp.where(works, means.value, tally.value)
    violation = xp.where(works, means.violation, tally.violation)
    ranks = xp.where(works | ~works.any(), violation, xp.inf)
    winner = best_of(value, xp.where(works & shown & (violation == 0), -1, ranks))
    return Answer(xp.where(works[:, None], points, tally.x), value, violation, winner)


def _selected(tally: Tally, ranked: Ranked) -> Answer:
    """Return the best candidate that is shown to be feasible, with its mean from the ranking."""
    xp, picks = namespace(tally.value), ranked.picks(len(tally.value))
    pairs = zip(ranked.scores, (tally.recent, tally.violation), strict=True)
    own = Score(*(xp.where(ranked.is_done, a[picks], b) for a, b in pairs))
    answer = _best_estimate(tally, ranked.points[picks], own, ranked.shown[picks])
    row = picks[answer.winner]
    safer = (answer.x != tally.estimate).any(axis=1) & (own.value < xp.inf)
    fallback = xp.where(safer[answer.winner], Fallback.SAFER.value, Fallback.NONE.value)
    if ranked.owners[-1] == BASELINE:
        # The start point has to win by a standard error, which is more than an outlier can give it.
        margin = xp.nan_to_num(xp.hypot(ranked.errors.value[row], ranked.errors.value[-1]))
        start, winner = (Score(*(a[i] for a in ranked.scores)) for i in (-1, row))
        lower = beats(start._replace(value=start.value + margin), winner)
        better = xp.where(ranked.shown[-1], lower | ~ranked.shown[row], winner.value == xp.inf)
        better &= ranked.is_done & (start.value < xp.inf)
        forced = better & ~ranked.shown[row] & (ranked.points[-1] != ranked.points[row]).any()
        answer, row = answer.put(0, ranked.points[-1], start, better), xp.where(better, -1, row)
        fallback = xp.where(better, forced * Fallback.START.value, fallback)
    unshown = ranked.is_done & ~ranked.shown[row] & (ranked.scores.violation[row] == 0)
    fallback = xp.where(
        unshown, Fallback.UNSHOWN.value, fallback * (ranked.mean.inequalities is not None)
    )
    mean, errors = (part.map(lambda a: a[row]) for part in (ranked.mean, ranked.errors))
    return answer._replace(mean=mean, errors=errors, fallback=fallback)


def _measured(answer: Answer, tally: Tally, final: Batch, averaging: Averaging) -> Answer:
    response, errors = averaging.mean(final.response, final.done)
    mean = judged(response, errors, tally, final.owners[0])
    winner, works = final.owners[0], mean.value < np.inf
    incumbent = Score(tally.value[winner], tally.violation[winner])
    answer = answer.put(winner, tally.x[winner], incumbent, final.done.any() & ~works)
    return answer.put(winner, final.points[0], mean, works)._replace(mean=response, errors=errors)
