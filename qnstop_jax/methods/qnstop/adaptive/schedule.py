"""Which episode comes next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from qnstop_jax.arrays import choose
from qnstop_jax.methods.qnstop.adaptive import sweep
from qnstop_jax.methods.qnstop.adaptive.frame import rough_exp
from qnstop_jax.methods.qnstop.adaptive.progress import Verdict
from qnstop_jax.methods.qnstop.adaptive.responses import Responses
from qnstop_jax.methods.qnstop.adaptive.state import (
    AVERAGING,
    DESCENT,
    POLISH,
    SCAN,
    SWEEP,
    AdaptiveState,
    Record,
)

# A descent's first radius, as a fraction of the diagonal: small enough for a quadratic to fit.
RADIUS = 0.025
# Local searches get this many iterations for each one of a sweep, after a first allowance. Their
# debt is capped so that one long descent does not rule them out for the rest of the run.
LOCAL_SHARE = 0.5
FIRST_CREDIT = 10.0
MOST_DEBT = 30.0
# This share of the descents hops from the best point, since good minima tend to lie together. The
# length of a hop is log-uniform over a factor of ten.
HOP_SHARE = 0.35
LONGEST_HOP = 0.6
# Averaging needs a wider design than the episode that noise has ended: this many times the first
# radius if the noise is heavy, and otherwise this many times the last.
HEAVY_WIDENING = 4.8
FAINT_WIDENING = 2.3
# In faint noise other minima are worth this share of the iterations, up to a limit for runs that
# have no budget.
EXPLORING_SHARE = 0.25
MOST_EXPLORING = 5000
# The search has converged when this many more independent episodes end at the record than
# elsewhere. One that ends elsewhere shows a second minimum, and so outweighs several.
AGREEMENT = 10.0
DISAGREEMENT = 5.0


class Plan(NamedTuple):
    phase: ArrayLike
    point: Array
    size: ArrayLike
    """The arms' length, or if the arms are kept the factor on them."""
    keeps_arms: Array
    independent: Array
    record: Record


def first_plan(x0: Array, radius: Array) -> Plan:
    """Descend from the start, which solves a smooth problem before anything is spent on search."""
    zero, no = jnp.zeros((), x0.dtype), jnp.asarray(False)
    record = Record(
        point=x0,
        value=zero + jnp.inf,
        iterations=zero,
        noisy=no,
        widest_spread=zero,
        sweeps=zero,
        credit=zero + FIRST_CREDIT,
        scanned=no,
        agreement=zero,
    )
    return Plan(DESCENT, x0, radius * x0.size**0.5, no, no, record)


def count(record: Record, phase: Array, seen: Responses) -> Record:
    """Return the record after one more iteration of `phase`."""
    # A sum may round differently in another row of the batch.
    rounding = 100 * jnp.finfo(seen.base.dtype).eps * jnp.abs(seen.base)
    earned = jnp.where(phase == SWEEP, LOCAL_SHARE, -1)
    return record._replace(
        iterations=record.iterations + 1,
        noisy=record.noisy | (seen.noise > rounding),
        widest_spread=jnp.maximum(record.widest_spread, seen.spread),
        credit=jnp.maximum(record.credit + earned, -MOST_DEBT),
    )


