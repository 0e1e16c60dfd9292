"""Small systems by Gauss and Jordan's pivots, which XLA fuses, as it cannot a library's call."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from qnstop_jax import loops
from qnstop_jax.linalg.batching import stack_last
from qnstop_jax.linalg.shapes import Count, Matrix, Vector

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
    return stack_last(functools.partial(_solve_boxed, first))(matrix, offset, lower, upper)


class _Basis(NamedTuple):
    """From here on, every array but `pivots` may end with the axes of a stack of systems."""

    tableau: Array
    free: Array
    u: Array
    place: Array
    """The unknown to exchange next, or their number if none breaks its condition."""
    pivots: Count


def _solve_boxed(first: int, matrix: Array, offset: Array, lower: Array, upper: Array) -> Array:
    size, places = len(offset), _places(matrix)

    def with_solution(tableau: Array, free: Array, fixed: Array, count: Count) -> _Basis:
        # The tableau takes w of the free unknowns and u of the others to the opposite.
        found = _sum(tableau * jnp.where(free, -offset, fixed), axis=1)
        u, w = jnp.where(free, found, fixed), found + offset
        pulled = ((w < 0) & (u < upper)) | ((w > 0) & (u > lower))
        excess = loops.kept(jnp.where(free, jnp.maximum(lower - u, u - upper), abs(w) * pulled))
        wrong = (excess > 0) & ((excess == excess.max(axis=0)) | (count > 2 * size))
        place = jnp.where(wrong, places, size).min(axis=0)
        return _Basis(tableau, free, jnp.clip(u, lower, upper), place, count + 1)

    def exchange(old: _Basis) -> _Basis:
        chosen = places == old.place
        row = _sum(jnp.where(chosen[:, None], old.tableau, 0))
        column = _sum(jnp.where(chosen, old.tableau, 0), axis=1)
        # A system that is solved has chosen nothing, and a pivot of 1 leaves it as it is.
        pivot = _sum(jnp.where(chosen, row, 0)) + (old.place == size)
        tableau = _pivot(old.tableau, chosen, row, column, pivot)
        return with_solution(tableau, old.free ^ chosen, old.u, old.pivots)

    free, zeros = jnp.broadcast_to(places < first, offset.shape), jnp.clip(0, lower, upper)
    start = with_solution(_pivot_first(matrix, first), free, zeros, jnp.int32(0))
    # Rounding can make two bases take turns, which are then equally good.
    most = 4 * size
    return loops.settle(
        lambda at: (at.place < size).any() & (at.pivots <= most), exchange, start, most
    ).u


def _pivot_first(tableau: Array, count: int) -> Array:
    def on(place: Array | int, old: Array) -> Array:
        return _pivot(old, _places(old) == place, old[place], old[:, place], old[place, place])

    if len(tableau) > WRITTEN_OUT:
        return lax.fori_loop(0, count, on, tableau)
    return functools.reduce(lambda old, place: on(place, old), range(count), tableau)


def _pivot(tableau: Array, chosen: ArrayLike, row: Array, column: Array, pivot: Array) -> Array:
    """Exchange the `chosen` input of a linear map with its output."""
    chosen = jnp.asarray(chosen)
    row, column = jnp.where(chosen, 1, -row), jnp.where(chosen, 1, column)
    # XLA works out a quotient once, where it would repeat a sum in every later pivot.
    return (jnp.where(chosen | chosen[:, None], 0, tableau * pivot) + column[:, None] * row) / pivot


def _places(tableau: Array) -> np.ndarray:
    return np.arange(len(tableau), dtype=np.int32).reshape(-1, *[1] * (tableau.ndim - 2))


def _sum(terms: Array, axis: int = 0) -> Array:
    if len(terms) > WRITTEN_OUT:
        return terms.sum(axis)
    return loops.kept(functools.reduce(jnp.add, jnp.unstack(terms, axis=axis)))
