"""The evaluations outside the search, which make the answer an honest one.

Without noise, each start's last estimate is evaluated once. With noise, the estimates and the first
start point are ranked on fresh evaluations, and the winner is then measured on others.
"""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from qnstop_jax.arrays import AnyArray, Seed, namespace
from qnstop_jax.driver.rules.incumbent import Tally, score
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import Form
from qnstop_jax.evaluation.misfit import Misfit
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.methods import penalties, sampling

BASELINE = -1
"""The owner of the ranking's evaluations at the first start point."""


class Sampler(NamedTuple):
    """Makes the closing's batches. `spent`, its evaluations so far, sets their seeds apart."""

    seed: Seed
    spent: ArrayLike
    common_random_numbers: bool
    form: Form

    def repeat(
        self, points: Float[AnyArray, "n P"], owners: Int[AnyArray, " n"], rounds: int
    ) -> Batch:
        """Return the points round after round. With common random numbers a round has one seed."""
        rows = np.arange(rounds * len(points))
        numbers = rows // len(points) if self.common_random_numbers else rows
        seeds = sampling.fold_in(sampling.fold_in(self.seed, self.spent), numbers)
        places = rows % len(points)
        return Batch.of(points[places], seeds, owners[places], self.form)

    def ranking(self, tally: Tally, origin: Float[AnyArray, " P"], rounds: int) -> Batch:
        listed = tally.estimate[:, None] if tally.shortlist is None else tally.shortlist.points
        points = namespace(listed).concatenate([listed.reshape(-1, len(origin)), origin[None]])
        owners = np.arange(len(listed)).repeat(listed.shape[1])
        return self.repeat(points, np.append(owners, BASELINE), rounds)

    def last_looks(self, tally: Tally, early: ArrayLike) -> tuple[Batch, Bool[AnyArray, " starts"]]:
        """Return each start's estimate, and those that are worth evaluating."""
        xp = namespace(tally.x)
        due = (tally.estimate != tally.x).any(axis=1) & xp.logical_not(early)
        return self.repeat(tally.estimate, np.arange(len(tally.x)), 1), due


class Averaging(NamedTuple):
    """How repeated evaluations become a mean."""

    dtype: np.dtype
    glitches: ArrayLike = False
    """Whether the search has met outliers that are to be left out."""
    misfit: Misfit = Misfit()

    @np.errstate(all="ignore")
    def mean(
        self, response: FlatResponse, done: Bool[AnyArray, " rounds *points"]
    ) -> tuple[FlatResponse, FlatResponse]:
        """Return the mean over the rounds that worked, and the errors of its value and margins."""
        xp, values = namespace(response.value), score(response, self.dtype, done).value
        worked = values < xp.inf
        worked &= ~penalties.is_penalty(xp.abs(values), penalties.usual_size(values))
        worked &= ~(self.glitches & penalties.is_outlier(xp.where(worked, values, xp.inf)))
        count, bias = worked.sum(axis=0).astype(self.dtype), 0
        some = count / count  # NaN where no round has worked.

        def average(part: AnyArray) -> AnyArray:
            axes = (..., *[None] * (part.ndim - worked.ndim))
            return (xp.where(worked[axes], part, 0) / count[axes]).sum(axis=0) * some[axes]

        def error(part: AnyArray) -> AnyArray:
            axes = (..., *[None] * (part.ndim - worked.ndim))
            deviations = xp.where(worked[axes], part - average(part), 0)
            # The mean of equal numbers may miss them by rounding.
            deviations *= abs(deviations) > 8 * xp.finfo(part.dtype).eps * abs(average(part))
            # Scaled, since squares of a small or a large objective leave float32's range.
            scale = xp.maximum(abs(deviations).max(axis=0, initial=0), xp.finfo(self.dtype).tiny)
            squares = ((deviations / scale) ** 2).sum(axis=0)
            return scale * xp.sqrt(squares / (count * (count - 1))[axes])

        mean = response.map(average)
        if response.residuals is not None and (residuals := mean.residuals) is not None:
            # The objective squares the mean residuals, so its error comes from the jackknife.
            total, others = self.misfit.total, xp.maximum(count - 1, 1)
            squares = total(response.residuals)
            left_out = residuals + (residuals - response.residuals) / others[..., None]
            mean = mean._replace(value=average(response.value - squares) + total(residuals))
            bias = (average(squares) - total(residuals)) / others
            values = values - squares - others * (total(left_out) - total(residuals))
        errors = response._replace(value=values, residuals=None).map(error)
        return mean, errors._replace(value=xp.hypot(errors.value, bias))
