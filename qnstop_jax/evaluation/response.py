"""What an evaluation gives. Workers load this file, so it must not import JAX."""

from __future__ import annotations

import dataclasses
import reprlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qnstop_jax.warn import warn

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, PyTree
    from numpy.typing import ArrayLike

    from qnstop_jax.arrays import AnyArray

PARTS = ("residuals", "inequalities", "equalities", "extras")
"""What a response may have beside its value."""


@dataclasses.dataclass(frozen=True, eq=False)
class Response:
    """All that one run of a simulation tells. The objective is `value + sum(residuals**2)`.

    Args:
        value: A number.
        residuals: An array of any shape, or a pytree of arrays.
        inequalities: Numbers that are at least 0 at a feasible point.
        equalities: Numbers that are 0 at a feasible point.
        extras: A dict of further numbers or arrays, which go to the log and the result.

    The keys of a dict name its numbers wherever they are shown. For several points at once,
    each part has one row a point.
    """

    value: ArrayLike | None = None
    _: dataclasses.KW_ONLY
    residuals: PyTree = None
    inequalities: PyTree = None
    equalities: PyTree = None
    extras: PyTree = None


class FlatResponse(NamedTuple):
    """What some evaluations gave. `value` is the whole objective, and a missing part is None."""

    value: Float[AnyArray, "*points"]
    gradient: Float[AnyArray, "*points P"] | None = None
    residuals: Float[AnyArray, "*points residuals"] | None = None
    inequalities: Float[AnyArray, "*points inequalities"] | None = None
    equalities: Float[AnyArray, "*points equalities"] | None = None
    extras: Float[AnyArray, "*points extras"] | None = None

    @property
    def margins(self) -> Float[AnyArray, "*points C"] | None:
        """The inequalities and then the equalities."""
        parts = [part for part in (self.inequalities, self.equalities) if part is not None]
        return parts[0].__array_namespace__().concat(parts, axis=-1) if parts else None

    @property
    def excess(self) -> Float[AnyArray, "*points C"] | None:
        """By how much each of the margins violates its constraint; at most 0 where that holds."""
        if (margins := self.margins) is None:
            return None
        above = 0 if self.inequalities is None else self.inequalities.shape[-1]
        is_inequality = np.arange(margins.shape[-1]) < above
        return margins.__array_namespace__().where(is_inequality, -margins, abs(margins))

    @property
    def failed(self) -> Bool[AnyArray, "*points"]:
        """Where the value is not finite, or a violation is NaN or infinite."""
        worked = self.value.__array_namespace__().isfinite(self.value)
        if (excess := self.excess) is not None:
            worked &= (excess < np.inf).all(axis=-1)
        return ~worked

    def within(self, blank: FlatResponse) -> FlatResponse:
        """Return `blank` with those of its parts replaced that this one has in the same shape."""
        return FlatResponse._make(
            own if own is not None and other is not None and own.shape == other.shape else other
            for own, other in zip(self, blank, strict=True)
        )

    def map(self, function: Callable[..., AnyArray], *others: FlatResponse) -> FlatResponse:
        """Apply `function` to each part, together with the same part of the `others`."""
        columns = zip(self, *others, strict=True)
        return FlatResponse._make(None if part[0] is None else function(*part) for part in columns)


class BadValueError(TypeError, ValueError):
    """What stands for an objective's values is something else. `on_error` never skips this."""


def as_values(given: object, count: int, demand: str, xp: ModuleType = np) -> Float[AnyArray, " n"]:
    """Return `count` values as a vector, or refuse with `demand`, as in "tell needs"."""
    if count == 1 and xp is np and isinstance(given, float):
        return np.array([given])
    array = _real_array(given, xp)
    if array is None or not count == array.size in (1, *array.shape):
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


def as_numbers(
    given: object, name: str, xp: ModuleType = np, axis: int | None = None
) -> Float[AnyArray, ...]:
    """Return an array of floats. The two parts of complex numbers lie along a new `axis`."""
    array = _real_array(given, xp, "" if axis is None or "residuals" not in name else "c")
    if array is None:
        raise BadValueError(f"{name} must be real numbers, but got {_short.repr(given)}")
    if array.dtype.kind == "c":
        array = xp.stack([array.real, array.imag], axis)
    return array.astype(float if xp is np else xp.result_type(array, 1.0))


def _real_array(given: object, xp: ModuleType, also: str = "") -> AnyArray | None:
    try:
        array = with_gaps_as_nan(given) if xp is np else xp.asarray(given)
    except (TypeError, ValueError):
        return None
    return array if given is not None and array.dtype.kind in "biufV" + also else None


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
