"""The values of one mirrored design, by role."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnstop_jax import linalg
from qnstop_jax.arrays import ratio
from qnstop_jax.methods.adaptive import noise as noises


class Design(NamedTuple):
    """Failed evaluations and penalties are infinite, so that they lose every comparison."""

    center: Array
    plus: Array
    """(p,) at the center plus each arm."""
    minus: Array
    base: Array
    """At the base: evaluated again if there may be noise, and otherwise remembered."""
    noise: Array
    """How far the value at the base has moved since it was last evaluated."""
    spread: Array
    """The mean distance of the usable values from the lowest."""
    lowest: Array
    lowest_point: Array

    @property
    def sites(self) -> Array:
        return jnp.concatenate([self.plus, self.minus])

    @property
    def complete(self) -> Array:
        """(p,) whether both ends of an arm gave a value."""
        return jnp.isfinite(self.plus + self.minus)

    @property
    def slopes(self) -> Array:
        """(p,) central differences, which are the least-squares gradient; 0 where one failed."""
        return jnp.where(self.complete, (self.plus - self.minus) / 2, 0)

    @property
    def lower_ends(self) -> Array:
        """(p,) 1 where the lower value is at the center plus the arm, and else −1."""
        return jnp.where(self.plus < self.minus, 1, -1).astype(self.center.dtype)

    @property
    def bends(self) -> Array:
        """(p,) second differences; 0 where a value is missing."""
        return finite_or((self.plus - self.center) + (self.minus - self.center), 0)


def read(points: Array, values: Array, base_value: Array, first: Array) -> Design:
    """Sort out a batch. In an episode's `first` batch the base is the center itself."""
    p = points.shape[1]
    design, known = values[: 2 * p + 1], jnp.where(first, values[0], base_value)
    again = finite_or(values[-1], known) if len(values) > len(design) else known
    lowest, finite = jnp.min(design), jnp.isfinite(design)
    gaps = jnp.where(finite, design - lowest, 0)
    return Design(
        center=values[0],
        plus=values[1 : p + 1],
        minus=values[p + 1 : 2 * p + 1],
        base=again,
        noise=noises.difference(known, again),
        spread=jnp.sum(gaps) / jnp.maximum(jnp.sum(finite, dtype=gaps.dtype) - 1, 1),
        lowest=lowest,
        lowest_point=points[jnp.argmin(design)],
    )


def deviations(values: Array, base_value: Array) -> Array:
    """Return how far the values are above the center and the base, in units of the usual."""
    center, again, known = values[0], values[-1], finite_or(base_value, values[0])
    # The median of the three. That of the sites lies above them all at a minimum.
    level = jnp.maximum(jnp.minimum(center, again), jnp.minimum(jnp.maximum(center, again), known))
    errors = finite_or(values - level, 0)
    sizes = jnp.abs(errors)
    usual = jnp.min(jnp.where(quantiles(sizes) > 0.5, sizes, jnp.inf))
    return jnp.where(usual > 0, ratio(errors, usual), 0)


def quantiles(values: Array) -> Array:
    """Return each value's rank as a number between 0 and 1. Ties share the middle of theirs."""
    # Counting beats sorting on the CPU, and costs no more than building the design.
    column = values[:, None]
    votes = (values < column).astype(jnp.int32) + (values <= column)
    return linalg.count(votes).astype(values.dtype) / (2 * len(values))


def finite_or(values: Array, fallback: Array | float) -> Array:
    return jnp.where(jnp.isfinite(values), values, fallback)
