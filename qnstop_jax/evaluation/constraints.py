"""Inequality constraints in SciPy's forms, as margins that are satisfied where they are >= 0."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Constraint(NamedTuple):
    """`lower <= fun(x, *args) <= upper`."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]


def as_constraints(given: Any) -> tuple[Constraint, ...]:
    """Accept one or several of SciPy's dicts, `NonlinearConstraint` and `LinearConstraint`."""
    if given is None:
        return ()
    return tuple(map(_as_constraint, given if isinstance(given, list | tuple) else [given]))


def margins(constraints: tuple[Constraint, ...], x: Any, xp: Any) -> Any:
    """Return the margin of each finite limit at the point `x`, in the array module `xp`."""
    parts = []
    for fun, args, lower, upper in constraints:
        values = xp.ravel(xp.asarray(fun(x, *args)))
        for sign, limits in ((1, lower), (-1, upper)):
            limits = np.broadcast_to(limits, values.shape)
            finite = np.flatnonzero(np.isfinite(limits))
            parts.append(sign * (values[finite] - limits[finite]))
    return xp.concatenate(parts)


def _as_constraint(given: Any) -> Constraint:
    if isinstance(given, Mapping) and given.get("type") in ("ineq", "eq") and "fun" in given:
        fun, args = given["fun"], tuple(given.get("args", ()))
        limits = 0, (np.inf if given["type"] == "ineq" else 0)
    elif hasattr(given, "lb") and hasattr(given, "fun"):
        fun, args, limits = given.fun, (), (given.lb, given.ub)
    elif hasattr(given, "lb") and hasattr(given, "A"):
        matrix = given.A.toarray() if hasattr(given.A, "toarray") else np.asarray(given.A)
        fun, args, limits = functools.partial(_product, matrix), (), (given.lb, given.ub)
    else:
        raise TypeError(
            "a constraint must be {'type': 'ineq', 'fun': ...}, a NonlinearConstraint or a "
            f"LinearConstraint, got {given!r}"
        )
    lower, upper = (np.asarray(limit, float) for limit in limits)
    if np.any(lower >= upper):
        raise ValueError(
            "constraints must be inequalities with lb < ub; equality constraints are not supported"
        )
    return Constraint(fun, args, lower, upper)


def _product(matrix: NDArray[Any], x: Any) -> Any:
    return (matrix * x).sum(axis=-1)
