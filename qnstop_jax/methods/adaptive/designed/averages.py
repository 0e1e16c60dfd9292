"""Under noise: running means of every response's level and slopes, and widths that show them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Scalar, Vector
from qnstop_jax.methods.adaptive.designed.slopes import Expansion
from qnstop_jax.methods.adaptive.noise import difference, mean_weight

# A design is wide enough when each site changes the responses by this many times their noise.
SIGNAL = 2.0


class Averages(NamedTuple):
    """Of one group of responses, at the base."""

    mean: Expansion
    latest: Float[Array, " k"]
    """The last single evaluation."""
    variances: Float[Array, " k"]

    @classmethod
    def none(cls, count: int, like: Vector) -> "Averages":
        zeros = jnp.zeros((len(like), count), like.dtype)
        return cls(Expansion(zeros[0], zeros, zeros), zeros[0], zeros[0])

    def with_repeat(self, again: Float[Array, " k"], works: Flag, age: Scalar) -> "Averages":
        change = difference(self.latest, again) ** 2 / 2 - self.variances
        variances = self.variances + jnp.where(works, mean_weight(age, window=3) * change, 0)
        return Averages(self.mean, jnp.where(works, again, self.latest), variances)

    def after(self, step: Vector, measured: Expansion, age: Scalar) -> "Averages":
        """Move by `step`, and enter what was measured there. Exact responses need no mean."""
        weight = jnp.where(self.variances > 0, mean_weight(age, window=2), 1)

        def blend(old: Array, new: Array) -> Array:
            return jnp.where(weight < 1, old + weight * (new - old), new)

        mean = jax.tree.map(blend, self.mean.moved(step), measured)
        return self._replace(mean=mean, latest=measured.level)

    def smoothed(self, widths: Vector, age: Scalar) -> Expansion:
        """Return the mean, with the level of all sites as far as their curvature is lost in noise.

        They are many more than the centers. The shrinkage is that of James and Stein.
        """
        bias = matmul(widths**2, self.mean.bends) / (2 * len(widths) + 1)
        unseen = ratio(2 * jnp.sum(self.variances) / (age + 1), jnp.sum(bias**2))
        shift = jnp.where(self.variances > 0, jnp.minimum(unseen, 1) * bias, 0)
        return self.mean._replace(level=self.mean.level + shift)

    def signals(self, widths: Vector) -> Vector:
        """Return the square of what a site changes, for each variable, in units of the noise."""
        _, slopes, bends = self.mean
        changes = (slopes * widths[:, None]) ** 2 + (bends * widths[:, None] ** 2 / 2) ** 2
        total = jnp.sum(self.variances)
        return jnp.where(total > 0, jnp.sum(changes * (self.variances > 0), axis=1) / total, 0)


def widening(signals: Vector) -> Vector:
    """Return the factors that take the widths part of the way to the wanted signal."""
    return jnp.clip(ratio(SIGNAL**2, signals) ** 0.2, 0.5, 2)
