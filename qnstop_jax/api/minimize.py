"""The one-call entry point."""

from __future__ import annotations  # So that help() shows the aliases of types by name.

import dataclasses
import math
from collections.abc import Callable

from jax.typing import DTypeLike

from qnstop_jax.api.arguments import Arguments, SeedLike, as_request
from qnstop_jax.api.known import KnownLike, is_same_file
from qnstop_jax.api.scipy_words import translating
from qnstop_jax.arrays import is_transformed
from qnstop_jax.driver import checkpoint as checkpoints
from qnstop_jax.driver import recovery
from qnstop_jax.driver.hardware.devices import DevicesLike, process_count
from qnstop_jax.driver.loop import Loop
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.run import Run
from qnstop_jax.evaluation.constraints import ConstraintsLike
from qnstop_jax.evaluation.evaluator import Evaluator
from qnstop_jax.evaluation.host.workers import ExecutorLike, check_workers
from qnstop_jax.evaluation.misfit import Calibration
from qnstop_jax.evaluation.objective import Evaluation, OnError
from qnstop_jax.methods.registry import MethodLike
from qnstop_jax.results.history import Level
from qnstop_jax.results.result import Result
from qnstop_jax.space.bounds import BoundsLike
from qnstop_jax.space.starts import PointLike, StartsLike, box_and_points
from qnstop_jax.storage.archive import Content, Path, has_checkpoint
from qnstop_jax.warn import warn

# Plain arithmetic runs on the host, so that `workers` change no bit of the result. A longer run
# than this without workers compiles it, as the host would then cost seconds more.
COMPILED_BEYOND = 20_000
UNUSED_WORKERS = (
    'fun is compiled with JAX, so the workers are not used. evaluation="host" uses them.'
)


