"""What a start has learned of the noise: its usual size, and whether it has outliers."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qnstop_jax.linalg.shapes import Flag, Scalar, Values, Vector
from qnstop_jax.methods.penalties import OUTLIER

# Wild values are glitches if both kinds have come within this many evaluations. One kind alone is
# a rare cost or gain, which belongs to the mean.
RECENT = 400.0


class Noise(NamedTuple):
    differences: Float[Array, " kept"]
    """The latest between two values of one point; infinite until there are so many."""
    quiet: Float[Array, " 2"]
    """Evaluations since the last outlier downward, and upward."""

    @property
    def size(self) -> Scalar:
        """The lower median of the differences, which is near the standard deviation."""
        known = jnp.isfinite(self.differences)
        ranks = jnp.sum(self.differences <= self.differences[:, None], axis=1)
        middle = jnp.min(jnp.where(2 * ranks >= jnp.sum(known), self.differences, jnp.inf))
        # Among glitches, even three of five may be far off.
        least = jnp.where(self.glitches, 2 * OUTLIER * jnp.min(self.differences), jnp.inf)
        return jnp.where(known.any(), jnp.minimum(middle, least), 0)

    @property
    def glitches(self) -> Flag:
        return self.quiet.max(axis=-1) < RECENT

    @property
    def only_glitches(self) -> Flag:
        """Whether the other values are exact, which leaves nothing to average."""
        return self.glitches & (self.size == 0)


def unknown(like: Scalar, kept: int = 5) -> Noise:
    return Noise(jnp.full(kept, jnp.inf, like.dtype), jnp.full(2, jnp.inf, like.dtype))


def difference(first: Float[Array, "*k"], again: Float[Array, "*k"]) -> Float[Array, "*k"]:
    """Return by how much two values of one point differ, beyond rounding and failures."""
    change = jnp.abs(again - first)
    # A sum may round differently in another row of the batch.
    rounding = 100 * jnp.finfo(change.dtype).eps * jnp.abs(again)
    return jnp.where(jnp.isfinite(change) & (change > rounding), change, 0)


def beyond_rounding(change: Scalar, spread: Scalar, extents: Vector) -> Scalar:
    """Return 0 for a change that a point's last bits explain. `extents` are shares of the sizes."""
    explained = change * jnp.min(extents) < 16 * jnp.finfo(change.dtype).eps * spread
    return jnp.where(explained, 0, change)


def with_difference(noise: Noise, change: Scalar, measured: Flag) -> Noise:
    entered = jnp.append(noise.differences[1:], change)
    return noise._replace(differences=jnp.where(measured, entered, noise.differences))


def with_outliers(noise: Noise, errors: Values, outliers: Bool[Array, " n"]) -> Noise:
    """Enter a batch, in which the values that are `outliers` were off by their `errors`."""
    seen = jnp.stack([jnp.any(outliers & (errors < 0)), jnp.any(outliers & (errors > 0))])
    return noise._replace(quiet=jnp.where(seen, 0, noise.quiet + len(errors)))
