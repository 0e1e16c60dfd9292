"""Averaging: stochastic approximation, for when noise hides what a single design can show.

It steps on values and not on ranks, so it seeks the least mean cost even if the noise is skewed.
The answer is a running mean of the centers, after Polyak and Ruppert.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnstop_jax.arrays import ratio
from qnstop_jax.methods.adaptive import ellipsoid
from qnstop_jax.methods.adaptive.ellipsoid import Move, rough_exp, rough_power
from qnstop_jax.methods.adaptive.mirrored.design import Design, quantiles
from qnstop_jax.methods.adaptive.noise import mean_weight
from qnstop_jax.methods.adaptive.region import Region
from qnstop_jax.methods.penalties import OUTLIER

# The radius is right when mirrored sites differ this many times as much, in squares, as two values
# at one point. A smaller design is mostly noise, and a larger one buys its signal with bias.
SIGNAL = 5.0
# Curvature counts for little of that: it cancels between mirrored sites, and lack of fit does not.
BEND_WEIGHT = 0.15
# How fast the radius, the gain and the shape answer to the data, and how fast the running figures.
RATE = 0.35
RUNNING_RATE = 0.07
# Rare large costs are missing from most batches. The radius and the size of a unit step assume at
# least this share of the running noise, so that they do not adapt to that absence.
LEAST_NOISE = 0.25
# The gain is the step's typical length in arms.
MOST_GAIN = 0.7


class Averaging(NamedTuple):
    gain: Array
    slope_size: Array
    noise: Array
    """The mean difference between two values at one point."""
    clarity: Array
    """From 0 if the sites differ by noise alone to 1 if they show the function clearly."""

    @classmethod
    def begin(cls, zero: Array) -> "Averaging":
        return cls(gain=zero + 0.5, slope_size=zero, noise=zero, clarity=zero + 0.5)

    def weight(self, age: Array) -> Array:
        """Return the newest center's in the mean, which forgets faster while the centers travel."""
        return jnp.maximum(
            MOST_GAIN * self.gain * jnp.clip(self.clarity, 0, 1), mean_weight(age, window=5)
        )


def average(
    old: Averaging, path: Array, arms: Array, seen: Design, count: Array, common: bool
) -> tuple[Move, Averaging]:
    """Return a step against the slopes, and the radius, shape and gain that the data call for."""
    # Common random numbers cancel most of the noise within a design, though not between designs.
    noise = seen.noise * (0.3 if common else 1)
    shortfall = _signal_shortfall(seen, jnp.maximum(noise, LEAST_NOISE * old.noise))
    # This is the shortfall's mean when the sites differ by normal noise alone.
    deaf = (SIGNAL**0.5 - 1) / (SIGNAL**0.5 + 1)
    running_clarity = old.clarity + RUNNING_RATE * (1 - shortfall / deaf - old.clarity)
    clarity = jnp.clip(running_clarity, 0, 1)

    # A center that moves slowly keeps old observations valid for longer.
    slowing = rough_power(old.gain, 0.7)
    downhill, slope_size = _downhill(seen, old, count, slowing)
    persistence = jnp.clip(jnp.sum(downhill * path), -1, 1)
    fade = slowing / 5
    path = (1 - fade) * path + jnp.sqrt(fade * (2 - fade)) * downhill

    # The radius is itself found by stochastic approximation, so its rate decays. It also grows
    # while the steps keep their direction.
    widening = RATE * (shortfall / jnp.sqrt(count) + old.gain * persistence)
    reshaping = _reshaping(old, arms, seen, path, clarity, count, rough_exp(widening))

    # As in Kesten's rule, the gain falls when steps reverse. That test is weak in heavy noise, so
    # the gain also has a falling ceiling, and a floor like 1/n.
    gain = old.gain * rough_exp(RATE * jnp.sqrt(old.gain) * (persistence + 0.05))
    ceiling = MOST_GAIN * rough_power(count, 0.4 * (clarity - 1))
    # The cut is for a penalty that the batch was too small to recognize.
    noise = jnp.minimum(noise, 30 * jnp.maximum(old.noise, seen.spread))
    return Move(old.gain * downhill, reshaping, path), Averaging(
        gain=jnp.clip(gain, 0.5 / count, ceiling),
        slope_size=slope_size,
        noise=old.noise + RUNNING_RATE * (noise - old.noise),
        clarity=running_clarity,
    )


