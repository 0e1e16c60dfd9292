"""When an episode has nothing more to give."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnstop_jax.methods.qnstop.adaptive.responses import Responses
from qnstop_jax.methods.qnstop.adaptive.state import (
    AVERAGING,
    POLISH,
    SCAN,
    SWEEP,
    AdaptiveState,
    Episode,
)
from qnstop_jax.methods.qnstop.adaptive.sweep import planned_pace

# A decrease counts as progress if it is this share of the design's spread of values and, behind the
# record, this share of the gap to it.
SPREAD_SHARE = 0.01
GAP_SHARE = 0.02
# Iterations without progress that end an episode. A descent needs a few to cut its trust radius,
# and more as there is more curvature to learn or more work to lose.
DESCENT_PATIENCE = 6.0
DESCENT_PATIENCE_PER_VARIABLE = 0.3
PATIENCE_PER_ITERATION = 0.1
SWEEP_PATIENCE = 20.0
SCAN_PATIENCE = 16.0
# A sweep that creeps along a smooth valley hands over to a descent, which is far faster there. It
# does so after this many full-pace iterations, and later in each later sweep, in case the valley
# was not smooth.
LONGEST_SWEEP = 300.0
LONGEST_SWEEP_PER_VARIABLE = 5.0
# An episode is given up once the gap to the record is this many times what its design can see.
DESCENT_GAP = 30.0
SWEEP_GAP = 20.0
# A sweep wider than this still averages over many basins, and its spread says nothing of theirs.
NARROW = 0.02
# Slopes and curvatures mean little once the noise is a tenth of the spread.
NOISE_SHARE = 0.1
# Ranks hold up until it equals the spread.
SWEEP_NOISE_SHARE = 1.0
# Noise above this share of the widest spread would hide the differences between local minima.
HEAVY_SHARE = 0.0006


class Verdict(NamedTuple):
    over: Array
    unfinished: Array
    """Whether a descent from the episode's point may still improve the record."""
    heavy_noise: Array


def follow(episode: Episode, seen: Responses, level: Array, record: Array) -> Episode:
    """Return the episode after one more design. `level` is the typical value of a sweep's sites."""
    lower = seen.lowest < episode.value
    point = jnp.where(lower, seen.lowest_point, episode.point)
    value = jnp.minimum(seen.lowest, episode.value)
    sweeping = episode.phase == SWEEP
    # A sweep's lowest value is a lucky one that may stand for long, while its level keeps falling.
    smoothed = jnp.where(jnp.isfinite(episode.level), 0.7 * episode.level + 0.3 * level, level)
    level = jnp.where(sweeping, smoothed, value)
    needed = jnp.maximum(SPREAD_SHARE * seen.spread, GAP_SHARE * (value - record))
    progress = episode.mark - level > jnp.where(sweeping, 0, needed)
    return episode._replace(
        age=episode.age + 1,
        point=point,
        value=value,
        level=level,
        mark=jnp.where(progress, level, episode.mark),
        stalled=jnp.where(progress, 0, episode.stalled + 1),
    )


def judge(state: AdaptiveState, seen: Responses, extent: Array, pace: Array) -> Verdict:
    """Decide, after the move, whether the episode goes on. `extent` is the design's widest."""
    episode, p, eps = state.episode, len(seen.plus), float(jnp.finfo(extent.dtype).eps)
    phase = episode.phase
    descending, sweeping, scanning = phase <= POLISH, phase == SWEEP, phase == SCAN
    # Below this, rounding of the points or of the values is all that a design would measure.
    resolution = max(2 * eps, 1e-13)
    flat = seen.spread <= 4 * eps * jnp.abs(seen.lowest)
    arrived = jnp.max(jnp.abs(state.position - state.base_position)) < resolution
    arrived &= descending & (seen.base <= seen.lowest) & (episode.age > 1)
    converged = ~scanning & ((extent < resolution) | arrived | (flat & (descending | sweeping)))

    gap = episode.value - state.record.value
    # The predicted decrease, or where the model is poor a part of what the sites differ by.
    in_sight = jnp.maximum(jnp.abs(jnp.sum(state.slopes * state.path)), seen.spread / 10)
    hopeless = descending & (episode.age > 3) & (gap > DESCENT_GAP * in_sight)
    hopeless |= sweeping & (extent < NARROW) & (gap > SWEEP_GAP * seen.spread)

    in_descent = DESCENT_PATIENCE + DESCENT_PATIENCE_PER_VARIABLE * p
    patience = jnp.where(scanning, SCAN_PATIENCE, in_descent)
    patience += PATIENCE_PER_ITERATION * episode.age
    patience = jnp.where(sweeping, (SWEEP_PATIENCE + p) / jnp.sqrt(pace), patience)
    stalled = (episode.stalled > patience) & (phase != AVERAGING)
    sweeps = jnp.maximum(state.record.sweeps, 1)
    longest = (LONGEST_SWEEP + LONGEST_SWEEP_PER_VARIABLE * p) * sweeps
    stalled |= sweeping & (episode.age > longest / planned_pace(sweeps))

    drowned = descending & (seen.noise > NOISE_SHARE * seen.spread)
    drowned |= sweeping & (seen.noise > SWEEP_NOISE_SHARE * seen.spread)
    # The episode has no value to go on from.
    lost = jnp.isinf(jnp.where(descending, state.base_value, episode.value))
    unfinished = jnp.where(sweeping, ~hopeless & ~converged, gap < 0)
    unfinished &= (sweeping | scanning | lost) & jnp.isfinite(episode.value)
    return Verdict(
        over=converged | hopeless | stalled | drowned | lost,
        unfinished=unfinished & ~drowned,
        heavy_noise=seen.noise > HEAVY_SHARE * state.record.widest_spread,
    )
