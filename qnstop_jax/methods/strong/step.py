"""A better point by the model, within the trust region and the box."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from qnstop_jax import linalg
from qnstop_jax.linalg.shapes import Count, Flag, Scalar, Vector
from qnstop_jax.methods.qnstop import trust_region
from qnstop_jax.methods.quadratic import Quadratic

Projection = Callable[[Vector], Vector]
"""Maps a step to the nearest one that stays in the box and keeps integer variables whole."""


def cauchy_point(model: Quadratic, radius: Scalar, project: Projection) -> Vector:
    """Return the model's lowest point in the direction of steepest descent."""
    direction = -model.gradient / _length(model.gradient)
    direction = jnp.where(project(radius * direction) == 0, 0, direction)
    direction /= _length(direction)
    descent = -jnp.sum(model.gradient * direction)
    curvature = jnp.sum(direction * linalg.matmul(model.hessian, direction))
    return project(direction * jnp.where(curvature * radius > descent, descent / curvature, radius))


def exact_point(model: Quadratic, radius: Scalar, project: Projection) -> Vector:
    """Return the model's minimizer, solved again with the variables held that `project` moves."""

    def solve(_: Count, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        step, free = carry
        held = jnp.where(free, 0, step)
        hessian = jnp.where(free & free[:, None], model.hessian, 0)
        # Positive curvature and no slope keep the held variables out of the solution.
        hessian += jnp.diag(jnp.where(free, 0, linalg.magnitude(model.hessian)))
        gradient = jnp.where(free, model.slope(held), 0)
        wanted = jnp.where(free, trust_region.step_in_ball(gradient, hessian, radius)[0], held)
        step = project(jnp.nan_to_num(wanted))
        return step, free & (step == wanted)

    zeros = jnp.zeros_like(model.gradient)
    step, _ = lax.fori_loop(0, 2, solve, (zeros, zeros == 0))
    fallback = cauchy_point(model, radius, project)
    return jnp.where(model.change(step) < model.change(fallback), step, fallback)


def sufficient_reduction(model: Quadratic, radius: Scalar, curved: Flag) -> Scalar:
    """Return ζ, the reduction of the model that the Cauchy point is sure to reach (Lemma 1)."""
    slope = linalg.norm(model.gradient)
    reach = jnp.minimum(slope / _length(model.hessian), radius)
    return slope * jnp.where(curved, reach / 2, radius)


def _length(a: Array) -> Scalar:
    return jnp.maximum(linalg.norm(a), jnp.finfo(a.dtype).tiny)
