"""The record that every evaluation passes through. Workers load it, so it must not import JAX."""

from __future__ import annotations

import reprlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qnstop_jax.warn import warn

if TYPE_CHECKING:
    from jaxtyping import Float

    from qnstop_jax.arrays import AnyArray


class Response(NamedTuple):
    """What some evaluations gave. A part that the problem does not have is None.

    The quantity to minimize is `value + sum(residuals**2)`. A point is feasible where
    `inequalities >= 0` and `equalities == 0`.
    """

    value: Float[AnyArray, "*points"]
    gradient: Float[AnyArray, "*points P"] | None = None
    residuals: Float[AnyArray, "*points residuals"] | None = None
    inequalities: Float[AnyArray, "*points inequalities"] | None = None
    equalities: Float[AnyArray, "*points equalities"] | None = None

    @classmethod
    def failed(cls, shape: tuple[int, ...], inequalities: int) -> Response:
        """Return NaN in every part, for an array of points of this shape."""
        margins = np.full((*shape, inequalities), np.nan) if inequalities else None
        return cls(np.full(shape, np.nan), inequalities=margins)

    def map(self, function: Callable[..., AnyArray], *others: Response) -> Response:
        """Apply `function` to each part, together with the same part of the `others`."""
        columns = zip(self, *others, strict=True)
        return Response._make(None if part[0] is None else function(*part) for part in columns)


class BadValueError(TypeError, ValueError):
    """What stands for an objective's values is something else. `on_error` never skips this."""


def as_values(given: object, count: int, demand: str, xp: ModuleType = np) -> Float[AnyArray, " n"]:
    """Return `count` values as a vector, or refuse with `demand`, as in "tell needs"."""
    try:
        array = (
            None if given is None else with_gaps_as_nan(given) if xp is np else xp.asarray(given)
        )
    except (TypeError, ValueError):
        array = None
    if (
        array is None
        or array.dtype.kind not in "biufV"
        or not count == array.size in (1, *array.shape)
    ):
        wanted = "one real number" if count == 1 else f"{count} real numbers, one for each point"
        shape = f" of shape {array.shape}" if array is not None and array.ndim else ""
        raise BadValueError(f"{demand} {wanted}, but got {_short.repr(given)}{shape}")
    index = np.asarray(given.index) if hasattr(given, "iloc") and hasattr(given, "index") else None
    if index is not None and index.dtype.kind in "iu" and (index[1:] < index[:-1]).any():
        warn(
            f"the values have the shuffled index {_short.repr(index.tolist())}, and are matched to "
            "the points by position. If the index numbers the points, call .sort_index() first."
        )
    return array.reshape(count)


def with_gaps_as_nan(given: object) -> np.ndarray:
    """Return an array with NaN for masked entries, None and pandas' NA."""
    if isinstance(given, list | tuple) and not all(isinstance(item, float) for item in given):
        return np.array([with_gaps_as_nan(item) for item in given])
    if given is None or given is getattr(sys.modules.get("pandas"), "NA", None):
        return np.array(np.nan)
    if isinstance(given, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(given), np.nan, given.data)
    array = np.asarray(given)
    if array.dtype == object:  # Such as a Decimal, or an int beyond 64 bits.
        return with_gaps_as_nan(array.tolist()) if array.ndim else np.array(float(array.item()))
    return array


_short = reprlib.Repr()
_short.maxother = 200
