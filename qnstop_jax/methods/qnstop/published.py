"""The iteration that QNSTOP's two published modes share (Amos et al., section 3.5)."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from qnstop_jax import linalg, loops
from qnstop_jax.arrays import choose
from qnstop_jax.linalg.shapes import Count, Mask, Points, Scalar, Values, Vector
from qnstop_jax.methods import parts, penalties, sampling
from qnstop_jax.methods.protocol import Method, check_choice, check_count, check_number, static
from qnstop_jax.methods.qnstop import design, regression, shape
from qnstop_jax.methods.qnstop.thinning import thin
from qnstop_jax.status import Status

# Beyond this many variables, two eigendecompositions would be half the time of an iteration.
CLIPPED_UP_TO = 32
# Thinning prevents degenerate designs, and two points a site do that as well as five. In more
# dimensions random points lie far apart as they are.
THINNED_UP_TO = 16


class State(NamedTuple):
    """One start: the ellipsoid of the coming iteration, and the model of the last."""

    key: Array
    iteration: Array
    center: Array
    radius: Array
    shape: Array
    whitener: Array
    """The T for which TWTᵀ = I; its transpose maps the unit ball onto the ellipsoid."""
    gradient: Array
    hessian: Array
    mu: Array
    step: Array
    """The s of the next secant update; zero if there is none."""
    secant_gradient: Array
    first_mu: Array
    """The memory of the stochastic mode's step rule, negative before the first fit: that fit's
    trust-region multiplier, or with `eta=None` the number of reversals."""
    refuge: Array
    """The best site of the last design in which the objective worked; negative before it."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class PublishedQNSTOP(Method):
    """The options and steps common to both modes, which differ in three rules."""

    design_size: int | None = static(None)
    radius: ArrayLike | Callable[[Array], ArrayLike] = 0.1
    min_radius: ArrayLike = 0.0
    gamma_v: ArrayLike = 20.0
    gamma_w: ArrayLike = 20.0
    oversampling: int | None = static(None)
    projection: str = "nearest"
    gradient: str = "regression"
    design: str = "uniform"
    eigenvalues: str = "auto"
    independent_gradients = False  # An option of the stochastic mode only.

    def __post_init__(self) -> None:
        check_count("design_size", self.design_size)
        check_count("oversampling", self.oversampling)
        if not callable(self.radius):
            check_number("radius", self.radius, above=0)
        check_number("min_radius", self.min_radius, at_least=0)
        check_number("gamma_v", self.gamma_v, at_least=1)
        check_number("gamma_w", self.gamma_w, at_least=1)
        check_choice("projection", self.projection, ("nearest", "radial"))
        check_choice("gradient", self.gradient, ("regression", "autodiff"))
        check_choice("design", self.design, ("uniform", "axes"))
        check_choice("eigenvalues", self.eigenvalues, ("auto", "clip", "shift"))

    def _decay(self, iteration: Scalar) -> ArrayLike:
        """Return the radius of an iteration as a share of the first."""
        raise NotImplementedError

    def _take_step(self, state: State, change: Vector) -> State:
        """Update `hessian` by the gradient's `change` over the last step; set `step` and `mu`."""
        raise NotImplementedError

    @property
    def needs_gradients(self) -> bool:
        return self.gradient == "autodiff"

    def init(self, key: Array, x0: Vector) -> State:
        key, center = parts.begin(key, x0)
        self._site_count(len(center))  # It refuses a `design_size` that does not fit.
        identity, zeros = jnp.eye(len(center), dtype=center.dtype), jnp.zeros_like(center)
        return State(
            key=key,
            iteration=jnp.int32(0),
            center=center,
            radius=self._radius_at(jnp.int32(0), center),
            shape=identity,
            whitener=identity.astype(shape.working_type(len(center), center.dtype)),
            gradient=zeros,
            hessian=identity,
            mu=zeros[0],
            step=zeros,
            secant_gradient=zeros,
            first_mu=zeros[0] - 1,
            refuge=zeros - 1,
        )

    def ask(self, state: State) -> tuple[Points, State]:
        """Return the center, then the design."""
        key, design_key, integer_key = sampling.split(state.key, 3)
        sites = state.center + state.radius * self._offsets(design_key, state)
        sites = design.reflect(sites) if self.projection == "nearest" else self._project(sites)
        if self.setting.has_integers:
            sites = design.onto_integers(integer_key, sites, self.setting.steps)
        rows = [state.center[None], sites]
        if self.independent_gradients:
            rows.append(state.center[None] if self.needs_gradients else sites)
        return jnp.concatenate(rows), state._replace(key=key)

    def tell(
        self, state: State, points: Points, values: Values, gradients: Points | None = None
    ) -> State:
        """Fit the model, step, and shape the next ellipsoid."""
        points, values = (jnp.asarray(a, state.center.dtype) for a in (points, values))
        used = penalties.usable(values)
        fit, secant_gradient = self._fit(points, values, used, gradients)
        new = state._replace(
            center=points[0], gradient=fit.gradient, secant_gradient=secant_gradient
        )
        new = loops.once(self._take_step(new, secant_gradient - state.secant_gradient))
        new = self._reshape(new, fit)
        new = loops.once(self._move(new))
        new = _recover(state, new, points, values, used)
        iteration = state.iteration + 1
        return new._replace(iteration=iteration, radius=self._radius_at(iteration, new.center))

    def status(self, state: State) -> Count:
        small = state.radius < self.min_radius * len(state.center) ** 0.5
        return parts.stop_if(small, Status.MIN_RADIUS)

    def _site_count(self, dimension: int) -> int:
        if self.design == "axes":
            if self.design_size not in (None, 2 * dimension):
                raise ValueError(
                    f'design="axes" has 2p = {2 * dimension} sites, not design_size='
                    f"{self.design_size}"
                )
            return 2 * dimension
        if self.design_size is None:
            return max((3 * dimension + 4) // 2, dimension + 2)
        if self.design_size < dimension + 2 and not self.needs_gradients:
            raise ValueError(
                f"design_size must be at least p + 2 = {dimension + 2} to fit a plane and its "
                f"error, got {self.design_size}"
            )
        return self.design_size

    def _radius_at(self, iteration: Count, center: Vector) -> Scalar:
        if callable(self.radius):
            fraction = self.radius(iteration)
        else:
            fraction = self.radius * jnp.asarray(self._decay(iteration.astype(center.dtype)))
        return jnp.asarray(fraction * len(center) ** 0.5, center.dtype)

    def _offsets(self, key: Array, state: State) -> Points:
        """Return the design in the ellipsoid of radius 1 around the origin."""
        if self.design == "axes":
            return design.axis_ends(state.shape)
        dimension = len(state.center)
        count = self._site_count(dimension)
        oversampling = self.oversampling or (2 if dimension <= THINNED_UP_TO else 1)
        ball = thin(design.uniform_in_ball(key, oversampling * count, dimension), count)
        offsets = linalg.matmul(ball.astype(state.whitener.dtype), state.whitener)
        return offsets.astype(state.center.dtype)

    def _fit(
        self, points: Points, values: Values, used: Mask, gradients: Points | None
    ) -> tuple[regression.Fit, Vector]:
        """Return the fit that sets the step, and the gradient for the secant update."""
        end = 1 + self._site_count(points.shape[1]) if self.independent_gradients else len(points)
        fit = regression.least_squares(points[1:end], values[1:end], used[1:end])
        if self.needs_gradients:
            if gradients is None:
                raise TypeError('With gradient="autodiff", tell needs gradients= at the points')
            # The regression stands in at a kink, where the objective's own gradient may be NaN.
            own = jnp.where(jnp.isfinite(gradients) & used[:, None], gradients, fit.gradient)
            return fit._replace(gradient=own[0]), own[-1 if self.independent_gradients else 0]
        if self.independent_gradients:
            return fit, regression.least_squares(points[end:], values[end:], used[end:]).gradient
        return fit, fit.gradient

    def _reshape(self, state: State, fit: regression.Fit) -> State:
        curvature = state.hessian + state.mu * state.shape
        rule = self.eigenvalues
        if rule == "auto":
            rule = "clip" if len(curvature) <= CLIPPED_UP_TO else "shift"
        new = shape.next_shape(curvature, fit.factor, self.gamma_v, self.gamma_w, rule)
        # An exact fit gives no confidence region, and a vanished model gives NaN.
        valid = fit.inexact & jnp.all(jnp.isfinite(new[1]))
        matrix, whitener = choose(valid, new, (state.shape, state.whitener))
        return state._replace(shape=matrix, whitener=whitener)

    def _project(self, points: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
        if self.projection == "nearest":
            return jnp.clip(points, 0, 1)
        return design.pull_radially(points)

    def _move(self, state: State) -> State:
        center = self._project(state.center + state.step)
        # The radial projection follows the Fortran, whose secant update ignores the projection.
        step = center - state.center if self.projection == "nearest" else state.step
        return state._replace(center=center, step=step)


def _recover(old: State, new: State, points: Points, values: Values, used: Mask) -> State:
    """Keep a start alive when the objective fails around it or its model breaks down."""
    best_site = points[jnp.argmin(jnp.where(used, values, jnp.inf))]
    fallback = jnp.where(jnp.any(used), best_site, old.refuge)
    random_point = sampling.uniform(old.key, old.center.shape, old.center.dtype)
    reset = old._replace(
        center=jnp.where(fallback[0] < 0, random_point, fallback),
        step=jnp.zeros_like(old.step),
        hessian=jnp.eye(len(fallback), dtype=fallback.dtype),
    )
    # Retreat if the center failed and some sites too, or if too few sites are left for a fit.
    failing = (~used[0] & ~jnp.all(used[1:])) | (jnp.sum(used[1:]) < min(2, len(used) - 1))
    broken = ~jnp.isfinite(jnp.sum(new.step) + jnp.sum(new.gradient) + new.mu)
    return choose(failing | broken, reset, new)._replace(refuge=fallback)
