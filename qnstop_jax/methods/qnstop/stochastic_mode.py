"""QNSTOP for stochastic optimization, with the schedules of Castle's convergence theory."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from qnstop_jax import linalg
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
        eta: Largest norm of one change of the Hessian. 0 keeps the identity.
        b: The radius of iteration k is `radius * (2 / (k + 2))**b`. The theory needs 0 < b < 1/2.
        c: By default, the value that makes the first step the trust-region step.
        d: By default just above `eta * gamma_w`, which keeps H + μW positive definite.
        independent_gradients: Evaluate each site twice, for one gradient that sets the step and
            another that updates the Hessian, as the theory assumes.
    """

    name: ClassVar[str] = "stochastic"

    eta: ArrayLike = 1.0
    b: ArrayLike = 7 / 16
    c: ArrayLike | None = None
    d: ArrayLike | None = None
    independent_gradients: bool = static(False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("eta", "b", "c"):
            check_number(name, getattr(self, name), at_least=0)
        check_number("d", self.d, above=0)

    @property
    def _replicated(self) -> bool:
        return self.independent_gradients

    def _decay(self, iteration: Array) -> ArrayLike:
        return (2 / (iteration + 2)) ** self.b

    def _update_hessian(self, hessian: Array, step: Array, change: Array) -> Array:
        return secant.bounded_sr1(hessian, step, change, jnp.asarray(self.eta, step.dtype))

    def _take_step(self, state: State) -> State:
        # H and W are the identity at the first fit, so its trust-region problem has a closed form.
        first_mu = jnp.maximum(linalg.norm(state.gradient) / state.radius - 1, 0)
        first_mu = jnp.where(state.first_mu < 0, first_mu, state.first_mu)
        d = self.eta * self.gamma_w + D_MARGIN if self.d is None else self.d
        offset = first_mu if self.c is None else d * self.c
        mu = jnp.asarray(offset + d * state.iteration.astype(first_mu.dtype), first_mu.dtype)
        factor = linalg.cholesky(state.hessian + mu * state.shape)
        step = -linalg.cho_solve(factor, state.gradient)
        return state._replace(step=step, mu=mu, first_mu=first_mu)
