"""Inequality constraints in SciPy's forms, as margins that are satisfied where they are >= 0."""

import functools
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from qnstop_jax.evaluation.form import Form
from qnstop_jax.evaluation.response import FlatResponse, with_gaps_as_nan
from qnstop_jax.warn import warn

if TYPE_CHECKING:
    from scipy.optimize import LinearConstraint, NonlinearConstraint

_SciPyForm: TypeAlias = "Mapping[str, Any] | LinearConstraint | NonlinearConstraint"
ConstraintsLike: TypeAlias = "_SciPyForm | Sequence[_SciPyForm] | None"


class Constraint(NamedTuple):
    """`lower <= fun(x, *args) <= upper`."""

    fun: Callable[..., object]
    args: tuple[object, ...]
    lower: np.ndarray
    upper: np.ndarray


def as_constraints(given: ConstraintsLike) -> tuple[Constraint, ...]:
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if any(np.any(getattr(one, "keep_feasible", False)) for one in listed):
        warn("keep_feasible=True is not honored: fun is also called where constraints are violated")
    return tuple(map(_as_constraint, listed))


def margins(constraints: tuple[Constraint, ...], x: object, xp: ModuleType) -> np.ndarray:
    """Return the margin of each finite limit at the point `x`, in the array module `xp`."""
    parts = []
    for fun, args, lower, upper in constraints:
        values = xp.ravel((with_gaps_as_nan if xp is np else xp.asarray)(fun(x, *args)))
        eps = float(xp.finfo(xp.result_type(values, 1.0)).eps)
        for sign, limits in ((1, lower), (-1, upper)):
            limits = np.broadcast_to(limits, values.shape)
            finite = np.flatnonzero(np.isfinite(limits))
            margin = sign * (values[finite] - limits[finite])
            # A sum that should equal its limit misses it by rounding as often as not. Any absolute
            # allowance would depend on the units of the box or of the constraint.
            parts.append(xp.where(abs(margin) <= 4 * eps * abs(limits[finite]), 0, margin))
    return xp.concatenate(parts)


def with_margins(
    response: FlatResponse, form: Form | None, table: np.ndarray, xp: ModuleType
) -> tuple[FlatResponse, Form | None]:
    """Put the margins of separate constraints before the response's own."""
    if form is None or not table.shape[1]:
        return response, form
    if response.inequalities is not None:
        table = xp.concatenate([table, response.inequalities], axis=1)
    return response._replace(inequalities=table), form._replace(inequalities=table.shape[1])


def limit_count(constraints: tuple[Constraint, ...]) -> int:
    """Return the number of margins, if no function returns more numbers than it has limits."""
    return sum(int(np.isfinite(np.broadcast_arrays(c.lower, c.upper)).sum()) for c in constraints)


def _as_constraint(given: Any) -> Constraint:
    kind = str(given.get("type")).lower() if isinstance(given, Mapping) else None
    if kind in ("ineq", "eq") and "fun" in given:
        fun, args = given["fun"], tuple(given.get("args", ()))
        limits = 0, (np.inf if kind == "ineq" else 0)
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


def _product(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (matrix * x).sum(axis=-1)
