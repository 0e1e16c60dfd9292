"""The design's arms: p conjugate semi-axes of the ellipsoid, one a row.

Slopes, steps and curvatures are all measured in arms. There the ellipsoid is the unit ball and the
model Hessian a multiple of the identity, so an iteration needs no factorization.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from qnstop_jax import linalg
from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul


class Reshaping(NamedTuple):
    """The change of arms A ← growth·(I + pull·axisᵀ)·diag(scales)·A."""

    scales: Array
    axis: Array
    pull: Array
    growth: Array

    def of_arms(self, arms: Array) -> Array:
        along = matmul(self.axis * self.scales, arms)
        return self.growth * (self.scales[:, None] * arms + jnp.outer(self.pull, along))

    def of_slopes(self, slopes: Array) -> Array:
        slopes = self.scales * slopes
        return self.growth * (slopes + self.pull * jnp.sum(self.axis * slopes))


class Move(NamedTuple):
    """The next center, and the change of the design. Vectors are in the arms before that change."""

    step: Array
    reshaping: Reshaping
    path: Array
    """In the arms after the change."""


def keep_volume(axis: Array, pull: Array) -> Array:
    """Return the growth that undoes the change of volume by I + pull·axisᵀ."""
    return rough_exp(-rough_log(1 + jnp.sum(axis * pull)) / len(axis))


def stretch_along(path: Array, rate: ArrayLike) -> tuple[Array, Array]:
    """Return the axis and pull that add rate·path·pathᵀ/p to the ellipsoid's matrix."""
    gain = rate / len(path)
    return path, path * gain / (1 + jnp.sqrt(1 + gain * jnp.sum(path**2)))


class Rotation(NamedTuple):
    """The orthogonal matrix (I − 2·normal·normalᵀ)·Hartley·diag(signs).

    With random signs it mixes every arm into every other in one product, as a QR factorization
    would at many times the cost.
    """

    signs: Array
    normal: Array

    @classmethod
    def random(cls, draws: Array, lead: Array, aligned: Array) -> "Rotation":
        """`draws` is (2, p) uniform numbers. If `aligned`, it turns `lead` onto the first axis."""
        p, signs = len(lead), jnp.sign(draws[0] - 0.5)
        lead = unit(matmul(_hartley(p, lead.dtype), signs * lead))
        # The sign keeps the mirror's normal away from zero.
        onto_first = lead + (np.arange(p) == 0) * jnp.where(lead[0] > 0, 1, -1).astype(lead.dtype)
        return cls(signs, unit(jnp.where(aligned, onto_first, draws[1] - 0.5)))

    def of(self, rows: Array) -> Array:
        """Return the product with a vector or a matrix."""
        column = (-1, *[1] * (rows.ndim - 1))
        mixed = matmul(_hartley(len(rows), rows.dtype), self.signs.reshape(column) * rows)
        return mixed - 2 * self.normal.reshape(column) * matmul(self.normal, mixed)


def extents(arms: Array) -> Array:
    """Return the root mean square displacement of the sites in each variable."""
    return jnp.sqrt(matmul(jnp.full(len(arms), 1 / len(arms), arms.dtype), arms**2))


def radius_and_shape(arms: Array) -> tuple[Array, Array]:
    """Return τ and W of the ellipsoid xᵀWx = τ², with det W = 1. Only reports need them."""
    size = linalg.magnitude(arms)
    squares, axes = linalg.eigh(matmul(arms.T / size, arms / size))
    # An axis too short for the type to show beside the longest must not come out negative.
    squares = jnp.maximum(squares, jnp.finfo(arms.dtype).eps * jnp.max(squares))
    mean = jnp.exp(jnp.mean(jnp.log(squares)))
    return size * jnp.sqrt(mean), matmul(axes * (mean / squares), axes.T)


def length(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector**2))


def unit(vector: Array) -> Array:
    return ratio(vector, length(vector))


def rough_log(x: Array) -> Array:
    """Return log(x) to float32's accuracy, which a learning rule does not exceed, and faster."""
    return jnp.log(x.astype(jnp.float32)).astype(x.dtype)


def rough_exp(x: Array) -> Array:
    return jnp.exp(x.astype(jnp.float32)).astype(x.dtype)


def rough_power(x: Array, exponent: ArrayLike) -> Array:
    return rough_exp(rough_log(x) * exponent)


def _hartley(p: int, dtype: DTypeLike) -> Array:
    angles = 2 * np.pi * np.arange(p) / p
    waves = ((np.cos(angles) + np.sin(angles)) / np.sqrt(p)).astype(dtype)
    xp = np if p <= 512 else jnp  # The program builds a large one, so that tracing takes no memory.
    return jnp.asarray(xp.asarray(waves)[xp.outer(xp.arange(p), xp.arange(p)) % p])
