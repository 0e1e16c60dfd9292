"""Small systems by Gauss and Jordan's pivots, which XLA fuses, as it cannot a library's call."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from qnstop_jax import loops
from qnstop_jax.linalg.shapes import Count, Mask, Matrix, Vector

# Up to this many rows, pivots and sums are written out.
WRITTEN_OUT = 8


def inverse(matrix: Matrix) -> Matrix:
    """Return the inverse of a matrix that needs no exchange of rows."""
    return _pivot_first(matrix, len(matrix))


def solve_boxed(matrix: Matrix, offset: Vector, lower: Vector, upper: Vector, first: int) -> Vector:
    """Return the u between the limits at which each entry of w = matrix·u + offset is 0.

    On a lower limit an entry may be positive, and on an upper one negative. These are the
    conditions for the minimum of a convex quadratic program. The matrix has to be positive
    definite, though not symmetric, and the `first` unknowns are expected to end within the limits.

    Each pivot frees or fixes the unknown that breaks its condition most. In case that cycles, later
    ones take the first that does, which is Murty's rule.
    """
    size = len(offset)

    def with_solution(tableau: Matrix, free: Mask, fixed: Vector, count: Count) -> _Basis:
        # The tableau takes w of the free unknowns and u of the others to the opposite.
        found = _sum(tableau.T * jnp.where(free, -offset, fixed)[:, None])
        u, w = jnp.where(free, found, fixed), found + offset
        pulled = ((w < 0) & (u < upper)) | ((w > 0) & (u > lower))
        excess = loops.kept(jnp.where(free, jnp.maximum(lower - u, u - upper), abs(w) * pulled))
        wrong = (excess > 0) & ((excess == jnp.max(excess)) | (count > 2 * size))
        place = jnp.min(jnp.where(wrong, np.arange(size, dtype=np.int32), size))
        return _Basis(tableau, free, jnp.clip(u, lower, upper), place, count + 1)

    def exchange(old: _Basis) -> _Basis:
        chosen = np.arange(size) == old.place
        row, column = (_pick(chosen, table) for table in (old.tableau, old.tableau.T))
        tableau = _pivot(old.tableau, chosen, row, column, _pick(chosen, row))
        return with_solution(tableau, old.free ^ chosen, old.u, old.pivots)

    free, zeros = jnp.asarray(np.arange(size) < first), jnp.clip(0, lower, upper)
    start = with_solution(_pivot_first(matrix, first), free, zeros, jnp.int32(0))
    # Rounding can make two bases take turns, which are then equally good.
    most = 4 * size
    return loops.repeat(lambda at: (at.place < size) & (at.pivots <= most), exchange, start, most).u


class _Basis(NamedTuple):
    tableau: Matrix
    free: Mask
    u: Vector
    place: Count
    """The unknown to exchange next, or their number if none breaks its condition."""
    pivots: Count


def _pivot_first(tableau: Matrix, count: int) -> Matrix:
    def on(place: Array | int, old: Matrix) -> Matrix:
        chosen = np.arange(len(old)) == place
        return _pivot(old, chosen, old[place], old[:, place], old[place, place])

    if len(tableau) > WRITTEN_OUT:
        return lax.fori_loop(0, count, on, tableau)
    return functools.reduce(lambda old, place: on(place, old), range(count), tableau)


def _pivot(tableau: Matrix, chosen: ArrayLike, row: Vector, column: Vector, pivot: Array) -> Matrix:
    """Exchange the `chosen` input of a linear map with its output."""
    chosen = jnp.asarray(chosen)
    row, column = jnp.where(chosen, 1, -row), jnp.where(chosen, 1, column)
    # XLA works out a quotient once, where it would repeat a sum in every later pivot.
    return (jnp.where(chosen | chosen[:, None], 0, tableau * pivot) + column[:, None] * row) / pivot


def _pick(chosen: Mask, rows: Array) -> Array:
    return _sum(jnp.where(chosen.reshape(-1, *[1] * (rows.ndim - 1)), rows, 0))


def _sum(rows: Array) -> Array:
    return functools.reduce(jnp.add, list(rows)) if len(rows) <= WRITTEN_OUT else rows.sum(axis=0)
