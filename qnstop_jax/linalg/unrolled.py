"""Factorizations of the smallest matrices, written out entry by entry so that they fuse."""

import jax.numpy as jnp

from qnstop_jax.arrays import ratio
from qnstop_jax.linalg.jacobi import rotation
from qnstop_jax.linalg.shapes import Matrix, Vector


def eigh(a: Matrix) -> tuple[Vector, Matrix]:
    """For one or two rows, where one rotation is enough."""
    if len(a) == 1:
        return a[0], jnp.ones_like(a)
    # The rotation squares its arguments.
    scale = jnp.abs(a[0, 0] - a[1, 1]) + jnp.abs(a[1, 0])
    cos, sin = rotation(0 * scale, ratio(a[1, 1] - a[0, 0], scale), ratio(a[1, 0], scale))
    signs, diagonal = jnp.array([-1, 1], a.dtype), jnp.eye(2, dtype=bool)
    first = jnp.array([True, False])
    values = jnp.where(first, a[0, 0], a[1, 1]) + signs * (sin / cos * a[1, 0])
    return values, jnp.where(diagonal, cos, signs * sin)


def cholesky(a: Matrix) -> Matrix:
    factor, rows = jnp.zeros_like(a), jnp.arange(len(a))
    for j in range(len(a)):
        column = jnp.where(rows >= j, a[:, j] / jnp.sqrt(a[j, j]), 0)
        factor = jnp.where(rows == j, column[:, None], factor)
        a = a - column[:, None] * column
    return factor


def solve_lower(factor: Matrix, b: Vector, transpose: bool) -> Vector:
    rows = jnp.arange(len(b))
    for j in reversed(range(len(b))) if transpose else range(len(b)):
        known = b[j] / factor[j, j]
        b = jnp.where(rows == j, known, b - known * (factor[j] if transpose else factor[:, j]))
    return b
