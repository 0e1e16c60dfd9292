"""This package as a method of `scipy.optimize.minimize`."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from qnstop_jax.driver.minimize import minimize
from qnstop_jax.driver.result import Result

_SCIPY_NAMES = {"maxiter": "max_iters", "maxfev": "max_evals", "disp": "progress"}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    tol: float | None = None,
    **options: Any,
) -> OptimizeResult:
    """Pass this as `method=` to `scipy.optimize.minimize`, with finite `bounds`.

    `options` takes the keywords of `qn.minimize`, and SciPy's `maxiter`, `maxfev` and `disp`.
    """
    if bounds is None:
        raise ValueError("qnstop_jax searches a box: pass bounds= to scipy.optimize.minimize")
    given = {"jac": jac, "hess": hess, "hessp": hessp, "tol": tol}
    if unused := [name for name, value in given.items() if value is not None]:
        warnings.warn(f"qnstop_jax does not use {', '.join(unused)}", RuntimeWarning, stacklevel=3)
    options = {_SCIPY_NAMES.get(name, name): value for name, value in options.items()}
    watcher = None if callback is None else _watcher(callback)
    return _as_scipy(
        minimize(fun, bounds, x0, args=args, constraints=constraints, callback=watcher, **options)
    )


def _watcher(callback: Callable[..., Any]) -> Callable[[Result], Any]:
    """Call as SciPy does: with the result if the parameter has that name, else with the point."""
    if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
        return lambda result: callback(intermediate_result=_as_scipy(result))
    return lambda result: callback(np.asarray(result.x, float))


def _as_scipy(result: Result) -> OptimizeResult:
    names = [field.name for field in dataclasses.fields(result) if field.name != "code"]
    fields = {name: getattr(result, name) for name in (*names, "success", "status", "message")}
    return OptimizeResult(fields | {"x": np.asarray(result.x, float)})
