"""Bounds that may have been meant as something else: a start, or a lower and an upper array."""

import contextlib
import reprlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from qnstop_jax.arrays import is_traced
from qnstop_jax.space.bounds import TWO_ARRAYS_HINT, BoundsLike
from qnstop_jax.warn import warn

TWO_ROWS = (
    "Each of the two arrays in bounds is read as the (low, high) pair of one variable. If they are "
    "the lower and the upper limits, write qn.Bounds(lower, upper). If they are pairs, write them "
    "as a list of tuples or as one (2, 2) array."
)


@contextlib.contextmanager
def naming_other_reading(
    bounds: BoundsLike | None, *, may_be_start: bool, fits: bool = False
) -> Iterator[None]:
    """Name another reading of `bounds`: in the block's ValueError, or else in a warning.

    For `fits`, SciPy takes a lower and an upper list, so any two entries may have meant that.
    """
    has_two = isinstance(bounds, list | tuple) and len(bounds) == 2
    two_rows = has_two and all(_flat_length(row) == 2 for row in bounds)  # type: ignore[union-attr]
    other = TWO_ROWS if two_rows and _may_be_limits(bounds, fits) else None
    other = other or (_as_start(bounds) if may_be_start else None)
    try:
        yield
    except ValueError as error:
        hint = other or (TWO_ARRAYS_HINT if fits and has_two else None)
        if hint is None or hint in str(error):
            raise
        raise ValueError(f"{str(error).rstrip('.')}. {hint}") from None
    if other is not None:
        warn(other)


def _may_be_limits(rows: Any, fits: bool) -> bool:
    if any(hasattr(row, "shape") for row in rows):
        return True
    listed_pairs = isinstance(rows, list) and all(isinstance(row, tuple) for row in rows)
    if not fits or listed_pairs or is_traced(rows):
        return False
    lower, upper = np.asarray(rows, float)
    return bool((lower < upper).all() and lower[1] != upper[0])


def _as_start(bounds: object) -> str | None:
    if not _flat_length(bounds):
        return None
    text = reprlib.repr(bounds)
    advice = f"If {text} is a first point, as in SciPy, pass it as x0, after the bounds."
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