def next_plan(
    state: AdaptiveState,
    verdict: Verdict,
    draws: Array,
    budget: Array,
    integers: bool,
    radius: ArrayLike,
) -> Plan:
    """Choose what follows the episode that has ended, from (p + 2,) uniform `draws`.

    `budget` is in iterations, and `radius` is that of the run's first design.
    """
    ended, record, diagonal = state.episode, _enter(state), len(state.center) ** 0.5
    found, leads = jnp.isfinite(record.value), ended.value <= state.record.value
    yes, no = jnp.asarray(True), jnp.asarray(False)

    late = record.iterations > jnp.minimum(EXPLORING_SHARE * budget, MOST_EXPLORING)
    settle = found & record.noisy & (verdict.heavy_noise | late) & (ended.phase != AVERAGING)
    settle &= record.agreement < AGREEMENT
    average = settle & leads & (ended.phase != SCAN) & jnp.isfinite(state.base_value)
    # A lucky draw must not outrank the episodes that will refine it.
    open_record = record._replace(value=jnp.full_like(record.value, jnp.inf))
    wide = jnp.minimum(HEAVY_WIDENING * radius, sweep.RADIUS) * diagonal
    widening = jnp.where(verdict.heavy_noise, wide, FAINT_WIDENING)

    # Integers unsettle a descent, so the other variables get one of their own.
    polish = verdict.unfinished | (integers & (ended.phase == DESCENT) & leads & found)
    swept, near = ended.phase == SWEEP, RADIUS * diagonal / 3
    local = found & ((record.credit > 0) | (integers & ~record.scanned))

    # The first row whose condition holds is chosen.
    rows = [
        (average, Plan(AVERAGING, state.base, widening, ~verdict.heavy_noise, no, open_record)),
        (settle, Plan(POLISH, record.point, near, no, no, open_record)),
        (
            polish,
            Plan(POLISH, ended.point, jnp.where(swept, 1, near), swept, ended.independent, record),
        ),
        (local & ~record.scanned, Plan(SCAN, record.point, 1, no, no, record)),
        (local & (draws[-2] < HOP_SHARE), _hop(record, draws)),
        (local, Plan(DESCENT, draws[:-2], RADIUS * diagonal, no, yes, record)),
    ]
    plan = _next_sweep(record, draws[:-2])
    for condition, option in reversed(rows):
        plan = choose(condition, option, plan)
    return plan


def _hop(record: Record, draws: Array) -> Plan:
    distance, no = LONGEST_HOP * rough_exp(-jnp.log(10) * draws[-1]), jnp.asarray(False)
    point = 1 - jnp.abs(1 - jnp.abs(record.point + distance * (2 * draws[:-2] - 1)))
    # The design must not reach back to the minimum that the hop has left.
    size = jnp.minimum(distance / 6, RADIUS) * len(point) ** 0.5
    return Plan(DESCENT, point, size, no, no, record)


def _next_sweep(record: Record, draws: Array) -> Plan:
    """Start in the middle half of the cube, which keeps most of the design inside."""
    found = jnp.isfinite(record.value)
    first = found & (record.sweeps == 0)
    point = 0.25 + jnp.where(first, record.point, draws) / 2
    # While all episodes agree, a slower sweep would only take longer to agree too.
    slower = first | (found & (record.agreement <= 0))
    record = record._replace(
        sweeps=record.sweeps + slower, credit=jnp.where(first, 0, record.credit)
    )
    # Until some point has given a value, sweeps just sample the whole cube.
    point, size = jnp.where(found, point, draws), sweep.RADIUS * len(draws) ** 0.5
    return Plan(SWEEP, point, size, jnp.asarray(False), jnp.asarray(True), record)


def _enter(state: AdaptiveState) -> Record:
    """Return the record with the result of the episode that has just ended."""
    ended, record = state.episode, state.record
    eps = float(jnp.finfo(ended.value.dtype).eps)
    # Values fix a smooth minimum to √eps at best, and a flat or offset one less closely.
    same = jnp.max(jnp.abs(ended.point - record.point)) < eps**0.25 / 10
    same |= jnp.abs(ended.value - record.value) <= 100 * eps * jnp.abs(record.value)
    same &= jnp.isfinite(ended.value + record.value)
    better = ended.value < record.value
    # A design that is flat from the start has seen very little of the cube.
    evidence = jnp.where(same, jnp.where(ended.age > 1, 1, 0.2), -DISAGREEMENT)
    counts = (ended.independent | (better & ~same)) & jnp.isfinite(record.value)
    agreement = jnp.maximum(record.agreement + counts * evidence, -5 * AGREEMENT)
    # Averaging ends only where the noise vanishes. Another would merely leave that point again.
    exact = (ended.phase == AVERAGING) & jnp.isfinite(ended.value)
    return record._replace(
        point=jnp.where(better, ended.point, record.point),
        value=jnp.minimum(ended.value, record.value),
        scanned=jnp.where(ended.phase == SCAN, ~better, record.scanned & (same | ~better)),
        agreement=jnp.where(exact | (record.agreement >= AGREEMENT), AGREEMENT, agreement),
    )
