"""Which points a model descent evaluates a second time, to find noise and outliers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qnstop_jax.arrays import choose
from qnstop_jax.linalg.shapes import Count, Flag, Scalar, Vector
from qnstop_jax.methods.adaptive.model.descent import refuted
from qnstop_jax.methods.adaptive.model.state import Descent
from qnstop_jax.methods.adaptive.noise import Noise, difference
from qnstop_jax.methods.adaptive.search import Responses
from qnstop_jax.methods.penalties import OUTLIER
from qnstop_jax.methods.protocol import Setting

# Why a point is repeated. START is `x0` after known points. A CHECK measures the noisy
# constraints at the answer. Checkpoints store the numbers.
NONE, SURPRISING, LOWEST, ROUTINE, START, CHECK = range(6)


class Repeat(NamedTuple):
    reason: Count
    """Unless it is NONE, the last row of the next batch is `point`."""
    point: Vector
    scalars: Float[Array, " 1+c"]
    """Its first value and margins. A surprising value is withheld from the model until then."""
    stuck: Scalar
    """Evaluations since the lowest value came; minus infinity once that has been repeated."""
    waited: Scalar
    """Evaluations since the noise was last measured."""

    @classmethod
    def none(cls, point: Vector, setting: Setting) -> "Repeat":
        zero, scalars = jnp.zeros((), point.dtype), Responses.blank(point[None], setting).scalars
        return cls(jnp.int32(NONE), point, scalars[0], zero, zero)


def compare(
    repeat: Repeat, noise: Noise, descent: Descent, told: Responses
) -> tuple[Noise, Descent, Responses]:
    """Enter the point's second response, and drop whichever value that refutes."""
    values, repeated = told.values, repeat.reason != NONE
    both, last = jnp.stack([repeat.scalars[0], values[-1]]), np.arange(-len(values), 0) == -1
    errors, works = descent.errors(jnp.stack([repeat.point] * 2), both), jnp.isfinite(both.sum())
    change = jnp.where(repeated & works, difference(repeat.scalars, told.scalars[-1]), 0)
    wild, withheld = change[0] > OUTLIER * noise.size, repeat.reason == SURPRISING
    # Values that were picked for being far off would overstate the noise.
    counts = (repeat.reason == ROUTINE) | ((noise.measured == 0) & (change > 0).any())
    new = noise.with_repeat(change, counts & works)
    outlier = withheld & wild & (jnp.abs(errors[0]) > OUTLIER * jnp.abs(errors[1]))
    new = new.with_outliers(last * errors[0], last & outlier & (noise.measured >= 3))
    new = new._replace(clean=noise.clean + repeated)

    # Both values may be glitches, so the one nearer to the model has to be plausible too.
    plausible = jnp.min(jnp.abs(errors)) < OUTLIER * (descent.model.variation + noise.size)
    kept = jnp.where(withheld & (plausible | ~new.glitches), both[jnp.argmin(abs(errors))], jnp.inf)
    # Where noise is usual, a routine repeat that differs widely is just a large draw.
    false = wild & ((repeat.reason == LOWEST) | ((repeat.reason == ROUTINE) & new.glitches))
    # If what passed for noise was a glitch, the model's level is not to be trusted either.
    calmed = OUTLIER * new.size < noise.size
    descent = choose(false | calmed, refuted(descent, jnp.where(false, both[0], jnp.nan)), descent)
    return new, descent, told._replace(values=jnp.where(last & wild, kept, values))


def plan(noise: Noise, noisy: Flag, repeat: Repeat, descent: Descent, told: Responses) -> Repeat:
    """Choose the next repeat, in view of a batch that the descent has not been told yet."""
    (count, p), (known, ages), spread = told.points.shape, descent.memory, descent.model.variation
    # Each repeat that finds no noise doubles what it takes to call for another.
    patience = jnp.where(noisy, 1, 2 ** jnp.minimum(noise.clean, 30))
    errors = (
        jnp.abs(descent.errors(told.points, told.values)).at[-1].multiply(repeat.reason == NONE)
    )
    limit = jnp.where(noisy, 1, OUTLIER * patience**2) * spread
    surprising = jnp.max(errors) > limit + OUTLIER * noise.size

    # A point from before the run is paid for again only under noise.
    lowest = jnp.argmin(jnp.where(noisy | (ages < descent.spent), known.values, jnp.inf))
    confirmed = (repeat.reason == LOWEST) & (known.values[lowest] == repeat.scalars[0])
    stuck = jnp.where(confirmed, -jnp.inf, repeat.stuck + count)
    stuck = jnp.where(jnp.min(told.values) < known.values[lowest], 0, stuck)
    # A lowest value that stands for long may be false. Where noise is usual, the fit allows for it.
    suspect = (stuck > 3 * patience * p**0.5) & (spread > OUTLIER * noise.size)

    waited = jnp.where(repeat.reason == ROUTINE, 0, repeat.waited + count)
    # The first few come at once, since all that follows depends on them.
    routine = noisy & (waited > jnp.where(noise.measured < 3, 0, 2 * p + 2))
    reason = jnp.select([surprising, suspect, routine], [SURPRISING, LOWEST, ROUTINE], NONE)
    # The noise that matters is that near the center, and the choice must not rest on a value.
    rises = descent.rise(known.points) + spread * ages / (100 * p)  # Of equals, take the latest.
    nearest = jnp.argmin(jnp.where(jnp.isfinite(known.values), rises, jnp.inf))
    row, place = jnp.argmax(errors), jnp.where(reason == LOWEST, lowest, nearest)
    remembered = known.points[place], known.scalars[place]
    point, scalars = choose(surprising, (told.points[row], told.scalars[row]), remembered)
    reason = jnp.where(jnp.isfinite(scalars[0]) & descent.fitted, reason, NONE).astype(jnp.int32)
    return Repeat(reason, point, scalars, stuck, waited)