def room(position: Array, count: Array, region: Region) -> Array:
    """Return how far the design may extend in each variable.

    Bias that the noise hides still matters in the end, so as in Kiefer and Wolfowitz's method the
    limit falls. Costs are often steep at a bound, so the design also keeps within half of the
    distance to a face, except for a falling allowance that lets it reach and leave one.
    """
    # With more variables, single sites stray farther beyond the root mean square extent.
    to_face = len(position) ** -0.2 * region.depth(position) / 2
    least = 0.2 * rough_power(count + 1, -0.5) * region.size(position)
    return jnp.clip(to_face, least, rough_power(count + 1, -0.2) * region.widest(position))


def onto_faces(point: Array, arms: Array, region: Region) -> Array:
    """Move a mean onto each face that the centers hover at. Folded, they all lie to one side."""
    face = region.nearest_face(point)
    margin = region.margin(face)
    distance = 2 * jnp.sqrt(margin * jnp.maximum(region.depth(point), 0))
    hovering = distance < jnp.minimum(ellipsoid.extents(arms), margin)
    return jnp.where(hovering, face, point)


def _downhill(seen: Design, old: Averaging, count: Array, slowing: Array) -> tuple[Array, Array]:
    """Return minus the slopes in units of their running root mean square length, and that."""
    p = len(seen.slopes)
    size = jnp.maximum(old.slope_size, LEAST_NOISE * p**0.5 * old.noise)
    size = jnp.where(size > 0, size, jnp.max(jnp.abs(seen.slopes)) * p**0.5 / 2)
    # The cut on an outlier rises as the average settles, so that rare costs count in the end.
    limit = OUTLIER / 2 * rough_power(count / p, 0.15)
    relative = jnp.clip(ratio(-seen.slopes, size), -limit, limit)
    memory = jnp.clip(MOST_GAIN * slowing, 1 / count, 0.9)
    change = jnp.sqrt(1 - memory + memory * jnp.sum(relative**2))
    # A failed site counts as worse than its mirror image by a usual amount. Chance failures cancel.
    away = jnp.isinf(seen.minus).astype(size.dtype) - jnp.isinf(seen.plus)
    return relative / change + away / p**0.5, size * change


def _signal_shortfall(seen: Design, noise: Array) -> Array:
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
    old: Averaging,
    arms: Array,
    seen: Design,
    path: Array,
    clarity: Array,
    count: Array,
    growth: Array,
) -> ellipsoid.Reshaping:
    """Lengthen the flatter arms and the path's direction, as far as the noise lets them be seen."""
    learning = (0.1 + 0.9 * clarity) * rough_power(old.gain, 0.4)
    # An arm across a ridge is not flat, and must not grow. The offset keeps noise at the center
    # from passing for a ridge.
    steepness = jnp.abs(seen.bends + 2 * old.noise)
    flatness = jnp.where(seen.complete, 0.5 - quantiles(steepness), 0)
    # Noise alone would flatten the ellipsoid by a random walk, so without signal it is pulled
    # round. That is in each variable's own extent, so that differences of scale are left alone.
    lengths = jnp.mean(ratio(arms, ellipsoid.extents(arms)) ** 2, axis=1)
    rounding = RATE * (1 - clarity) ** 2 * rough_power(count, -0.3)
    logs = learning / 2 * (flatness - jnp.mean(flatness)) + rounding * (1 - lengths)
    axis, pull = ellipsoid.stretch_along(path, learning * RATE)
    growth *= ellipsoid.keep_volume(axis, pull)
    return ellipsoid.Reshaping(rough_exp(logs), axis, pull, growth)
