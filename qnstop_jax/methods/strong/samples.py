"""Replications at one point, and Welch's test between two points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc

from qnstop_jax.linalg.shapes import Flag, Mask, Points, Scalar, Values, Vector


class Sample(NamedTuple):
    size: Array
    mean: Array
    squares: Array
    """The sum of squared deviations from the mean."""
    gradient: Array
    """The mean of the supplied gradients."""

    @classmethod
    def empty(cls, point: Vector) -> "Sample":
        zero = jnp.zeros((), point.dtype)
        return cls(zero, zero, zero, jnp.zeros_like(point))

    def add(self, rows: Mask, values: Values, gradients: Points | None) -> "Sample":
        """Take in the marked `rows` of a batch, except those that failed."""
        rows &= jnp.isfinite(values)
        count = self.size + jnp.sum(rows, dtype=values.dtype)
        share = 1 / jnp.maximum(count, 1)
        deviations = jnp.where(rows, values - self.mean, 0)
        mean = self.mean + jnp.sum(deviations * share)
        squares = self.size * (mean - self.mean) ** 2 + self.squares
        squares += jnp.sum(jnp.where(rows, values - mean, 0) ** 2)
        gradient = self.gradient
        if gradients is not None:
            known = rows[:, None] & jnp.isfinite(gradients)
            gradient += jnp.sum(jnp.where(known, gradients - gradient, 0) * share, axis=0)
        return Sample(count, mean, squares, gradient)

    @property
    def varies(self) -> Flag:
        """Whether the values differ by more than the rounding of their mean."""
        rounding = 4 * jnp.finfo(self.mean.dtype).eps * jnp.abs(self.mean)
        return jnp.sqrt(self.squares / jnp.maximum(self.size, 1)) > rounding

    @property
    def value(self) -> Scalar:
        """The mean, or infinity where every evaluation failed."""
        return jnp.where(self.size > 0, self.mean, jnp.inf)


def welch_p_value(old: Sample, new: Sample, margin: Scalar) -> Scalar:
    """Return the p-value of the hypothesis that `new` is not lower than `old` by over `margin`."""
    counts = jnp.stack([old.size, new.size])
    freedoms = jnp.maximum(counts - 1, 1)
    variances = jnp.stack([old.squares, new.squares]) / freedoms / jnp.maximum(counts, 1)
    total = jnp.maximum(jnp.sum(variances), jnp.finfo(counts.dtype).tiny)
    # Past 1000 the distribution is as good as normal, and `betainc` loses accuracy in float32.
    freedom = jnp.minimum(1 / jnp.sum((variances / total) ** 2 / freedoms), 1000)
    t = (old.mean - new.mean - margin) / jnp.sqrt(total)
    tail = betainc(freedom / 2, 0.5, freedom / (freedom + t**2)) / 2
    return jnp.where(t > 0, tail, 1 - tail)
