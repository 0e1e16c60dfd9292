"""Bounds that may have been meant as something else: a start, or a lower and an upper array."""

import contextlib
import reprlib
from collections.abc import Iterator

import numpy as np

from qnstop_jax.arrays import is_traced
from qnstop_jax.space.bounds import BoundsLike
from qnstop_jax.warn import warn


@contextlib.contextmanager
def naming_other_reading(bounds: BoundsLike | None, *, may_be_start: bool) -> Iterator[None]:
    """Name another reading of `bounds`: in the block's ValueError, or else in a warning."""
    other = _as_two_arrays(bounds) or (_as_start(bounds) if may_be_start else None)
    try:
        yield
    except ValueError as error:
        if other is None:
            raise
        raise ValueError(f"{str(error).rstrip('.')}. {other}") from None
    if other is not None:
        warn(other)


def _as_two_arrays(bounds: object) -> str | None:
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        return None
    has_array = any(getattr(row, "shape", None) == (2,) for row in bounds)
    if not (has_array and all(_flat_length(row) == 2 for row in bounds)):
        return None
    return (
        "Each of the two arrays in bounds is read as the (low, high) pair of one variable. If they "
        "are the lower and the upper limits, write qn.Bounds(lower, upper). If they are pairs, "
        "write them as tuples or as one (2, 2) array."
    )


def _as_start(bounds: object) -> str | None:
    if not _flat_length(bounds):
        return None
    text = reprlib.repr(bounds)
    advice = f"If {text} is a start, as in SciPy, pass it as x0, after the bounds."
    if _flat_length(bounds) != 2:
        return advice
    return (
        f"The bounds are read as the (low, high) limits of one variable. {advice} "
        "For one variable, write [(low, high)]."
    )


def _flat_length(value: object) -> int:
    """Return the length of a vector of numbers, and 0 for anything else."""
    if isinstance(value, list | tuple) and is_traced(value):
        return len(value) if all(np.isscalar(v) or getattr(v, "ndim", 1) == 0 for v in value) else 0
    try:
        shape = value.shape if hasattr(value, "shape") else np.asarray(value, float).shape
    except (TypeError, ValueError):
        return 0
    return shape[0] if len(shape) == 1 else 0
