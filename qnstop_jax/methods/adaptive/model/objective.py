"""The two kinds of model of the objective: fitted to its values, or made from its residuals."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qnstop_jax import linalg
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Matrix, Scalar, Vector
from qnstop_jax.methods.adaptive import squares
from qnstop_jax.methods.adaptive.model import memory
from qnstop_jax.methods.adaptive.model.memory import Quadratic, Regression
from qnstop_jax.methods.adaptive.noise import mean_weight
from qnstop_jax.methods.adaptive.search import Responses
from qnstop_jax.methods.protocol import Setting

# Curvature can be seen if the noise is within this share of it.
CLEAR = 0.03

Bend = Callable[[Vector], Vector] | None
"""Takes a step to what the objective's slopes gain from the residuals' curvature along it."""


class OfValues(NamedTuple):
    """The quadratic that is fitted to the values is the whole model."""

    @classmethod
    def begin(cls, flat: Quadratic, setting: Setting) -> "OfValues":
        return cls()

    @property
    def excess(self) -> float:
        return 0.0

    def turned(self, change: Matrix) -> "OfValues":
        return self

    def doubt(self, noise: Scalar, model: Quadratic) -> Scalar:
        """Return the noise that the regression is to allow for."""
        return noise

    def fit(self, setting: Setting, model: Quadratic, *_: object) -> tuple["OfValues", Quadratic]:
        return self, model

    def bend(self, *_: object) -> Bend:
        return None

    def difference_steps(self, center: Vector, inverse: Matrix) -> Vector:
        return jnp.full_like(inverse[0], jnp.inf)


class OfResiduals(NamedTuple):
    """Each residual keeps only its level and slopes, in arms, so that the cost is linear in them.

    Their curvature enters in the two sums that matter: weighted by the residuals, which corrects
    the Hessian where they stay large, and along the step, which bends it to follow a curved valley.
    """

    level: Float[Array, " m"]
    jacobian: Float[Array, "p m"]
    rest: Quadratic
    """The part of the objective that is not the residuals'."""
    excess: Scalar
    """What noise adds to the sum of squares of one evaluation."""

    @classmethod
    def begin(cls, flat: Quadratic, setting: Setting) -> "OfResiduals":
        zeros = jnp.zeros((len(flat.slopes), setting.residuals), flat.slopes.dtype)
        return cls(zeros[0], zeros, flat._replace(level=zeros[0, 0]), zeros[0, 0])

    def turned(self, change: Matrix) -> "OfResiduals":
        return self._replace(jacobian=matmul(change, self.jacobian), rest=self.rest.turned(change))

    def doubt(self, noise: Scalar, model: Quadratic) -> Scalar:
        """Residuals keep no Hessians, so curvature that was put down to noise would bias them."""
        return jnp.minimum(noise, CLEAR * model.variation)

    def fit(
        self,
        setting: Setting,
        _: Quadratic,
        known: Responses,
        regression: Regression,
        noise: Scalar,
        age: Scalar,
    ) -> tuple["OfResiduals", Quadratic]:
        """Return the corrected residuals, and the model of the values with what noise adds.

        The slopes are a running mean of this `age`.
        """
        z, plane, table = regression.z, regression.plane, known.residuals
        level = table[regression.nearest] - matmul(z[regression.nearest], self.jacobian)
        change = matmul(plane, table - level - matmul(z, self.jacobian))
        jacobian = self.jacobian + mean_weight(age, window=5) * change[1:]
        new = self._replace(level=level + (noise > 0) * change[0], jacobian=jacobian)
        if setting.has_value:
            rests = known.values - setting.loss.total(table)
            stack = jax.tree.map(lambda a: a[None], self.rest)
            stack = memory.corrected(stack, rests[:, None], regression)
            new = new._replace(rest=jax.tree.map(lambda a: a[0], stack))
        model = new._model(setting, table, regression, noise)
        above = jnp.where(regression.weights > 0, known.values - model.level - model.rise(z), 0)
        excess = (noise > 0) * matmul(plane[0], above)
        return new._replace(excess=excess), model._replace(level=model.level + excess)

    def bend(self, setting: Setting, known: Responses, regression: Regression) -> Bend:
        def tilt(step: Vector) -> Vector:
            bent = matmul(regression.along(step), known.residuals - self.level)
            return 2 * matmul(self.jacobian, squares.weights(setting.loss, self.level)[1] * bent)

        return tilt

    def difference_steps(self, center: Vector, inverse: Matrix) -> Vector:
        lengths = jnp.linalg.norm(matmul(inverse, self.jacobian), axis=1)
        return squares.difference_steps(
            center, linalg.norm(self.level), jnp.abs(self.excess), lengths
        )

    def _model(
        self, setting: Setting, table: Float[Array, "n m"], regression: Regression, noise: Scalar
    ) -> Quadratic:
        total = setting.loss.total(self.level)
        slopes, hessian = squares.gauss_newton(setting.loss, self.level, self.jacobian)
        slopes, hessian = slopes + self.rest.slopes, hessian + self.rest.hessian
        # The residuals' curvature counts only if they stay large, that is if Gauss and Newton's
        # step promises under a tenth of their sum. The damping is for a singular Jacobian.
        damped = hessian + linalg.norm(slopes) / 100 * jnp.eye(len(slopes), dtype=slopes.dtype)
        small = jnp.sum(slopes * linalg.solve_semidefinite(damped, slopes)) / 2 > total / 10
        small |= noise > CLEAR * linalg.magnitude(hessian)
        pull = 2 * squares.weights(setting.loss, self.level)[0] * self.level
        correction = regression.hessian(matmul(table - self.level, pull))
        return Quadratic(total + self.rest.level, slopes, hessian + ~small * correction)
