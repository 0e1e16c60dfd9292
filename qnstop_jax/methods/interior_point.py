"""A primal-dual interior-point method for bounds, with quasi-Newton steps and restarts.

It stands in for the KNITRO runs of Easterling et al. Each batch is one trial of the line search
together with its gradient, as most quasi-Newton steps are accepted at full length.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from qnstop_jax import linalg
from qnstop_jax.arrays import choose, typed_like
from qnstop_jax.linalg.shapes import Count, Flag, Matrix, Points, Scalar, Values, Vector
from qnstop_jax.methods import differences, parts, sampling
from qnstop_jax.methods.protocol import Method, check_choice, check_number, static
from qnstop_jax.methods.qnstop import secant
from qnstop_jax.status import Status

# The share of the predicted decrease that a step must achieve (Armijo's condition).
SUFFICIENT_DECREASE = 1e-4
# Trials of one line search before the gradient is taken to be of no more use.
MAX_TRIALS = 6
# The barrier is infinite on a face, so a search begins at least this far inside.
MARGIN = 1e-3


class State(NamedTuple):
    """Gradients, the Hessian and μ are in units of `scale`, and so do not depend on that of f."""

    key: Array
    center: Array
    value: Array
    """Infinite until the present search has a point at which the objective works."""
    gradient: Array
    held: Array
    """(p,) marks the integer variables that no neighboring value improves."""
    hessian: Array
    scale: Array
    mu: Array
    duals: Array
    """(2, p) multipliers of the lower and the upper bounds."""
    trial: Array
    trials: Array
    """Failed trials of this line search."""
    steps: Array
    """Accepted steps of this search."""
    best: Array
    """The end of the best finished search."""
    best_value: Array
    recent: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class InteriorPoint(Method):
    """A gradient-based local search for smooth objectives, restarted from random points.

    Args:
        gradient: "autodiff", "central" for central differences on 2p more points, or "auto" for
            autodiff if the objective runs in JAX and no variable is integer.
        spacing: the step of the differences, as a share of each side. By default the cube root of
            machine epsilon, or 0.05 under noise.
        barrier: the first barrier parameter μ, as a share of the first gradient's largest entry.
        min_barrier: the μ at which a search ends; by default machine epsilon to the power 1.5.
        boundary_fraction: τ, the share of the way to a bound that one step may cover.
        restarts: whether a finished search is followed by another from a random point.
    """

    name = "interior-point"

    gradient: str = "auto"
    spacing: ArrayLike | None = None
    barrier: ArrayLike = 0.01
    min_barrier: ArrayLike | None = None
    boundary_fraction: ArrayLike = 0.995
    restarts: bool = static(True)

    def __post_init__(self) -> None:
        check_choice("gradient", self.gradient, ("auto", "autodiff", "central"))
        for name in ("spacing", "barrier", "min_barrier"):
            check_number(name, getattr(self, name), above=0)
        parts.check_share("boundary_fraction", self.boundary_fraction)

    @property
    def needs_gradients(self) -> bool:
        if self.gradient == "auto":
            return self.setting.differentiable and not self.setting.has_integers
        return self.gradient == "autodiff"

    def init(self, key: Array, x0: Vector) -> State:
        key, center = parts.begin(key, x0)
        one = jnp.ones((), center.dtype)
        return State(
            key=key,
            center=center,
            value=jnp.inf * one,
            gradient=jnp.zeros_like(center),
            held=jnp.zeros(len(center), bool),
            hessian=jnp.eye(len(center), dtype=center.dtype),
            scale=one,
            mu=jnp.asarray(self.barrier, center.dtype),
            duals=jnp.zeros((2, len(center)), center.dtype),
            trial=center,
            trials=jnp.int32(0),
            steps=jnp.int32(0),
            best=center,
            best_value=jnp.inf * one,
            recent=parts.no_memory(1 if self.needs_gradients else 1 + 2 * len(center), center),
        )

    def ask(self, state: State) -> tuple[Points, State]:
        """Return the trial point, then its neighbors if the gradient comes from differences."""
        if self.needs_gradients:
            return state.trial[None], state
        spacing = self.spacing
        if spacing is None:
            spacing = 0.05 if self.setting.noisy else jnp.finfo(state.trial.dtype).eps ** (1 / 3)
        neighbors = differences.neighbors(state.trial, spacing, self.setting.steps)
        around = differences.on_axes(state.trial, neighbors)
        return jnp.concatenate([state.trial[None], around]), state

    def tell(
        self, state: State, points: Points, values: Values, gradients: Points | None = None
    ) -> State:
        points = jnp.asarray(points, state.center.dtype)
        recent, values = parts.screen(state.recent, values)
        trial, value = points[0], parts.failures_last(values[0])
        gradient = self._gradient(points, values, gradients)
        state = state._replace(recent=recent)
        fresh = ~jnp.isfinite(state.value)
        moved = choose(
            fresh, _begin(state, trial, value, gradient), _advance(state, trial, value, gradient)
        )
        integer = jnp.asarray(self.setting.steps) > 0
        moved = moved._replace(held=(gradient == 0) & integer)
        accepted, shorter = _line_search(state, trial, value)
        new = choose(fresh | accepted, moved, state._replace(trials=state.trials + 1))
        new = self._next_trial(new, jnp.where(fresh | accepted, jnp.nan, shorter))
        # A search that began on a face begins again just inside it.
        start, chosen = trial, fresh & jnp.isfinite(value) & jnp.any(_inside(trial) != trial)
        if self.setting.has_integers:
            # A step too short to change an integer gains nothing, so restart at a lower neighbor.
            lowest = jnp.argmin(parts.failures_last(values))
            hop = jnp.any((points[lowest] != trial) & integer)
            hop &= ~fresh & ~accepted & (values[lowest] < state.value)
            start, chosen = jnp.where(hop, points[lowest], start), chosen | hop
        return typed_like(state, self._restart(new, _inside(start), chosen))

    def status(self, state: State) -> Count:
        return parts.stop_if(self._finished(state) & (not self.restarts), Status.CONVERGED)

    def estimate(self, state: State) -> Vector:
        return jnp.where(state.value < state.best_value, state.center, state.best)

    def _gradient(self, points: Points, values: Values, gradients: Points | None) -> Vector:
        if self.needs_gradients:
            if gradients is None:
                raise TypeError("With autodiff, tell needs gradients= at the points")
            gradient = jnp.asarray(gradients, points.dtype)[0]
            return jnp.where(jnp.isfinite(gradient), gradient, 0)
        steps, dimension = self.setting.steps, points.shape[1]
        neighbors = jnp.diagonal(points[1:].reshape(2, dimension, dimension), axis1=1, axis2=2)
        rises = values[1:].reshape(2, dimension) - values[0]
        slopes, _ = differences.derivatives(neighbors - parts.snap(points[0], steps), rises)
        return jnp.where(differences.settled_integers(rises, steps), 0, slopes)

    def _next_trial(self, state: State, shorter: Vector) -> State:
        """Backtrack if `shorter` is a point. Otherwise lower μ if it is time, and take a step."""
        eps = jnp.finfo(state.center.dtype).eps
        backtracking = jnp.isfinite(shorter[0])
        stalled = backtracking & (state.trials >= MAX_TRIALS)
        stalled |= backtracking & (linalg.magnitude(shorter - state.center) < eps)
        solved = linalg.magnitude(_barrier_gradient(state)) <= 10 * state.mu
        mu = jnp.where(solved & ~backtracking, jnp.minimum(state.mu / 5, state.mu**1.5), state.mu)
        # A stall comes from rounding, noise or a kink, so μ falls fast to end the search.
        mu = jnp.where(stalled, jnp.minimum(1e-3 * mu, mu**2), mu)
        state = state._replace(mu=mu, trials=jnp.where(stalled, 0, state.trials))
        trial = jnp.where(backtracking & ~stalled, shorter, self._newton(state))
        return state._replace(trial=trial)

    def _newton(self, state: State) -> Vector:
        """Return the primal-dual Newton point, cut short of the bounds."""
        slacks, descent = _slacks(state.center), -_barrier_gradient(state)
        system = jnp.where(state.held | state.held[:, None], 0, state.hessian)
        system += jnp.diag(jnp.sum(state.duals / slacks, axis=0) + state.held)
        step = linalg.cho_solve(linalg.cholesky(system), descent)
        # Rounding can cost an ill-conditioned Hessian its definiteness.
        step = jnp.where(jnp.all(jnp.isfinite(step)), step, descent / jnp.abs(jnp.diag(system)))
        eps = jnp.finfo(step.dtype).eps
        # A variable that is as near its bound as floats allow must not hold the others back.
        room = jnp.where(step < 0, slacks[0], slacks[1])
        overshoot = jnp.max(jnp.abs(step) / room, where=room > 2 * eps, initial=0)
        step *= jnp.minimum(1, self.boundary_fraction / overshoot)
        return jnp.clip(state.center + jnp.nan_to_num(step), eps, 1 - eps)

    def _finished(self, state: State) -> Flag:
        eps = jnp.finfo(state.mu.dtype).eps
        return state.mu < (eps**1.5 if self.min_barrier is None else self.min_barrier)

    def _restart(self, state: State, start: Vector, chosen: Flag) -> State:
        """Begin again at `start` if it is `chosen`, or anywhere after an end or a failure."""
        key, start_key = sampling.split(state.key)
        random_point = _inside(sampling.uniform(start_key, state.center.shape, state.center.dtype))
        failed = ~jnp.isfinite(state.value)
        again = self.init(key, jnp.where(chosen, start, random_point))._replace(
            best=self.estimate(state), best_value=jnp.minimum(state.value, state.best_value)
        )
        return choose(chosen | failed | (self._finished(state) & self.restarts), again, state)


def _begin(state: State, point: Vector, value: Scalar, gradient: Vector) -> State:
    scale = jnp.where(jnp.any(gradient != 0), linalg.magnitude(gradient), 1)
    return state._replace(
        center=point,
        value=value,
        gradient=gradient / scale,
        # The first step then covers at most a tenth of a side.
        hessian=10 * state.hessian,
        scale=scale,
        duals=state.mu / _slacks(point),
    )


def _advance(state: State, point: Vector, value: Scalar, gradient: Vector) -> State:
    """Move to an accepted point, and update the Hessian and the multipliers."""
    step, gradient = point - state.center, gradient / state.scale
    slacks, new_slacks = _slacks(state.center), _slacks(point)
    # Newton's step for slack × multiplier = μ, kept within a wide band around that curve.
    duals = (state.mu - state.duals * (new_slacks - slacks)) / slacks
    duals = jnp.maximum(duals, 0.005 * state.duals)
    duals = jnp.clip(duals, 1e-6 * state.mu / new_slacks, 1e6 * state.mu / new_slacks)
    return state._replace(
        center=point,
        value=value,
        gradient=gradient,
        hessian=_damped_bfgs(state.hessian, step, gradient - state.gradient, state.steps == 0),
        duals=duals,
        trials=0 * state.trials,
        steps=state.steps + 1,
    )


def _damped_bfgs(hessian: Matrix, step: Vector, change: Vector, first: Flag) -> Matrix:
    """Update by BFGS, with Powell's damping to keep the Hessian positive definite."""
    actual = jnp.sum(step * change)
    measured = actual / jnp.sum(step**2) * jnp.eye(len(step), dtype=step.dtype)
    hessian = jnp.where(first & (actual > 0), measured, hessian)
    image = linalg.matmul(hessian, step)
    expected = jnp.sum(step * image)
    weight = jnp.where(actual < 0.2 * expected, 0.8 * expected / (expected - actual), 1)
    return secant.bfgs(hessian, step, weight * change + (1 - weight) * image)


def _line_search(state: State, trial: Vector, value: Scalar) -> tuple[Flag, Vector]:
    """Return whether the trial lowers the barrier function enough, and the point to try if not."""
    step = trial - state.center
    slope = jnp.sum(_barrier_gradient(state) * step)
    barrier = jnp.sum(jnp.log1p(jnp.stack([step, -step]) / _slacks(state.center)))
    rise = (value - state.value) / state.scale - state.mu * barrier
    # The lowest point of the parabola through what is known, within the usual safeguards.
    share = jnp.clip(jnp.nan_to_num(-slope / (2 * (rise - slope))), 0.1, 0.5)
    share = jnp.where(jnp.isfinite(value), share, 0.5)
    return (rise < 0) & (rise <= SUFFICIENT_DECREASE * slope), state.center + share * step


def _barrier_gradient(state: State) -> Vector:
    lower, upper = _slacks(state.center)
    return jnp.where(state.held, 0, state.gradient - state.mu / lower + state.mu / upper)


def _slacks(point: Vector) -> Float[Array, "2 p"]:
    return jnp.stack([point, 1 - point])


def _inside(point: Vector) -> Vector:
    return jnp.clip(point, MARGIN, 1 - MARGIN)
