"""The search as a pure function, for use under jit and vmap."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from qnstop_jax.arrays import is_traced, namespace
from qnstop_jax.driver import closing, memory, traced_run, track
from qnstop_jax.driver.budget import Budget
from qnstop_jax.driver.devices import as_mesh, first_device
from qnstop_jax.driver.groups import WORKING_COPIES
from qnstop_jax.driver.loop import Loop
from qnstop_jax.driver.request import Request, as_request
from qnstop_jax.driver.result import Result
from qnstop_jax.driver.run import Run
from qnstop_jax.driver.verdict import Labels
from qnstop_jax.evaluation import inspection
from qnstop_jax.evaluation.callback import HostObjective
from qnstop_jax.evaluation.evaluators import evaluator_for
from qnstop_jax.evaluation.objective import as_objective, as_task, float_type, precision
from qnstop_jax.methods.hosted import HostMethod
from qnstop_jax.methods.registry import as_method
from qnstop_jax.space.starts import AdaptiveStarts, box_and_points
from qnstop_jax.status import Status


def solve(
    fun: Callable[..., Any],
    bounds: Any,
    key: Any,
    x0: Any = None,
    *,
    args: Any = (),
    method: Any = "adaptive",
    starts: Any = None,
    max_evals: float | None = None,
    max_iters: float | None = None,
    target: Any = None,
    noisy: bool | None = None,
    common_random_numbers: bool = False,
    maximize: bool = False,
    constraints: Any = None,
    evaluation: str = "auto",
    vectorized: bool = False,
    on_error: str = "raise",
    devices: Any = None,
    dtype: Any = None,
    history: str = "values",
) -> Result:
    """Run the search of `minimize(..., seed=key)` as one program that jit and vmap can wrap.

    `key`, `x0`, `args`, `target`, the limits in `bounds`, start points and a method's numbers may
    be traced. Budgets and counts fix the program's shapes, so they may not.

    Under a trace, a Python objective is reached through a host callback. If it raises, that one
    solve ends with `Status.ERROR`, and a warning shows the exception.
    """
    method = as_method(method)
    if isinstance(method, HostMethod):
        raise TypeError(
            f"method {method.name!r} keeps its state on the host, so solve cannot trace it; "
            "use minimize or Optimizer"
        )
    if isinstance(starts, AdaptiveStarts):
        raise TypeError("AdaptiveStarts calls Python between starts, so it needs minimize")
    box, given = box_and_points(bounds, x0, starts)
    task = as_task(
        fun,
        box,
        args=args,
        vectorized=vectorized,
        common_random_numbers=common_random_numbers,
        maximize=maximize,
        on_error=on_error,
        constraints=constraints,
    )
    # Under jit even a new array is traced.
    eager = not is_traced((box, given, key, args, method, target, jnp.zeros(())))
    if not (eager or jax.enable_x64.value) and float_type(dtype, "float32") == "float64":
        raise ValueError(
            "under jit or vmap, dtype='float64' needs `with jax.enable_x64(True):` around the "
            "outermost call, or the jax_enable_x64 setting"
        )
    prefer_jax = method.needs_gradients or devices is not None
    objective = as_objective(task, box, evaluation, noisy, dtype, prefer_jax=prefer_jax)
    if objective.traced is None and not eager:
        # A program cannot change its course after a probe, nor its type for the objective's sake.
        suspect = inspection.mentions_randomness(fun, args)
        objective = dataclasses.replace(
            objective,
            noisy=suspect if objective.noisy is None else objective.noisy,
            dtype=float_type(dtype, jax.dtypes.canonicalize_dtype(float)),
        )
    with precision(objective.dtype):
        request = as_request(
            objective,
            box,
            given,
            method=method,
            starts=starts,
            max_evals=max_evals,
            max_iters=max_iters,
            target=target,
            seed=key,
            history=history,
            devices=as_mesh(devices),
        )
        if objective.traced is not None or not eager:
            return _run_traced(request, has_target=target is not None)
    # Called from Python, the objective keeps float64 and its exceptions keep their type.
    return Loop(Run(request), None, False, None).finish(evaluator_for(objective, None))


def _run_traced(request: Request, *, has_target: bool) -> Result:
    method, box, noisy = request.method, request.box, bool(request.objective.noisy)
    count, plan = request.default_count(), track.Plan.of(request, method, box, math.inf)
    objective = track.objective_for(request, plan.method)
    _, step_cost, size = track.sizes(plan)
    spread = 1 if request.devices is None else request.devices.size
    needed = WORKING_COPIES * size * math.ceil(count / spread)
    memory.check_fits(needed, first_device(request.devices), box.dimension, count)

    budget = Budget(request.max_evals, 1, count, step_cost)
    budget.check(noisy)
    iterations = track.iterations_within(budget.evals(0, noisy), request.max_iters, step_cost)
    if iterations == math.inf:
        raise ValueError("solve needs a finite max_evals or max_iters")
    searched = iterations * step_cost * count
    basis = searched if request.max_evals == math.inf else request.max_evals
    schedule = traced_run.Schedule(
        iterations=int(iterations),
        step_cost=step_cost,
        limit=Status.MAX_ITERS if iterations == request.max_iters else Status.MAX_EVALS,
        sizes=closing.sizes(basis, request.max_evals - searched, count, noisy),
        labels=Labels.of(request, noisy),
        mesh=request.devices,
    )
    inputs = traced_run.Inputs(
        track.Plan.of(request, method, box, iterations * step_cost),
        objective or HostObjective.of(request.objective.task),
        namespace(request.target).asarray(request.target, box.dtype) if has_target else None,
        request.stream("closing"),
    )
    return traced_run.run(schedule, inputs, request.origins(count))
