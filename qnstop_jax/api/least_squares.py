"""Calibration: `minimize` for a function that returns residuals."""

from __future__ import annotations  # So that help() shows the aliases of types by name.

import dataclasses
import inspect
import numbers
import warnings
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from qnstop_jax.api.minimize import minimize
from qnstop_jax.api.options import Options
from qnstop_jax.api.scipy_words import translating
from qnstop_jax.api.solve import solve
from qnstop_jax.arrays import AnyArray, is_traced, is_transformed
from qnstop_jax.evaluation.inspection import Code
from qnstop_jax.evaluation.misfit import Calibration, Weighting
from qnstop_jax.evaluation.objective import as_task
from qnstop_jax.evaluation.response import Response, as_numbers
from qnstop_jax.evaluation.structure import Structure
from qnstop_jax.losses import LOSSES, SQUARES, Loss
from qnstop_jax.methods.protocol import check_choice, check_number
from qnstop_jax.results.estimates import flat
from qnstop_jax.results.result import Result
from qnstop_jax.space.bounds import BoundsLike
from qnstop_jax.space.coordinates import default_start
from qnstop_jax.space.labels import is_frame, is_series
from qnstop_jax.space.layout import Layout
from qnstop_jax.space.starts import PointLike, box_and_points
from qnstop_jax.warn import warn


@translating
def least_squares(
    residuals: Callable[..., object],
    x0: PointLike | None = None,
    bounds: BoundsLike | None = None,
    sigma: PyTree = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    *,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    **options: Unpack[Options],
) -> Result:
    """Fit a model to data: minimize the sum of squares of `residuals(x, *args)`, with error bars.

    Args:
        residuals: Returns an array of any shape, a pytree or a `Response`, with the same shapes in
            every call. If it is random, the objective is the sum of the squared mean residuals.
        x0: The first point.
        bounds: As in `minimize`: one (low, high) pair a variable, or a `Bounds`.
        sigma: The errors of the data: an array that broadcasts to the residuals, a pytree of
            those, or their covariance matrix. An infinite one takes a residual's weight away.
        loss: "linear", "soft_l1", "huber", "cauchy" or "arctan", as in SciPy.
        f_scale: The residual, in sigmas, beyond which such a loss gives a point less weight.
        absolute_sigma: As in `curve_fit`: take `sigma` at its word, and do not scale the errors
            to the scatter that is left.
        nan_policy: "omit" leaves out the residuals that are NaN at `x0`, as those of missing
            data are. It costs one evaluation.
        **options: Any of `minimize`. Under jit or vmap those of `solve`, with `seed` as the key.

    Examples:
        >>> import numpy as np, qnstop_jax as qn
        >>> times, data = np.arange(4), np.array([8.0, 4.1, 1.9, 1.0])
        >>> fit = qn.least_squares(lambda x: x[0] * x[1] ** times - data, [1, 1], max_evals=60)
        >>> fit.x.round(1)
        array([8. , 0.5])
    """
    given: dict[str, Any] = dict(options)
    check_choice("nan_policy", nan_policy, ("raise", "omit"))
    weighting = as_weighting(sigma, loss, f_scale, absolute_sigma)
    traced = is_transformed((x0, bounds, sigma, given))
    # Under vmap or grad, perhaps only what the function refers to is traced.
    entry = (
        solve
        if traced or Code(residuals, given.get("constraints")).holds(jax.core.Tracer)
        else minimize
    )
    if entry is solve:
        given["key"] = given.pop("seed", 0)
    if unknown := sorted(given.keys() - inspect.signature(entry).parameters.keys()):
        where = " under jit or vmap" * (entry is solve)
        raise TypeError(f"least_squares takes no {', '.join(unknown)}{where}")
    objective: Any = Calibration(residuals, weighting)
    if nan_policy == "raise":
        return entry(objective, bounds, x0=x0, **given)
    missing = _missing(objective, bounds, x0, given)
    objective = Calibration(residuals, dataclasses.replace(weighting, missing=missing))
    if isinstance(budget := given.get("max_evals"), numbers.Real):
        given["max_evals"] = budget - 1
    fit = entry(objective, bounds, x0=x0, **given)
    known = fit.residuals is not None and not is_traced((fit, missing))
    if known and (count := np.sum(np.isfinite(flat(fit.residuals)) & missing)):
        warn(
            f"{count} residuals were left out because they are NaN at x0, but are numbers "
            "at the answer, so their data are not missing. Fit again from the answer."
        )
    return dataclasses.replace(fit, nfev=fit.nfev + 1)


def as_weighting(sigma: PyTree, loss: str, f_scale: float, absolute_sigma: bool) -> Weighting:
    check_choice("loss", loss, LOSSES)
    if is_traced(f_scale):
        raise TypeError("f_scale cannot be traced; a traced sigma has the same effect")
    check_number("f_scale", f_scale, above=0)
    chosen = SQUARES if loss == "linear" else Loss(loss, float(f_scale))
    if sigma is not None:
        layout, leaves = Layout.with_leaves(sigma)
        sigma = layout.assemble(list(map(_as_array, leaves)))
    return Weighting(sigma, chosen, bool(absolute_sigma))


def _as_array(sigma: Any) -> Any:
    """Return a leaf in NumPy unless it is traced, or has labels."""
    array = as_numbers(sigma, "sigma", jnp if is_traced(sigma) else np)
    # A square one may be a covariance matrix, which only the residuals can tell.
    square = array.ndim == 2 and len(array) == len(array.T)
    if not is_traced(array) and ((array.diagonal() if square else array) <= 0).any():
        raise ValueError(f"sigma must be positive, got {array}")
    return sigma if is_series(sigma) or is_frame(sigma) else array


def _missing(
    objective: Calibration, bounds: BoundsLike | None, x0: PointLike | None, options: dict[str, Any]
) -> AnyArray:
    """Return which residuals are NaN at the first point."""
    with warnings.catch_warnings(action="ignore"):  # The run gives them again.
        box, given = box_and_points(bounds, x0, options.get("starts"))
    vectorized, start = options.get("vectorized", False), box.snap(default_start(box))
    task = as_task(objective, box.layout, options.get("args", ()), vectorized)
    start = given[0] if len(given) else start
    returned = task.call(start[None] if vectorized else start, task.source(np.zeros(2, np.uint32)))
    returned = returned.residuals if isinstance(returned, Response) else returned
    xp = jnp if is_traced(returned) else np
    missing = xp.isnan(Structure.of(returned, "the residuals", 1 if vectorized else None, xp)[1][0])
    if xp is np and missing.all():
        raise ValueError('nan_policy="omit" needs an x0 at which not all residuals are NaN')
    # A traced fit cannot raise. With nothing left out, it ends as NO_FINITE_VALUE.
    return missing & ~missing.all()
