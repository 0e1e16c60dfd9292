"""The descent: a quasi-Newton trust-region search, for where the function is smooth.

Each mirrored pair gives a slope and a curvature. Scaling the arms by their curvatures follows
Glasmachers and Krause's Hessian estimation evolution strategy; a secant update follows it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnstop_jax import loops
from qnstop_jax.arrays import ratio
from qnstop_jax.methods.adaptive import ellipsoid
from qnstop_jax.methods.adaptive.ellipsoid import Move
from qnstop_jax.methods.adaptive.mirrored.design import Design, finite_or

# The share of a measured curvature that the model adopts. A share, because ripples and third
# derivatives disturb each measurement.
RATE = 0.6
# Among mixed arms, a curvature far below the largest is a cancellation and not a flat direction.
BEND_FLOOR = 0.2
# Powell's damping: one secant may lower the curvature along the step to this share of the model's.
DAMPING = 0.75
# A step much shorter than this many arms changes the slopes less than turning the design does.
SHORT_STEP = 0.5
# The weight of the cubic through both ends of the step, which gives the curvature at the new end.
CUBIC_WEIGHT = 0.4
# The factor on the trust radius, and the largest on the arms, as single steps vary widely.
GROWTH = 1.4


class Descent(NamedTuple):
    """The quadratic model at the base, in arms."""

    slopes: Array
    curvature: Array
    """Its second derivative along any arm."""
    trust: Array
    """The longest step."""

    @classmethod
    def begin(cls, like: Array) -> "Descent":
        """The design is small, so that its model is local, and the first step goes beyond it."""
        zero = jnp.zeros((), like.dtype)
        return cls(jnp.zeros_like(like), zero, zero + 3)


def descend(state: Descent, path: Array, seen: Design, first: Array) -> tuple[Move, Descent, Array]:
    """Update the model after the step `path`, and step from the better of the center and the base.

    Also return whether the center was the worse one. The new slopes and curvature are still in the
    old arms.
    """
    rejected = ~first & ~(seen.center <= seen.base)
    scales, curvature = loops.once(_fit_curvatures(state, seen, first))
    slopes = _slopes(seen, curvature)

    # From here on, lengths are in rescaled arms and values in units of the curvature.
    last = path / scales
    before, after = (scales * ratio(g, curvature) for g in (state.slopes, slopes))
    decrease = ratio(seen.base - seen.center, curvature)
    axis, pull = loops.once(secant(last, before, after, decrease))
    gradient = jnp.where(rejected, before, after)
    gradient += pull * jnp.sum(axis * gradient)

    trust = _next_trust(state, path, seen, ellipsoid.length(last), rejected)
    step = -gradient + jnp.where(first, _off_ridges(seen), 0)
    reach = jnp.minimum(ellipsoid.length(step), trust)
    step, reach = loops.once((reach * ellipsoid.unit(step), reach))

    # Arms of half the step's length smooth over ripples that are smaller than the step.
    growth = jnp.clip(reach / 2, 2 - GROWTH, GROWTH) * ellipsoid.keep_volume(axis, pull)
    move = Move(
        step=scales * (step + axis * jnp.sum(pull * step)),
        reshaping=ellipsoid.Reshaping(scales, axis, pull, growth),
        path=step / growth,
    )
    slopes = jnp.where(rejected, state.slopes, slopes)
    return move, Descent(slopes, curvature, trust / growth), rejected


def _fit_curvatures(state: Descent, seen: Design, first: Array) -> tuple[Array, Array]:
    """Return the factors that even out the arms' curvatures, and the curvature they then share."""
    measured = seen.complete & jnp.isfinite(seen.center)
    bends = jnp.abs(seen.bends)
    # On a plane the trust radius sets the step; any small curvature keeps the divisions finite.
    largest = jnp.maximum(jnp.max(bends), 1e-5 * seen.spread)
    # The first arms lie along the variables, whose scales may truly differ by any factor.
    logs = ellipsoid.rough_log(
        jnp.maximum(ratio(bends, largest), jnp.where(first, 1e-6, BEND_FLOOR))
    )
    count = jnp.sum(measured, dtype=logs.dtype)
    mean = ratio(jnp.sum(jnp.where(measured, logs, 0)), count)
    scales = ellipsoid.rough_exp(jnp.where(measured, RATE * (mean - logs) / 2, 0))

    typical = jnp.where(count > 0, largest * ellipsoid.rough_exp(mean), seen.spread)
    # The limit is for a penalty that the batch was too small to recognize.
    change = jnp.clip(ratio(typical, state.curvature), 1e-6, 1e6)
    blended = state.curvature * ellipsoid.rough_power(change, jnp.where(count > 0, RATE, 0))
    return scales, jnp.where(first, typical, blended)


def _slopes(seen: Design, curvature: Array) -> Array:
    """Return central differences, or one-sided ones where one end of an arm failed."""
    forward = seen.plus - seen.center - curvature / 2
    backward = seen.center - seen.minus + curvature / 2
    return jnp.where(seen.complete, seen.slopes, finite_or(forward, finite_or(backward, 0)))


def secant(step: Array, before: Array, after: Array, decrease: Array) -> tuple[Array, Array]:
    """Return the axis and pull of the damped BFGS update, for gradients at both ends of a step."""
    size, axis = ellipsoid.length(step), ellipsoid.unit(step)
    change = (after - before) / size
    along = jnp.sum(axis * change)
    cubic = (6 * decrease + 3 * jnp.sum((before + after) * step)) / size**2
    # The limits keep a kink, which no cubic fits, from reversing the measured curvature.
    cubic = CUBIC_WEIGHT * jnp.clip(cubic, -0.8 * jnp.abs(along), 2 * jnp.abs(along))

    weight = size**2 / (size**2 + SHORT_STEP**2)
    excess = along + cubic - 1
    weight = jnp.where(weight * excess < DAMPING - 1, (DAMPING - 1) / excess, weight)
    image, bend = axis + weight * (change + (cubic - 1) * axis), 1 + weight * excess
    pull = axis / jnp.sqrt(bend) - image / bend
    # No step, a failed center and a jump in the function all say nothing about curvature.
    sound = jnp.isfinite(decrease) & (bend < 1e6) & (jnp.sum(pull**2) < 1e6)
    return axis, jnp.where(sound, pull, 0)


def _next_trust(state: Descent, path: Array, seen: Design, last: Array, rejected: Array) -> Array:
    predicted = -jnp.sum(path * (state.slopes + state.curvature * path / 2))
    good = seen.base - seen.center > predicted / 10
    grown = jnp.where(good, jnp.maximum(state.trust, GROWTH * last), state.trust)
    return jnp.where(rejected, last / GROWTH, grown)


def _off_ridges(seen: Design) -> Array:
    """Step to a site where both are below the center. A start on a face has no slope there."""
    return (jnp.maximum(seen.plus, seen.minus) < seen.center) * seen.lower_ends
