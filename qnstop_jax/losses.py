"""How residuals add up to one number. Workers load this file, so it must not import JAX."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from jaxtyping import Float

    from qnstop_jax.arrays import AnyArray

ArrayT = TypeVar("ArrayT", bound="AnyArray")

# For a squared residual z and an array module: SciPy's ρ(z), ρ′(z), and ρ′(z) + 2zρ″(z).
LOSSES: dict[str, Callable[[Any, Any], tuple[Any, Any, Any]]] = {
    "linear": lambda z, xp: (z, 1, 1),
    "soft_l1": lambda z, xp: (2 * z / (1 + (1 + z) ** 0.5), (1 + z) ** -0.5, (1 + z) ** -1.5),
    "huber": lambda z, xp: (
        xp.where(z <= 1, z, 2 * xp.maximum(z, 1) ** 0.5 - 1),
        xp.maximum(z, 1) ** -0.5,
        (z <= 1).astype(z.dtype),
    ),
    "cauchy": lambda z, xp: (xp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) ** 2),
    "arctan": lambda z, xp: (xp.arctan(z), 1 / (1 + z**2), (4 / (1 + z**2) - 3) / (1 + z**2)),
}


@dataclasses.dataclass(frozen=True)
class Loss:
    name: str = "linear"
    scale: float = 1.0
    """The size from which a residual counts for less than its square."""

    def total(self, residuals: Float[ArrayT, "*n m"]) -> Float[ArrayT, "*n"]:
        """Return the sum of squares, or of what the loss makes of them."""
        # Under a bounded loss an infinite residual would pass for a finite value.
        terms = self._terms(residuals)[0] + (0 if self.name == "linear" else 0 * residuals)
        return self.scale**2 * terms.sum(axis=-1)

    def weights(self, residuals: Float[AnyArray, " m"]) -> tuple[Any, Any]:
        """Return each residual's weight in the gradient and, where positive, in the Hessian."""
        _, first, second = self._terms(residuals)
        return first, second * (second > 0)

    def _terms(self, residuals: Any) -> tuple[Any, Any, Any]:
        return LOSSES[self.name]((residuals / self.scale) ** 2, residuals.__array_namespace__())


SQUARES = Loss()
