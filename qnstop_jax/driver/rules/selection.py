"""Under noise: which of the ranked candidates is returned, and whether the run had to fall back."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qnstop_jax.arrays import AnyArray, namespace
from qnstop_jax.driver.rules.feasibility import SIGMAS
from qnstop_jax.driver.rules.incumbent import Score, Tally, score
from qnstop_jax.driver.rules.measurement import BASELINE, Averaging
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.response import FlatResponse

# An inequality is shown to hold by this many standard errors, which is a one-sided 95%.
SHOWN = 1.65


class Ranked(NamedTuple):
    """The candidates of each start, the boldest first, and then the first start point."""

    points: Float[AnyArray, "n P"]
    owners: Int[np.ndarray, " n"]
    mean: FlatResponse
    errors: FlatResponse
    scores: Score
    """A violation counts only beyond its standard errors."""
    shown: Bool[AnyArray, " n"]
    """Whether there is evidence that the inequalities hold, and not only none against it."""
    is_done: Bool[AnyArray, ""]

    @classmethod
    def of(cls, tally: Tally, ranking: Batch, averaging: Averaging) -> "Ranked":
        xp, owners = namespace(tally.value), np.asarray(ranking.owners)
        width = int(np.argmax(owners == BASELINE)) + 1 if BASELINE in owners else len(tally.value)
        table = ranking.rows(np.arange(len(owners)).reshape(-1, width))
        whole_rounds, owners = xp.all(table.done, axis=1, keepdims=True), owners[:width]
        mean, errors = averaging.mean(table.response, whole_rounds)
        scores = judged(mean, errors, tally, np.maximum(owners, 0))
        shown = _are_shown(tally, owners, mean, errors) & (scores.violation == 0)
        return cls(table.points[0], owners, mean, errors, scores, shown, whole_rounds.any())

    def picks(self, starts: int) -> Int[AnyArray, " starts"]:
        """Return each start's boldest candidate that is shown, or else that violates least."""
        xp, rows = namespace(self.shown), np.flatnonzero(self.owners >= 0).reshape(starts, -1)
        ranks = xp.where(self.shown, -1, self.scores.violation)[rows]
        return rows[:, 0] + ranks.argmin(axis=1) * self.is_done

    def without(self, point: Float[AnyArray, " P"]) -> "Ranked":
        """Return the candidates after a measurement has refuted this one."""
        xp, refuted = namespace(self.shown), (self.points == point).all(axis=1)
        violation = xp.where(refuted, xp.inf, self.scores.violation)
        return self._replace(
            scores=Score(self.scores.value, violation), shown=self.shown & ~refuted
        )


def judged(mean: FlatResponse, errors: FlatResponse, tally: Tally, owners: Any) -> Score:
    """Score a mean, which violates a constraint only beyond its standard errors."""
    if tally.feasibility is None or mean.margins is None or errors.margins is None:
        return score(mean, tally.value.dtype)
    xp, count = namespace(mean.value), mean.margins.shape[-1]
    doubt = SIGMAS * xp.nan_to_num(errors.margins)
    allowances = (tally.feasibility.allowances[owners] + doubt)[..., :count]
    return score(mean, tally.value.dtype, True, allowances)


@np.errstate(all="ignore")
def _are_shown(
    tally: Tally, owners: np.ndarray, mean: FlatResponse, errors: FlatResponse
) -> Bool[AnyArray, " n"]:
    """Pool the ranking with what the search has measured, unless the two disagree."""
    xp, margins, own = namespace(mean.value), mean.inequalities, errors.inequalities
    if margins is None or own is None:
        return xp.ones(len(owners), bool)
    own = xp.where(xp.isnan(own), xp.inf, own)
    claims, doubts = xp.zeros_like(own), xp.full_like(own, xp.inf)
    listed, count = tally.shortlist, margins.shape[1]
    if listed is not None and listed.margins[..., 0].size == len(owners) - 1:
        claims, doubts = (
            xp.vstack([a[..., :count].reshape(-1, count), blank[:1]])
            for a, blank in ((listed.margins, claims), (listed.errors, doubts))
        )
    # A few draws of a rare event may all be alike, which does not make them exact.
    own = xp.where((own == 0) & (doubts < xp.inf), doubts, own)
    agree = (abs(claims - margins) <= SIGMAS * xp.hypot(doubts, own)) & (doubts > 0)
    weights = own**-2, xp.where(agree, doubts**-2, 0)
    pooled = (margins * weights[0] + claims * weights[1]) / xp.sqrt(sum(weights))
    # A search that has measured nothing aims at the limit itself, and is taken at its word.
    trusted = (doubts == xp.inf) & (owners != BASELINE)[:, None]
    return ((pooled >= SHOWN) | (own == 0) | (margins == xp.inf) | trusted).all(axis=1)
