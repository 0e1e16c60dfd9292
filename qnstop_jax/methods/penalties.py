"""Values that no fit or mean should take: a simulator's 1e20 for a failure, and outliers."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qnstop_jax import linalg
from qnstop_jax.arrays import AnyArray, namespace

# Leaving a real value out of a measured mean would bias it, so only extreme ones are left out.
MEASURED_RATIO = 1e12
# A fit can spare a point, and smaller penalties ruin it. Smooth functions stay well below this.
FITTED_RATIO = 1e6
# A value is an outlier if it is off by this many times what the others usually are.
OUTLIER = 10.0


def is_penalty(
    sizes: Float[AnyArray, "..."], usual: Float[AnyArray, "..."] | float, *, fitted: bool = False
) -> Bool[AnyArray, "..."]:
    """Mark the `sizes` that dwarf the `usual` one."""
    if fitted:
        return sizes > FITTED_RATIO * usual
    # Near a minimum of zero, any ordinary value dwarfs the usual one.
    return sizes / MEASURED_RATIO > namespace(sizes).maximum(usual, 1)


def usable(values: Float[Array, " n"], *, padded: bool = False) -> Bool[Array, " n"]:
    """Mark the responses that may enter a fit: finite, and not a penalty.

    If they are `padded`, those that are not finite are empty places and not failures.
    """
    finite = jnp.isfinite(values)
    values = jnp.where(finite, values, jnp.inf)
    gaps = values - jnp.min(values)
    # The typical gap is the first nonzero one past the lowest third. Counting beats sorting here.
    ranks = linalg.count(gaps <= gaps[:, None])
    third = jnp.maximum(jnp.sum(finite) // 3, 1) if padded else len(values) // 3
    typical = jnp.min(jnp.where((gaps > 0) & (ranks > third), gaps, jnp.inf))
    return finite & ~is_penalty(gaps, typical, fitted=True)


def usual_size(values: Float[AnyArray, " n *rest"]) -> Float[AnyArray, "*rest"]:
    """Return the lower median of the finite values' magnitudes, or 0 if there is none."""
    return _lower_median(namespace(values).abs(values))


def is_outlier(values: Float[AnyArray, " n *rest"]) -> Bool[AnyArray, " n *rest"]:
    """Mark those among repeated values that lie far from their median."""
    deviations = namespace(values).abs(values - _lower_median(values))
    return deviations > OUTLIER * _lower_median(deviations)


def _lower_median(values: Float[AnyArray, " n *rest"]) -> Float[AnyArray, "*rest"]:
    xp = namespace(values)
    finite = xp.isfinite(values)
    ordered = xp.sort(xp.where(finite, values, xp.inf), axis=0)
    rows = xp.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    return xp.where(rows == (finite.sum(0) - 1) // 2, ordered, 0).sum(axis=0)


def without_penalties(values: Float[np.ndarray, " n"], usual: float) -> Float[np.ndarray, " n"]:
    return np.where(is_penalty(values, usual), np.nan, values) if usual else values
