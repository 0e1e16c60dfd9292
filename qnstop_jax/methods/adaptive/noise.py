"""The one estimate of the noise, from points that were evaluated twice, and the running mean."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from qnstop_jax.linalg.shapes import Flag, Scalar, Values
from qnstop_jax.methods.penalties import OUTLIER
from qnstop_jax.methods.protocol import Setting

# Differences within this many times the noise prove nothing.
SIGMAS = 3.0
# Outliers are glitches if they have come in both directions within this many evaluations. Those in
# one direction alone are rare costs or gains, which belong to the mean.
RECENT = 400.0


class Noise(NamedTuple):
    differences: Float[Array, "kept 1+c"]
    """The latest between two evaluations of one point, for the value and for each constraint.

    A row is infinite until there have been so many.
    """
    quiet: Float[Array, " 2"]
    """Evaluations since the last outlier downward, and upward."""
    seen: Flag
    """Whether any point has given two different responses."""
    clean: Scalar
    """The repeats that have found no noise."""

    @classmethod
    def unknown(cls, setting: Setting, like: Array) -> "Noise":
        # With residuals or constraints one descent lasts for the whole of a noisy run, and a
        # chance underestimate would upset it.
        kept = 41 if setting.constrained else 15 if setting.residuals else 5
        shape = kept if setting.may_be_noisy else 1, 1 + setting.constraints + setting.equalities
        differences, quiet = (jnp.full(size, jnp.inf, like.dtype) for size in (shape, 2))
        return cls(differences, quiet, jnp.asarray(False), jnp.zeros((), like.dtype))

    @property
    def sizes(self) -> Float[Array, " 1+c"]:
        """The lower medians of the differences, which are near the standard deviations."""
        table = self.differences
        if len(table) == 1:  # Noise is ruled out.
            return jnp.zeros_like(table[0])
        ranks = jnp.sum(table <= table[:, None], axis=1)
        middle = jnp.min(jnp.where(2 * ranks >= self.measured, table, jnp.inf), axis=0)
        # Among glitches, even three of five may be far off.
        least = jnp.where(self.glitches, 2 * OUTLIER * jnp.min(table, axis=0), jnp.inf)
        return jnp.where(self.measured > 0, jnp.minimum(middle, least), 0)

    @property
    def size(self) -> Scalar:
        """That of the values."""
        return self.sizes[0]

    @property
    def measured(self) -> Array:
        return jnp.sum(jnp.isfinite(self.differences[:, 0]))

    @property
    def glitches(self) -> Flag:
        return self.quiet.max(axis=-1) < RECENT

    @property
    def only_glitches(self) -> Flag:
        """Whether the other values are exact, which leaves nothing to average."""
        return self.glitches & (self.size == 0)

    def with_repeat(self, change: Float[Array, " 1+c"], counts: Flag) -> "Noise":
        """Enter the `difference` of two evaluations. It joins the estimate only if it `counts`."""
        entered = jnp.vstack([self.differences[1:], change])
        differences = jnp.where(counts, entered, self.differences)
        return self._replace(differences=differences, seen=self.seen | (change > 0).any())

    def with_outliers(self, errors: Values, outliers: Bool[Array, " n"]) -> "Noise":
        """Enter a batch, in which the values that are `outliers` were off by their `errors`."""
        seen = jnp.stack([jnp.any(outliers & (errors < 0)), jnp.any(outliers & (errors > 0))])
        return self._replace(quiet=jnp.where(seen, 0, self.quiet + len(errors)))


def difference(first: Float[Array, "*k"], again: Float[Array, "*k"]) -> Float[Array, "*k"]:
    """Return by how much two responses of one point differ, beyond rounding and failures."""
    change = jnp.abs(again - first)
    # A sum may round differently in another row of the batch.
    rounding = 100 * jnp.finfo(change.dtype).eps * jnp.abs(again)
    return jnp.where(jnp.isfinite(change) & (change > rounding), change, 0)


def mean_weight(age: Scalar, elapsed: ArrayLike = 1, window: float = 3) -> Scalar:
    """Return the newest term's weight in a mean over about the last 1 / `window` of an episode."""
    return jnp.divide(window * elapsed, age + window * elapsed)
