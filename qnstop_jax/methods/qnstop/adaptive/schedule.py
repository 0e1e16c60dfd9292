"""Which episode comes next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnstop_jax.methods.qnstop.adaptive import sweep
from qnstop_jax.methods.qnstop.adaptive.progress import Verdict
from qnstop_jax.methods.qnstop.adaptive.state import (
    AVERAGING,
    DESCENT,
    POLISH,
    SCAN,
    SWEEP,
    AdaptiveState,
    Record,
)

# Local searches get this many iterations for each one of a sweep, after a first allowance.
LOCAL_SHARE = 0.33
FIRST_CREDIT = 10.0
# This share of the descents hops from the best point, since good minima tend to lie together.
HOP_SHARE = 0.5
LONGEST_HOP = 0.6
HOP_RANGE = 0.1
# The radius of a restarted descent; of a polish, which is already near its minimum, a third.
RADIUS = 0.022
# Noise that ends a descent this early dominates the problem. Averaging then starts much wider.
NOISY_WIDENING = 5.0
LATE_WIDENING = 2.0
# With fainter noise, other minima are worth this share of the iterations, up to a limit for runs
# that have no budget.
EXPLORING_SHARE = 0.3
MOST_EXPLORING = 5000
# The search has converged when this many more independent episodes end at the record than
# elsewhere. One that ends elsewhere shows a second minimum, and so outweighs several.
AGREEMENT = 10.0
DISAGREEMENT = 5.0


class Plan(NamedTuple):
    phase: Array
    point: Array
    keeps_arms: Array
    size: Array
    """The arms' length, or if the arms are kept the factor on them."""
    independent: Array
    record: Record


def charge(record: Record, phase: Array) -> Record:
    """Count one iteration of `phase` against the local searches' share."""
    earned = jnp.where(phase == SWEEP, LOCAL_SHARE, -1).astype(record.credit.dtype)
    return record._replace(credit=jnp.maximum(record.credit + earned, -MOST_DEBT))


MOST_DEBT = 30.0


def plan(
    state: AdaptiveState,
    verdict: Verdict,
    draws: Array,
    iterations: Array,
    integers: bool,
    radius: Array,
) -> Plan:
    """Choose what follows the episode that has just ended, given (p + 2,) uniform `draws`."""
    ended, p = state.episode, len(state.center)
    leads = ended.value <= state.record.value
    record = _enter(state)

    early, unfinished = verdict.heavy_noise, verdict.unfinished
    late = state.iteration > jnp.minimum(EXPLORING_SHARE * iterations, MOST_EXPLORING)
    settle = state.noisy & (early | late) & (ended.phase != AVERAGING) & jnp.isfinite(record.value)
    average = settle & leads & (ended.phase != SCAN) & jnp.isfinite(state.base_value)
    # Integers unsettle a descent, so the other variables get one of their own.
    unfinished |= integers & (ended.phase == DESCENT) & (ended.value < state.record.value)
    polish = ~average & (settle | unfinished)
    found = jnp.isfinite(record.value)
    local = found & ((record.credit > 0) | (integers & ~record.scanned))
    scan = ~average & ~polish & local & ~record.scanned
    wide = ~average & ~polish & ~local
    hop = draws[p] < HOP_SHARE
    distance = LONGEST_HOP * jnp.exp(jnp.log(HOP_RANGE) * draws[p + 1])

    # Later sweeps start in the middle half of the cube, which keeps most of the design inside.
    scattered = jnp.where(found, 0.25 + draws[:p] / 2, draws[:p])
    first_sweep = found & (record.sweeps == 0)
    hopped = jnp.abs(record.point + distance * (2 * draws[:p] - 1))
    options = [
        (
            average,
            AVERAGING,
            state.base,
            jnp.where(early, jnp.minimum(NOISY_WIDENING * radius, 0.25) * p**0.5, LATE_WIDENING),
        ),
        (polish & settle, POLISH, record.point, RADIUS * p**0.5 / 3),
        (polish & (ended.phase == SWEEP), POLISH, ended.point, 1),
        (polish, POLISH, ended.point, RADIUS * p**0.5 / 3),
        (scan, SCAN, record.point, 1),
        (wide & first_sweep, SWEEP, (record.point + 0.5) / 2, sweep.RADIUS * p**0.5),
        (wide, SWEEP, scattered, sweep.RADIUS * p**0.5),
        (hop, DESCENT, 1 - jnp.abs(1 - hopped), jnp.minimum(distance / 6, RADIUS) * p**0.5),
    ]
    choice = DESCENT, draws[:p], RADIUS * p**0.5
    for condition, *option in reversed(options):
        choice = tuple(jnp.where(condition, a, b) for a, b in zip(option, choice, strict=True))
    phase, point, size = choice

    record = record._replace(
        # A lucky draw must not outrank the episodes that will refine it.
        value=jnp.where(settle, jnp.inf, record.value),
        sweeps=record.sweeps + (wide & found),
        credit=jnp.where(wide & first_sweep, 0, record.credit),
    )
    keeps_arms = (average & ~early) | (polish & ~settle & (ended.phase == SWEEP))
    independent = wide | ((phase == DESCENT) & ~hop) | ((phase == POLISH) & ended.independent)
    return Plan(phase, point, keeps_arms, size, independent, record)


def _enter(state: AdaptiveState) -> Record:
    """Return the record with the result of the episode that has just ended."""
    ended, record = state.episode, state.record
    eps = jnp.finfo(ended.value.dtype).eps
    same = jnp.max(jnp.abs(ended.point - record.point)) < jnp.sqrt(jnp.sqrt(eps)) / 10
    same |= jnp.abs(ended.value - record.value) <= 100 * eps * jnp.abs(record.value)
    same &= jnp.isfinite(ended.value + record.value)
    better = ended.value < record.value
    # A design that is flat from the start has seen very little of the cube.
    evidence = jnp.where(same, jnp.where(ended.age > 1, 1, 0.2), -DISAGREEMENT)
    counts = jnp.where(same, ended.independent, ended.independent | better)
    counts &= jnp.isfinite(record.value)
    return record._replace(
        point=jnp.where(better, ended.point, record.point),
        value=jnp.minimum(ended.value, record.value),
        scanned=jnp.where(ended.phase == SCAN, ~better, record.scanned & (same | ~better)),
        agreement=jnp.maximum(record.agreement + counts * evidence, -5 * AGREEMENT),
    )
