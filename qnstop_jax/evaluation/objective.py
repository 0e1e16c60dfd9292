"""The user's objective, and the choice between compiling it and calling it on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qnstop_jax.arrays import is_traced
from qnstop_jax.evaluation import inspection
from qnstop_jax.evaluation.constraints import as_constraints, margins
from qnstop_jax.evaluation.task import BadValueError, Task
from qnstop_jax.evaluation.tracing import Traced, trace
from qnstop_jax.methods.protocol import check_choice
from qnstop_jax.space.box import Box


@dataclasses.dataclass(frozen=True)
class Objective:
    task: Task
    dtype: np.dtype[Any]
    noisy: bool | None
    """None if only repeated evaluations can tell."""
    traced: Traced | None = None
    """None for an objective that runs on the host."""

    @property
    def evaluation(self) -> str:
        return "host" if self.traced is None else "jax"

    @functools.cached_property
    def with_gradient(self) -> Traced | str:
        """The program that also returns the gradient, or the reason why there is none."""
        if self.traced is None:
            return "this one runs on the host"
        point = self.traced.program.jaxpr.invars[0].aval
        try:
            with precision(self.dtype):
                return trace(self.task, point, gradient=True)
        except (TypeError, ValueError, NotImplementedError) as error:
            return f"that failed: {error}"


def as_task(
    fun: Callable[..., Any],
    box: Box,
    *,
    args: Any,
    vectorized: bool,
    common_random_numbers: bool,
    maximize: bool,
    on_error: str,
    constraints: Any,
) -> Task:
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}")
    check_choice("on_error", on_error, ("raise", "skip"))
    args = args if isinstance(args, tuple) else (args,)
    task = Task(
        fun,
        args,
        *inspection.random_parameter(fun, len(args)),
        unravel=None if box.layout.is_vector else box.layout.unravel,
        vectorized=bool(vectorized),
        common_random_numbers=bool(common_random_numbers),
        sign=-1.0 if maximize else 1.0,
        constraints=as_constraints(constraints),
        skip_errors=on_error == "skip",
    )
    if common_random_numbers and not task.randomness:
        raise ValueError("common_random_numbers needs an objective with a `key` or `rng` parameter")
    if not task.constraints:
        return task
    # Only a call shows how many numbers the constraints return.
    middle = box.to_user(np.full(box.dimension, 0.5))
    try:
        count = len(margins(task.constraints, task.shaped(middle), np))
    except jax.errors.TracerArrayConversionError:
        count = len(margins(task.constraints, task.shaped(middle), jax.numpy))
    return dataclasses.replace(task, width=1 + count)


def as_objective(
    task: Task, box: Box, evaluation: str, noisy: bool | None, dtype: Any, *, prefer_jax: bool
) -> Objective:
    """Decide where the objective runs. `prefer_jax` tries a trace even on plain NumPy code."""
    check_choice("evaluation", evaluation, ("auto", "jax", "host"))
    noisy = True if check_noisy(noisy) is None and task.randomness else check_noisy(noisy)
    on_host = Objective(task, float_type(dtype, np.float64), noisy)
    if task.randomness == "rng" and evaluation == "jax":
        raise ValueError('an objective that takes rng runs on the host; evaluation="jax" needs key')
    known = [leaf for leaf in jax.tree.leaves(task.args) if not is_traced(leaf)]
    code = (task.fun, known, [constraint[:2] for constraint in task.constraints])
    if evaluation == "host" or task.randomness == "rng":
        return on_host
    may_be_plain = evaluation == "auto" and not (prefer_jax or task.randomness)
    if may_be_plain and inspection.is_plain_python(*code):
        return on_host

    dtype = float_type(dtype, jax.dtypes.canonicalize_dtype(float))
    point = jax.ShapeDtypeStruct((box.layout.size,), dtype)
    states = inspection.random_states(*code)
    try:
        with precision(dtype):
            first, second = trace(task, point), trace(task, point)
    except Exception as error:
        if evaluation == "auto" and not (isinstance(error, BadValueError) and prefer_jax):
            # If the fault is not one of tracing, the first call on the host raises it again.
            return on_host
        if not isinstance(error, BadValueError):
            error.add_note('Tracing the objective failed. evaluation="host" runs it as Python.')
        raise
    differs = not first.has_numbers_of(second)
    if differs or states != inspection.random_states(*code):
        if evaluation == "jax":
            raise ValueError(
                "the objective draws random numbers outside JAX, which compiling would freeze. "
                'Give it a `key` parameter, or use evaluation="host".'
            )
        return dataclasses.replace(on_host, noisy=(differs or None) if noisy is None else noisy)
    if may_be_plain and first.ignores_point:
        return on_host  # It has probably caught the tracer's error and returned a penalty.
    return Objective(task, dtype, bool(noisy), first)


def check_noisy(noisy: Any) -> bool | None:
    if noisy not in (None, True, False):
        raise ValueError(f"noisy must be True, False or None, got {noisy!r}")
    return None if noisy is None else bool(noisy)


def float_type(dtype: Any, default: Any) -> np.dtype[Any]:
    if np.dtype(default if dtype is None else dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")
    return np.dtype(default if dtype is None else dtype)


def precision(dtype: np.dtype[Any]) -> Any:
    """Return a context in which JAX has this type. It holds for the current thread only."""
    return jax.enable_x64(dtype == np.float64 or jax.enable_x64.value)
