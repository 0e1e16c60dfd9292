"""Averaging: stochastic approximation, for when noise hides what a single design can show.

It steps on values and not on ranks, so it seeks the least mean cost even if the noise is skewed.
The answer is a running mean of the centers, after Polyak and Ruppert.
"""

import jax.numpy as jnp
from jax import Array

from qnstop_jax.arrays import ratio
from qnstop_jax.methods.qnstop.adaptive import frame
from qnstop_jax.methods.qnstop.adaptive.frame import rough_exp, rough_power
from qnstop_jax.methods.qnstop.adaptive.region import Region
from qnstop_jax.methods.qnstop.adaptive.responses import Responses, finite_or, quantiles
from qnstop_jax.methods.qnstop.adaptive.state import AdaptiveState, Averages, Episode, Move

# The radius is right when mirrored sites differ this many times as much, in squares, as two values
# at one point. A smaller design is mostly noise, and a larger one buys its signal with bias.
SIGNAL = 5.0
# Curvature counts for little of that: it cancels between mirrored sites, and lack of fit does not.
BEND_WEIGHT = 0.15
# Common random numbers cancel most of the noise within a design, though not between designs.
COMMON_SHARE = 0.3
# How fast the radius, the gain and the shape answer to the data, and how fast the running figures.
RATE = 0.35
RUNNING_RATE = 0.07
# The radius is itself found by stochastic approximation, so its rate decays. It also grows while
# the steps keep their direction.
RADIUS_DECAY = 0.55
# Rare large costs are missing from most batches. These shares of the running noise keep the radius
# and the size of a unit step from adapting to their absence.
NOISE_IN_VOTE = 0.2
NOISE_IN_STEP = 0.3
# The gain is the step's typical length in arms. As in Kesten's rule it falls when steps reverse.
# That test is weak in heavy noise, so the gain also has a falling ceiling, and a floor like 1/n.
FIRST_GAIN = 0.5
MOST_GAIN = 0.7
GAIN_DECAY = 0.4
GAIN_BIAS = 0.05
# The rates of the path and of the arms. They fall with the gain, since a center that
# moves slowly keeps old observations valid for longer.
FADE = 0.2
ARM_RATE = 0.5
# Noise alone would flatten the ellipsoid by a random walk, so without signal it is pulled round.
ROUNDING = 0.3
# A slope is cut at about this many times the usual size. The cut rises as the average settles.
OUTLIER = 5.0
# The mean covers about the last fifth of the centers, or fewer while they clearly travel.
MEAN_WINDOW = 5.0
# Bias that the noise hides still matters in the end, so as in Kiefer and Wolfowitz's method the
# limit on the design falls. Costs are often steep at a bound, so the design also keeps within
# half of the distance to a face, except for a falling allowance that lets it reach and leave one.
WIDEST = 0.35
WIDEST_DECAY = 0.2
AT_FACE = 0.2


def begin(zero: Array) -> Averages:
    return Averages(gain=zero + FIRST_GAIN, slope_size=zero, noise=zero, clarity=zero + 0.5)


def average(state: AdaptiveState, seen: Responses, common: bool) -> tuple[Move, Averages]:
    """Return a step against the slopes, and the radius, shape and gain that the data call for."""
    old, count = state.averages, state.episode.age + 1
    noise = seen.noise * (COMMON_SHARE if common else 1)
    shortfall = _signal_shortfall(seen, jnp.maximum(noise, NOISE_IN_VOTE * old.noise))
    # This is the shortfall's mean when the sites differ by normal noise alone.
    deaf = (SIGNAL**0.5 - 1) / (SIGNAL**0.5 + 1)
    running_clarity = old.clarity + RUNNING_RATE * (1 - shortfall / deaf - old.clarity)
    clarity = jnp.clip(running_clarity, 0, 1)

    slowing = rough_power(old.gain, 0.7)
    downhill, slope_size = _downhill(seen, old, count, slowing)
    persistence = jnp.clip(jnp.sum(downhill * state.path), -1, 1)
    fade = FADE * slowing
    path = (1 - fade) * state.path + jnp.sqrt(fade * (2 - fade)) * downhill

    widening = RATE * rough_power(count, -RADIUS_DECAY) * shortfall
    widening += RATE * old.gain * persistence
    reshaping = _reshaping(state, seen, path, clarity, rough_exp(widening))

    gain = old.gain * rough_exp(RATE * jnp.sqrt(old.gain) * (persistence + GAIN_BIAS))
    ceiling = MOST_GAIN * rough_power(count, GAIN_DECAY * (clarity - 1))
    # The cut is for a penalty that the batch was too small to recognize.
    noise = jnp.minimum(noise, 30 * jnp.maximum(old.noise, seen.spread))
    return Move(old.gain * downhill, reshaping, path), Averages(
        gain=jnp.clip(gain, FIRST_GAIN / count, ceiling),
        slope_size=slope_size,
        noise=old.noise + RUNNING_RATE * (noise - old.noise),
        clarity=running_clarity,
    )


