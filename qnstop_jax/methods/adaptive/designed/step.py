"""The step: the minimum of a quadratic within a box and linearized constraints, by one solve."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul, pivoting
from qnstop_jax.linalg.shapes import Flag, Matrix, Vector


class Solution(NamedTuple):
    step: Vector
    multipliers: Float[Array, " rows"]
    worth: Float[Array, " rows"]
    """The price at which a constraint varies as much over the step as the objective."""
    short: Flag
    """Whether the box leaves no way to satisfy the constraints."""


def solve(
    gradient: Vector,
    hessian: Matrix,
    lower: Vector,
    upper: Vector,
    normals: Float[Array, "rows p"],
    levels: Float[Array, " rows"],
    equal: np.ndarray,
    guess: Float[Array, " rows"],
) -> Solution:
    """`levels + normals @ step` is to be at least 0, or 0 where `equal`.

    A constraint gives way a little for each change of its multiplier from the `guess`. That makes
    redundant and conflicting constraints harmless, and costs nothing once the multipliers settle.
    """
    p, eps = len(gradient), float(jnp.finfo(gradient.dtype).eps)
    # In these units the Hessian has a unit diagonal, and each normal a largest entry of 1.
    diagonal = hessian.diagonal()
    units = jnp.where(diagonal > 0, diagonal**-0.5, 0)
    matrix = jnp.where(np.eye(p, dtype=bool), 1 + 4 * eps, hessian * units * units[:, None])
    offset, low, high = gradient * units, ratio(lower, units), ratio(upper, units)
    if not len(levels):
        step = pivoting.solve_boxed(matrix, offset, low, high, p)
        return Solution(_unscaled(step, units, lower, upper), guess, guess, jnp.asarray(False))

    lengths = jnp.max(jnp.abs(normals * units), axis=1)
    factors = jnp.where(lengths > 0, 1 / lengths, 0)
    normals, old = normals * units * factors[:, None], guess * lengths
    compliance = eps**0.5 * jnp.eye(len(levels), dtype=gradient.dtype)
    found = pivoting.solve_boxed(
        jnp.block([[matrix, -normals.T], [normals, compliance]]),
        jnp.concatenate([offset - matmul(old, normals), levels * factors]),
        jnp.concatenate([low, jnp.where(equal, -jnp.inf, -old)]),
        jnp.concatenate([high, jnp.full_like(old, jnp.inf)]),
        p,
    )
    step, change = found[:p], found[p:]
    size = jnp.max(jnp.abs(step) + jnp.abs(offset))
    short = jnp.max(jnp.abs(old + change)) > 100 * size
    step = _unscaled(step, units, lower, upper)
    return Solution(step, (old + change) * factors, size * factors, short)


def _unscaled(step: Vector, units: Vector, lower: Vector, upper: Vector) -> Vector:
    """A step to a limit reaches it exactly."""
    step = jnp.where(jnp.isfinite(step * units), step * units, 0)
    near = 1 - 8 * jnp.finfo(step.dtype).eps
    return jnp.where(step <= near * lower, lower, jnp.where(step >= near * upper, upper, step))
