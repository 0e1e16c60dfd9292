"""The state of a descent with a memory. Its ellipsoid is center + z·arms with |z| ≤ 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Matrix, Points, Scalar, Values, Vector
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.methods.qnstop.adaptive import constraints, gauss_newton, memory
from qnstop_jax.methods.qnstop.adaptive.constraints import Constraints
from qnstop_jax.methods.qnstop.adaptive.gauss_newton import Planes
from qnstop_jax.methods.qnstop.adaptive.memory import Blindness, Memory, Quadratic

# The fit is blind where the gradient's variance is this many times that after the first design.
# Residuals and constraints tell a useful step long before that.
BLIND = 2.0
BLIND_WITH_PARTS = 30.0
# Their slopes are best measured close by, at this share of the ellipsoid, unless there is noise.
CLOSE = 0.1


class Forecast(NamedTuple):
    """For a step that was bent to follow residuals or constraints."""

    length: Scalar
    """In arms, before that."""
    promise: Scalar
    gained: Scalar
    """All that the merit has clearly fallen by. Its prices change, so its level tells nothing."""


class Descent(NamedTuple):
    center: Vector
    arms: Matrix
    inverse: Matrix
    model: Quadratic
    memory: Memory
    blindness: Blindness
    target: Vector
    """The model's minimum in the ellipsoid."""
    spent: Scalar
    """Evaluations so far."""
    stepping: Flag
    """Whether the next batch tries the target. Otherwise it is all design."""
    planes: Planes | None = None
    constraints: Constraints | None = None
    forecast: Forecast | None = None

    def in_arms(self, points: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
        return matmul(points - self.center, self.inverse)

    def errors(self, points: Points, values: Values) -> Values:
        """Return by how much the values lie above the model, which is 0 until there is one."""
        errors = values - self.model.level - self.model.rise(self.in_arms(points))
        return jnp.where(self.fitted & jnp.isfinite(errors), errors, 0)

    def rise(self, points: Float[Array, "*n p"], strictness: float = 1) -> Float[Array, "*n"]:
        """Return the predicted merit above the center's, with the prices times `strictness`."""
        z, limits = self.in_arms(points), self.constraints
        return self.model.rise(z) + (strictness * limits.surcharge(limits.at(z)) if limits else 0)

    def noise(self, of_values: Scalar) -> Scalar:
        """Return that of the merit."""
        return jnp.hypot(of_values, self.constraints.noise) if self.constraints else of_values

    @property
    def value(self) -> Scalar:
        """The objective at the center."""
        return self.model.level - self.planes.excess if self.planes else self.model.level

    @property
    def fitted(self) -> Flag:
        """Whether the first design, which is the center and a step along each axis, is in."""
        return self.spent > len(self.center)

    @property
    def promise(self) -> Scalar:
        """The decrease that the model predicts at the target."""
        return (
            self.forecast.promise if self.forecast else -self.model.rise(self.in_arms(self.target))
        )

    @property
    def blind(self) -> Flag:
        return self.blindness.worst > (BLIND_WITH_PARTS if self.forecast else BLIND)


def begin(center: Vector, lengths: Vector, setting: Setting) -> Descent:
    zero, axes = jnp.zeros((), center.dtype), jnp.eye(len(center), dtype=center.dtype)
    close = setting.has_parts and not (setting.noisy or jnp.ndim(setting.steps))
    flat = Quadratic(zero + jnp.inf, 0 * center, 0 * axes)
    return Descent(
        center=center,
        arms=axes * lengths,
        inverse=axes / lengths,
        model=flat,
        memory=memory.empty(center, setting),
        blindness=Blindness(zero + jnp.inf, axes * (CLOSE if close else 1)),
        target=center,
        spent=zero,
        stepping=jnp.asarray(False),
        planes=gauss_newton.begin(setting.residuals, flat) if setting.residuals else None,
        constraints=constraints.begin(flat, setting) if setting.constrained else None,
        forecast=Forecast(zero, zero, zero) if setting.has_parts else None,
    )
