"""The trust-region step: minimize gᵀs + sᵀHs/2 within an ellipsoid."""

import jax.numpy as jnp
from jax import Array, lax

from qnstop_jax import linalg

MAX_NEWTON_STEPS = 50


def step_in_ellipsoid(
    gradient: Array, hessian: Array, whitener: Array, radius: Array
) -> tuple[Array, Array]:
    """Return the best step with sᵀWs ≤ radius², and its multiplier μ.

    `whitener` is a matrix T with TWTᵀ = I, which turns the ellipsoid into a ball.
    """
    curvature = linalg.matmul(linalg.matmul(whitener, hessian), whitener.T)
    step, mu = step_in_ball(linalg.matmul(whitener, gradient), curvature, radius)
    return linalg.matmul(step, whitener), mu


def step_in_ball(gradient: Array, hessian: Array, radius: Array) -> tuple[Array, Array]:
    """Return the best step with |s| ≤ radius, and the μ ≥ 0 for which (H + μI)s = −g."""
    eps = jnp.finfo(gradient.dtype).eps
    scale = jnp.maximum(linalg.magnitude(hessian), linalg.magnitude(gradient) / radius)
    eigenvalues, eigenvectors = linalg.eigh(hessian / scale)
    slopes = linalg.matmul(gradient / scale / radius, eigenvectors)
    lowest = jnp.min(eigenvalues)
    gaps = eigenvalues - lowest
    start = jnp.maximum(jnp.maximum(lowest, eps**2), jnp.max(jnp.abs(slopes) - gaps))

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift, _, count = carry
        squares = (slopes / (gaps + shift)) ** 2
        length = jnp.sqrt(jnp.sum(squares))
        rise = (length - 1) * length**2 / jnp.sum(squares / (gaps + shift))
        return shift + jnp.where(length > 1, rise, 0), length, count + 1

    shift, length, _ = lax.while_loop(
        lambda carry: (carry[1] > 1 + 16 * eps) & (carry[2] < MAX_NEWTON_STEPS),
        newton,
        (start, jnp.full_like(start, 2), jnp.int32(0)),
    )
    step = -slopes / (gaps + shift)
    hard = (lowest < 0) & (length < 1 - 16 * eps)
    along = jnp.arange(len(step)) == jnp.argmin(eigenvalues)
    step = jnp.where(hard & along, jnp.sqrt(step**2 + 1 - length**2), step)
    return radius * linalg.matmul(eigenvectors, step), scale * (shift - lowest)
