"""The least-squares gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnstop_jax import linalg
from qnstop_jax.linalg.shapes import Mask, Points, Values


class Fit(NamedTuple):
    gradient: Array
    factor: Array
    """The Cholesky factor of DᵀD for the centered sites D."""
    inexact: Array
    """Whether the residual variance σ² is more than rounding error."""


def least_squares(sites: Points, values: Values, used: Mask) -> Fit:
    """Fit a plane to the `used` ones of the responses at the sites."""
    dimension, eps = sites.shape[1], jnp.finfo(sites.dtype).eps
    count = jnp.maximum(jnp.sum(used, dtype=sites.dtype), 1)
    values = jnp.where(used, values, 0)
    middle = linalg.matmul(used.astype(sites.dtype), sites) / count
    rows = jnp.where(used[:, None], sites - middle, 0)
    responses = jnp.where(used, values - jnp.sum(values / count), 0)

    information = linalg.gram(rows)
    # The ridge guards a degenerate design. With too few sites it picks the shortest gradient.
    share = jnp.where(count > dimension, eps, jnp.sqrt(eps) / dimension)
    ridge = jnp.maximum(share * jnp.sum(jnp.diag(information)), jnp.finfo(sites.dtype).tiny)
    information += ridge * jnp.eye(dimension, dtype=sites.dtype)
    factor = linalg.cholesky(information)
    gradient = linalg.cho_solve(factor, linalg.matmul(responses, rows))

    residual = linalg.magnitude(responses - linalg.matmul(rows, gradient))
    rounding = eps * (8 * linalg.magnitude(values) + 1000 * linalg.magnitude(responses))
    return Fit(gradient, factor, (residual > rounding) & (count > dimension + 1))
