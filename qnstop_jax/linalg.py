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


def magnitude(a: Array) -> Array:
    """Return the largest absolute entry, kept above zero so that it can divide."""
    return jnp.maximum(jnp.max(jnp.abs(a)), jnp.finfo(a.dtype).tiny)


def norm(vector: Array) -> Array:
    """Return the Euclidean norm, also where squares would overflow or vanish in float32."""
    scale = magnitude(vector)
    return scale * jnp.sqrt(jnp.sum((vector / scale) ** 2))


def invert_lower(factor: Array) -> Array:
    """Return the inverse of a lower triangle."""
    return sequential_vmap(
        lambda factor: jax.scipy.linalg.solve_triangular(
            factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True
        )
    )(factor)
