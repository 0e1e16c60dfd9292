"""The surrogate method's iteration: sample, fit, minimize the fit, and resize the trust region.

A batch is the trial point and a sample around it. An accepted trial thus has its sample at once,
and a rejected one is followed by a batch around the old center. Under noise a batch also repeats
the trial and the center, which compares them on fresh values and shows the noise.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from qnstop_jax import linalg
from qnstop_jax.arrays import choose, typed_like
from qnstop_jax.linalg.shapes import Count, Points, Scalar, Values, Vector
from qnstop_jax.methods import parts, penalties, quadratic, sampling
from qnstop_jax.methods.protocol import Method, check_count, check_number, static
from qnstop_jax.methods.quadratic import Quadratic
from qnstop_jax.methods.surrogate import subproblem
from qnstop_jax.status import Status

# Beyond this a fit has over 5,000 coefficients, and takes gigabytes and minutes.
MAX_DIMENSION = 100
# The least spread of a sample, in standard deviations of the noise, that is worth fitting.
MIN_SIGNAL = 3.0
# A region this small with no feasible point is stuck at a least violation, so the search restarts.
INFEASIBLE_RADIUS = 1e-5

Constraints = Float[Array, "n m"]
Responses = Float[Array, "n r"]


class State(NamedTuple):
    """Arrays of length 1 + m hold the objective and then the constraints."""

    key: Array
    center: Array
    radius: Array
    responses: Array
    trial: Array
    """The next batch's first row: the surrogates' minimizer, or the center if there is none."""
    testing: Array
    predicted: Array
    """The change of each response from the center to the trial, by the surrogates."""
    spreads: Array
    """How much each surrogate varies over the trust region."""
    feasible: Array
    """Whether any point so far has satisfied the constraints."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Surrogate(Method):
    """A trust-region search on quadratic fits, which honors inequality constraints.

    Args:
        radius: the first half-width of the trust region, as a share of each side.
        min_radius: stop when the half-width is below this share.
        design_size: the points of each Latin hypercube. By default a few more than the
            (p + 1)(p + 2) / 2 coefficients, and twice that under noise.
        eta0: the region shrinks at a ratio up to this.
        eta1: it may grow from this ratio on.
        gamma1: the factor by which it shrinks.
        gamma2: the factor by which it grows.
    """

    name = "surrogate"
    honors_constraints = True

    radius: ArrayLike = 0.2
    min_radius: ArrayLike = 0.0
    design_size: int | None = static(None)
    eta0: ArrayLike = 0.25
    eta1: ArrayLike = 0.75
    gamma1: ArrayLike = 0.25
    gamma2: ArrayLike = 2.0

    def __post_init__(self) -> None:
        check_number("radius", self.radius, above=0)
        check_number("min_radius", self.min_radius, at_least=0)
        check_count("design_size", self.design_size)
        parts.check_ratio_rules(self.eta0, self.eta1, self.gamma1, self.gamma2)

    def init(self, key: Array, x0: Vector) -> State:
        key, center = parts.begin(key, x0)
        self._site_count(len(center))  # It refuses a `design_size` that does not fit.
        zeros = jnp.zeros(1 + self.setting.constraints, center.dtype)
        radius = jnp.asarray(jnp.minimum(self.radius, 1), center.dtype)
        no = jnp.bool_(False)
        return State(key, center, radius, zeros + jnp.nan, center, no, zeros, zeros, no)

    def ask(self, state: State) -> tuple[Points, State]:
        """Return the trial point, then a Latin hypercube in the trust region around it."""
        key, design_key = sampling.split(state.key)
        axes = self._axes(state)
        lower, upper = jnp.maximum(state.trial - axes, 0), jnp.minimum(state.trial + axes, 1)
        shape = (self._site_count(len(axes)), len(axes))
        sites = lower + (upper - lower) * _latin_hypercube(design_key, shape, axes)
        sites = parts.snap(sites, self.setting.steps)
        leading = [state.trial, state.center] * 2 if self.setting.noisy else [state.trial]
        return jnp.concatenate([jnp.stack(leading), sites]), state._replace(key=key)

    def tell(
        self, state: State, points: Points, values: Values, constraints: Constraints | None = None
    ) -> State:
        points = jnp.asarray(points, state.center.dtype)
        responses = self._responses(values, constraints).astype(points.dtype)
        feasible = state.feasible | jnp.any(jnp.all(responses[:, 1:] >= 0, axis=1))
        state = state._replace(feasible=feasible)
        # Noise that nobody declared shows when the center is evaluated again.
        noise = jnp.where(state.testing, 0, jnp.abs(responses[0, 0] - state.responses[0]))
        growth = self.gamma2 / self.gamma1  # It also undoes the rejection that led here.
        if self.setting.noisy:
            (means, noise), growth = _replications(responses[:4]), self.gamma2
            state = state._replace(responses=means[1])
            points, responses = points[3:].at[0].set(points[0]), responses[3:].at[0].set(means[0])
        # Where the sample shows little but noise, a smaller region would show even less.
        noise_only = jnp.nanstd(responses[:, 0] / noise) < MIN_SIGNAL
        ratio = _ratio(state, responses[0])
        factor = jnp.where(state.testing, self._factor(state, ratio), 1)
        radius = jnp.minimum(state.radius * jnp.where(noise_only, growth, factor), 1)
        moved = state._replace(center=points[0], radius=radius, responses=responses[0])
        proposed = self._propose(moved, state, points, responses)
        rejected = state._replace(radius=radius, trial=state.center, testing=jnp.bool_(False))
        new = choose(state.testing & ~(ratio > 0), rejected, proposed)
        failing = ~state.testing & jnp.isnan(responses[0, 0])
        new = choose(failing, _escape(state, points, responses), new)
        infeasible = ~feasible & (new.radius < INFEASIBLE_RADIUS)
        restart = self.init(new.key, sampling.uniform(new.key, points.shape[1:], points.dtype))
        return typed_like(state, choose(infeasible, restart, new))

    def status(self, state: State) -> Count:
        unresolved = state.radius < 4 * jnp.finfo(state.radius.dtype).eps
        small = parts.stop_if(state.radius < self.min_radius, Status.MIN_RADIUS)
        return jnp.where(unresolved, Status.CONVERGED.value, small)

    def _site_count(self, dimension: int) -> int:
        coefficients = quadratic.coefficient_count(dimension)
        if dimension > MAX_DIMENSION:
            raise ValueError(
                f'method="surrogate" fits {coefficients} coefficients for {dimension} variables; '
                f"its limit is {MAX_DIMENSION} variables"
            )
        if self.design_size is None:
            # A fit with no points to spare grows ill-conditioned with the dimension.
            count = coefficients + max(coefficients - 3, 0) // 4
            return 2 * count if self.setting.noisy else count
        if self.design_size < coefficients - 1:
            raise ValueError(
                f"design_size must be at least p(p + 3) / 2 = {coefficients - 1} to fit a "
                f"quadratic, got {self.design_size}"
            )
        return self.design_size

    def _axes(self, state: State) -> Vector:
        """Return the region's half-widths, which span an integer's two neighboring values."""
        axes = jnp.maximum(state.radius, 1.49 * jnp.asarray(self.setting.steps))
        return jnp.broadcast_to(axes, state.center.shape).astype(state.center.dtype)

    def _responses(self, values: Values, constraints: Constraints | None) -> Responses:
        """Return the objective and the constraints, with a row of NaN for each failed point."""
        parts.refuse_stray_constraints(self.setting, constraints)
        values = jnp.asarray(values)
        columns = values[:, None]
        if self.setting.constraints:
            if constraints is None:
                raise TypeError("In a run with constraints, tell needs constraints= at the points")
            columns = jnp.concatenate([columns, jnp.asarray(constraints)], axis=1)
        worked = penalties.usable(values) & jnp.all(jnp.isfinite(columns), axis=1)
        return jnp.where(worked[:, None], columns, jnp.nan)

    def _factor(self, state: State, ratio: Scalar) -> Scalar:
        """Return the factor for the radius (equations 11 and 12)."""
        length = linalg.magnitude((state.trial - state.center) / self._axes(state))
        factor = jnp.where((ratio >= self.eta1) & (length > 0.99), self.gamma2, 1)
        # Short steps that only restore feasibility always pass, and would preserve the fit's bias.
        restoring = (state.predicted[0] >= 0) | jnp.any(state.responses[1:] < 0)
        idle = restoring & (length < 0.1)
        return jnp.where((ratio > self.eta0) & ~idle, factor, self.gamma1)

    def _propose(self, state: State, old: State, points: Points, responses: Responses) -> State:
        """Fit the surrogates to the batch and the old center, and solve problem 5."""
        steps, sampled, axes = self.setting.steps, self._axes(old), self._axes(state)
        origin = parts.snap(state.center, steps)
        sites = parts.snap(jnp.concatenate([points, old.center[None]]), steps)
        responses = jnp.concatenate([responses, old.responses[None]])
        used = penalties.usable(responses[:, 0])
        fit = jax.vmap(quadratic.fit, (None, 1, None))
        models = fit((sites - origin) / sampled, responses, used).in_units(axes / sampled)
        spreads = jax.vmap(linalg.magnitude)(models.gradient)
        spreads += jax.vmap(linalg.magnitude)(models.hessian)
        objective = Quadratic(models.gradient[0], models.hessian[0])
        constraints = Quadratic(models.gradient[1:], models.hessian[1:])
        # A margin above rounding error puts the trial on the feasible side.
        levels = state.responses[1:] - 1e-5 * spreads[1:]

        def solve(_: Count, box: tuple[Vector, Vector, Vector]) -> tuple[Vector, Vector, Vector]:
            _trial, lower, upper = box
            step = subproblem.minimize(objective, constraints, levels, lower, upper)
            trial = parts.snap(origin + axes * jnp.nan_to_num(step), steps)
            whole = (trial - origin) / axes
            return trial, jnp.where(steps, whole, lower), jnp.where(steps, whole, upper)

        box = origin, jnp.maximum(-origin / axes, -1), jnp.minimum((1 - origin) / axes, 1)
        # A second pass fits the continuous variables to the rounded integer ones.
        trial = lax.fori_loop(0, 1 + self.setting.has_integers, solve, box)[0]
        predicted = subproblem.changes(models, (trial - origin) / axes)
        return state._replace(
            trial=trial, testing=jnp.bool_(True), predicted=predicted, spreads=spreads
        )


