"""Secant updates of the model Hessian H from a step s and the change of gradient ν along it."""

import jax.numpy as jnp
from jax.typing import ArrayLike

from qnstop_jax import linalg
from qnstop_jax.arrays import ratio
from qnstop_jax.linalg.shapes import Flag, Matrix, Vector


def bfgs(hessian: Matrix, step: Vector, change: Vector) -> Matrix:
    """Return H − Hs(Hs)ᵀ/(sᵀHs) + ννᵀ/(νᵀs). Negative νᵀs is accepted, so H may be indefinite."""
    image = linalg.matmul(hessian, step)
    added, can_add = _secant_term(change, step)
    removed, can_remove = _secant_term(image, step)
    return jnp.where(can_add & can_remove & _moved(step), hessian - removed + added, hessian)


def bounded_sr1(hessian: Matrix, step: Vector, change: Vector, eta: ArrayLike) -> Matrix:
    """Return H plus the rank-one matrix of norm at most η that best meets the secant equation."""
    error = change - linalg.matmul(hessian, step)
    plain, defined = _secant_term(error, step)
    small = defined & (jnp.abs(jnp.trace(plain)) <= eta)
    update = jnp.where(small, plain, _best_of_norm(step, error, eta))
    needed = _moved(step) & jnp.any(error != 0) & jnp.all(jnp.isfinite(update))
    return jnp.where(needed, hessian + update, hessian)


def _best_of_norm(step: Vector, error: Vector, eta: ArrayLike) -> Matrix:
    """Return the ±η·uuᵀ, u a unit vector, that leaves the least of the secant error z."""
    # The squared residual changes by uᵀ(rrᵀ ∓ (rzᵀ + zrᵀ))u with r = ηs, which is uᵀ(raᵀ + arᵀ)u
    # with a = r/2 ∓ z. Its lowest eigenvalue is rᵀa − |r||a|, for u along r/|r| − a/|a|.
    # That value is the lower of the two when the sign is that of sᵀz.
    sign = jnp.where(jnp.sum(step * error) >= 0, 1, -1).astype(step.dtype)
    direction = _unit(_unit(step) - _unit(eta * step / 2 - sign * error))
    return sign * eta * jnp.outer(direction, direction)


def _secant_term(vector: Vector, step: Vector) -> tuple[Matrix, Flag]:
    """Return vvᵀ/(vᵀs), and whether its denominator is more than rounding error."""
    direction = _unit(vector)
    cosine = jnp.sum(direction * _unit(step))
    size = linalg.norm(vector) / (linalg.norm(step) * cosine)
    defined = (jnp.abs(cosine) > 8 * jnp.finfo(step.dtype).eps) & jnp.isfinite(size)
    return size * jnp.outer(direction, direction), defined


def _moved(step: Vector) -> Flag:
    """A step near the spacing of floats in the unit cube says nothing about curvature."""
    return linalg.magnitude(step) > 8 * jnp.finfo(step.dtype).eps


def _unit(vector: Vector) -> Vector:
    return ratio(vector, linalg.norm(vector))
