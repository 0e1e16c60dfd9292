"""Where the next episode begins, and of what kind it is."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from qnstop_jax import loops
from qnstop_jax.arrays import choose
from qnstop_jax.linalg.shapes import Count, Flag, Matrix, Scalar, Vector
from qnstop_jax.methods.adaptive import stopping
from qnstop_jax.methods.adaptive.ellipsoid import rough_exp
from qnstop_jax.methods.adaptive.search import (
    AVERAGING,
    DESCENT,
    POLISH,
    SCAN,
    SWEEP,
    Record,
    Search,
    Seed,
)

# This share of the descents hops from the best point, since good minima tend to lie together.
HOP_SHARE = 0.3
# A sweep's first design reaches a fifth of the way across the box in each variable.
SWEEP_RADIUS = 0.2


class Episode(NamedTuple):
    """One that has ended."""

    kind: Count
    independent: Flag
    point: Vector
    value: Scalar
    arms: Matrix
    base: Vector
    """Where its last step left from. Under noise `point` may only be a lucky draw."""
    leads: Flag
    """Whether its answer is the record now."""
    unfinished: Flag
    heavy_noise: Flag


class Next(NamedTuple):
    seed: Seed
    independent: Flag
    record: Record


def next_episode(
    search: Search, record: Record, ended: Episode, draws: Float[Array, " p+2"]
) -> Next:
    """Choose what follows the episode that has `ended`, from uniform `draws`."""
    region, found = search.region, jnp.isfinite(record.value)
    near = jnp.diag(search.first_length / 3 * region.size(record.point))
    anywhere, span = region.draw(draws[:-2], record.point), region.span(record.point)
    descent = _next(DESCENT, anywhere, jnp.diag(search.first_length * span), record, True)
    chosen = choose(
        found & (draws[-2] < HOP_SHARE) & (record.agreements < record.restarts),
        _hop(search, record, draws),
        descent,
    )

    # Each of these overrides what came before it.
    if search.explores:
        local = found & ((record.credit > 0) | (region.has_integers & ~record.scanned))
        chosen = choose(record.scanned, chosen, _next(SCAN, record.point, near, record))
        chosen = choose(local, chosen, _sweep(search, record, anywhere))
    # Integers unsettle a descent, so the other variables get one of their own.
    unsettled = search.explores and region.has_integers
    polish = ended.unfinished | (unsettled & (ended.kind == DESCENT) & ended.leads)
    arms = jnp.where(ended.unfinished & (ended.kind != SCAN), ended.arms, near)
    chosen = choose(polish, _next(POLISH, ended.point, arms, record, ended.independent), chosen)
    if search.setting.may_be_noisy:
        chosen = _against_noise(search, record, ended, near, chosen)
    return chosen._replace(
        seed=chosen.seed._replace(point=loops.kept(region.snap(chosen.seed.point)))
    )


def _against_noise(
    search: Search, record: Record, ended: Episode, near: Matrix, otherwise: Next
) -> Next:
    """Refine the best point if it is time to: by averaging, or else by a descent `near` it."""
    only_glitches = record.noise.only_glitches
    settle = stopping.settles(search.setting, record, ended.heavy_noise)
    settle &= ~record.converged & ~record.met
    settle &= jnp.isfinite(record.value) & ((ended.kind != AVERAGING) | only_glitches)
    # A lucky draw must not outrank the episodes that will refine it.
    reopened = record._replace(value=jnp.full_like(record.value, jnp.inf))
    # Glitches make a polish stall early, and the next one goes on with its design.
    arms = jnp.where(only_glitches & (ended.kind == POLISH), ended.arms, near)
    chosen = choose(settle, _next(POLISH, record.point, arms, reopened), otherwise)
    if not search.explores:
        return chosen
    # Averaging needs a wider design than the episode that noise has ended.
    wide = jnp.diag(5 * search.first_length * search.region.size(ended.base))
    arms = jnp.where(ended.heavy_noise, wide, 2 * ended.arms)
    average = settle & ended.leads & (ended.kind != SCAN) & ~only_glitches
    return choose(average, _next(AVERAGING, ended.base, arms, reopened), chosen)


def _hop(search: Search, record: Record, draws: Array) -> Next:
    """Jump by a twentieth to a half of each variable's size."""
    region, distance = search.region, rough_exp(-jnp.log(10) * draws[-1]) / 2
    size = region.size(record.point)
    point = record.point + distance * size * (2 * draws[:-2] - 1)
    point = region.clip(2 * region.clip(point) - point)
    # The design must not reach back to the minimum that the hop has left.
    size *= jnp.minimum(distance / 6 * len(point) ** 0.5, search.first_length)
    return _next(DESCENT, point, jnp.diag(size), record)


def _sweep(search: Search, record: Record, anywhere: Vector) -> Next:
    """Start in the middle half of the box, which keeps most of the design inside."""
    region, found = search.region, jnp.isfinite(record.value)
    first = found & (record.sweeps == 0)
    point = (region.draw(0.5, record.point) + jnp.where(first, record.point, anywhere)) / 2
    # While all restarts agree, a slower sweep would only take longer to agree too.
    slower = first | (found & (record.agreements <= 0.8 * record.restarts))
    credit = jnp.where(first, 0, record.credit)
    record = record._replace(sweeps=record.sweeps + slower, credit=credit)
    arms = jnp.diag(SWEEP_RADIUS * len(point) ** 0.5 * region.span(record.point))
    # Until some point has given a value, sweeps just sample the whole box.
    return _next(SWEEP, jnp.where(found, point, anywhere), arms, record, True)


def _next(
    kind: int, point: Vector, arms: Matrix, record: Record, independent: ArrayLike = False
) -> Next:
    return Next(
        Seed(jnp.int32(kind), point, arms, jnp.asarray(False)), jnp.asarray(independent), record
    )
