"""The Hessian of the Lagrangian, without the residuals' part of it."""

import jax.numpy as jnp

from qnstop_jax.linalg import diagonal, matmul
from qnstop_jax.linalg.shapes import Matrix, Vector
from qnstop_jax.methods.adaptive.designed.state import Local
from qnstop_jax.methods.adaptive.feasibility import Margins


def measured(trial: Local, bends: Vector, reach: Vector) -> Matrix:
    """Return the diagonal that one design shows.

    On a plane, any curvature will do that lets the step fill the trust region.
    """
    rise = jnp.max(reach * (jnp.abs(trial.gradient) / 10 + jnp.abs(bends) * reach / 1e6))
    return jnp.diag(jnp.maximum(jnp.abs(bends), jnp.where(rise > 0, rise, 1) / reach**2))


def updated(old: Matrix, base: Local, trial: Local, bends: Vector, multipliers: Margins) -> Matrix:
    """Rescale to the measured `bends`, and make Powell's damped BFGS update along the step."""
    clear = bends * trial.widths**2 > 100 * jnp.finfo(bends.dtype).eps * jnp.abs(trial.value)
    factors = jnp.sqrt(jnp.where(clear, jnp.clip(bends / diagonal(old), 0.1, 10), 1))
    old, step = old * factors * factors[:, None], trial.point - base.point
    change = trial.rest - base.rest - matmul(multipliers, trial.normals - base.normals)
    image = matmul(old, step)
    expected, found = jnp.sum(step * image), jnp.sum(step * change)
    weight = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1)
    change, found = weight * change + (1 - weight) * image, jnp.maximum(found, 0.2 * expected)
    new = old + jnp.outer(change / found, change) - jnp.outer(image / expected, image)
    # Over a step within the design's width, the slopes differ by their errors alone.
    return jnp.where(jnp.any(jnp.abs(step) > trial.widths) & jnp.isfinite(new).all(), new, old)
