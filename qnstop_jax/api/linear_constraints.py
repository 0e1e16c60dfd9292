"""Which constraints shape the search space, and which are measured with the objective."""

import dataclasses
import itertools

import numpy as np

from qnstop_jax.arrays import AnyArray, is_traced
from qnstop_jax.evaluation.constraints import Constraint
from qnstop_jax.evaluation.task import Task
from qnstop_jax.methods.protocol import Method
from qnstop_jax.methods.registry import MethodLike
from qnstop_jax.space.box import Box
from qnstop_jax.space.coordinates import default_start
from qnstop_jax.warn import warn


def built_in(
    task: Task, box: Box, given: AnyArray, method: Method, polish: MethodLike | None = None
) -> tuple[Task, Box]:
    """Move the linear constraints from the task into the box, as far as the method allows."""
    linear = [one for one in task.constraints if one.matrix is not None]
    for one, place in itertools.product(linear, box.layout.choice_at):
        if _stacked([one])[0][:, place].any():
            raise ValueError(
                f"{one.name} is linear in {box.layout.name(place)}, which is a Choice. State it as "
                "a NonlinearConstraint, whose function gets the value."
            )
    if linear and method.honors_equalities and not is_traced(box):
        from qnstop_jax.space import elimination  # Only such runs import SciPy's solvers.

        names = [name for one in linear for name in one.names(len(one.lower))]
        elimination.check_consistent(box, *_stacked(linear), names)
        # A constraint is not linear in an integer or a logarithm, and a polish cannot keep to it.
        bent = np.array(box.integer) | np.array(box.log) | (polish is not None)
        exact = [one for one in linear if not np.any(_stacked([one])[0][:, bent])]
        start = default_start(box) if is_traced(given) or not len(given) else given[0]
        if exact and (within := elimination.restricted(box, np.asarray(start), *_stacked(exact))):
            names = [one.name for one in exact]
            others = tuple(one for one in task.constraints if one.name not in names)
            task, box = dataclasses.replace(task, constraints=others, built_in=tuple(exact)), within
    if ignored := [one.name for one in task.constraints if one.keep_feasible]:
        warn(
            f"keep_feasible=True is not honored for {', '.join(ignored)}: fun is also called "
            "outside. The default honors it for a LinearConstraint on plain continuous variables."
        )
    return task, box


def _stacked(constraints: list[Constraint]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    matrix, lower, upper = zip(*((c.matrix, c.lower, c.upper) for c in constraints), strict=True)
    return np.vstack(matrix), np.concatenate(lower), np.concatenate(upper)
