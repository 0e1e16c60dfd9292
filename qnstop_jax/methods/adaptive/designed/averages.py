"""Under noise: running means of every response's level and slopes, and widths that show them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Mask, Scalar, Vector
from qnstop_jax.methods.adaptive.noise import SIGMAS, difference, mean_weight
from qnstop_jax.methods.adaptive.slopes import Expansion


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

    def with_repeat(self, before: Array, again: Array, works: Flag, age: Scalar) -> "Averages":
        change = difference(before, again) ** 2 / 2 - self.variances
        variances = self.variances + jnp.where(works, mean_weight(age) * change, 0)
        return Averages(self.mean, jnp.where(works, again, before), variances)

    def after(
        self,
        measured: Expansion,
        table: Float[Array, "n k"],
        step: Vector,
        worked: Mask,
        age: Scalar,
        repeats: Flag,
    ) -> "Averages":
        """Move by `step`, and enter what was measured there. Exact responses need no mean.

        A design that only `repeats` its center shows no slopes, and all its rows show the level.
        """
        shares = repeats * ratio(worked, worked.sum(dtype=age.dtype))
        shift = matmul(shares, jnp.where(worked[:, None], table - measured.level, 0))
        draws, noisy = jnp.where(repeats, 1, 1 / len(table)).astype(age.dtype), self.variances > 0
        old, new = self.mean.moved(step), measured._replace(level=measured.level + shift)
        least = self._error_share(new.level - old.level, jnp.where(repeats, worked.sum(), 1))
        of_level = jnp.where(noisy, jnp.maximum(mean_weight(age, draws), least), 1)
        of_slopes = jnp.where(noisy, jnp.maximum(mean_weight(age), least), 1) * ~repeats

        def blend(old: Array, new: Array, weight: Array) -> Array:
            return jnp.where(weight < 1, old + weight * (new - old), new)

        mean = map(blend, old, new, (of_level, of_slopes, of_slopes))
        return Averages(Expansion(*mean), measured.level, self.variances)

    def _error_share(self, changes: Float[Array, " k"], draws: Array) -> Scalar:
        """Return the share of these changes that noise cannot explain, so the means are off."""
        total = jnp.sum(self.variances)
        chance = (
            (1 + SIGMAS * jnp.sqrt(jnp.sum(ratio(self.variances, total) ** 2))) ** 2 * total / draws
        )
        found = jnp.sum(changes**2 * (self.variances > 0))
        return ratio(jnp.maximum(found - chance, 0), found)

    def visibility(self, changes: Float[Array, "p k"]) -> Vector:
        """Return the sum of the squared changes for each variable, in units of the noise."""
        return ratio(jnp.sum(changes**2 * (self.variances > 0), axis=1), jnp.sum(self.variances))


def widening(widths: Vector, rest: Averages, residuals: Averages, margins: Averages) -> Vector:
    """Return factors toward the widths at which the Hessian shows four times above the noise.

    It comes from the residuals' slopes, and from the curvature of the other responses.
    """
    w = widths[:, None]
    signals = sum(g.visibility(g.mean.bends * w**2 / 2) for g in (rest, residuals, margins))
    signals += residuals.visibility(residuals.mean.slopes * w)
    return jnp.clip(ratio(4**2, signals) ** 0.2, 0.5, 2)
