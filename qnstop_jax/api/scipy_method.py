"""This package as a method of `scipy.optimize.minimize`."""

from __future__ import annotations  # So that help() shows the aliases of types by name.

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from qnstop_jax.api.minimize import minimize
from qnstop_jax.evaluation.constraints import ConstraintsLike
from qnstop_jax.evaluation.inspection import parameters_of
from qnstop_jax.methods.protocol import check_number
from qnstop_jax.methods.registry import as_method
from qnstop_jax.methods.staged import StagedMethod
from qnstop_jax.results.result import Result
from qnstop_jax.space.ambiguity import naming_other_reading
from qnstop_jax.space.bounds import Bounds, BoundsLike, as_bounds
from qnstop_jax.status import Status
from qnstop_jax.warn import warn

_SCIPY_NAMES = {"maxiter": "max_iters", "maxfev": "max_evals", "disp": "progress"}
_OPTIONS = inspect.signature(minimize).parameters.keys() - {"fun", "bounds", "x0"}
_CUT_SHORT = Status.MAX_ITERS, Status.MAX_EVALS, Status.MAX_TIME, Status.CALLBACK
# A method may spend an iteration or two close to its center, as on differences, and then move on.
SETTLED_ITERATIONS = 3


def scipy_method(
    fun: Callable[..., object],
    x0: ArrayLike,
    args: object = (),
    *,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike = (),
    callback: Callable[..., object] | None = None,
    jac: object = None,
    hess: object = None,
    hessp: object = None,
    tol: float | None = None,
    **options: Any,
) -> OptimizeResult:
    """Pass this as `method=` to `scipy.optimize.minimize`.

    `options` takes the keywords of `qn.minimize`, and SciPy's `maxiter`, `maxfev` and `disp`. With
    `tol`, the run ends once every start has kept that close to its best point for three iterations.
    The default method also gets its square as the `tol` of `qn.minimize`.
    """
    check_number("tol", tol, at_least=0)
    given = {"jac": jac, "hess": hess, "hessp": hessp}
    if unused := [name for name, value in given.items() if value is not None]:
        warn(f"qnstop_jax does not use {', '.join(unused)}", RuntimeWarning)
    options = {_SCIPY_NAMES.get(name, name): value for name, value in options.items()}
    if unknown := sorted(options.keys() - _OPTIONS):
        warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning)
    options = {name: value for name, value in options.items() if name not in unknown}
    if options.get("progress") is not None:
        options["progress"] = bool(options["progress"])
    options |= {"history": "full"} if tol else {}
    if tol and isinstance(as_method(options.get("method", "adaptive")), StagedMethod):
        options["tol"] = tol**2  # Near a minimum, the value changes as the square of the distance.
    settled = False

    def watch(result: Result) -> object:
        nonlocal settled
        reply = callback and _call_as_scipy_does(callback, result)
        settled = bool(tol and _has_settled(result, tol))
        return settled or reply

    watcher = watch if callback or tol else None
    with naming_other_reading(bounds, may_be_start=False):
        box, start = _broadcast_and_clip(bounds, x0)
    result = minimize(
        fun, box, start, args=args, constraints=constraints, callback=watcher, **options
    )
    if settled and result.status == Status.CALLBACK:
        status = result.starts.status
        status = np.where(status == result.code, Status.CONVERGED, status)
        starts = dataclasses.replace(result.starts, status=status)
        result = dataclasses.replace(result, code=Status.CONVERGED.value, starts=starts)
    return _as_scipy(result)


def _broadcast_and_clip(bounds: BoundsLike | None, x0: ArrayLike) -> tuple[Bounds, ArrayLike]:
    parsed = as_bounds(bounds)
    if parsed.choices:
        return parsed, x0
    lower, upper = (np.ravel(a)[0] if np.size(a) == 1 else a for a in (parsed.lower, parsed.upper))
    box, start = Bounds(lower, upper, parsed.log, parsed.integer), np.atleast_1d(x0)
    limits = [np.asarray(limit, float) for limit in (lower, upper)]
    fits = all(limit.shape in ((), start.shape) for limit in limits)
    return box, np.clip(start, *limits) if fits else start  # `minimize` names any mismatch.


def _has_settled(result: Result, tol: float) -> bool:
    assert result.history is not None
    fields = result.history.arrays()
    # Look back over at least 2p + 1 evaluations, however few an iteration has.
    each = max(int(fields["nfev"][0].max()), 1)
    rows = max(SETTLED_ITERATIONS, math.ceil((2 * fields["center"].shape[-1] + 1) / each))
    last = {name: fields[name][-rows:] for name in ("center", "best_site", "best_x")}
    # Rows are NaN once a start has ended, so only running starts can count as far.
    far = abs(np.stack([last["center"], last["best_site"]]) - last["best_x"][-1]) > tol
    return len(last["center"]) == rows and not far.any()


def _call_as_scipy_does(callback: Callable[..., object], result: Result) -> object:
    if set(parameters_of(callback)) == {"intermediate_result"}:
        return callback(intermediate_result=_as_scipy(result))
    return callback(_vector(result))


def _as_scipy(result: Result) -> OptimizeResult:
    names = [field.name for field in dataclasses.fields(result) if field.name != "code"]
    names = [name for name in names if not name.startswith("_")]
    fields = {name: getattr(result, name) for name in (*names, "success", "status", "message")}
    # SciPy's methods report no success when a limit or the callback cuts them short.
    if result._unconverged and not result.noisy and result.status in _CUT_SHORT:
        fields |= {"success": False, "message": f"{result.message} No descent had converged."}
    return OptimizeResult(fields | {"x": _vector(result)})


def _vector(result: Result) -> np.ndarray:
    return np.asarray(result.x, None if result._choices else float)
