"""Products and factorizations that are safe under vmap on every backend."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap


def matmul(a: Array, b: Array) -> Array:
    """Return `a @ b` for vectors and matrices, in full precision on GPUs and TPUs too."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def eigh(a: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, in no set order, and the eigenvector columns of a symmetric `a`."""
    return sequential_vmap(lambda a: tuple(jnp.linalg.eigh(a)))(a)


def cholesky(a: Array) -> Array:
    """Return the lower factor of `a`, which holds NaN if `a` is not positive definite."""
    return sequential_vmap(jnp.linalg.cholesky)(a)


def solve_lower(factor: Array, b: Array, *, transpose: bool = False) -> Array:
    """Solve `factor @ x = b`, or `factor.T @ x = b`, for a lower triangle and a vector."""
    return sequential_vmap(
        lambda factor, b: jax.scipy.linalg.solve_triangular(
            factor, b, lower=True, trans=int(transpose)
        )
    )(factor, b)


def cho_solve(factor: Array, b: Array) -> Array:
    """Solve `factor @ factor.T @ x = b` for a vector `b`."""
    return solve_lower(factor, solve_lower(factor, b), transpose=True)
