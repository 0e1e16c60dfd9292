"""The state of a model descent. Its ellipsoid is center + z·arms with |z| ≤ 1."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from qnstop_jax import linalg
from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Matrix, Points, Scalar, Values, Vector
from qnstop_jax.methods.adaptive.model.constraints import Bounded, Constrained
from qnstop_jax.methods.adaptive.model.edge import Failures
from qnstop_jax.methods.adaptive.model.memory import Covariance, Memory, Quadratic
from qnstop_jax.methods.adaptive.model.objective import OfResiduals, OfValues
from qnstop_jax.methods.protocol import Setting


class Descent(NamedTuple):
    center: Vector
    arms: Matrix
    inverse: Matrix
    model: Quadratic
    """Of the values."""
    objective: OfValues | OfResiduals
    limits: Bounded | Constrained
    memory: Memory
    failures: Failures
    covariance: Covariance
    target: Vector
    """The model's minimum in the ellipsoid, bent to follow residuals and constraints."""
    length: Scalar
    """That of the step there, in arms and before the bend."""
    promise: Scalar
    """The decrease of the merit that the model predicts for it."""
    gained: Scalar
    """All that the merit has clearly fallen by. Its prices change, so its level tells nothing."""
    spent: Scalar
    """Evaluations so far."""
    first: Scalar
    """The sites of the first design: p, or 2p for a probe."""
    stepping: Flag
    """Whether the next batch tries the target. Otherwise it is all design."""
    held: Any
    """With a lattice, a mask of the variables that stay as they are. Each has an arm of its own."""

    @classmethod
    def begin(
        cls, center: Vector, arms: Matrix, probes: ArrayLike, setting: Setting, held: Any = None
    ) -> "Descent":
        """The first design lies along the variables, whatever the shape of the `arms`."""
        zero, axes = jnp.zeros((), center.dtype), jnp.eye(len(center), dtype=center.dtype)
        lengths = jnp.linalg.norm(arms, axis=0)
        order = np.argsort(np.zeros(len(center)) if held is None else held, kind="stable")
        flat = Quadratic(zero + jnp.inf, 0 * center, 0 * axes)
        return cls(
            center=center,
            arms=axes * lengths,
            inverse=axes / lengths,
            model=flat,
            objective=(OfResiduals if setting.residuals else OfValues).begin(flat, setting),
            limits=(Constrained if setting.constrained else Bounded).begin(flat, setting),
            memory=Memory.empty(center, setting),
            failures=Failures.none(center),
            covariance=Covariance(zero + jnp.inf, axes[order]),
            target=center,
            length=zero,
            promise=zero,
            gained=zero,
            spent=zero,
            first=(zero + 1 + probes) * (len(center) - (0 if held is None else int(held.sum()))),
            stepping=jnp.asarray(False),
            held=None if held is None else jnp.asarray(held),
        )

    def in_arms(self, points: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
        return matmul(points - self.center, self.inverse)

    def turned(self, change: Matrix) -> "Descent":
        """Return the descent with its models in arms that are `change` times the present ones."""
        return self._replace(
            model=self.model.turned(change),
            objective=self.objective.turned(change),
            limits=self.limits.changed(Quadratic.turned, change),
        )

    def curvatures(self) -> tuple[Vector, Scalar, Matrix]:
        """Return the sizes of the Lagrangian's curvatures, a floor for them, and their axes.

        A curvature that is slight beside the slope says nothing of the right shape.
        """
        model = self.limits.lagrangian(self.model)
        curvatures, axes = linalg.eigh(ratio(model.hessian, model.variation), few=True)
        return jnp.abs(curvatures), ratio(linalg.norm(model.slopes), model.variation) / 10, axes

    def errors(self, points: Points, values: Values) -> Values:
        """Return by how much the values lie above the model, which is 0 until there is one."""
        errors = values - self.model.level - self.model.rise(self.in_arms(points))
        return jnp.where(self.fitted & jnp.isfinite(errors), errors, 0)

    def rise(self, points: Float[Array, "*n p"], strictness: float = 1) -> Float[Array, "*n"]:
        """Return the predicted merit above the center's, with the prices times `strictness`."""
        z = self.in_arms(points)
        return self.model.rise(z) + strictness * self.limits.surcharge(self.limits.at(z))

    @property
    def value(self) -> Scalar:
        """The objective at the center."""
        return self.model.level - self.objective.excess

    @property
    def moving(self) -> Any:
        """The number of variables that are not held."""
        return len(self.center) if self.held is None else jnp.sum(~self.held)

    @property
    def fitted(self) -> Flag:
        """Whether the first design, which is the center and sites along the axes, is in."""
        return self.spent > self.first

    @property
    def probing(self) -> Flag:
        """Whether the first design is a probe that is not in yet. The center waits for that."""
        return ~self.fitted & (self.first > self.moving)
