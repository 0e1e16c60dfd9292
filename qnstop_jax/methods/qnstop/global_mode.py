"""QNSTOP for deterministic global optimization."""

import dataclasses
from typing import ClassVar

from jax.typing import ArrayLike

from qnstop_jax.linalg.shapes import Scalar, Vector
from qnstop_jax.methods.protocol import check_number
from qnstop_jax.methods.qnstop import secant, trust_region
from qnstop_jax.methods.qnstop.published import PublishedQNSTOP, State


@dataclasses.dataclass(frozen=True, kw_only=True)
class GlobalQNSTOP(PublishedQNSTOP):
    """The published global mode: BFGS, and a trust region that is the design ellipsoid.

    Args:
        design_size: Sites an iteration, at least p + 2. The default is (3p + 4) // 2.
        radius: The first radius as a fraction of the box's diagonal, or an Optax schedule that
            gives that fraction for each iteration.
        gain: The radius of iteration k is `radius * gain / (gain + k)`. None keeps it fixed.
        min_radius: A start ends once its radius, as a fraction of the diagonal, is below this.
        gamma_v: Largest ratio of two eigenvalues of the gradient's covariance V.
        gamma_w: Largest ratio of two eigenvalues of the shape W. 1 keeps the design a ball.
        oversampling: Points drawn for each site kept. The Fortran's is 5; the default is 2 for
            up to 16 variables, and 1 beyond.
        projection: "nearest" reflects sites into the box and clips the center. "radial" pulls
            both toward the middle of the box, as the Fortran does, which is poor for an optimum on
            a bound.
        gradient: "regression", or "autodiff" for a JAX objective's own gradient at the center.
        design: "uniform", or "axes" for the 2p ends of the ellipsoid's axes.
        eigenvalues: How V and W get within their ratios. "clip" raises the eigenvalues that are too
            low, as published. "shift" raises all alike, which is faster. "auto" clips for up to 32
            variables.
    """

    name: ClassVar[str] = "global"

    gain: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("gain", self.gain, above=0)
        if self.gain is not None and callable(self.radius):
            raise ValueError("gain shrinks a fixed radius; a radius schedule takes its place")

    def _decay(self, iteration: Scalar) -> ArrayLike:
        return 1.0 if self.gain is None else self.gain / (self.gain + iteration)

    def _take_step(self, state: State, change: Vector) -> State:
        hessian = secant.bfgs(state.hessian, state.step, change)
        step, mu = trust_region.step_in_ellipsoid(
            state.gradient, hessian, state.shape, state.whitener, state.radius, state.mu
        )
        return state._replace(hessian=hessian, step=step, mu=mu)
