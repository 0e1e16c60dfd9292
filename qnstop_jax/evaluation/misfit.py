"""The weights of residuals. Workers load this file, so it must not import JAX."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qnstop_jax.evaluation.form import Structure
from qnstop_jax.evaluation.response import BadValueError, as_numbers
from qnstop_jax.losses import SQUARES, Loss

if TYPE_CHECKING:
    from jaxtyping import Float, PyTree

    from qnstop_jax.arrays import AnyArray


class Misfit(NamedTuple):
    """Turns flat residuals into their part of the objective."""

    whitener: Float[AnyArray, "*m m"] | None = None
    """The reciprocals of sigma, or the matrix that makes a row of correlated errors independent."""
    loss: Loss = SQUARES

    def whiten(self, residuals: Float[AnyArray, "*n m"]) -> Float[AnyArray, "*n m"]:
        if self.whitener is None:
            return residuals
        whitener = self.whitener.astype(residuals.dtype, copy=False)
        if whitener.ndim == 1:
            return residuals * whitener
        if isinstance(residuals, np.ndarray):
            return residuals @ whitener
        from qnstop_jax.linalg import matmul  # JAX is loaded, since this is one of its arrays.

        return matmul(residuals, whitener)  # type: ignore[arg-type]

    @np.errstate(all="ignore")
    def total(self, residuals: Float[AnyArray, "*n m"]) -> Float[AnyArray, "*n"]:
        return self.loss.total(self.whiten(residuals))


@dataclasses.dataclass(frozen=True, eq=False)
class Weighting:
    """The user's choices, which can be checked only beside the residuals."""

    sigma: PyTree = None
    loss: Loss = SQUARES
    absolute: bool = False
    _misfits: dict[str, Misfit] = dataclasses.field(default_factory=dict)

    def misfit(self, residuals: Structure) -> Misfit:
        if (found := self._misfits.get(str(residuals))) is None:
            whitener = None if self.sigma is None else _whitener(self.sigma, residuals)
            found = Misfit(whitener, self.loss)
            if whitener is None or isinstance(whitener, np.ndarray):  # A tracer must not be kept.
                self._misfits[str(residuals)] = found
        return found


class Calibration(NamedTuple):
    """Stands for an objective whose `fun` returns residuals."""

    fun: Callable[..., object]
    weighting: Weighting


def _whitener(sigma: PyTree, residuals: Structure) -> Float[AnyArray, "*m m"]:
    size, shape = residuals.size, getattr(sigma, "shape", None)
    xp: Any = np if shape is None else sigma.__array_namespace__()
    mismatch = f"sigma does not match the residuals, which have {residuals}"
    if shape is None:
        if residuals.layout is None:
            raise BadValueError(f"{mismatch}: it is a {type(sigma).__name__}")
        try:
            return 1 / residuals.layout.ravel(sigma, "sigma", broadcast=True)
        except ValueError:
            given = Structure.of(sigma, "sigma")[0]
            raise BadValueError(f"{mismatch}: it has another structure, with {given}") from None
    if shape in ((), (size,)) or (shape,) == residuals.shapes:
        if xp is np and not (sigma > 0).all():
            raise BadValueError(f"sigma must be positive, but its least entry is {sigma.min()}")
        return 1 / xp.broadcast_to(sigma.ravel(), (size,))
    if shape != (size, size):
        raise BadValueError(
            f"{mismatch}: it has shape {shape}, and must be a number, have their shape, or be a "
            f"covariance matrix of shape {(size, size)}"
        )
    if xp is not np:
        from qnstop_jax import linalg  # JAX is loaded, since this is one of its arrays.

        return linalg.solve_lower(linalg.cholesky(sigma), xp.eye(size, dtype=sigma.dtype)).T
    try:
        if np.allclose(sigma, sigma.T, 1e-5, 1e-12 * sigma.max()):
            return np.linalg.inv(np.linalg.cholesky(as_numbers(sigma, "sigma"))).T
    except np.linalg.LinAlgError:
        pass
    raise BadValueError(f"sigma of shape {shape} must be symmetric and positive definite")
