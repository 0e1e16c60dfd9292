"""Cholesky factors and triangular solves of a large stack of small matrices.

As in `jacobi`, the stack is the innermost axis. Each row is one step, written out so that it fuses.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float


def cholesky(matrices: Float[Array, "b n n"]) -> Float[Array, "b n n"]:
    a, rows = matrices.transpose(2, 1, 0), jnp.arange(matrices.shape[1])[:, None]
    columns: list[Array] = []
    for j in range(len(a)):
        column = a[j] - sum(earlier * earlier[j] for earlier in columns)
        columns.append(jnp.where(rows >= j, column / jnp.sqrt(column[j]), 0))
    return jnp.stack(columns).transpose(2, 1, 0)


def solve_lower(
    factors: Float[Array, "b n n"], sides: Float[Array, "b n ..."], *, transpose: bool
) -> Float[Array, "b n ..."]:
    factor = factors.transpose((2, 1, 0) if transpose else (1, 2, 0))
    side, known = jnp.moveaxis(sides, 0, -1), dict[int, Array]()
    for i in reversed(range(len(factor))) if transpose else range(len(factor)):
        known[i] = (side[i] - sum(factor[i, j] * x for j, x in known.items())) / factor[i, i]
    return jnp.moveaxis(jnp.stack([known[i] for i in range(len(factor))]), -1, 0)
