"""Products and factorizations that are fast and safe under vmap on every backend."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Shaped

from qnstop_jax.arrays import namespace, ratio
from qnstop_jax.linalg import jacobi, stacked, unrolled
from qnstop_jax.linalg.batching import dispatch
from qnstop_jax.linalg.shapes import Matrix, Points, Scalar, Vector

# Up to these sizes, on the CPU, a library call costs more than the arithmetic.
UNROLLED = 3
JACOBI = 14
FUSED_PRODUCT = 128
# A sum of this many terms is faster written out, where it fuses with what is around it.
FEW_TERMS = 7
# The CPU sums a longer row several times faster as a product.
SHORT_ROW = 32
# A stack of this many matrices repays the longer compilation of code that runs across it.
MANY = 256


def matmul(a: Array, b: Array) -> Array:
    """Return `a @ b` for vectors and matrices, in full precision on GPUs and TPUs too."""
    if max(a.ndim, b.ndim) > 2 or a.size * (b.shape[-1] if b.ndim == 2 else 1) > FUSED_PRODUCT:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return jnp.sum(a[..., None] * b, axis=-2) if b.ndim == 2 else jnp.sum(a * b, axis=-1)


def product(a: Any, b: Any) -> Any:
    """Return `matmul(a, b)`, in NumPy if both are."""
    return a @ b if namespace(a, b) is np else matmul(jnp.asarray(a), jnp.asarray(b))


def diagonal(matrix: Matrix) -> Vector:
    """Return it as a slice, where JAX's own is a gather or a sum, which XLA does not fuse."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


def count(marks: Shaped[Array, "m n"]) -> Float[Array, " m"]:
    """Return the sum of each row's marks, in float32."""
    if marks.shape[1] <= SHORT_ROW:
        return jnp.sum(marks, axis=1, dtype=jnp.int32).astype(jnp.float32)
    return matmul(marks.astype(jnp.float32), jnp.ones(marks.shape[1], jnp.float32))


def squared_lengths(rows: Points) -> Float[Array, " n"]:
    if rows.shape[1] <= FEW_TERMS:
        return functools.reduce(jnp.add, (x**2 for x in jnp.unstack(rows, axis=1)))
    return matmul(rows**2, jnp.ones(rows.shape[1], rows.dtype))


def gram(a: Points) -> Matrix:
    """Return `a.T @ a`."""
    if a.size * a.shape[1] <= FUSED_PRODUCT:
        return matmul(a.T, a)
    # On the CPU, a product that reads its left side transposed takes twice as long as a copy and
    # a plain product.
    return matmul(lax.optimization_barrier(a.T), a)


def eigh(a: Matrix, *, few: bool = False) -> tuple[Vector, Matrix]:
    """Return the eigenvalues, in no set order, and the eigenvector columns of a symmetric `a`.

    `few` says to leave Jacobi's method to large batches.
    """
    if len(a) <= 2:
        return unrolled.eigh(a)
    return (_few_eigh if few else _small_eigh)(a) if len(a) <= JACOBI else _eigh(a)


def gram_eigh(factor: Matrix) -> tuple[Vector, Matrix]:
    """Return `eigh(F @ F.T)` for a square F with entries near 1.

    Where an eigenvalue is at the level of rounding, its eigenvector may be any short column.
    """
    return _small_gram_eigh(factor) if 2 < len(factor) <= JACOBI else eigh(matmul(factor, factor.T))


def cholesky(a: Matrix) -> Matrix:
    """Return the lower factor of `a`, which holds NaN if `a` is not positive definite."""
    return unrolled.cholesky(a) if len(a) <= UNROLLED else _cholesky(a)


def solve_lower(factor: Matrix, b: Array, *, transpose: bool = False) -> Array:
    """Solve `factor @ x = b`, or `factor.T @ x = b`, for a lower triangle."""
    if len(b) <= UNROLLED and b.ndim == 1:
        return unrolled.solve_lower(factor, b, transpose)
    return _solvers[transpose](factor, b)


def cho_solve(factor: Matrix, b: Vector) -> Vector:
    """Solve `factor @ factor.T @ x = b` for a vector `b`."""
    return solve_lower(factor, solve_lower(factor, b), transpose=True)


def solve_semidefinite(a: Matrix, b: Vector) -> Vector:
    """Solve `a @ x = b` for a matrix that may be singular. An indefinite one gives NaN."""
    scale = magnitude(a)
    shift = 4 * len(a) * jnp.finfo(a.dtype).eps * jnp.eye(len(a), dtype=a.dtype)
    return cho_solve(cholesky(ratio(a, scale) + shift), ratio(b, scale))


def magnitude(a: Array) -> Scalar:
    """Return the largest absolute entry, kept above zero so that it can divide."""
    return jnp.maximum(jnp.max(jnp.abs(a)), jnp.finfo(a.dtype).tiny)


def norm(vector: Array) -> Scalar:
    """Return the Euclidean norm, also where squares would overflow or vanish in float32."""
    scale = magnitude(vector)
    return scale * jnp.sqrt(jnp.sum(ratio(vector, scale) ** 2))


def _native_eigh(a: Matrix) -> tuple[Vector, Matrix]:
    vectors, values = lax.linalg.eigh(a, symmetrize_input=False)
    return values, vectors


def _native_solve(factor: Array, b: Array, *, transpose: bool) -> Array:
    return lax.linalg.triangular_solve(factor, b, left_side=True, lower=True, transpose_a=transpose)


_eigh = dispatch(_native_eigh)
_small_eigh = dispatch(_native_eigh, jacobi.eigh)
_few_eigh = dispatch(_native_eigh, jacobi.eigh, MANY)
_small_gram_eigh = dispatch(lambda f: _native_eigh(matmul(f, f.T)), jacobi.gram_eigh)
_native_cholesky = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
_cholesky = dispatch(_native_cholesky, stacked.cholesky, MANY)
_solvers = [
    dispatch(
        functools.partial(_native_solve, transpose=transpose),
        functools.partial(stacked.solve_lower, transpose=transpose),
        MANY,
    )
    for transpose in (False, True)
]
