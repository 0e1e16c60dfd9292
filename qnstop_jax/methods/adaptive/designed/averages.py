"""Under noise: running means of every response's level and slopes, and widths that show them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qnstop_jax.arrays import ratio
from qnstop_jax.linalg.shapes import Flag, Scalar, Vector
from qnstop_jax.methods.adaptive.designed.slopes import Expansion
from qnstop_jax.methods.adaptive.noise import difference, mean_weight

# A design is wide enough when each site changes the responses by this many times their noise.
from qnstop_jax.knobs import K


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

    def after(
        self, step: Vector, measured: Expansion, latest: Array, age: Scalar, repeats: Flag
    ) -> "Averages":
        """Move by `step`, and enter what was measured there. Exact responses need no mean.

        A design that only `repeats` its center shows no slopes, and its level counts for more.
        """
        old, noisy = self.mean.moved(step), self.variances > 0
        draws = jnp.where(repeats, 1, 1 / (2 * len(step) + 1)).astype(age.dtype)
        of_level = jnp.where(noisy, mean_weight(age, draws, window=K("WIN",4)), 1)
        of_slopes = jnp.where(noisy, mean_weight(age, window=K("WIN2",4)), 1) * ~repeats

        def blend(old: Array, new: Array, weight: Array) -> Array:
            return jnp.where(weight < 1, old + weight * (new - old), new)

        mean = map(blend, old, measured, (of_level, of_slopes, of_slopes))
        return self._replace(mean=Expansion(*mean), latest=latest)

    def signals(self, widths: Vector) -> Vector:
        """Return the square of what a site changes, for each variable, in units of the noise."""
        _, slopes, bends = self.mean
        changes = (slopes * widths[:, None]) ** 2 + (bends * widths[:, None] ** 2 / 2) ** 2
        total = jnp.sum(self.variances)
        return jnp.where(total > 0, jnp.sum(changes * (self.variances > 0), axis=1) / total, 0)


def widening(signals: Vector) -> Vector:
    """Return the factors that take the widths part of the way to the wanted signal."""
    return jnp.clip(ratio(K("SIG",2.0)**2, signals) ** 0.2, 0.5, 2)
