"""The state of a start of the default method, and the parts that outlast a leg or a restart."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnstop_jax.arrays import usual_promotion
from qnstop_jax.linalg.shapes import Count, Flag, Matrix, Scalar, Vector
from qnstop_jax.methods.adaptive import ellipsoid
from qnstop_jax.methods.adaptive.schedule import Episode
from qnstop_jax.methods.adaptive.search import (
    Record,
)


class AdaptiveState(NamedTuple):
    key: Array
    search: Any
    """The state of the present episode."""
    kind: Count
    independent: Flag
    """Whether that began without regard to the record."""
    record: Record
    margin: Scalar
    """By how much the last batch had to beat the best point to replace it."""
    waiting: Any = ()
    """What is kept of points that have not reached the search yet."""

    @property
    def center(self) -> Vector:
        return self.search.center

    @property
    def noisy(self) -> Flag:
        return self.record.noise.seen

    @property
    def glitches(self) -> Flag:
        return self.record.noise.glitches

    @property
    def difference_steps(self) -> Vector:
        return jnp.where(jnp.isfinite(self.record.steps), self.record.steps, jnp.nan)

    @property
    def size_factors(self) -> Vector:
        return self.record.sizes.factors * self.record.sizes.straight

    @property
    def constraint_variations(self) -> Array:
        return self.record.variations

    @property
    def unconverged(self) -> Flag:
        return ~self.record.descended

    @property
    def agreements(self) -> Count:
        return self.record.agreements.astype(jnp.int32)

    @property
    @usual_promotion()
    def radius(self) -> Scalar:
        """τ, the geometric mean of the semi-axes of the ellipsoid xᵀWx = τ²."""
        return ellipsoid.radius_and_shape(self.search.arms)[0]

    @property
    @usual_promotion()
    def shape(self) -> Matrix:
        """W, which has determinant 1."""
        return ellipsoid.radius_and_shape(self.search.arms)[1]

    @property
    @usual_promotion()
    def gradient(self) -> Vector:
        return self.search.quadratic()[0]

    @property
    @usual_promotion()
    def hessian(self) -> Matrix:
        return self.search.quadratic()[1]

    @property
    @usual_promotion()
    def mu(self) -> Scalar:
        """The multiplier for which the step −(H + μW)⁻¹g is no longer than the trust radius."""
        return self.search.quadratic()[2] / self.radius**2


class Handover(NamedTuple):
    """What the next leg of the plan begins with."""

    record: Record
    episode: Episode

    @property
    def point(self) -> Vector:
        return self.episode.point


class Shape(NamedTuple):
    """The ellipsoid of the longest descent that has been in the lead."""

    arms: Matrix
    age: Scalar