def follow(state: AdaptiveState, seen: Responses, center: Array) -> Episode:
    """Return the episode with the next `center`, and the last one's value, in its running means."""
    old, averages = state.episode, state.averages
    travelling = MOST_GAIN * averages.gain * jnp.clip(averages.clarity, 0, 1)
    weight = jnp.maximum(travelling, MEAN_WINDOW / (old.age + MEAN_WINDOW))
    value = old.value + weight * (seen.center - old.value)
    return old._replace(
        age=old.age + 1,
        point=old.point + weight * (center - old.point),
        value=finite_or(value, jnp.minimum(old.value, seen.lowest)),
    )


def room(position: Array, age: Array, region: Region) -> Array:
    """Return how far the design may extend in each variable."""
    # With more variables, single sites stray farther beyond the root mean square extent.
    to_face = len(position) ** -0.2 * region.depth(position) / 2
    least = AT_FACE * rough_power(age + 1, -0.5) * region.size(position)
    most = WIDEST * rough_power(age + 1, -WIDEST_DECAY) * region.span(position)
    return jnp.clip(to_face, least, most)


def onto_faces(point: Array, arms: Array, region: Region) -> Array:
    """Move a mean onto each face that the centers hover at. Folded, they all lie to one side."""
    face = region.nearest_face(point)
    margin = region.margin(face)
    distance = 2 * jnp.sqrt(margin * jnp.maximum(region.depth(point), 0))
    hovering = distance < jnp.minimum(frame.extents(arms), margin)
    return jnp.where(hovering, face, point)


def _downhill(seen: Responses, old: Averages, count: Array, slowing: Array) -> tuple[Array, Array]:
    """Return minus the slopes in units of their running root mean square length, and that."""
    p = len(seen.slopes)
    size = jnp.maximum(old.slope_size, NOISE_IN_STEP * p**0.5 * old.noise)
    size = jnp.where(size > 0, size, jnp.max(jnp.abs(seen.slopes)) * p**0.5 / 2)
    limit = OUTLIER * rough_power(count / p, 0.15)
    relative = jnp.clip(ratio(-seen.slopes, size), -limit, limit)
    memory = jnp.clip(MOST_GAIN * slowing, 1 / count, 0.9)
    change = jnp.sqrt(1 - memory + memory * jnp.sum(relative**2))
    # A failed site counts as worse than its mirror image by a usual amount. Chance failures cancel.
    away = jnp.isinf(seen.minus).astype(size.dtype) - jnp.isinf(seen.plus)
    return relative / change + away / p**0.5, size * change


def _signal_shortfall(seen: Responses, noise: Array) -> Array:
    """Return a number from −1, if the sites differ by far more than the noise, to 1.

    Each pair is set against the one repeated point on its own, so that no rare large value, which
    2p sites meet more often than one point does, can pass for signal.
    """
    size = jnp.maximum(jnp.maximum(jnp.abs(seen.slopes), jnp.abs(seen.bends)), noise)
    wanted = SIGNAL * (1 + BEND_WEIGHT) * ratio(noise, size) ** 2
    # The factors give all three squares the same mean under noise alone.
    found = 4 * ratio(seen.slopes, size) ** 2 + BEND_WEIGHT / 3 * ratio(seen.bends, size) ** 2
    # Equal values call for a wider design, and failures for a narrower one.
    votes = jnp.where(size > 0, ratio(wanted - found, wanted + found), 0.5)
    return jnp.mean(jnp.where(seen.complete, votes, -0.5))


def _reshaping(
    state: AdaptiveState, seen: Responses, path: Array, clarity: Array, growth: Array
) -> frame.Reshaping:
    """Lengthen the flatter arms and the path's direction, as far as the noise lets them be seen."""
    learning = (0.1 + 0.9 * clarity) * rough_power(state.averages.gain, 0.4)
    # An arm across a ridge is not flat: growing it would make a needle. The offset keeps noise
    # at the center from passing for a ridge.
    steepness = jnp.abs(seen.bends + 2 * state.averages.noise)
    flatness = jnp.where(seen.complete, 0.5 - quantiles(steepness), 0)
    # Measured in each variable's own extent, so that differences of scale are left alone.
    lengths = jnp.mean(ratio(state.arms, frame.extents(state.arms)) ** 2, axis=1)
    rounding = ROUNDING * (1 - clarity) ** 2 * rough_power(state.episode.age + 1, -0.3)
    logs = learning * ARM_RATE * (flatness - jnp.mean(flatness)) + rounding * (1 - lengths)
    axis, pull = frame.stretch_along(path, learning * RATE)
    return frame.Reshaping(rough_exp(logs), axis, pull, growth * frame.keep_volume(axis, pull))
