"""The evaluations outside the search, which make the answer an honest one.

Without noise, each start's last estimate is evaluated once. With noise, the estimates and the first
start point are ranked on fresh evaluations, and the winner is then measured on others.
"""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from qnstop_jax.arrays import AnyArray, Seed, namespace
from qnstop_jax.driver.rules.incumbent import Score, Tally, score
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.response import Response
from qnstop_jax.methods import penalties, sampling

BASELINE = -1
"""The owner of the ranking's evaluations at the first start point."""


class Sampler(NamedTuple):
    """Makes the closing's batches. `spent`, its evaluations so far, sets their seeds apart."""

    seed: Seed
    spent: ArrayLike
    common_random_numbers: bool
    inequalities: int

    def repeat(
        self, points: Float[AnyArray, "n P"], owners: Int[AnyArray, " n"], rounds: int
    ) -> Batch:
        """Return the points round after round. With common random numbers a round has one seed."""
        rows = np.arange(rounds * len(points))
        numbers = rows // len(points) if self.common_random_numbers else rows
        seeds = sampling.fold_in(sampling.fold_in(self.seed, self.spent), numbers)
        places = rows % len(points)
        return Batch.of(points[places], seeds, owners[places], self.inequalities)

    def ranking(self, tally: Tally, origin: Float[AnyArray, " P"], rounds: int) -> Batch:
        points = namespace(tally.estimate).concatenate([tally.estimate, origin[None]])
        return self.repeat(points, np.append(np.arange(len(tally.x)), BASELINE), rounds)

    def last_looks(self, tally: Tally, early: ArrayLike) -> tuple[Batch, Bool[AnyArray, " starts"]]:
        """Return each start's estimate, and those that are worth evaluating."""
        xp = namespace(tally.x)
        due = (tally.estimate != tally.x).any(axis=1) & xp.logical_not(early)
        return self.repeat(tally.estimate, np.arange(len(tally.x)), 1), due


def mean_of(
    response: Response,
    done: Bool[AnyArray, " rounds *points"],
    dtype: np.dtype,
    glitches: ArrayLike = False,
) -> tuple[Score, Float[AnyArray, "*points"]]:
    """Return the score of the mean over the rounds that worked, and its standard error.

    If the search has met `glitches`, outliers are left out.
    """
    xp, values = namespace(response.value), score(response, dtype, done).value
    worked = (values < xp.inf) & ~penalties.is_penalty(xp.abs(values), penalties.usual_size(values))
    worked &= ~(glitches & penalties.is_outlier(xp.where(worked, values, xp.inf)))
    count = worked.sum(axis=0).astype(dtype)

    def average(part: AnyArray) -> AnyArray:
        axes = (..., *[None] * (part.ndim - worked.ndim))
        return (xp.where(worked[axes], part, 0) / count[axes]).sum(axis=0)

    with np.errstate(all="ignore"):
        deviations = xp.where(worked, values - average(values), 0)
        # Scaled, since squares of a small or a large objective leave float32's range.
        scale = xp.maximum(abs(deviations).max(axis=0, initial=0), xp.finfo(dtype).tiny)
        error = scale * xp.sqrt(((deviations / scale) ** 2).sum(axis=0) / (count * (count - 1)))
        return score(response.map(average), dtype, count > 0), error
