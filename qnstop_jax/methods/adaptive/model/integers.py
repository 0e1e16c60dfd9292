"""How a model descent moves integers, and holds each one once it cannot reach its neighbors."""

import jax.numpy as jnp
import numpy as np

from qnstop_jax import linalg
from qnstop_jax.arrays import choose, ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Matrix, Points, Vector
from qnstop_jax.methods.adaptive.model.state import Descent
from qnstop_jax.space.lattice import Lattice

ROUNDINGS = 32


def reach_in_cells(descent: Descent, lattice: Lattice) -> Vector:
    """Return how many cells the ellipsoid reaches in each moving integer, and else infinity."""
    reach = ratio(jnp.linalg.norm(descent.arms, axis=0), lattice.cells(descent.center))
    return jnp.where(lattice.real | descent.held, jnp.inf, reach)


def rounded(descent: Descent, lattice: Lattice, points: Points, dither: Points) -> Points:
    """Round the points, after a `dither` in cells. The reals make up for that as best they can."""
    near = lattice.snap(points + dither.astype(points.dtype) * lattice.cells(descent.center))
    near += lattice.real * matmul(near - points, _compensation(descent, lattice))
    return jnp.where(descent.held, descent.center, near)


def roundings(descent: Descent, lattice: Lattice, point: Vector) -> Points:
    """Return lattice points around `point`, among which the models can choose."""
    dither = np.random.default_rng(0).uniform(-0.7, 0.7, (ROUNDINGS, len(point)))
    dither[:3] = np.array([[0], [0.499], [-0.499]])
    return rounded(descent, lattice, jnp.tile(point, (ROUNDINGS, 1)), jnp.asarray(dither))


def settled(descent: Descent, lattice: Lattice) -> Descent:
    """Hold one more integer if the ellipsoid has shrunk to its cell."""
    reach = reach_in_cells(descent, lattice)
    this = jnp.arange(len(reach)) == jnp.argmin(reach)
    # A reflection leaves one arm that moves the variable. That arm then loses its other entries.
    axis, column = this.astype(reach.dtype), matmul(descent.arms, this.astype(reach.dtype))
    normal = ratio(column, linalg.norm(column))
    normal += jnp.where(jnp.sum(normal * axis) > 0, axis, -axis)
    mirror = jnp.eye(len(axis), dtype=axis.dtype) - 2 * jnp.outer(normal, normal) / jnp.sum(
        normal**2
    )
    alike, known = this[:, None] == this, descent.memory.rows
    new = descent.turned(mirror).turned(jnp.diag(1 - axis))
    elsewhere = jnp.any(this & lattice.differs(known.points, descent.center), axis=1)
    known = known._replace(values=jnp.where(elsewhere, jnp.inf, known.values))
    new = new._replace(
        arms=matmul(mirror, descent.arms) * alike,
        inverse=matmul(descent.inverse, mirror) * alike,
        memory=descent.memory._replace(rows=known),
        held=descent.held | this,
    )
    return choose(descent.fitted & (jnp.min(reach) < 0.5), new, descent)


def _compensation(descent: Descent, lattice: Lattice) -> Matrix:
    """Return the matrix that takes a move of the integers to the cheapest whole move with it."""
    curvatures, floor, axes = descent.curvatures()
    spread = matmul(axes.T, descent.arms) / jnp.sqrt(curvatures + (floor + 1e-3))[:, None]
    lengths = jnp.linalg.norm(spread, axis=0)
    # This is the regression of all variables on the integers, in a normal law of that spread.
    together, whole = linalg.gram(ratio(spread, lengths)), ~lattice.real
    own = together * np.outer(whole, whole) + np.diag(lattice.real + 1e-4).astype(lengths.dtype)
    factor = linalg.cholesky(own)
    found = linalg.solve_lower(factor, together * whole[:, None])
    found = linalg.solve_lower(factor, found, transpose=True)
    return jnp.nan_to_num(ratio(found * lengths, lengths[:, None]))
