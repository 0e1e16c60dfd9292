"""Calibration: `minimize` for a function that returns residuals."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from qnstop_jax.api.minimize import minimize
from qnstop_jax.api.scipy_words import translating
from qnstop_jax.api.solve import solve
from qnstop_jax.arrays import is_traced, is_transformed
from qnstop_jax.evaluation.inspection import Code
from qnstop_jax.evaluation.misfit import Calibration, Weighting
from qnstop_jax.evaluation.response import as_numbers
from qnstop_jax.losses import LOSSES, SQUARES, Loss
from qnstop_jax.methods.protocol import check_choice, check_number
from qnstop_jax.results.result import Result
from qnstop_jax.space.bounds import BoundsLike
from qnstop_jax.space.layout import Layout
from qnstop_jax.space.starts import PointLike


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
    **options: Any,
) -> Result:
    """Fit a model to data: minimize the sum of squares of `residuals(x, *args)`, with error bars.

    Args:
        residuals: Returns an array of any shape, a pytree or a `Response`. If it is random, the
            objective is the sum of the squared mean residuals.
        x0: The start.
        bounds: As in `minimize`: one (low, high) pair a variable, or a `Bounds`.
        sigma: The errors of the data: one number, one for each residual or each leaf of their
            pytree, or their covariance matrix.
        loss: "linear", "soft_l1", "huber", "cauchy" or "arctan", as in SciPy.
        f_scale: The residual, in sigmas, beyond which such a loss gives a point less weight.
        absolute_sigma: As in `curve_fit`: take `sigma` at its word, and do not scale the errors
            to the scatter that is left.
        options: Any keyword of `minimize`. Under jit or vmap those of `solve`, with `seed` as key.
    """
    check_choice("loss", loss, LOSSES)
    if is_traced(f_scale):
        raise TypeError("f_scale cannot be traced; a traced sigma has the same effect")
    check_number("f_scale", f_scale, above=0)
    chosen = SQUARES if loss == "linear" else Loss(loss, float(f_scale))
    objective: Any = Calibration(
        residuals, Weighting(_checked(sigma), chosen, bool(absolute_sigma))
    )
    traced = is_transformed((x0, bounds, sigma, options))
    # Under vmap or grad, perhaps only what the function refers to is traced.
    entry = (
        solve
        if traced or Code(residuals, options.get("constraints")).holds(jax.core.Tracer)
        else minimize
    )
    if entry is solve:
        options["key"] = options.pop("seed", 0)
    if unknown := sorted(options.keys() - inspect.signature(entry).parameters.keys()):
        where = " under jit or vmap" * (entry is solve)
        raise TypeError(f"least_squares takes no {', '.join(unknown)}{where}")
    return entry(objective, bounds, x0=x0, **options)


def _checked(sigma: PyTree) -> PyTree:
    """Return `sigma` with arrays as its leaves, which are NumPy's unless they are traced."""
    if sigma is None:
        return None
    layout, leaves = Layout.with_leaves(sigma)
    arrays = [as_numbers(leaf, "sigma", jnp if is_traced(leaf) else np) for leaf in leaves]
    for array in (array for array in arrays if not is_traced(array)):
        # A square one may be a covariance matrix, which only the residuals can tell.
        square = len(arrays) == 1 and array.ndim == 2 and len(array) == len(array.T)
        if not (np.isfinite(array).all() and (array.diagonal() if square else array).min() > 0):
            raise ValueError(f"sigma must be positive and finite, got {array}")
    return layout.assemble(arrays)
