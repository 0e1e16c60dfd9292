"""The covariance of a fit's estimates, without the directions that the data do not determine."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from qnstop_jax import linalg
from qnstop_jax.arrays import AnyArray, namespace

# The data determine a direction if its slopes are this many times their own error.
CLEAR = 3.0


def covariance(
    slopes: Float[AnyArray, "q m"],
    errors: Float[AnyArray, " q"],
    scatter: Float[AnyArray, "rounds q m"] | None,
    held: Bool[AnyArray, " q"],
    normals: Float[AnyArray, "k q"] | None,
    total: Float[AnyArray, ""] | None,
    count: Any,
) -> tuple[Float[AnyArray, "q q"], Bool[AnyArray, " q"]]:
    """Return (JᵀJ)⁻¹, times the `total` for each degree of freedom if one is given.

    Also return the variables whose errors are only the least that the `scatter` allows.

    Args:
        slopes: The transposed Jacobian J of the weighted residuals.
        errors: The relative error of each of its rows.
        scatter: Rows whose products sum to what noise has added to JᵀJ.
        held: The variables on a bound. Their entries are NaN, and undetermined ones' infinite.
        count: The residuals that have a weight.
        normals: The estimates cannot move along these, the slopes of active constraints.
    """
    xp, (q, width), eps = namespace(slopes), slopes.shape, np.finfo(slopes.dtype).eps
    lengths: Any = norms(slopes)
    missing = (~held & ~xp.isfinite(lengths)).any()
    # A variable whose slopes are lost in their error is left out, so that it blurs no other.
    absent = held | ~(CLEAR * errors < 1)
    factors = xp.where(absent, 0, 1 / lengths)[:, None]
    scaled = xp.where(absent[:, None], 0, slopes * factors)
    gram, floors = _gram(scaled), (CLEAR * errors) ** 2
    if scatter is not None:
        rows = xp.where(absent[:, None], 0, scatter * factors)
        noise = _gram(xp.moveaxis(rows, 0, 1).reshape(q, len(rows) * width))
        # What is left of the noise falls with the root of the number of residuals.
        gram, floors = gram - noise, floors + noise.diagonal() / count**0.5
    free, fixed, pinned = xp.eye(q, dtype=gram.dtype), 0, held
    if normals is not None:
        rows = normals * factors.T
        squares, axes = _eigh(_gram(xp.nan_to_num(rows / norms(rows)[:, None]).T))
        free, fixed = _gram(axes * (squares < eps**0.5)), (squares >= eps**0.5).sum()
        pinned = free.diagonal() < eps**0.5
        gram = linalg.product(free, linalg.product(gram, free)) + xp.eye(q, dtype=gram.dtype) - free
    values, vectors = _eigh(gram + xp.diag(absent))
    vectors = linalg.product(free, vectors)
    # Rounding hides an eigenvalue this small. If there is just one, its vector still tells it.
    hidden = abs(values) < 100 * q * eps
    lone = hidden & (hidden.sum() == 1) & (scatter is None)
    values = xp.where(lone, norms(linalg.product(vectors.T, scaled)) ** 2, values)
    floors = (vectors**2 * xp.where(absent, 0, floors)[:, None]).sum(axis=0)
    floors += 10 * q * eps * xp.where(lone, 1e4 * eps, 1)
    clear = values > floors
    # A variable is undetermined if even at best the unclear directions would set its error.
    parts = vectors**2 / xp.maximum(values, floors)
    vague = (parts * ~clear).sum(axis=1) > (parts * clear).sum(axis=1)
    blurred = vague & (scatter is not None)
    if scatter is not None:
        values, clear, vague = xp.maximum(values, floors), clear | True, vague & False
    freedom = count - (clear.sum() - absent.sum() - fixed)
    variance = 1 if total is None else total / freedom.astype(slopes.dtype)
    vague |= absent | (count < (~held).sum() - fixed + (total is not None))
    # The units of the residuals cancel before anything is squared, which might overflow.
    inverse = _gram(vectors * (factors * variance**0.5) * xp.where(clear, values, xp.inf) ** -0.5)
    inverse = xp.where(vague | vague[:, None], xp.where(np.eye(q), xp.inf, xp.nan), inverse)
    held = held | pinned
    return xp.where(held | held[:, None] | missing, xp.nan, inverse), blurred


def norms(rows: Float[AnyArray, "*n m"]) -> Float[AnyArray, "*n"]:
    """Return Euclidean lengths, also where squares would leave the range of float32."""
    xp = namespace(rows)
    scale = xp.maximum(xp.abs(rows).max(axis=-1), np.finfo(rows.dtype).tiny)
    return scale * xp.sqrt(((rows / scale[..., None]) ** 2).sum(axis=-1))


def _gram(rows: Any) -> Any:
    return linalg.product(rows, rows.T)


def _eigh(matrix: Any) -> Any:
    if namespace(matrix) is not np and len(matrix):
        return linalg.eigh(matrix)
    return np.linalg.eigh(np.nan_to_num(matrix) if len(matrix) else np.eye(0, dtype=matrix.dtype))
