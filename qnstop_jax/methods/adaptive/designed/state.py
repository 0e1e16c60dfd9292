"""The state of a descent by designed steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qnstop_jax.linalg.shapes import Flag, Matrix, Scalar, Vector
from qnstop_jax.methods.adaptive.designed.averages import Averages
from qnstop_jax.methods.adaptive.feasibility import Margins
from qnstop_jax.methods.adaptive.stopping import Progress


class Local(NamedTuple):
    """What one design has shown at its center."""

    point: Vector
    widths: Vector
    value: Scalar
    gradient: Vector
    hessian: Matrix
    """Gauss and Newton's."""
    rest: Vector
    """The part of the gradient that is not the residuals'."""
    margins: Margins
    normals: Float[Array, "c p"]
    works: Float[Array, "2 p"]
    """0 where the objective has failed just below a variable, and just above. Otherwise 1."""


class DesignedState(NamedTuple):
    center: Vector
    """The trial point."""
    widths: Vector
    reach: Vector
    """The half sides of the trust region."""
    share: Scalar
    """The design's width as a share of the step."""
    base: Local
    """At the best point."""
    curvature: Matrix
    """The Hessian of the Lagrangian without the residuals."""
    multipliers: Float[Array, " rows"]
    prices: Margins
    promise: Scalar
    """What the trial point is predicted to gain on the base."""
    accepted: Flag
    """Whether the last trial point became the base."""
    retried: Flag
    """Whether the trial point is a step from the last one, although that was worse."""
    averages: tuple[Averages, ...]
    """If there may be noise: of the value, its rest, the residuals and the constraints."""
    averaged: Scalar
    """The designs that they draw on."""
    gained: Scalar
    point: Vector
    value: Scalar
    progress: Progress

    @property
    def arms(self) -> Matrix:
        return jnp.diag(self.reach)

    @property
    def settled(self) -> Flag:
        """Whether noise has hidden the last few steps."""
        return self.averaged > 3

    def quadratic(self) -> tuple[Vector, Matrix, Scalar]:
        return self.base.gradient, self.base.hessian + self.curvature, 0 * self.promise
