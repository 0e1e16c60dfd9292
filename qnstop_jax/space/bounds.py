"""The box that a search stays in, as the user states it."""

import dataclasses
import reprlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from qnstop_jax.arrays import is_traced

TWO_ARRAYS_HINT = (
    "For a list of lower limits and a list of upper ones, use qn.Bounds(lower, upper)."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    """Lower and upper limits of the variables, both included.

    `lower` and `upper` are arrays, scalars that broadcast against `x0`, or pytrees; with pytrees,
    the objective receives the same pytree. A variable whose limits are equal is pinned. `log`
    searches on a logarithmic scale and `integer` allows whole numbers only; each is one flag for
    all variables, or a mask shaped like them.
    """

    lower: Any
    upper: Any
    log: Any = False
    integer: Any = False


def as_bounds(bounds: Any) -> Bounds:
    """Accept `Bounds`, SciPy's `Bounds`, (low, high) pairs, or a dict of such pairs."""
    if isinstance(bounds, Bounds):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy stores a scalar limit as an array of length one.
        return Bounds(*(a[0] if np.shape(a) == (1,) else a for a in (bounds.lb, bounds.ub)))
    if isinstance(bounds, Mapping):
        pairs = {name: _dict_entry(name, pair) for name, pair in bounds.items()}
        return Bounds(*({name: pair[side] for name, pair in pairs.items()} for side in (0, 1)))
    try:
        rows = list(bounds) if isinstance(bounds, Iterator) else bounds
        table = jnp.asarray(rows) if is_traced(rows) else np.asarray(rows, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.shape == (2,):
        return Bounds(table[0], table[1])
    if table.ndim != 2 or table.shape[1] != 2:
        raise ValueError(
            f"bounds must be one (low, high) pair for each variable, got {reprlib.repr(bounds)}. "
            f"{TWO_ARRAYS_HINT}"
        )
    return Bounds(table[:, 0], table[:, 1])


def _dict_entry(name: Any, pair: Any) -> tuple[Any, Any]:
    if isinstance(pair, Mapping):
        nested = as_bounds(pair)
        return nested.lower, nested.upper
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"bounds[{name!r}] must be a (low, high) pair, got {pair!r}")
    return pair[0], pair[1]
