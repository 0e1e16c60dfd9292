"""STRONG's options, and the sizes and designs that follow from them."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import NDArray

from qnstop_jax.linalg.shapes import Count, Scalar, Vector
from qnstop_jax.methods.parts import check_ratio_rules, check_share
from qnstop_jax.methods.protocol import Method, check_choice, check_count, check_number, static
from qnstop_jax.methods.strong import designs

PAPER_RADIUS, PAPER_THRESHOLD = 2.0, 1.2
# A central composite design has 291 points for 17 variables, and 549 for 18.
MAX_COMPOSITE_DIMENSION = 17


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Method):
    """See `STRONG`."""

    radius: ArrayLike | None = None
    threshold: ArrayLike | None = None
    replications: int = static(3)
    design_replications: int = static(2)
    eta0: ArrayLike = 0.01
    eta1: ArrayLike = 0.3
    gamma1: ArrayLike | None = None
    gamma2: ArrayLike | None = None
    alpha: ArrayLike = 0.5
    alpha_decay: ArrayLike = 0.98
    gradient: str = "regression"
    hessian: str = "auto"
    step: str = "exact"
    batch_size: int | None = static(None)

    def __post_init__(self) -> None:
        check_number("radius", self.radius, above=0)
        check_number("threshold", self.threshold, above=0)
        check_count("replications", self.replications, at_least=2)
        check_count("design_replications", self.design_replications)
        check_count("batch_size", self.batch_size)
        check_ratio_rules(self.eta0, self.eta1, self.gamma1, self.gamma2)
        check_share("alpha", self.alpha)
        check_share("alpha_decay", self.alpha_decay)
        check_choice("gradient", self.gradient, ("regression", "autodiff"))
        check_choice("hessian", self.hessian, ("auto", "regression", "bfgs"))
        check_choice("step", self.step, ("exact", "cauchy"))
        if self.needs_gradients and self.hessian == "regression":
            raise ValueError('hessian="regression" needs a design; gradient="autodiff" runs none')

    @property
    def needs_gradients(self) -> bool:
        return self.gradient == "autodiff"

    def _shrink(self, noisy: ArrayLike) -> ArrayLike:
        return jnp.where(noisy, 0.9, 0.5) if self.gamma1 is None else self.gamma1

    @property
    def _first_radius(self) -> ArrayLike:
        return PAPER_RADIUS if self.radius is None else self.radius

    @property
    def _threshold(self) -> ArrayLike:
        if self.threshold is None:
            return self._first_radius * (PAPER_THRESHOLD / PAPER_RADIUS)
        return self.threshold

    def _axes(self, radius: Scalar, center: Vector) -> Vector:
        """Return the half-axes, in the unit cube, of a trust region of this radius."""
        unit = 1 / jnp.asarray(self.setting.widths, center.dtype)
        if self.radius is None:
            # The paper's radius is in the user's units, so keep it within 1% to 10% of each side.
            unit = jnp.clip(unit, 0.01 / PAPER_RADIUS, 0.1 / PAPER_RADIUS)
        # A design's corners, 1/√p of the way out, must reach an integer's neighboring values.
        least = jnp.asarray(self.setting.steps, center.dtype) * math.sqrt(len(center))
        axes = jnp.minimum(jnp.maximum(radius * unit, least), 0.5)
        return jnp.broadcast_to(axes, center.shape).astype(center.dtype)

    def _sample_size(self, first: int, inner: Count, power: int, noisy: ArrayLike) -> Count:
        """Return the replications of an inner loop: inequality 4 (power 4) or 6 (power 2)."""
        growth = jnp.ceil(jnp.asarray(self._shrink(noisy)) ** -power) + 1
        # The cap keeps a design's count of evaluations within int32.
        size = jnp.round(jnp.minimum(first * growth**inner, 2**18))
        return jnp.where(noisy, size, 1).astype(jnp.int32)

    def _fits_hessian(self, dimension: int) -> bool:
        if self.hessian == "auto":
            return not self.needs_gradients and dimension <= MAX_COMPOSITE_DIMENSION
        return self.hessian == "regression"

    def _designs(self, dimension: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the designs of stages I and II."""
        second = designs.central_composite if self._fits_hessian(dimension) else designs.folded
        return designs.screening(dimension), second(dimension)

    def _batch_size(self, dimension: int) -> int:
        if self.setting.common_random_numbers and self.setting.noisy:
            if (self.batch_size or 1) > 1:
                raise ValueError(
                    "STRONG needs independent replications, so with common_random_numbers=True "
                    f"batch_size must be 1, got {self.batch_size}"
                )
            return 1
        if self.needs_gradients:
            return self.batch_size or (self.replications if self.setting.noisy else 1)
        return self.batch_size or len(designs.screening(dimension))
