"""Averaging: stochastic approximation, for when noise hides what a single design can show.

It steps on values and not on ranks, so it finds the least mean cost even if the noise is skewed.
The answer is a running mean of the centers, after Polyak and Ruppert.
"""

import jax.numpy as jnp
from jax import Array

from qnstop_jax.methods.qnstop.adaptive import folding, frame
from qnstop_jax.methods.qnstop.adaptive.responses import Responses, quantiles, ratio
from qnstop_jax.methods.qnstop.adaptive.state import AdaptiveState, Averages, Move

CLARITY_RATE = 0.07
CLARITY_FLOOR = 0.1
ROUNDING = 0.2
GAIN_DECAY = 0.35
ARM_DECAY = 0.01
SIGNAL = 6.0
HOVER = 0.4
BEND_WEIGHT = 0.2
COMMON_SHARE = 0.3
RADIUS_RATE = 0.5
RADIUS_DECAY = 0.56
TRAVEL_RATE = 0.27
FAILURE_RATE = 0.5
TIE = 0.3
SIZE_POWER = 0.7
FIRST_GAIN = 0.4
MOST_GAIN = 1.0
LEAST_GAIN = 0.5
GAIN_RATE = 0.45
GAIN_BIAS = 0.03
SIZE_RATE = 0.55
FADE = 0.2
FADE_POWER = 0.68
ARM_RATE = 0.45
ARM_POWER = 0.35
PATH_RATE = 0.36
PATH_POWER = 0.5
OUTLIER = 3.5
OUTLIER_POWER = 0.15
MEAN_WINDOW = 4.4
MEAN_RATE = 0.6
WIDEST = 0.24
WIDEST_DECAY = 0.16
FACE_SHARE = 0.58
FACE_POWER = 0.36
AT_FACE = 0.13
AT_FACE_DECAY = 0.37


def average(state: AdaptiveState, seen: Responses, common: bool) -> tuple[Move, Averages]:
    """Return a step against the slopes, and the radius, shape and gain that the data call for."""
    p, count = len(seen.plus), state.episode.age + 1
    gain = jnp.minimum(state.averages.gain, 1)
    memory = jnp.clip(SIZE_RATE * frame.rough_power(gain, SIZE_POWER), 1 / count, 0.9)
    limit = OUTLIER * frame.rough_power(count / p, OUTLIER_POWER)

    downhill, slope_size = _standardize(-seen.slopes, state.averages.slope_size, memory, limit)
    downhill += _away_from_failures(seen)
    persistence = jnp.clip(jnp.sum(downhill * state.path), -1, 1)
    fade = FADE * frame.rough_power(gain, FADE_POWER)
    path = (1 - fade) * state.path + jnp.sqrt(fade * (2 - fade)) * downhill

    shortfall = _signal_shortfall(seen, common)
    widening = RADIUS_RATE * frame.rough_power(count, -RADIUS_DECAY) * shortfall
    widening = jnp.clip(widening + TRAVEL_RATE * gain * persistence, -0.5, 0.5)
    flatness = jnp.where(seen.complete, 0.5 - quantiles(seen.plus + seen.minus), 0)
    flatness -= jnp.mean(flatness)
    heard = 1 - shortfall * (SIGNAL**0.5 + 1) / (SIGNAL**0.5 - 1)
    running = state.averages.clarity + CLARITY_RATE * (heard - state.averages.clarity)
    clarity = jnp.clip(running, 0, 1)
    learning = (CLARITY_FLOOR + (1 - CLARITY_FLOOR) * clarity) * frame.rough_power(
        count, -ARM_DECAY
    )
    scales = learning * ARM_RATE * frame.rough_power(gain, ARM_POWER) * flatness
    lengths = jnp.sum(ratio(state.arms, frame.extents(state.arms)) ** 2, axis=1) / p
    scales = frame.rough_exp(
        scales + ROUNDING * (1 - clarity) ** 2 * frame.rough_power(count, -0.3) * (1 - lengths)
    )
    axis, pull = frame.stretch_along(
        path, learning * PATH_RATE * frame.rough_power(gain, PATH_POWER)
    )
    growth = frame.rough_exp(widening) * frame.keep_volume(axis, pull)

    change = frame.rough_exp(GAIN_RATE * jnp.sqrt(gain) * (persistence + GAIN_BIAS))
    next_gain = jnp.clip(
        state.averages.gain * change,
        LEAST_GAIN / count,
        MOST_GAIN * frame.rough_power(count, GAIN_DECAY * (clarity - 1)),
    )
    move = Move(state.averages.gain * downhill, frame.Reshaping(scales, axis, pull, growth), path)
    return move, Averages(next_gain, slope_size, running)


def mean_weight(state: AdaptiveState) -> Array:
    """Return the weight of the newest center in the mean, which is high while the center travels."""
    settled = MEAN_WINDOW / (state.episode.age + MEAN_WINDOW)
    return jnp.clip(
        MEAN_RATE * state.averages.gain * jnp.clip(state.averages.clarity, 0, 1), settled, 1
    )


def room(position: Array, age: Array) -> Array:
    """Return how far the design may extend in each variable."""
    count = age + 1
    to_face = FACE_SHARE * len(position) ** -FACE_POWER * jnp.minimum(position, 1 - position)
    return jnp.clip(
        to_face,
        AT_FACE * frame.rough_power(count, -AT_FACE_DECAY),
        WIDEST * frame.rough_power(count, -WIDEST_DECAY),
    )


def onto_faces(point: Array, arms: Array, margin: Array) -> Array:
    """Move a mean onto each face that the centers hover at. Folded, they all lie to one side."""
    distance = folding.unfold(jnp.minimum(point, 1 - point), margin) + margin
    hovering = distance < jnp.minimum(HOVER * frame.extents(arms), margin)
    return jnp.where(hovering, jnp.round(point), point)


def _standardize(vector: Array, size: Array, memory: Array, limit: Array) -> tuple[Array, Array]:
    """Return `vector` in units of its running root mean square length, and that length."""
    size = jnp.where(size > 0, size, jnp.max(jnp.abs(vector)) * len(vector) ** 0.5 / 2)
    relative = jnp.clip(ratio(vector, size), -limit, limit)
    change = jnp.sqrt(1 - memory + memory * jnp.sum(relative**2))
    return relative / change, size * change


def _signal_shortfall(seen: Responses, common: bool) -> Array:
    """Return a number from −1, if the sites differ by far more than the noise, to 1.

    Each pair is set against the one repeated point on its own, so that no rare large value, which
    2p sites meet more often than one point does, can pass for signal.
    """
    noise = seen.noise * (COMMON_SHARE if common else 1)
    size = jnp.maximum(jnp.maximum(jnp.abs(seen.slopes), jnp.abs(seen.bends)), noise)
    wanted = SIGNAL * (1 + BEND_WEIGHT) * ratio(noise, size) ** 2
    found = 4 * ratio(seen.slopes, size) ** 2 + BEND_WEIGHT / 3 * ratio(seen.bends, size) ** 2
    # Where no value differs from another, only a wider design can find anything.
    votes = jnp.where(size > 0, ratio(wanted - found, wanted + found), TIE)
    return jnp.mean(jnp.where(seen.complete, votes, -FAILURE_RATE))


def _away_from_failures(seen: Responses) -> Array:
    """Treat a failed site as typically worse than its mirror image. Chance failures cancel."""
    sides = jnp.isinf(seen.minus).astype(seen.plus.dtype) - jnp.isinf(seen.plus)
    return sides / len(sides) ** 0.5
