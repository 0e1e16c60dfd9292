"""The one-call entry point."""

import dataclasses
import os
import warnings
from collections.abc import Callable
from typing import Any

from qnstop_jax.arrays import is_traced
from qnstop_jax.driver import archive
from qnstop_jax.driver.checkpoint import Checkpoint
from qnstop_jax.driver.devices import as_mesh, process_count
from qnstop_jax.driver.loop import Loop
from qnstop_jax.driver.request import Request, as_request
from qnstop_jax.driver.result import Result
from qnstop_jax.driver.run import Run
from qnstop_jax.evaluation import inspection
from qnstop_jax.evaluation.evaluators import evaluator_for
from qnstop_jax.evaluation.objective import as_objective, as_task
from qnstop_jax.evaluation.workers import check_workers
from qnstop_jax.methods.hosted import HostMethod
from qnstop_jax.methods.registry import as_method
from qnstop_jax.space.starts import box_and_points


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    x0: Any = None,
    *,
    args: Any = (),
    method: Any = "adaptive",
    starts: Any = None,
    max_evals: float | None = None,
    max_iters: float | None = None,
    max_time: float | None = None,
    target: float | None = None,
    seed: Any = 0,
    noisy: bool | None = None,
    common_random_numbers: bool = False,
    maximize: bool = False,
    constraints: Any = None,
    polish: Any = None,
    evaluation: str = "auto",
    vectorized: bool = False,
    workers: Any = None,
    on_error: str = "raise",
    devices: Any = None,
    dtype: Any = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    history: str = "values",
    checkpoint: archive.Path | None = None,
) -> Result:
    """Search a box for the minimum of `fun(x, *args)`.

    Args:
        fun: Returns a number; NaN or infinity marks a failed evaluation. A parameter named `key`
            gets a fresh JAX key, and one named `rng` a fresh NumPy generator.
        bounds: (low, high) pairs, a dict of them, SciPy's `Bounds`, or `qn.Bounds`.
        x0: The first start. The default is the middle of the box.
        args: Further arguments of `fun`. New arrays of the same shape do not recompile.
        method: A name or a method object.
        starts: A count (a Latin hypercube that contains `x0`), an (S, p) array, or
            `qn.AdaptiveStarts`. By default the method chooses.
        max_evals: The most calls of `fun`, over all starts. With no limit given, it is 1000 for
            each variable and each start that was asked for.
        max_iters: The most iterations of one start.
        max_time: Seconds, after which no further evaluation of the search begins.
        target: The run ends when a start reaches this value.
        seed: An integer or a JAX key.
        noisy: Whether a point can give different values. None finds out.
        common_random_numbers: Give all points of an iteration the same `key` or `rng` seed.
        maximize: Search for the maximum.
        constraints: Inequality constraints in SciPy's forms, for a method that honors them.
        polish: A second method, which spends a fifth of the budget close to the first's answer.
        evaluation: "jax" compiles `fun`, "host" calls it as Python, and "auto" finds out.
        vectorized: `fun` takes (n, p) points and returns (n,) values.
        workers: For a host objective, a number of processes (-1 for one a core) or an executor.
        on_error: "raise", or "skip" to count an exception as a failed evaluation.
        devices: Shard the starts over these JAX devices: "all", a count, a list or a mesh.
        dtype: float32 or float64. The default is JAX's for a JAX objective, else float64.
        callback: Gets the result so far after each iteration; returning True stops the run.
        progress: Whether to show a bar. None does on a terminal or in a notebook, after 2 seconds.
        history: "none", "values" or "full".
        checkpoint: A file that is written as the run goes, and resumed from if it exists.

    Ctrl-C returns the result so far. An exception carries it as `partial_result`.
    """
    box, given = box_and_points(bounds, x0, starts)
    if is_traced((box, given, args, seed, method)):
        raise TypeError("minimize cannot run under jit or vmap; use qn.solve there")
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, got {checkpoint!r}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result, got {callback!r}")
    check_workers(workers)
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
    method = as_method(method)
    prefer_jax = method.needs_gradients or devices is not None
    objective = as_objective(task, box, evaluation, noisy, dtype, prefer_jax=prefer_jax)
    if objective.noisy is None and isinstance(method, HostMethod):
        # These methods promise not to repeat a point, so they probe only on suspicion.
        suspect = inspection.mentions_randomness(fun, args)
        objective = dataclasses.replace(objective, noisy=None if suspect else False)
    request = as_request(
        objective,
        box,
        given,
        method=method,
        polish=polish,
        starts=starts,
        max_evals=max_evals,
        max_iters=max_iters,
        max_time=max_time,
        target=target,
        seed=seed,
        history=history,
        devices=as_mesh(devices),
    )
    _check_placement(request, workers)
    kept = None if checkpoint is None else Checkpoint(request, checkpoint)
    run = Run(request) if kept is None else kept.run
    return Loop(run, kept, progress, callback).finish(evaluator_for(objective, workers, run.count))


def _check_placement(request: Request, workers: Any) -> None:
    on_host = request.objective.traced is None
    if on_host and process_count(request.devices) > 1:
        raise ValueError(
            "devices on several machines need an objective written in JAX; "
            "a host objective reaches a cluster through workers="
        )
    if not on_host and hasattr(workers, "submit"):
        warnings.warn(
            'fun is compiled with JAX, so the executor is not used. evaluation="host" uses it.',
            stacklevel=3,
        )
