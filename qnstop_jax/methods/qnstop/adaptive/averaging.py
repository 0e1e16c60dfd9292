"""Averaging: stochastic approximation, for when noise hides what a single design can show.

It steps on values and not on ranks, so it finds the least mean cost even if the noise is skewed.
The answer is a running mean of the centers, after Polyak and Ruppert.
"""

import jax.numpy as jnp
from jax import Array

from qnstop_jax.methods.qnstop.adaptive import frame
from qnstop_jax.methods.qnstop.adaptive.responses import Responses, quantiles, ratio
from qnstop_jax.methods.qnstop.adaptive.state import AdaptiveState, Averages, Move

SIGNAL = 4.2
BEND_WEIGHT = 0.2
COMMON_SHARE = 0.1
RADIUS_RATE = 0.34
RADIUS_DECAY = 0.56
TRAVEL_RATE = 0.27
FAILURE_RATE = 2.0
FIRST_GAIN = 0.4
MOST_GAIN = 1.0
LEAST_GAIN = 0.5
GAIN_RATE = 0.45
GAIN_BIAS = 0.03
SIZE_RATE = 0.55
FADE = 0.2
FADE_POWER = 0.68
ARM_RATE = 0.35
ARM_POWER = 0.6
PATH_RATE = 0.36
PATH_POWER = 0.8
OUTLIER = 5.0
OUTLIER_POWER = 0.25
MEAN_WINDOW = 4.4
MEAN_RATE = 0.6
WIDEST = 0.24
WIDEST_DECAY = 0.16
FACE_SHARE = 0.58
FACE_POWER = 0.36
AT_FACE = 0.17
AT_FACE_DECAY = 0.37


def average(state: AdaptiveState, seen: Responses, common: bool) -> tuple[Move, Averages]:
    """Return a step against the slopes, and the radius, shape and gain that the data call for."""
    p, count = len(seen.plus), state.episode.age + 1
    gain = jnp.minimum(state.averages.gain, 1)
    memory = jnp.clip(SIZE_RATE * jnp.sqrt(gain), 1 / count, 0.9)
    limit = OUTLIER * frame.rough_power(count / p, OUTLIER_POWER)

    downhill, slope_size = _standardize(-seen.slopes, state.averages.slope_size, memory, limit)
    downhill += _away_from_failures(seen)
    persistence = jnp.clip(jnp.sum(downhill * state.path), -1, 1)
    fade = FADE * frame.rough_power(gain, FADE_POWER)
    path = (1 - fade) * state.path + jnp.sqrt(fade * (2 - fade)) * downhill

    shortfall, value_size = _signal_shortfall(state, seen, common, memory, limit)
    widening = RADIUS_RATE * frame.rough_power(count, -RADIUS_DECAY) * shortfall
    widening = jnp.clip(widening + TRAVEL_RATE * gain * persistence, -0.5, 0.5)
    flatness = jnp.where(seen.complete, 0.5 - quantiles(seen.plus + seen.minus), 0)
    flatness -= jnp.mean(flatness)
    scales = frame.rough_exp(ARM_RATE * frame.rough_power(gain, ARM_POWER) * flatness)
    axis, pull = frame.stretch_along(path, PATH_RATE * frame.rough_power(gain, PATH_POWER))
    growth = frame.rough_exp(widening) * frame.keep_volume(axis, pull)

    change = frame.rough_exp(GAIN_RATE * jnp.sqrt(gain) * (persistence + GAIN_BIAS))
    next_gain = jnp.clip(state.averages.gain * change, LEAST_GAIN / count, MOST_GAIN)
    move = Move(state.averages.gain * downhill, frame.Reshaping(scales, axis, pull, growth), path)
    return move, Averages(next_gain, slope_size, value_size)


def mean_weight(state: AdaptiveState) -> Array:
    """Return the weight of the newest center in the mean, which is high while the center travels."""
    settled = MEAN_WINDOW / (state.episode.age + MEAN_WINDOW)
    return jnp.clip(MEAN_RATE * state.averages.gain, settled, 1)


def room(position: Array, age: Array) -> Array:
    """Return how far the design may extend in each variable."""
    count = age + 1
    to_face = FACE_SHARE * len(position) ** -FACE_POWER * jnp.minimum(position, 1 - position)
    return jnp.clip(
        to_face,
        AT_FACE * frame.rough_power(count, -AT_FACE_DECAY),
        WIDEST * frame.rough_power(count, -WIDEST_DECAY),
    )


def _standardize(vector: Array, size: Array, memory: Array, limit: Array) -> tuple[Array, Array]:
    """Return `vector` in units of its running root mean square length, and that length."""
    size = jnp.where(size > 0, size, jnp.max(jnp.abs(vector)) * len(vector) ** 0.5 / 2)
    relative = jnp.clip(ratio(vector, size), -limit, limit)
    change = jnp.sqrt(1 - memory + memory * jnp.sum(relative**2))
    return relative / change, size * change


def _signal_shortfall(
    state: AdaptiveState, seen: Responses, common: bool, memory: Array, limit: Array
) -> tuple[Array, Array]:
    """Return a number that is positive if the sites vary too little beside the noise."""
    size = state.averages.value_size
    size = jnp.where(size > 0, size, jnp.maximum(seen.spread, seen.noise))
    # The limit keeps a penalty's square finite.
    slopes, bends, noise = (
        jnp.minimum(ratio(jnp.abs(x), size), 1e6) for x in (seen.slopes, seen.bends, seen.noise)
    )
    wanted = SIGNAL * (1 + BEND_WEIGHT) * (COMMON_SHARE if common else 1) * noise**2 / 2
    found = jnp.mean(2 * slopes**2 + BEND_WEIGHT * bends**2 / 6)
    total = wanted + found
    change = 1 - memory + memory * jnp.minimum(total, limit**2)
    # Where no value differs from another, only a wider design can find anything.
    shortfall = jnp.where(size > 0, (wanted - found) / jnp.maximum(change, total / limit**2), 1)
    failed = jnp.mean(jnp.isinf(seen.sites), dtype=size.dtype)
    return shortfall - FAILURE_RATE * failed, size * jnp.sqrt(change)


def _away_from_failures(seen: Responses) -> Array:
    """Treat a failed site as typically worse than its mirror image. Chance failures cancel."""
    sides = jnp.isinf(seen.minus).astype(seen.plus.dtype) - jnp.isinf(seen.plus)
    return sides / len(sides) ** 0.5
