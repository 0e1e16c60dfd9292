"""When a point counts as feasible, and what a result says of each constraint."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qnstop_jax.arrays import AnyArray, namespace
from qnstop_jax.evaluation.form import Form
from qnstop_jax.evaluation.task import Task
from qnstop_jax.linalg import product
from qnstop_jax.results.constraints import Constraints

DEFAULT_TOLERANCE = {"float32": 1e-5, "float64": 1e-8}
# A measured mean violates a limit beyond this many standard errors, and is active within them.
SIGMAS = 3.0
ACTIVE_SIGMAS = 4.0
# Without noise a constraint is active within this many times √eps of its size.
ACTIVE = 5.0
ROUNDED_DIGITS = 8


class Feasibility(NamedTuple):
    """The margins of a start's incumbent, the inequalities first, and how they are judged."""

    margins: Float[AnyArray, "*starts C"]
    sizes: Float[AnyArray, "*starts C"]
    """The largest magnitudes so far."""
    tolerances: Float[AnyArray, "*starts C"]
    floors: Float[AnyArray, "*starts C"]
    nearby: Float[AnyArray, "*starts C"]
    """How much they vary near the incumbent, if the method knows."""

    @classmethod
    def of(cls, form: Form, given: float | None, dtype: np.dtype) -> "Feasibility | None":
        """Return the feasibility before any evaluation, for the user's tolerance or the default."""
        equal = np.arange(form.margins) >= form.inequalities
        tolerance = DEFAULT_TOLERANCE[dtype.name] if given is None else given
        # An equality that follows from others is all rounding error, which must pass.
        floors = equal * 32 * np.finfo(dtype).eps if given is None else given
        parts = (np.full(len(equal), a, dtype) for a in (np.nan, 0, tolerance, floors, np.inf))
        return cls(*parts) if len(equal) else None

    def after(self, seen: Float[AnyArray, "*starts n C"]) -> "Feasibility":
        """Enter more magnitudes.

        Rounding leaves a sum that cancels with only a few binary digits. A margin that has more is
        truly small, and gets no allowance for rounding.
        """
        xp = namespace(seen, self.sizes)
        truly = (xp.frexp(seen)[0] * 2**ROUNDED_DIGITS % 1 != 0).any(axis=-2)
        floors = xp.where(truly & (self.floors < self.tolerances), 0, self.floors)
        return self._replace(sizes=xp.maximum(self.sizes, seen.max(axis=-2)), floors=floors)

    @property
    def allowances(self) -> Float[AnyArray, "*starts C"]:
        """The default shrinks for a constraint that stays small, so its units do not matter."""
        xp = namespace(self.sizes)
        return xp.maximum(self.tolerances * xp.minimum(self.sizes, 1), self.floors)


def active(
    feasibility: Feasibility, errors: Float[AnyArray, " C"], form: Form
) -> Bool[AnyArray, " C"]:
    """Return which of one point's margins hold it back."""
    xp, eps = namespace(feasibility.margins), np.finfo(feasibility.margins.dtype).eps
    # One far point must not set a constraint's size. The factor allows for curvature.
    sizes = xp.fmin(feasibility.sizes, 4 * feasibility.nearby)
    reach = ACTIVE * eps**0.5 * sizes + ACTIVE_SIGMAS * xp.nan_to_num(errors)
    return (feasibility.margins <= reach) | (np.arange(len(errors)) >= form.inequalities)


class Row(NamedTuple):
    """One value of a constraint, and the places of its one or two margins."""

    name: str
    lower: float
    upper: float
    first: int
    last: int


def rows_of(task: Task) -> tuple[Row, ...]:
    """Return the user's constraints in their order. The built-in ones have the last places."""
    form, rows = task.form, []
    places = [*range(form.inequalities)], [*range(form.inequalities, form.margins)]
    for one, count in zip(task.constraints, form.counts, strict=False):
        own: dict[int, list[int]] = {}
        for side, entries in enumerate(one.sides(count)):
            for entry in entries.tolist():
                own.setdefault(entry, []).append(places[side == 2].pop(0))
        names, (lower, upper) = one.names(count), one.limits(count)
        rows += [Row(names[i], lower[i], upper[i], own[i][0], own[i][-1]) for i in sorted(own)]
    place = form.margins
    for one in task.built_in:
        for name, low, high in zip(one.names(len(one.lower)), one.lower, one.upper, strict=True):
            rows, place = [*rows, Row(name, low, high, place, place)], place + 1
    rows.sort(key=lambda row: int(row.name.split("[")[1][:-1]))
    twice = dict(form.own_inequalities.names).keys() & dict(form.own_equalities.names)
    for part, most, left in (("inequalities", np.inf, places[0]), ("equalities", 0, places[1])):
        for title, i in form.titles(part, len(left)).items():
            name = title if twice else title.removeprefix(f"{part}.")
            rows.append(Row(name, 0, most, left[i], left[i]))
    return tuple(rows)


@np.errstate(invalid="ignore")
def described(
    rows: tuple[Row, ...],
    form: Form,
    judged: tuple[Feasibility, Float[AnyArray, " C"]] | None,
    matrix: Float[AnyArray, "k P"],
    x: Float[AnyArray, " P"],
) -> Constraints:
    """Return the constraints at `x`, from its feasibility and errors, and the built-in `matrix`."""
    xp: Any = namespace(x, matrix)
    names, *columns = zip(*rows, strict=True)
    lower, upper = (np.array(column, x.dtype) for column in columns[:2])
    first, last = map(np.array, columns[2:])
    feasibility, errors = judged or (Feasibility(*[x[:0]] * 5), x[:0])
    exact, measured = xp.zeros(len(matrix), x.dtype), first < len(errors)

    def both(margins: AnyArray) -> AnyArray:
        return xp.concatenate([margins, exact.astype(margins.dtype)])[np.stack([first, last])]

    margins, error = both(feasibility.margins), both(errors)[0]
    violation = xp.maximum(xp.where(lower == upper, abs(margins), -margins), 0).max(axis=0)
    satisfied = violation <= both(feasibility.allowances).max(axis=0) + SIGMAS * xp.nan_to_num(
        error
    )
    value = xp.where(np.isfinite(lower), lower + margins[0], upper - margins[0])
    places = np.maximum(first - len(errors), 0)
    near = both(active(feasibility, errors, form)).any(axis=0)
    if len(matrix):
        value = xp.where(measured, value, product(matrix, x)[places])
        reach = ACTIVE * np.finfo(x.dtype).eps ** 0.5 * product(xp.abs(matrix), xp.abs(x))[places]
        near |= ~measured & (xp.minimum(value - lower, upper - value) <= reach)
    limits = xp.asarray(lower), xp.asarray(upper)
    return Constraints(names, value, error, *limits, violation + 0, near & satisfied, satisfied)
