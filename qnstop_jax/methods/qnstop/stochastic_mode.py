"""QNSTOP for stochastic optimization, with the schedules of Castle's convergence theory."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax.typing import ArrayLike

from qnstop_jax import linalg
from qnstop_jax.arrays import ratio
from qnstop_jax.linalg.shapes import Scalar, Vector
from qnstop_jax.methods.protocol import check_number, static
from qnstop_jax.methods.qnstop import secant
from qnstop_jax.methods.qnstop.published import PublishedQNSTOP, State

# The theory needs d > ηγ_w. The Fortran's margin is the root of float64's epsilon.
D_MARGIN = 2.0**-26


@dataclasses.dataclass(frozen=True, kw_only=True)
class StochasticQNSTOP(PublishedQNSTOP):
    """The published stochastic mode: bounded SR1, a shrinking design, and μ = d·(c + k).

    It takes the options of `GlobalQNSTOP` other than `gain`, and these:

    Args:
        eta: Largest norm of one change of the Hessian, in the objective's units; 0 keeps the
            identity. A number gives the published iteration, and so does `c` or `d`, with which
            it defaults to 1. Without any of the three, steps do not depend on the scale of f:
            each is at most the radius, over √(1 + n) once n steps have ended uphill.
        b: The radius of iteration k is `radius * (2 / (k + 2))**b`. The theory needs 0 < b < 1/2.
        c: By default, the value that makes the first step the trust-region step.
        d: By default just above `eta * gamma_w`, which keeps H + μW positive definite.
        independent_gradients: Evaluate each site twice, for one gradient that sets the step and
            another that updates the Hessian, as the theory assumes.
    """

    name: ClassVar[str] = "stochastic"

    eta: ArrayLike | None = None
    b: ArrayLike = 7 / 16
    c: ArrayLike | None = None
    d: ArrayLike | None = None
    independent_gradients: bool = static(False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("eta", "b", "c"):
            check_number(name, getattr(self, name), at_least=0)
        check_number("d", self.d, above=0)
        if self.eta is None and (self.c is not None or self.d is not None):
            object.__setattr__(self, "eta", 1.0)

    def _decay(self, iteration: Scalar) -> ArrayLike:
        return (2 / (iteration + 2)) ** self.b

    def _take_step(self, state: State, change: Vector) -> State:
        if self.eta is None:
            return self._scale_free_step(state, change)
        # H and W are the identity at the first fit, so its trust-region problem has a closed form.
        first_mu = jnp.maximum(linalg.norm(state.gradient) / state.radius - 1, 0)
        first_mu = jnp.where(state.first_mu < 0, first_mu, state.first_mu)
        d = self.eta * self.gamma_w + D_MARGIN if self.d is None else self.d
        offset = first_mu if self.c is None else d * self.c
        mu = jnp.asarray(offset + d * state.iteration.astype(first_mu.dtype), first_mu.dtype)
        return _sr1_step(state, state.gradient, change, self.eta, mu)._replace(first_mu=first_mu)

    def _scale_free_step(self, state: State, change: Vector) -> State:
        """Take the step of η = 1, c = 1 and d = γ_w, with f in a unit that sets its length."""
        dtype = state.step.dtype
        # Kesten's rule: steps shorten only when the last one proves to end uphill. With n such
        # reversals, 1/√n is the length at which n steps in random directions span one radius.
        reversals = jnp.maximum(state.first_mu, 0) + (jnp.sum(state.gradient * state.step) > 0)
        limit = state.radius / jnp.sqrt(1 + reversals)
        mu = jnp.asarray(self.gamma_w * (1 + state.iteration.astype(dtype)), dtype)
        # The unit is new in each iteration, as slopes can change by many decades on the way.
        slope = linalg.norm(linalg.matmul(state.whitener.astype(dtype), state.gradient))
        gradient, change = (ratio(v, slope) * (mu * limit) for v in (state.gradient, change))
        new = _sr1_step(state, gradient, change, 1.0, mu)
        # The step has the length `limit` where H is 0, and negative curvature would stretch it.
        length = jnp.sqrt(jnp.sum(new.step * linalg.matmul(state.shape, new.step)))
        step = jnp.where(length > limit, new.step * (limit / length), new.step)
        return new._replace(step=step, first_mu=reversals)


def _sr1_step(state: State, gradient: Vector, change: Vector, eta: ArrayLike, mu: Scalar) -> State:
    """Update H by at most η, and solve (H + μW)s = −g."""
    hessian = secant.bounded_sr1(state.hessian, state.step, change, jnp.asarray(eta, mu.dtype))
    step = -linalg.cho_solve(linalg.cholesky(hessian + mu * state.shape), gradient)
    return state._replace(hessian=hessian, step=step, mu=mu)
