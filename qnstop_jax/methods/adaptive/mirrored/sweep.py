"""The sweep: a wide ellipsoid that shrinks slowly, and so follows the trend of a rough function.

It regresses on ranks, which no ripple, cliff or failure can dominate. The radius and the shape
answer to the path of recent steps, as in Hansen and Ostermeier's CMA-ES.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qnstop_jax.arrays import ratio
from qnstop_jax.methods.adaptive import ellipsoid
from qnstop_jax.methods.adaptive.ellipsoid import Move
from qnstop_jax.methods.adaptive.mirrored.design import Design, quantiles

# A mirrored pair partly cancels, so the step goes beyond the weighted mean of the sites.
GAIN = 1.5
# How fast arms whose ends rank well grow.
ARM_RATE = 0.25
# Ripples make the path look random, which alone would never shrink the radius.
SHRINK_RATE = 0.04
# Each sweep is slower than the one before, and so averages over more sites. The slowest takes
# thousands of iterations, and then the series begins again.
SLOWDOWN = 0.5
PACES = 6


def planned_pace(sweeps: Array) -> Array:
    """Return the speed of the latest of `sweeps`, at most 1."""
    return ellipsoid.rough_exp(jnp.log(SLOWDOWN) * jnp.fmod(jnp.maximum(sweeps - 1, 0), PACES))


def pace(sweeps: Array, iterations_left: Array) -> Array:
    """As the budget runs out, a sweep hurries so as to have 40 full-pace iterations left."""
    return jnp.clip(40 / jnp.maximum(iterations_left, 1), planned_pace(sweeps), 1)


def sweep(path: Array, seen: Design, pace: Array) -> tuple[Move, Array]:
    """Return the move toward the sites that rank best, and the typical value of those."""
    p, sites = len(seen.plus), seen.sites
    untied = preference((np.arange(2 * p) + 0.5) / (2 * p))
    weights = preference(quantiles(sites)) / float(untied.sum())
    direction, merit = weights[:p] - weights[p:], weights[:p] + weights[p:]

    # Scaled so that the path has length 1 if the ranks are random. It remembers about √p steps.
    chance = float(2 * p * np.std(untied / untied.sum()) / np.sqrt(2 * p - 1))
    fade = min(0.5, 1.5 / p**0.5)
    path = (1 - fade) * path + (fade * (2 - fade)) ** 0.5 / chance * direction
    widening = jnp.minimum(fade * (ellipsoid.length(path) - 1), 0.5) - SHRINK_RATE * pace

    scales = ellipsoid.rough_exp(ARM_RATE * jnp.sqrt(pace * p) * (merit - jnp.mean(merit)))
    axis, pull = ellipsoid.stretch_along(path, pace)
    growth = ellipsoid.rough_exp(widening) * ellipsoid.keep_volume(axis, pull)
    step = GAIN * jnp.sqrt(pace) * direction

    weights = jnp.where(jnp.isfinite(sites), weights, 0)
    above = jnp.sum(jnp.where(weights > 0, weights * (sites - seen.lowest), 0))
    level = seen.lowest + ratio(above, jnp.sum(weights))
    return Move(step, ellipsoid.Reshaping(scales, axis, pull, growth), path), level


def preference(quantile: Any) -> Any:
    """Favor the best quarter or so: among the worst sites, order says little about the minimum."""
    return (1 - quantile) ** 3
