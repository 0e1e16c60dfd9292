"""The field's standard collections: COCO's bbob, and CUTEst."""

import functools
import re
from typing import Any

import jax
import numpy as np

from qnstop_jax.methods.protocol import check_count
from qnstop_jax.problems import citations
from qnstop_jax.problems.coco.functions import FUNCTIONS, evaluate
from qnstop_jax.problems.coco.instances import instance_of
from qnstop_jax.problems.problem import Problem, cube
from qnstop_jax.space.bounds import Bounds

BBOB_NAME = re.compile(r"bbob-f(\d+)-d(\d+)(?:-i(\d+))?")
"""The function, the dimension and the instance."""
# Beyond this the seeds of COCO's generator overflow.
_LAST_INSTANCE = 200_000


def bbob(function: int, dimension: int, instance: int = 1) -> Problem:
    """One of COCO's 24 noiseless functions in JAX, on [-5, 5]^p from the origin.

    Its `fun` is a pytree of the instance's arrays, so several can be stacked for `vmap`.
    """
    for name, number, least, most in (
        ("function", function, 1, len(FUNCTIONS)),
        ("dimension", dimension, 2, np.inf),
        ("instance", instance, 1, _LAST_INSTANCE),
    ):
        check_count(name, 0 if number is None else number, at_least=least)
        if number > most:
            raise ValueError(f"bbob's {name} must be from {least} to {most}, got {number}")
    arrays = instance_of(int(function), int(dimension), int(instance))
    return Problem(
        f"bbob-f{function}-d{dimension}-i{instance}",
        jax.tree_util.Partial(evaluate, arrays),
        cube(-5, 5, dimension),
        x0=np.zeros(dimension),
        minimum=float(arrays.minimum[0]),
        minimizer=np.array(arrays.minimizer),
        citation=citations.BBOB,
    )


def cutest(name: str) -> Problem:
    """A CUTEst problem with its bounds and constraints, such as "ROSENBR" or "HS71".

    It is S2MPJ's translation to Python, from OptiProfiler, which the `cutest` extra installs.
    """
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    try:
        from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load
    except ImportError as error:
        raise ImportError("CUTEst needs OptiProfiler: pip install 'qnstop-jax[cutest]'") from error
    try:
        it = s2mpj_load(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"S2MPJ has no problem {name!r}; names are such as 'HS71'") from error

    def quiet(function: Any) -> Any:
        return functools.partial(_without_warnings, function)

    constraints: list[Any] = [LinearConstraint(it.aub, ub=it.bub)] if len(it.bub) else []
    constraints += [LinearConstraint(it.aeq, it.beq, it.beq)] if len(it.beq) else []
    constraints += [NonlinearConstraint(quiet(it.cub), -np.inf, 0)] * bool(it.m_nonlinear_ub)
    constraints += [NonlinearConstraint(quiet(it.ceq), 0, 0)] * bool(it.m_nonlinear_eq)
    return Problem(
        name,
        quiet(it.fun),
        Bounds(it.xl, it.xu),
        x0=np.clip(it.x0, it.xl, it.xu),
        citation=citations.CUTEST,
        constraints=constraints or None,
    )


def _without_warnings(function: Any, x: Any) -> Any:
    """A search leaves the functions' domains, where NumPy would warn at every point."""
    with np.errstate(all="ignore"):
        return function(np.asarray(x))
