"""Eigenvectors of a stack of small matrices, by one-sided Jacobi rotations (Hestenes, 1958).

The stack is the innermost axis, so each step is a few vector instructions across the starts, where
LAPACK would pay for a call a matrix.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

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

    def one_round(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, right, unsettled = carry
        left, right, large = _rotate(left, right)
        # A round-robin tournament: the first column stays, and the others move one seat on.
        seated = jnp.concatenate([left[:1], right[:1], left[1:-1]])
        return seated, jnp.concatenate([right[1:], left[-1:]]), unsettled | large

    def sweep(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        left, right, unsettled, count = carry
        start = left, right, jnp.zeros(left[:, 0].shape, bool)
        new_left, new_right, large = lax.fori_loop(0, 2 * half - 1, one_round, start)
        # A settled matrix is left alone, or its result would depend on the rest of the stack.
        left, right = jnp.where(unsettled, new_left, left), jnp.where(unsettled, new_right, right)
        return left, right, unsettled & jnp.any(large, axis=0), count + 1

    left, right, _, _ = lax.while_loop(
        lambda carry: jnp.any(carry[2]) & (carry[3] < MAX_SWEEPS),
        sweep,
        (columns[:half], columns[half:], jnp.ones(columns.shape[-1], bool), jnp.int32(0)),
    )
    return jnp.concatenate([left, right])


def _rotate(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """Return each pair of columns made orthogonal, and whether it was far from that."""
    a, b, c = (jnp.sum(u * v, axis=1) for u, v in ((left, left), (right, right), (left, right)))
    cos, sin = rotation(a, b, c)
    cos, sin = cos[:, None], sin[:, None]
    large = c * c > jnp.finfo(c.dtype).eps ** 1.5 * a * b
    return cos * left - sin * right, sin * left + cos * right, large


def rotation(a: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """Return the cosine and sine of the smaller rotation that diagonalizes [[a, c], [c, b]]."""
    gap = (b - a) / 2
    root = jnp.sqrt(gap * gap + c * c)
    tangent = jnp.where(root > 0, c / (gap + jnp.where(gap < 0, -root, root)), 0)
    cos = 1 / jnp.sqrt(1 + tangent * tangent)
    return cos, tangent * cos
