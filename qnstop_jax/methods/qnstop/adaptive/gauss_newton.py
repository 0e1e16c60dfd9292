"""A model of each residual, and the model of the objective that follows from them.

Each residual keeps only its level and slopes, so that time and memory are linear in their number.
Their curvature enters in the two sums that matter: weighted by the residuals, which corrects the
Hessian where they stay large, and along the step, which bends it to follow a curved valley.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qnstop_jax import linalg
from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Matrix, Scalar, Vector
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.methods.qnstop.adaptive import memory
from qnstop_jax.methods.qnstop.adaptive.memory import Memory, Quadratic, Regression

# The residuals stay large if Gauss and Newton's step promises less than this share of their sum.
LARGE = 0.1
# Curvature can be seen if the noise is within this share of the model's.
CLEAR = 0.03
# A last design changes the residuals by this share of their length, or this many times their noise.
DIFFERENCE = 0.01
DIFFERENCE_IN_NOISE = 5.0


class Planes(NamedTuple):
    """The residuals around the center, in arms."""

    level: Float[Array, " m"]
    slopes: Float[Array, "p m"]
    rest: Quadratic
    """The part of the objective that is not the residuals'."""
    excess: Scalar
    """What noise adds to the sum of squares of one evaluation."""

    def turned(self, change: Matrix) -> "Planes":
        return self._replace(slopes=matmul(change, self.slopes), rest=self.rest.turned(change))


def begin(count: int, flat: Quadratic) -> Planes:
    zeros = jnp.zeros((len(flat.slopes), count), flat.slopes.dtype)
    return Planes(zeros[0], zeros, flat._replace(level=zeros[0, 0]), zeros[0, 0])


def fit(
    old: Planes,
    known: Memory,
    regression: Regression,
    noise: Scalar,
    rate: Scalar,
    setting: Setting,
) -> tuple[Planes, Quadratic]:
    """Return the corrected planes, and the model of the values, with what noise adds to them.

    The slopes take the share `rate` of their correction, which lets them outlast the memory.
    """
    z, used, plane, table = regression.z, regression.weights > 0, regression.plane, known.residuals
    assert table is not None
    level = table[regression.nearest] - matmul(z[regression.nearest], old.slopes)
    change = matmul(plane, table - level - matmul(z, old.slopes))
    new = old._replace(level=level + (noise > 0) * change[0], slopes=old.slopes + rate * change[1:])
    if setting.has_value:
        rests, stack = (
            known.values - setting.loss.total(table),
            jax.tree.map(lambda a: a[None], old.rest),
        )
        stack = memory.corrected(stack, rests[:, None], regression)
        new = new._replace(rest=jax.tree.map(lambda a: a[0], stack))
    model = _objective(new, table, regression, noise, setting)
    above = jnp.where(used, known.values - model.level - model.rise(z), 0)
    excess = (noise > 0) * matmul(plane[0], above)
    return new._replace(excess=excess), model._replace(level=model.level + excess)


def tilt(
    planes: Planes, known: Memory, regression: Regression, step: Vector, setting: Setting
) -> Vector:
    """Return what the objective's slopes gain from the residuals' curvature along `step`."""
    assert known.residuals is not None
    bent = matmul(regression.along(step), known.residuals - planes.level)
    return 2 * matmul(planes.slopes, _weights(planes, setting)[1] * bent)


def difference_steps(planes: Planes, inverse: Matrix) -> Vector:
    """Return how far each variable has to move for its slopes to be measured well."""
    noise = jnp.sqrt(jnp.abs(planes.excess))
    wanted = jnp.maximum(DIFFERENCE * linalg.norm(planes.level), DIFFERENCE_IN_NOISE * noise)
    return ratio(wanted, jnp.linalg.norm(matmul(inverse, planes.slopes), axis=1))


def _objective(
    planes: Planes,
    table: Float[Array, "n m"],
    regression: Regression,
    noise: Scalar,
    setting: Setting,
) -> Quadratic:
    (first, second), total = _weights(planes, setting), setting.loss.total(planes.level)
    pull, rest = 2 * first * planes.level, planes.rest
    slopes = matmul(planes.slopes, pull) + rest.slopes
    hessian = 2 * matmul(planes.slopes * second, planes.slopes.T) + rest.hessian
    # Far from the fit the correction misleads, since the residuals that weight it will vanish.
    # The damping is for a minimum at which the Jacobian is singular.
    damped = hessian + linalg.norm(slopes) / 100 * jnp.eye(len(slopes), dtype=slopes.dtype)
    small = jnp.sum(slopes * linalg.solve_semidefinite(damped, slopes)) / 2 > LARGE * total
    small |= noise > CLEAR * linalg.magnitude(hessian)
    correction = regression.hessian(matmul(table - planes.level, pull))
    return Quadratic(total + rest.level, slopes, hessian + ~small * correction)


def _weights(planes: Planes, setting: Setting) -> tuple[Array, Array]:
    # Far out a loss has no curvature, and its exact weights would make every step too long.
    first, second = setting.loss.weights(planes.level)
    return first, (first + second) / 2
