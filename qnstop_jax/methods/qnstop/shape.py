"""The shape W of the next ellipsoid, after a confidence region for the minimizer."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from qnstop_jax import linalg


def next_shape(
    curvature: Array, information: Array, gamma_v: ArrayLike, gamma_w: ArrayLike
) -> tuple[Array, Array]:
    """Return W = MV⁻¹M with determinant 1 for M = H + μW, and the T for which TWTᵀ = I."""
    dtype = curvature.dtype
    curvature = (curvature / linalg.magnitude(curvature)).astype(jnp.float32)
    information = (information / linalg.magnitude(information)).astype(jnp.float32)
    eigenvalues, eigenvectors = linalg.eigh(information)
    eigenvalues = jnp.maximum(eigenvalues, 1e-7)
    eigenvalues = jnp.minimum(eigenvalues / jnp.min(eigenvalues), jnp.float32(gamma_v))
    half = linalg.matmul(curvature, eigenvectors * jnp.sqrt(eigenvalues))
    eigenvalues, eigenvectors = linalg.eigh(linalg.matmul(half, half.T))
    eigenvalues = jnp.maximum(eigenvalues / jnp.max(eigenvalues), 1 / jnp.float32(gamma_w))
    shape = linalg.matmul(eigenvectors * eigenvalues, eigenvectors.T).astype(dtype)
    shape = jnp.where(gamma_w > 1, (shape + shape.T) / 2, jnp.eye(len(shape), dtype=dtype))
    factor = linalg.cholesky(shape)
    scale = jnp.exp(jnp.mean(jnp.log(jnp.diag(factor))))
    return shape / scale**2, linalg.invert_lower(factor) * scale
