"""Eigenvectors of a stack of small matrices, by one-sided Jacobi rotations (Hestenes, 1958).

The stack is the innermost axis, so each step is a few vector instructions across the starts, where
LAPACK would pay for a call a matrix.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from qnstop_jax.arrays import ratio

# Convergence is quadratic and takes about seven sweeps, so this only ends a loop on NaN.
MAX_SWEEPS = 30


def gram_eigh(factors: Float[Array, "b p p"]) -> tuple[Float[Array, "b p"], Float[Array, "b p p"]]:
    """Return the eigenvalues and eigenvectors of FFᵀ for each F of a stack."""
    size = factors.shape[-1]
    columns = jnp.pad(factors.transpose(2, 1, 0), ((0, size % 2), (0, 0), (0, 0)))
    columns = _orthogonalize(columns)[:size]
    squares = jnp.sum(columns**2, axis=1)
    units = columns * lax.rsqrt(jnp.maximum(squares, jnp.finfo(squares.dtype).tiny))[:, None]
    return squares.T, units.transpose(2, 1, 0)


def eigh(matrices: Float[Array, "b p p"]) -> tuple[Float[Array, "b p"], Float[Array, "b p p"]]:
    """Return the eigenvalues and eigenvectors of each matrix of a symmetric stack."""
    # The largest row sum bounds the eigenvalues. The shifted matrix is positive definite, so it
    # has the eigenvectors of its square.
    bound = jnp.max(jnp.sum(jnp.abs(matrices), axis=2), axis=1, keepdims=True)
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    squares, vectors = gram_eigh(ratio(matrices, bound[..., None]) + 1.25 * identity)
    return (jnp.sqrt(squares) - 1.25) * bound, vectors


def _orthogonalize(columns: Float[Array, "c p b"]) -> Float[Array, "c p b"]:
    """Rotate pairs of an even number of columns until all are orthogonal."""
    half = len(columns) // 2

    def one_round(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, large = _rotate(carry[0])
        return columns, carry[1] | large

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, unsettled, count = carry
        first = old, jnp.zeros((half, len(unsettled)), bool)
        new, large = lax.fori_loop(0, len(old) - 1, one_round, first)
        # A settled matrix is left alone, or its result would depend on the rest of the stack.
        return jnp.where(unsettled, new, old), unsettled & jnp.any(large, axis=0), count + 1

    return lax.while_loop(
        lambda carry: jnp.any(carry[1]) & (carry[2] < MAX_SWEEPS),
        sweep,
        (columns, jnp.ones(columns.shape[-1], bool), jnp.int32(0)),
    )[0]


def _rotate(columns: Array) -> tuple[Array, Array]:
    """Make the two halves orthogonal column by column, and say which pairs were far from that.

    Then all columns but the first move on by one place in a ring (Brent and Luk, 1985). In c - 1
    rounds every pair meets once, and each column is back in its place.
    """
    size, half = len(columns), len(columns) // 2
    a, b = jnp.split(jnp.sum(columns**2, axis=1), 2)
    c = jnp.sum(columns[:half] * columns[half:], axis=1)
    own = np.array([0, half, *range(1, half - 1), *range(half + 1, size), half - 1], np.int32)
    cos, sin = (_rows(part, own % half) for part in rotation(a, b, c))
    sin *= np.where(own < half, -1, 1).astype(sin.dtype)[:, None]
    # Moving the columns here keeps XLA from updating them in place, which it cannot vectorize.
    turned = cos[:, None] * _rows(columns, own) + sin[:, None] * _rows(columns, (own + half) % size)
    return turned, c * c > jnp.finfo(c.dtype).eps ** 1.5 * a * b


def _rows(array: Array, rows: Int[np.ndarray, " n"]) -> Array:
    return array.at[rows].get(mode="promise_in_bounds")


def rotation(a: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """Return the cosine and sine of the smaller rotation that diagonalizes [[a, c], [c, b]]."""
    gap = (b - a) / 2
    root = jnp.sqrt(gap * gap + c * c)
    tangent = jnp.where(root > 0, c / (gap + jnp.where(gap < 0, -root, root)), 0)
    cos = 1 / jnp.sqrt(1 + tangent * tangent)
    return cos, tangent * cos
