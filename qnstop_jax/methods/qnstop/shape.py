"""The shape W of the next ellipsoid, after a confidence region for the minimizer."""

import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from qnstop_jax import linalg
from qnstop_jax.linalg.shapes import Matrix, Scalar

# W is a heuristic that float32 serves. Up to this many variables float64 costs little more.
FULL_PRECISION = 8

Pair = tuple[Matrix, Matrix]


def working_type(dimension: int, dtype: DTypeLike) -> DTypeLike:
    """Return the type in which W is computed, and its whitener kept."""
    return dtype if dimension <= FULL_PRECISION else jnp.float32


def next_shape(
    curvature: Matrix, information_factor: Matrix, gamma_v: ArrayLike, gamma_w: ArrayLike, rule: str
) -> Pair:
    """Return W = MV⁻¹M with determinant 1 for M = H + μW, and a T for which TWTᵀ = I.

    V⁻¹ is FFᵀ for the lower triangle F, up to a scale that the determinant removes. The `rule`
    says how the eigenvalues of V and of W are brought within the ratios γ.
    """
    dtype = curvature.dtype
    work = working_type(len(curvature), dtype)
    matrices = (_scaled(a).astype(work) for a in (curvature, information_factor))
    gammas = (jnp.asarray(gamma, work) for gamma in (gamma_v, gamma_w))
    shape, whitener = (_by_clipping if rule == "clip" else _by_shifting)(*matrices, *gammas)
    return shape.astype(dtype), whitener


def _by_clipping(curvature: Matrix, factor: Matrix, gamma_v: Scalar, gamma_w: Scalar) -> Pair:
    """The published rule: raise each eigenvalue to at least the largest over γ."""
    return _floored_gram(linalg.matmul(curvature, _capped_factor(factor, gamma_v)), gamma_w)


def _by_shifting(curvature: Matrix, factor: Matrix, gamma_v: Scalar, gamma_w: Scalar) -> Pair:
    """Raise all eigenvalues by the largest over γ − 1, which needs no eigenvectors."""
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    covariance = _shifted_gram(linalg.solve_lower(factor, identity), gamma_v)
    shape = _shifted_gram(linalg.solve_lower(linalg.cholesky(covariance), curvature), gamma_w)
    factor = linalg.cholesky(shape)
    size = jnp.exp(jnp.mean(jnp.log(jnp.diag(factor))))
    return shape / size**2, linalg.solve_lower(factor, identity) * size


def _shifted_gram(half: Matrix, gamma: Scalar) -> Matrix:
    """Return I plus the multiple of AᵀA that leaves the eigenvalues between 1 and γ."""
    gram = _scaled(linalg.gram(half))
    square = linalg.matmul(gram, gram)
    # The eighth root of the sum of the eigenvalues' eighth powers lies a little above the largest.
    fourth = linalg.matmul(square, square)
    largest = jnp.sum(linalg.matmul(fourth**2, jnp.ones_like(fourth[0]))) ** 0.125
    return jnp.eye(len(gram), dtype=gram.dtype) + (gamma - 1) / largest * gram


def _capped_factor(factor: Matrix, gamma: Scalar) -> Matrix:
    """Return a factor of FFᵀ with its eigenvalues cut to γ times the lowest, which raises V's."""
    eigenvalues, eigenvectors = linalg.gram_eigh(factor)
    eigenvalues = jnp.maximum(eigenvalues, jnp.finfo(factor.dtype).eps * jnp.max(eigenvalues))
    return eigenvectors * jnp.sqrt(jnp.minimum(eigenvalues / jnp.min(eigenvalues), gamma))


def _floored_gram(factor: Matrix, gamma: Scalar) -> Pair:
    """Return FFᵀ with eigenvalues raised to the largest over γ and determinant 1, and its T."""
    eigenvalues, eigenvectors = linalg.gram_eigh(factor)
    ratios = jnp.maximum(gamma * (eigenvalues / jnp.max(eigenvalues)), 1)
    size = jnp.exp(jnp.mean(jnp.log(ratios)))
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    # Both are written as changes to the identity, so that eigenvectors at the floor play no part.
    raised = eigenvectors * jnp.sqrt(ratios - 1)
    shortened = eigenvectors * jnp.sqrt(1 - ratios**-0.5)
    shape = (identity + linalg.matmul(raised, raised.T)) / size
    return shape, (identity - linalg.matmul(shortened, shortened.T)) * jnp.sqrt(size)


def _scaled(matrix: Matrix) -> Matrix:
    """Bring a triangle or a positive semidefinite matrix to a size whose powers fit float32."""
    return matrix * (1 / linalg.magnitude(jnp.diag(matrix)))
