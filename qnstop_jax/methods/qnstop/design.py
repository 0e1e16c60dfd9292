"""The designed experiment: sites in an ellipsoid, and their projection into the unit cube."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from qnstop_jax import linalg
from qnstop_jax.linalg.shapes import Matrix, Points
from qnstop_jax.methods import parts, sampling


def uniform_in_ball(key: Array, count: int, dimension: int) -> Points:
    """Draw points uniformly from the unit ball, in float32."""
    # Dropping two coordinates of a uniform point on a sphere leaves a uniform point in a ball.
    draws = sampling.normal(key, (count, dimension + 2), jnp.float32)
    # The margin keeps rounding from placing a point outside.
    lengths = (1 + 2e-5) * jnp.sqrt(linalg.squared_lengths(draws))
    return draws[:, :dimension] / lengths[:, None]


def axis_ends(shape: Matrix) -> Float[Array, "2*p p"]:
    """Return the ends of the axes of the ellipsoid xᵀWx = 1."""
    eigenvalues, eigenvectors = linalg.eigh(shape)
    ends = (eigenvectors * lax.rsqrt(eigenvalues)).T
    return jnp.concatenate([ends, -ends])


def onto_integers(key: Array, sites: Points, steps: ArrayLike) -> Points:
    """Scatter integer variables over neighboring values, or a small design would see no slope."""
    scattered = reflect(sites + steps * (2 * sampling.uniform(key, sites.shape, sites.dtype) - 1))
    # The regression should see the value that the objective sees: the middle of its cell.
    return jnp.where(jnp.asarray(steps) > 0, parts.snap(scattered, steps), sites)


def reflect(points: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
    """Mirror points at the faces of the unit cube until they lie inside it."""
    return jnp.abs(points - 2 * jnp.round(points / 2))


def pull_radially(points: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
    """Move points outside the unit cube toward its middle until they touch it."""
    reach = 2 * jnp.max(jnp.abs(points - 0.5), axis=-1, keepdims=True)
    return jnp.clip(jnp.where(reach > 1, 0.5 + (points - 0.5) / reach, points), 0, 1)
