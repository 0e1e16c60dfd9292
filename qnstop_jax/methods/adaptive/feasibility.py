"""How far constraints are violated, what that costs, and what is kept to spare."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from qnstop_jax.linalg.shapes import Flag, Scalar
from qnstop_jax.methods.adaptive.noise import SIGMAS
from qnstop_jax.methods.protocol import Setting

Margins = Float[Array, " c"]
"""Those of the inequalities, and then of the equalities."""


def equalities(setting: Setting) -> Bool[np.ndarray, " c"]:
    return np.arange(setting.constraints + setting.equalities) >= setting.constraints


def violations(equal: ArrayLike, margins: Float[Array, "*n c"]) -> Float[Array, "*n c"]:
    return jnp.where(equal, jnp.abs(margins), jnp.maximum(-margins, 0))


def spare(equal: ArrayLike, deviations: Margins, evaluations: Scalar) -> Margins:
    """Return what noisy inequalities keep to spare: six standard errors of the evaluations."""
    return jnp.where(equal, 0, deviations * jnp.minimum(6 / jnp.sqrt(evaluations), 1))


def holds(violations: Margins, deviations: Margins, tolerance: ArrayLike) -> Flag:
    return jnp.all(violations <= tolerance + SIGMAS * deviations)


def slack(prices: Margins, tolerance: ArrayLike) -> Scalar:
    """Return what violations can gain that are within both the tolerance and rounding."""
    return jnp.sum(prices) * jnp.minimum(tolerance, jnp.finfo(prices.dtype).eps ** 0.5)


def prices(old: Margins, multipliers: Margins, worth: Margins) -> Margins:
    """Return the cost of a violation in the merit, which has to exceed the multiplier.

    `worth` is the price at which a constraint varies as much as the objective. A price falls
    slowly, so that a constraint that has just been left is not ignored.
    """
    return jnp.maximum(2 * jnp.abs(multipliers), jnp.clip(old / 2, 0.03 * worth, 10 * worth))