@translating
def minimize(
    fun: Callable[..., object],
    bounds: BoundsLike | None = None,
    x0: PointLike | None = None,
    *,
    args: object = (),
    scale: PointLike | None = None,
    method: MethodLike = "adaptive",
    batch_size: int | None = None,
    starts: StartsLike | None = None,
    max_evals: float | None = None,
    max_iters: float | None = None,
    max_time: float | None = None,
    target: float | None = None,
    tol: float | None = None,
    cheap: bool | None = None,
    seed: SeedLike = 0,
    noisy: bool | None = None,
    common_random_numbers: bool = False,
    maximize: bool = False,
    constraints: ConstraintsLike = None,
    constraint_tol: float | None = None,
    polish: MethodLike | None = None,
    evaluation: Evaluation = "auto",
    vectorized: bool = False,
    workers: int | ExecutorLike | None = None,
    on_error: OnError = "raise",
    devices: DevicesLike = None,
    dtype: DTypeLike | None = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool | None = None,
    history: Level = "values",
    checkpoint: Path | None = None,
    log: bool | Path | None = False,
    known: KnownLike = None,
    asynchronous: bool = False,
    timeout: float | None = None,
) -> Result:
    """Search for the minimum of `fun(x, *args)`, from a point, within bounds, or both.

    Args:
        fun: Returns a number or a `Response`; NaN, infinity or a masked value marks a failure. A
            parameter named `key` gets a fresh JAX key, and one named `rng` a NumPy generator.
        bounds: (low, high) pairs, `Real`, `Integer` or `Choice`, in a list or a dict; or a
            `Bounds`. A limit may be None or infinite.
        x0: The first point, evaluated exactly as given. The default is the middle of the box.
        args: Further arguments of `fun`. New arrays of the same shape do not recompile.
        scale: A change that matters, for all variables or for each. By default `x0` tells.
        method: A name or a method object.
        batch_size: The points of an iteration, for each start. By default the budget decides. Only
            the default method takes this, `scale`, `tol` and `cheap`.
        starts: Independent searches that share the budget: their number, an (S, p) array of their
            first points, or `qn.AdaptiveStarts`. By default the method chooses.
        max_evals: The most calls of `fun`, over all starts. With no limit given, it is 1000 for
            each variable and each start that was asked for.
        max_iters: The most iterations of one start.
        max_time: Seconds, after which no call of a host objective begins.
        target: The run ends when a start reaches this value.
        tol: The run ends at the first descent that has no more than this to gain in the value. It
            restarts only if that descent may be stuck, as on a kink or a plateau.
        cheap: True saves time, and False evaluations. None judges from the objective's trace.
        seed: An integer or a JAX key. It fixes the result whatever the workers, except with
            `asynchronous`, with `timeout`, and in the two pattern searches.
        noisy: Whether a point can give different values. None finds out.
        common_random_numbers: Give all points of an iteration the same `key` or `rng` seed.
        maximize: Search for the maximum. `target`, the result and its history keep your sign.
        constraints: Inequalities and equalities in SciPy's forms.
        constraint_tol: The violation up to which a point is feasible. The default is 1e-8 (1e-5 in
            float32), or that share of the size of a constraint that stays below 1.
        polish: A second method. It spends a fifth of the budget around the first one's answer,
            within 5% of each side of the box, and is the last row of `result.starts`.
        evaluation: "jax" compiles `fun`, "host" calls it as Python, and "auto" finds out.
        vectorized: `fun` takes (n, p) points and returns (n,) values, or a `Response` with n rows.
        workers: For a host objective, a number of processes (-1 for one a core) or an executor.
        on_error: "raise", or "skip" to count an exception as a failed evaluation.
        devices: Shard the starts over these JAX devices: "all", a count, a list or a mesh.
        dtype: float32 or float64. The default is JAX's for code that uses JAX, else float64.
        callback: Gets the result so far after each iteration. It stops the run by returning True,
            or by raising `StopIteration`.
        progress: Whether to show a bar. None does on a terminal or in a notebook, after 2 seconds.
        history: "none", "values" or "full".
        checkpoint: A file that is written as the run goes, and resumed from if it exists.
        log: Keep every evaluation as `result.evaluations`. A path appends them to a CSV file too.
        known: Earlier evaluations, which cost no budget: `(points, values)`, a `Result` with a
            log, a DataFrame, the path of a CSV file, or a list of these.
        asynchronous: Give a free worker a new point at once. The result then depends on timing.
        timeout: Seconds, after which a call is ended with its child processes, and has failed.

    Returns:
        The answer `x`, its value `fun`, and how the run went. Ctrl-C returns the result so far,
            and an exception carries it as `partial_result`.

    Examples:
        >>> import numpy as np, qnstop_jax as qn
        >>> result = qn.minimize(lambda x: np.sum((x - 1) ** 2), [(-5, 5)] * 2, max_evals=60)
        >>> result.x.round(3)
        array([1., 1.])
    """
    arguments = Arguments.of(locals())
    box, given = box_and_points(bounds, x0, starts, isinstance(fun, Calibration))
    _refuse_tracing(box, given, scale, args, seed, method, target, tol)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result, got {callback!r}")
    check_workers(workers)
    if is_same_file(log, checkpoint):
        raise ValueError(f"log and checkpoint are both {log}, so one would overwrite the other")
    saved = checkpoints.read(checkpoint) if has_checkpoint(checkpoint) else None
    request, parallel = as_request(arguments, box, given, saved), workers not in (None, 1)
    _refuse_tracing(request.objective.traced)  # This holds what the functions refer to.
    request = _with_plain_arithmetic_placed(request, parallel, saved)
    _check_placement(request, parallel)
    flowing = request.in_any_order() if asynchronous else request
    request = flowing if parallel and request.objective.traced is None else request
    run = (
        Run(request)
        if checkpoint is None or saved is None
        else checkpoints.resume(request, saved, checkpoint)
    )
    if request.any_order:
        run.stream()
    recovery.attach_log(run, log)
    kept = None if checkpoint is None else checkpoints.Checkpoint(run, checkpoint)
    return Loop(run, kept, progress, callback).finish(
        Evaluator(request.objective, workers, run.count)
    )


def _refuse_tracing(*given: object) -> None:
    if is_transformed(given):
        raise TypeError(
            "minimize cannot run under jit or vmap, or be differentiated; use qn.solve there"
        )


def _with_plain_arithmetic_placed(
    request: Request, parallel: bool, saved: Content | None
) -> Request:
    if not request.objective.is_plain:
        return request
    iteration = (2 * request.box.dimension + 1) * (request.count or 1)
    long = min(request.max_evals, request.max_iters * iteration) > COMPILED_BEYOND
    compiles = long if saved is None else saved.header["result"]["evaluation"] == "jax"
    objective = dataclasses.replace(
        request.objective,
        traced=request.objective.traced if compiles and not parallel else None,
        # The method's plan follows from the work, so the workers must have no say in it.
        work=request.objective.work if long else math.inf,
    )
    return dataclasses.replace(request, objective=objective)


def _check_placement(request: Request, parallel: bool) -> None:
    on_host = request.objective.traced is None
    if on_host and process_count(request.mesh) > 1:
        raise ValueError(
            "devices on several machines need an objective written in JAX; "
            "a host objective reaches a cluster through workers="
        )
    if parallel and not on_host:
        warn(UNUSED_WORKERS)
