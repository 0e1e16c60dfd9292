"""The trust-region step: minimize gᵀs + sᵀHs/2 within an ellipsoid (Moré and Sorensen, 1983)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnstop_jax import linalg, loops
from qnstop_jax.arrays import ratio
from qnstop_jax.linalg.shapes import Count, Matrix, Scalar, Vector

MAX_NEWTON_STEPS = 50
# An accelerator always takes this many, which are enough but for a near miss of the hard case.
FIXED_NEWTON_STEPS = 16
# Three factorizations usually suffice. More than this cost as much as an eigendecomposition.
MAX_FACTORIZATIONS = 8


def step_in_ellipsoid(
    gradient: Vector,
    hessian: Matrix,
    shape: Matrix,
    whitener: Matrix,
    radius: Scalar,
    guess: Scalar,
) -> tuple[Vector, Scalar]:
    """Return the best step with sᵀWs ≤ radius², and the μ ≥ 0 for which (H + μW)s = −g.

    `whitener` is a T with TWTᵀ = I, perhaps in a shorter type. The search for μ begins at `guess`.
    """

    @loops.shared
    def by_eigenvectors(_: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        basis = _refined(whitener, shape)
        step, mu = step_in_ball(linalg.matmul(basis, gradient), _congruent(basis, hessian), radius)
        return linalg.matmul(step, basis), mu

    def by_factorizations(_: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        trial = _by_factorizations(gradient, hessian, shape, radius, guess)
        # Only the hard case and its neighbors are left.
        return loops.when(~trial.solved, by_eigenvectors, (trial.step, trial.mu))

    # An accelerator would run the eigenvectors after the factorizations in any case.
    if len(gradient) <= linalg.JACOBI:
        return by_eigenvectors((gradient, radius))
    return loops.by_platform(by_factorizations, by_eigenvectors, (gradient, radius))


def step_in_ball(
    gradient: Vector, hessian: Matrix, radius: Scalar, *, few: bool = False
) -> tuple[Vector, Scalar]:
    """Return the best step with |s| ≤ radius, and the μ ≥ 0 for which (H + μI)s = −g."""
    eps = jnp.finfo(gradient.dtype).eps
    scale = jnp.maximum(linalg.magnitude(hessian), linalg.magnitude(gradient) / radius)
    eigenvalues, eigenvectors = linalg.eigh(ratio(hessian, scale), few=few)
    slopes = linalg.matmul(ratio(gradient, scale) / radius, eigenvectors)
    lowest, along = jnp.min(eigenvalues), jnp.arange(len(slopes)) == jnp.argmin(eigenvalues)
    # A fused multiply-add can leave the lowest eigenvalue's gap a rounding error off zero.
    gaps = jnp.where(along, 0, jnp.maximum(eigenvalues - lowest, 0))
    shift, length = _secular_root(slopes, gaps, jnp.maximum(lowest, eps**2))
    step = -slopes / (gaps + shift)
    # In the hard case g has no part along the lowest eigenvector, which makes up the length.
    hard = (lowest < 0) & (length < 1 - 16 * eps)
    step = jnp.where(hard & along, jnp.sqrt(step**2 + 1 - length**2), step)
    return radius * linalg.matmul(eigenvectors, step), scale * (shift - lowest)


def _secular_root(slopes: Vector, gaps: Vector, least: Scalar) -> tuple[Scalar, Scalar]:
    """Return the first shift from `least` on with |slopes / (gaps + shift)| ≤ 1, and that length.

    The reciprocal length is concave in the shift, so Newton's method climbs to the root from below.
    """

    def newton(carry: tuple[Scalar, Scalar, Count]) -> tuple[Scalar, Scalar, Count]:
        shift, _, count = carry
        inverses = 1 / (gaps + shift)
        squares = (slopes * inverses) ** 2
        length = jnp.sqrt(jnp.sum(squares))
        rise = (length - 1) * length**2 / jnp.sum(squares * inverses)
        return shift + jnp.where(length > 1, rise, 0), length, count + 1

    start = jnp.maximum(least, jnp.max(jnp.abs(slopes) - gaps))
    longest = 1 + 16 * jnp.finfo(gaps.dtype).eps
    return loops.repeat(
        lambda carry: (carry[1] > longest) & (carry[2] < MAX_NEWTON_STEPS),
        newton,
        (start, jnp.full_like(start, 2), jnp.int32(0)),
        FIXED_NEWTON_STEPS,
    )[:2]


class _Trial(NamedTuple):
    step: Array
    mu: Array
    solved: Array
    low: Array
    """The largest μ known to be too small, or -1."""
    high: Array
    tries: Array


def _by_factorizations(
    gradient: Vector, hessian: Matrix, shape: Matrix, radius: Scalar, guess: Scalar
) -> _Trial:
    """Solve 1/|s(μ)| = 1/radius by Halley's method, with one Cholesky factor for each μ."""
    # In these units the radius is 1, and so is a typical μ.
    scale = jnp.maximum(linalg.norm(gradient) / radius, jnp.finfo(gradient.dtype).tiny)
    gradient = ratio(gradient, scale) / radius
    # The last change of μ enters the step to first order, which leaves an error of its square.
    tolerance = 3e-5 if gradient.dtype == jnp.float64 else 2e-3

    def improve(trial: _Trial) -> _Trial:
        factor = linalg.cholesky(hessian / scale + trial.mu * shape)
        step = -linalg.cho_solve(factor, gradient)
        image = linalg.matmul(shape, step)
        rate = linalg.cho_solve(factor, image)  # This is −ds/dμ.
        square, first = jnp.sum(step * image), jnp.sum(rate * image)
        second = jnp.sum(rate * linalg.matmul(shape, rate))
        newton = (jnp.sqrt(square) - 1) * square / first
        bend = 1 + 1.5 * newton * (first / square - second / first)
        change = jnp.maximum(newton / jnp.clip(bend, 0.5, 2), -trial.mu)
        inside = square <= 1  # False too where the factorization failed.
        mu = trial.mu + change
        solved = (change**2 * second <= tolerance**2 * square) & ((mu > 0) | (change == 0))
        low, high = jnp.where(inside, trial.low, trial.mu), jnp.where(inside, trial.mu, trial.high)
        bisected = jnp.where(high < jnp.inf, (jnp.maximum(low, 0) + high) / 2, 4 * low + 1)
        mu = jnp.where(solved | ((low < mu) & (mu < high)), mu, bisected)
        return _Trial(step - change * rate, mu, solved, low, high, trial.tries + 1)

    one = jnp.ones_like(scale)
    start = _Trial(
        gradient, jnp.minimum(guess / scale, 1), jnp.bool_(False), -one, one * jnp.inf, jnp.int32(0)
    )
    trial = lax.while_loop(lambda t: ~t.solved & (t.tries < MAX_FACTORIZATIONS), improve, start)
    return trial._replace(step=radius * trial.step, mu=scale * trial.mu)


def _congruent(basis: Matrix, matrix: Matrix) -> Matrix:
    return linalg.matmul(linalg.matmul(basis, matrix), basis.T)


def _refined(whitener: Matrix, shape: Matrix) -> Matrix:
    """Return T in W's type. One Newton-Schulz step doubles the digits of TWTᵀ = I."""
    if whitener.dtype == shape.dtype:
        return whitener
    whitener = whitener.astype(shape.dtype)
    return 1.5 * whitener - 0.5 * linalg.matmul(_congruent(whitener, shape), whitener)
