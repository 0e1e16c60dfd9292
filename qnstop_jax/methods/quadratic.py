"""Full quadratic models gᵀz + zᵀHz/2, fitted by least squares."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qnstop_jax import linalg
from qnstop_jax.linalg.shapes import Mask, Points, Scalar, Values, Vector
from qnstop_jax.methods.qnstop import regression


class Quadratic(NamedTuple):
    gradient: Array
    hessian: Array

    def change(self, z: Vector) -> Scalar:
        """Return the model's value at `z` less its value at the origin."""
        return jnp.sum(z * (self.gradient + linalg.matmul(self.hessian, z) / 2))

    def slope(self, z: Vector) -> Vector:
        return self.gradient + linalg.matmul(self.hessian, z)

    def in_units(self, units: Vector) -> "Quadratic":
        """Return the same model as a function of z / units."""
        return Quadratic(self.gradient * units, self.hessian * units * units[:, None])


def coefficient_count(dimension: int) -> int:
    return (dimension + 1) * (dimension + 2) // 2


def fit(sites: Points, values: Values, used: Mask) -> Quadratic:
    """Fit the `used` ones of the responses at sites whose coordinates are of order 1."""
    dimension = sites.shape[1]
    rows, columns = np.triu_indices(dimension)
    terms = jnp.concatenate([sites, sites[:, rows] * sites[:, columns]], axis=1)
    coefficients = regression.least_squares(terms, values, used).gradient
    upper = jnp.zeros((dimension, dimension), sites.dtype)
    upper = upper.at[rows, columns].set(coefficients[dimension:])
    return Quadratic(coefficients[:dimension], upper + upper.T)
