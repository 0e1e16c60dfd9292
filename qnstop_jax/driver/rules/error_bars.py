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
    total: Float[AnyArray, ""] | None,
) -> Float[AnyArray, "q q"]:
    """Return (JᵀJ)⁻¹, times the `total` for each degree of freedom if one is given.

    Args:
        slopes: The transposed Jacobian J of the weighted residuals.
        errors: The relative error of each of its rows.
        scatter: Rows whose products sum to what noise has added to JᵀJ.
        held: The variables on a bound. Their entries are NaN, and undetermined ones' infinite.
    """
    xp, (q, m), eps = namespace(slopes), slopes.shape, np.finfo(slopes.dtype).eps
    lengths: Any = norms(slopes)
    missing = (~held & ~xp.isfinite(lengths)).any()
    # A variable whose slopes are lost in their error is left out, so that it blurs no other.
    absent = held | ~(CLEAR * errors < 1)
    factors = xp.where(absent, 0, 1 / lengths)[:, None]
    gram, floors = _gram(xp.where(absent[:, None], 0, slopes * factors)), (CLEAR * errors) ** 2
    if scatter is not None:
        rows = xp.where(absent[:, None], 0, scatter * factors)
        noise = _gram(xp.moveaxis(rows, 0, 1).reshape(q, len(rows) * m))
        gram, floors = gram - noise, floors + noise.diagonal()
    gram = gram + xp.diag(absent)
    values, vectors = np.linalg.eigh(gram) if xp is np or not q else linalg.eigh(gram)
    floors = (vectors**2 * xp.where(absent, 0, floors)[:, None]).sum(axis=0) + 10 * q * eps
    clear = values > floors
    # A variable is undetermined if even at best the unclear directions would set its error.
    parts = vectors**2 / xp.maximum(values, floors)
    vague = (parts * ~clear).sum(axis=1) > (parts * clear).sum(axis=1)
    freedom = m - (clear.sum() - absent.sum())
    variance = 1 if total is None else total / freedom.astype(slopes.dtype)
    vague |= absent | (m < (~held).sum() + (total is not None))
    inverse = variance * _gram(vectors * factors * xp.where(clear, values, xp.inf) ** -0.5)
    inverse = xp.where(vague | vague[:, None], xp.where(np.eye(q), xp.inf, xp.nan), inverse)
    return xp.where(held | held[:, None] | missing, xp.nan, inverse)


def norms(rows: Float[AnyArray, "*n m"]) -> Float[AnyArray, "*n"]:
    """Return Euclidean lengths, also where squares would leave the range of float32."""
    xp = namespace(rows)
    scale = xp.maximum(xp.abs(rows).max(axis=-1), np.finfo(rows.dtype).tiny)
    return scale * xp.sqrt(((rows / scale[..., None]) ** 2).sum(axis=-1))


def _gram(rows: Any) -> Any:
    return rows @ rows.T if isinstance(rows, np.ndarray) else linalg.matmul(rows, rows.T)