def _replications(responses: Float[Array, "4 r"]) -> tuple[Float[Array, "2 r"], Scalar]:
    """Return the means at two points evaluated in turn twice, and the objective's noise."""
    first, second = jnp.split(responses, 2)
    noise = linalg.norm(jnp.nan_to_num(first[:, 0] - second[:, 0])) / 2
    return jnp.nanmean(jnp.stack([first, second]), axis=0), noise


def _ratio(state: State, responses: Float[Array, " r"]) -> Scalar:
    """Return ρ, the least ratio of actual to predicted change (equations 8 to 10).

    Each ratio is written as 1 − shortfall / |predicted change|, so that it also serves where the
    objective has to rise, and a constraint counts only if the trial violates it.
    """
    shortfalls = (responses - state.responses - state.predicted).at[1:].multiply(-1)
    # A step along a constraint predicts no change in it, which no error could match.
    sizes = jnp.maximum(jnp.abs(state.predicted), 0.1 * state.spreads)
    ratios = 1 - shortfalls / sizes
    descent = (responses[0] - state.responses[0]) / state.predicted[0]
    restoring = jnp.any(state.responses[1:] < 0)
    ratio = jnp.where(restoring, ratios[0], jnp.where(state.predicted[0] < 0, descent, 0))
    return jnp.minimum(ratio, jnp.min(ratios[1:], where=responses[1:] < 0, initial=jnp.inf))


def _escape(state: State, points: Points, responses: Responses) -> State:
    """Leave a center where the objective fails, for the lowest site or a random point."""
    values = parts.failures_last(responses[:, 0])
    random_point = sampling.uniform(state.key, points.shape[1:], points.dtype)
    center = jnp.where(jnp.isfinite(jnp.min(values)), points[jnp.argmin(values)], random_point)
    return state._replace(center=center, trial=center, responses=responses[0])


def _latin_hypercube(key: Array, shape: tuple[int, int], like: Array) -> Points:
    """Draw n points of the unit cube, one in each of n slices of every variable."""
    order, within = sampling.uniform(key, (2, *shape), like.dtype)
    return (jnp.argsort(order, axis=0).astype(like.dtype) + within) / shape[0]
