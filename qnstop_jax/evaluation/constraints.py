"""Constraints in SciPy's forms, as margins: inequalities are >= 0 and equalities 0."""

from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from qnstop_jax.evaluation.form import Form
from qnstop_jax.evaluation.response import BadValueError, FlatResponse, with_gaps_as_nan

if TYPE_CHECKING:
    from scipy.optimize import LinearConstraint, NonlinearConstraint

_SciPyForm: TypeAlias = "Mapping[str, Any] | LinearConstraint | NonlinearConstraint"
ConstraintsLike: TypeAlias = "_SciPyForm | Sequence[_SciPyForm] | None"


class Constraint(NamedTuple):
    """`lower <= fun(x, *args) <= upper`, or the same for `matrix @ x` with a flat x."""

    fun: Callable[..., object] | None
    args: tuple[object, ...]
    lower: np.ndarray
    upper: np.ndarray
    name: str
    keep_feasible: bool
    matrix: np.ndarray | None = None

    def limits(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        if {self.lower.size, self.upper.size} - {1, count}:
            size = max(self.lower.size, self.upper.size)
            raise BadValueError(f"{self.name} has limits for {size} values, but gives {count}")
        return np.broadcast_to(self.lower, count), np.broadcast_to(self.upper, count)

    def sides(self, count: int) -> list[np.ndarray]:
        """Return the entries with a margin: for a lower limit, an upper one, and an equality."""
        lower, upper = self.limits(count)
        finite = (np.isfinite(limits) & (lower < upper) for limits in (lower, upper))
        return [*map(np.flatnonzero, finite), np.flatnonzero(lower == upper)]

    def as_linear(self) -> "LinearConstraint":
        """Return one that has a `matrix` in SciPy's form."""
        from scipy.optimize import LinearConstraint

        return LinearConstraint(self.matrix, self.lower, self.upper)

    def names(self, count: int) -> list[str]:
        return [self.name + f"[{i}]" * (count > 1) for i in range(count)]


class Margins(NamedTuple):
    inequalities: Any
    equalities: Any
    counts: tuple[int, ...]
    """How many values each constraint gave."""


def as_constraints(given: ConstraintsLike, size: int) -> tuple[Constraint, ...]:
    """Check the constraints of a problem in `size` variables."""
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    return tuple(_as_constraint(one, f"constraints[{i}]", size) for i, one in enumerate(listed))


def margins(constraints: tuple[Constraint, ...], flat: Any, x: object, xp: ModuleType) -> Margins:
    """Call each constraint once, at a point that is given `flat` and as `x`."""
    inequalities, equalities, counts = [], [], []
    for one in constraints:
        given = (one.matrix * flat).sum(axis=-1) if one.fun is None else one.fun(x, *one.args)
        values = xp.ravel((with_gaps_as_nan if xp is np else xp.asarray)(given))
        if xp is np and values.size == 1 and np.isnan(values[0]):
            return Margins(values, values, ())  # One NaN stands for any number of values.
        eps = float(xp.finfo(xp.result_type(values, 1.0)).eps)
        (lower, upper), (above, below, equal) = one.limits(len(values)), one.sides(len(values))
        for sign, limits, rows in ((1, lower, above), (-1, upper, below)):
            margin = sign * (values[rows] - limits[rows])
            # A sum that should equal its limit misses it by rounding as often as not.
            rounding = xp.where(abs(margin) <= 4 * eps * abs(limits[rows]), margin, 0)
            inequalities.append(margin - (rounding if xp is np else _constant(rounding)))
        equalities.append(values[equal] - lower[equal])
        counts.append(len(values))
    return Margins(xp.concatenate(inequalities), xp.concatenate(equalities), tuple(counts))


def with_margins(
    response: FlatResponse, form: Form | None, found: list[Margins], xp: ModuleType
) -> tuple[FlatResponse, Form | None]:
    """Put each point's margins from separate constraints before those of its response."""
    like = max(found, key=lambda one: one.counts)
    if form is None or not like.counts:
        return response, None
    for name in ("inequalities", "equalities"):
        rows = [getattr(one, name) if one.counts else np.nan * getattr(like, name) for one in found]
        parts = [xp.stack(rows), getattr(response, name)]
        table = xp.concatenate([part for part in parts if part is not None], axis=1)
        if size := table.shape[1]:
            response, form = response._replace(**{name: table}), form._replace(**{name: size})
    return response, form._replace(counts=like.counts)


def guessed(constraints: tuple[Constraint, ...], form: Form, counts: tuple[int, ...]) -> Form:
    """Return `form` with the margins of `counts` values, or else of one for each limit."""
    counts = counts or tuple(max(one.lower.size, one.upper.size) for one in constraints)
    sizes = [list(map(len, one.sides(n))) for one, n in zip(constraints, counts, strict=True)]
    above, below, equal = np.sum(sizes, axis=0).tolist()
    return form._replace(inequalities=above + below, equalities=equal, counts=counts)


def _constant(array: Any) -> Any:
    from qnstop_jax.arrays import constant  # Only a trace needs JAX, and a worker makes none.

    return constant(array)


def _as_constraint(given: Any, name: str, size: int) -> Constraint:
    kind = str(given.get("type")).lower() if isinstance(given, Mapping) else None
    fun, args, matrix = None, (), None
    limits: Any
    if kind in ("ineq", "eq") and callable(given.get("fun")):
        fun, args = given["fun"], tuple(given.get("args", ()))
        limits = 0, (np.inf if kind == "ineq" else 0)
    elif hasattr(given, "lb") and hasattr(given, "fun"):
        fun, limits = given.fun, (given.lb, given.ub)
    elif hasattr(given, "lb") and hasattr(given, "A"):
        matrix = np.array(given.A.toarray() if hasattr(given.A, "toarray") else given.A, float)
        if matrix.shape[1:] != (size,):
            raise ValueError(f"{name} has a matrix of shape {matrix.shape}, for {size} variables")
        if not np.isfinite(matrix).all():
            raise ValueError(f"{name} has a matrix with NaN or infinite entries")
        limits = np.broadcast_arrays(given.lb, given.ub, matrix[:, 0])[:2]
    else:
        raise TypeError(
            "a constraint must be {'type': 'ineq' or 'eq', 'fun': ...}, a NonlinearConstraint or a "
            f"LinearConstraint, got {given!r}"
        )
    lower, upper = (np.array(limit, float).ravel() for limit in limits)
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(f"{name} is contradictory: no number lies between {lower} and {upper}")
    keep_feasible = bool(np.any(getattr(given, "keep_feasible", False)))
    return Constraint(fun, args, lower, upper, name, keep_feasible, matrix)
