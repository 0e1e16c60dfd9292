"""The user's objective, and the choice between compiling it and calling it on the host."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
import numpy as np
from jax.typing import DTypeLike

from qnstop_jax.arrays import is_key, is_opaque, is_traced, usual_promotion
from qnstop_jax.evaluation import inspection, work
from qnstop_jax.evaluation.constraints import ConstraintsLike, as_constraints
from qnstop_jax.evaluation.form import Form
from qnstop_jax.evaluation.misfit import Calibration
from qnstop_jax.evaluation.objectives import Objectives
from qnstop_jax.evaluation.programs.command import Command
from qnstop_jax.evaluation.response import BadValueError
from qnstop_jax.evaluation.structure import Structure
from qnstop_jax.evaluation.task import Task
from qnstop_jax.evaluation.tracing import Traced, trace
from qnstop_jax.methods.protocol import check_choice, check_number
from qnstop_jax.space.choices import is_numeric
from qnstop_jax.space.layout import Layout
from qnstop_jax.warn import warn

Evaluation = Literal["auto", "jax", "host"]
OnError = Literal["raise", "skip"]

CANNOT_SKIP = (
    'on_error="skip" cannot skip an exception inside a compiled objective. Have it return NaN, as '
    'diffrax does with throw=False, or pass evaluation="host".'
)


@dataclasses.dataclass(frozen=True)
class Objective:
    task: Task
    dtype: np.dtype
    noisy: bool | None
    """None if only repeated evaluations can tell."""
    code: inspection.Code | None = None
    """None where the caller does the evaluations."""
    traced: Traced | None = None
    """None for an objective that runs on the host."""
    is_plain: bool = False
    """Whether it was traced only because it is plain arithmetic, which runs on the host too."""
    work: float = math.inf
    """The arithmetic operations of one evaluation, if its trace shows them."""

    @property
    def evaluation(self) -> str:
        return "host" if self.traced is None else "jax"

    def on_host_if_plain(self) -> "Objective":
        return dataclasses.replace(self, traced=None) if self.is_plain else self

    @functools.cached_property
    def with_gradient(self) -> Traced | str:
        """The program that also returns the gradient, or the reason why there is none."""
        if self.traced is None:
            return "this one runs on the host"
        point: Any = self.traced.program.jaxpr.invars[0].aval
        try:
            return trace(self.task, point.size, self.dtype, gradient=True)
        except (TypeError, ValueError, NotImplementedError) as error:
            return f"that failed: {error}"


def as_task(
    fun: Callable[..., object] | Calibration | Objectives,
    layout: Layout,
    args: object = (),
    vectorized: bool = False,
    common_random_numbers: bool = False,
    maximize: bool = False,
    on_error: OnError = "raise",
    constraints: ConstraintsLike = None,
    timeout: float | None = None,
) -> Task:
    fun, several = (fun.fun, True) if isinstance(fun, Objectives) else (fun, False)
    fun, weighting = fun if isinstance(fun, Calibration) else (fun, None)
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}")
    check_choice("on_error", on_error, ("raise", "skip"))
    check_number("timeout", None if timeout == math.inf else timeout, above=0)
    args = args if isinstance(args, tuple) else (args,)
    if isinstance(fun, Command):
        if args or vectorized:
            raise ValueError("a Command takes one point a call, and no args")
        fun.check(layout.coded.unravel(np.zeros(layout.size)))
        fun = fun._for_a_fit() if weighting else fun
    randomness, position = inspection.random_parameter(fun, len(args))
    if common_random_numbers and not randomness:
        raise ValueError("common_random_numbers needs an objective with a `key` or `rng` parameter")
    return Task(
        fun,
        args,
        randomness,
        position,
        unravel=None if layout.is_vector and not layout.choices else layout.unravel,
        vectorized=bool(vectorized),
        common_random_numbers=bool(common_random_numbers),
        sign=-1.0 if maximize else 1.0,
        constraints=as_constraints(constraints, layout.size),
        weighting=weighting,
        several=several,
        form=Form(Structure(((1,),)), has_value=False) if weighting else Form(),
        skip_errors=on_error == "skip",
        timeout=math.inf if timeout is None else float(timeout),
    )


def as_objective(
    task: Task,
    layout: Layout,
    evaluation: Evaluation = "auto",
    noisy: bool | None = None,
    dtype: DTypeLike | None = None,
    *,
    needs_jax: bool = False,
    plain_type: DTypeLike | None = None,
) -> Objective:
    """Decide where an objective runs.

    Args:
        needs_jax: Whether to trace even code that uses other libraries or has side effects.
        plain_type: The default type for compiling code that does not use JAX, if not float64.
    """
    check_choice("evaluation", evaluation, ("auto", "jax", "host"))
    noisy = check_noisy(noisy)
    if noisy is None and task.randomness:
        noisy = True
    arguments = jax.tree.leaves((task.args, [one.args for one in task.constraints]), is_opaque)
    known = [leaf for leaf in arguments if not is_traced(leaf)]
    code = inspection.Code(task.fun, known, [one.fun for one in task.constraints])
    on_host = Objective(task, float_type(dtype, np.float64), noisy, code)
    if task.randomness == "rng" and evaluation == "jax":
        raise ValueError('an objective that takes rng runs on the host; evaluation="jax" needs key')
    if task.timeout < math.inf or isinstance(task.fun, Command):
        if evaluation == "jax":
            raise ValueError('a Command or a timeout needs the host, and not evaluation="jax"')
        return on_host
    in_jax = code.uses_jax or task.randomness == "key"
    forced = evaluation == "jax" or needs_jax
    may_trace = evaluation != "host" and task.randomness != "rng"
    # Plain Python expects the value of a choice, where JAX may have only an index to give.
    is_plain = code.is_arithmetic and all(map(is_numeric, layout.choice_at.values()))
    if not (may_trace and (forced or in_jax or is_plain)):
        return on_host

    default = jax.dtypes.canonicalize_dtype(float) if in_jax else float_type(plain_type, np.float64)
    dtype = float_type(dtype, default)
    states = code.random_states()

    def falling_back(cause: str) -> Objective:
        if in_jax:
            warn(
                f"the objective mentions JAX but is not compiled, which is far slower: {cause}. "
                'evaluation="jax" shows more, and evaluation="host" ends this warning.'
            )
        return on_host

    try:
        task, first = first_trace(task, layout, dtype)
        second = trace(task, layout.size, dtype)
    except Exception as error:
        if evaluation == "auto" and not (forced and isinstance(error, BadValueError)):
            # If the fault is not one of tracing, the first call on the host raises it again.
            cause = str(error).partition("\n")[0].rstrip(".")
            return falling_back(f"tracing it raised {type(error).__name__}: {cause}")
        if not isinstance(error, BadValueError):
            error.add_note('Tracing the objective failed. evaluation="host" runs it as Python.')
        raise
    differs = not first.has_numbers_of(second)
    if differs or states != code.random_states():
        if evaluation == "jax":
            raise ValueError(
                "the objective draws random numbers outside JAX, which compiling would freeze. "
                'Give it a `key` parameter, or use evaluation="host".'
            )
        on_host = falling_back("it draws random numbers outside JAX")
        return dataclasses.replace(on_host, noisy=(differs or None) if noisy is None else noisy)
    if not (forced or task.randomness or first.form.margins) and first.ignores_point:
        # It has probably caught the tracer's error and returned a penalty.
        return falling_back("its traced value does not depend on x")
    if first.ignores_an_index:  # A comparison with a label would be false at every point.
        cause = "it does not use the index of a Choice, which is what JAX gets in place of a label"
        if evaluation == "jax":
            raise ValueError(f'the objective cannot be compiled: {cause}. Use evaluation="host".')
        return falling_back(cause)
    _warn_of_traps(first, task, layout)
    task = dataclasses.replace(task, form=first.form)
    operations = work.operations(first.program.jaxpr)
    return Objective(task, dtype, bool(noisy), code, first, not (forced or in_jax), operations)


def first_trace(task: Task, layout: Layout, dtype: np.dtype) -> tuple[Task, Traced]:
    """An `Integer` is a float, which has gradients, unless the objective needs it as an index."""
    try:
        return task, trace(task, layout.size, dtype)
    except (TypeError, IndexError) as error:
        if not any(layout.integers) or isinstance(error, BadValueError):
            raise
    task = dataclasses.replace(task, unravel=functools.partial(layout.unravel, as_indices=True))
    return task, trace(task, layout.size, dtype)


def _warn_of_traps(traced: Traced, task: Task, layout: Layout) -> None:
    if task.skip_errors and traced.program.calls_back:
        warn(CANNOT_SKIP)
    keys = [leaf for leaf in layout.rest.leaves if is_key(leaf)] if layout.rest else []
    if any(key is used for key in keys for used in traced.consts):
        warn(
            "the objective draws from a key inside the model, as dropout does, so every evaluation "
            "gets the same numbers and the search will exploit them. Give the objective a `key` "
            "parameter and pass that on, as by nnx.reseed, or switch the model to evaluation mode."
        )


def check_noisy(noisy: object) -> bool | None:
    if noisy not in (None, True, False):
        raise ValueError(f"noisy must be True, False or None, got {noisy!r}")
    return None if noisy is None else bool(noisy)


def float_type(dtype: DTypeLike | None, default: DTypeLike) -> np.dtype:
    chosen = np.dtype(default if dtype is None else dtype)
    if chosen not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")
    return chosen


@contextlib.contextmanager
def precision(dtype: np.dtype) -> Iterator[None]:
    """Give JAX this type, and the promotion that our code relies on, in the current thread."""
    with jax.enable_x64(dtype == np.float64 or jax.enable_x64.value), usual_promotion():
        yield
