"""The weights of residuals. Workers load this file, so it must not import JAX."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qnstop_jax.evaluation.response import BadValueError
from qnstop_jax.evaluation.structure import Structure, labels_of, with_leaves
from qnstop_jax.losses import SQUARES, Loss

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, PyTree

    from qnstop_jax.arrays import AnyArray
    from qnstop_jax.space.labels import Labels


class Misfit(NamedTuple):
    """Turns flat residuals into their part of the objective."""

    whitener: Float[AnyArray, "*m m"] | None = None
    """The reciprocals of sigma, or the matrix that makes a row of correlated errors independent."""
    loss: Loss = SQUARES
    omitted: Bool[AnyArray, " m"] | None = None
    """The residuals that have no weight, and may be NaN."""

    @property
    def omissions(self) -> Any:
        """The number of those."""
        return 0 if self.omitted is None else self.omitted.sum()

    def kept(self, residuals: Float[AnyArray, "*n m"]) -> Float[AnyArray, "*n m"]:
        """Return the residuals with zeros for those."""
        omitted = self.omitted
        return (
            residuals
            if omitted is None
            else _namespace(residuals, omitted).where(omitted, 0, residuals)
        )

    def whiten(self, residuals: Float[AnyArray, "*n m"]) -> Float[AnyArray, "*n m"]:
        residuals = self.kept(residuals)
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
    missing: Bool[AnyArray, " m"] | None = None
    """Under `nan_policy="omit"`, the residuals of missing data."""
    _misfits: dict[str, Misfit] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def has_labels(self) -> bool:
        return any(map(labels_of, with_leaves(self.sigma)[1]))

    def misfit(self, residuals: Structure) -> Misfit:
        if (found := self._misfits.get(str(residuals))) is None:
            found = self._misfit(residuals)
            if all(isinstance(a, np.ndarray | Loss | None) for a in found):  # Keep no tracer.
                self._misfits[str(residuals)] = found
        return found

    def _misfit(self, residuals: Structure) -> Misfit:
        if self.sigma is None:
            return Misfit(None, self.loss, self.missing)
        whitener = _whitener(self.sigma, residuals, self.missing)
        if whitener.ndim > 1:
            return Misfit(whitener, self.loss, self.missing)
        omitted = (whitener == 0) | (False if self.missing is None else self.missing)
        if isinstance(omitted, np.ndarray) and not omitted.any():
            return Misfit(whitener, self.loss)
        return Misfit(omitted.__array_namespace__().where(omitted, 0, whitener), self.loss, omitted)


class Calibration(NamedTuple):
    """Stands for an objective whose `fun` returns residuals."""

    fun: Callable[..., object]
    weighting: Weighting


def _whitener(sigma: PyTree, residuals: Structure, missing: Any) -> Float[AnyArray, "*m m"]:
    mismatch = f"sigma does not match the residuals, which have {residuals}"
    layout, shape = residuals.tree_layout(), getattr(sigma, "shape", None)
    flat = shape in ((residuals.size,), (residuals.size,) * 2) and (shape,) != residuals.shapes
    if flat and not (layout and hasattr(sigma, "axes") and len(shape or ()) == 1):
        sigma = _by_label(sigma, sum(residuals.labels, ()) * len(shape or ()) * (not layout))
        return _reciprocals(sigma, missing) if sigma.ndim == 1 else _decorrelation(sigma, missing)
    if shape is None and not layout:
        raise BadValueError(f"{mismatch}: it is a {type(sigma).__name__}")
    try:
        leaves = layout.leaves_of(sigma, "sigma") if layout else [sigma]
    except ValueError:
        given = Structure.of(sigma, "sigma")[0]
        raise BadValueError(f"{mismatch}: it has another structure, with {given}") from None
    labels, parts = residuals.labels or ((),) * len(leaves), []
    for leaf, own, axes in zip(leaves, residuals.shapes, labels, strict=True):
        array = _by_label(leaf, axes)
        try:
            parts.append(array.__array_namespace__().broadcast_to(array, own).ravel())
        except ValueError:
            raise BadValueError(
                f"{mismatch}: it has shape {array.shape}, and must broadcast to theirs, or be a "
                f"covariance matrix of shape {(residuals.size,) * 2}"
            ) from None
    return _reciprocals(_namespace(*parts).concatenate(parts), missing)


def _by_label(sigma: Any, labels: tuple[Labels, ...]) -> Any:
    """Return an array. A Series or a DataFrame is put in the order of the residuals' `labels`."""
    own = labels_of(sigma)
    if not own:
        return sigma if hasattr(sigma, "__array_namespace__") else np.asarray(sigma, float)
    if len(own) < len(labels) and set(own[0]) == set(labels[0]) != set(labels[-1]):
        return _by_label(sigma, labels[:1])[:, None]  # A Series with one entry for each row.
    wanted = labels[-len(own) :]
    if own != wanted:
        from qnstop_jax.space.labels import aligned  # Only now does a worker need JAX.

        for axis, names in enumerate(own):
            sigma = sigma.set_axis(list(names), axis=axis)
        try:
            sigma = aligned(sigma, wanted, "sigma")
        except ValueError as error:
            raise BadValueError(str(error).replace("variables", "residuals")) from None
    return np.asarray(sigma, float)


def _reciprocals(sigma: Any, missing: Any) -> Float[AnyArray, " m"]:
    if missing is not None:  # Their sigma may be missing too.
        sigma = _namespace(sigma, missing).where(missing, np.inf, sigma)
    if isinstance(sigma, np.ndarray) and not (sigma > 0).all():
        raise BadValueError(f"sigma must be positive, but its least entry is {sigma.min()}")
    return 1 / sigma


def _namespace(*arrays: Any) -> Any:
    return max((array.__array_namespace__() for array in arrays), key=lambda xp: xp is not np)


def _decorrelation(covariance: Any, missing: Any) -> Float[AnyArray, "m m"]:
    if missing is not None:
        xp, unit = _namespace(covariance, missing), np.eye(len(missing), dtype=covariance.dtype)
        covariance = xp.where(missing | missing[:, None], unit, covariance)
    if not isinstance(covariance, np.ndarray):
        from qnstop_jax import linalg  # JAX is loaded, since this is one of its arrays.

        identity = covariance.__array_namespace__().eye(len(covariance), dtype=covariance.dtype)
        return linalg.solve_lower(linalg.cholesky(covariance), identity).T
    with contextlib.suppress(np.linalg.LinAlgError):
        tolerances = 1e-5, 1e-12 * covariance.max()
        if np.isfinite(covariance).all() and np.allclose(covariance, covariance.T, *tolerances):
            return np.linalg.inv(np.linalg.cholesky(covariance)).T
    raise BadValueError(
        f"sigma of shape {covariance.shape} must be symmetric and positive definite"
    )
