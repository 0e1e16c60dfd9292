"""What the table says of other settings: a Gaussian process over the integers and choices.

Its kernel is a Taylor series around the best row, so a far row has little say, and a plane or a
bowl is soon learned. Each value of an unordered choice has an effect of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qnstop_jax import linalg
from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Points, Values, Vector
from qnstop_jax.methods import sampling
from qnstop_jax.methods.adaptive.mixed.table import ADAPTED, UNTRIED, Scalars, Table
from qnstop_jax.methods.penalties import usable
from qnstop_jax.space.lattice import Lattice

# The variance of each term of the series, as a share of the one before it.
HIGHER_TERMS = 0.1
# The same share for what is peculiar to one setting.
ROUGHNESS = 0.01
# The candidates that change several variables at once.
JUMPS = 128

Kernel = Float[Array, "n m"]


class Outlook(NamedTuple):
    """The table's own rows come first among the candidates."""

    points: Points
    """With the real variables where they would probably adapt to."""
    means: Scalars
    errors: Scalars
    variances: Scalars
    """Those of one evaluation."""
    counts: Values
    efforts: Int[Array, " n"]
    distances: Values
    """Squared, from the best row."""
    novel: Bool[Array, " n"]
    """Whether it has a value of an unordered choice that no row has."""
    adjacent: Bool[Array, " n"]
    """Whether it differs from the best row by one step in one variable."""


def outlook(
    table: Table, lattice: Lattice, tried: Points, cells: Vector, noise: Scalars, noisy: Flag
) -> Outlook:
    """Predict the table's rows and the settings to be `tried`.

    `cells` are the whole numbers in one unit of each variable, and `noise` is a first guess.
    """
    rows, center, used = len(table.counts), table.point, table.efforts > UNTRIED
    points = jnp.vstack([jnp.where(used[:, None], table.points, center), tried])
    same, moves = table.matches(lattice, points), lattice.wholes(points) - lattice.wholes(center)
    kernel, squares = _kernel(lattice, moves, cells, same)
    prior = _series(squares) + _peculiar(squares)
    variances, heights = _variances(table, noise) * noisy, _heights(table)
    # A high row tells little of the lowest ones, and less if its reals have yet to adapt.
    shares = jnp.where((table.efforts < ADAPTED) & ~noisy, 0.3, 0.03 * (table.counts < 3))
    errors = variances / jnp.maximum(table.counts, 1)[:, None] + (shares[:, None] * heights) ** 2
    errors = jnp.where(used[:, None], errors, jnp.inf)
    typical = _typical(table, heights**2 / prior[:rows, None], squares[:rows], variances)

    def predicted(heights: Values, errors: Values) -> tuple[Values, Values]:
        weights, variances = _regress(kernel, prior, errors)
        return matmul(weights, heights), variances

    means, left = jax.vmap(predicted, 1, 1)(heights, errors / typical)
    picked = moves[:, np.flatnonzero(lattice.unordered)]
    if lattice.real.any():
        adapted = table.works & ((table.efforts >= ADAPTED) | (np.arange(rows) == table.best))
        weights = _regress(kernel, prior, jnp.where(adapted, 0, jnp.inf).astype(prior.dtype))[0]
        points = jnp.where(lattice.real, center + matmul(weights, table.points - center), points)
    return Outlook(
        points=points,
        means=jnp.where(table.works.any(), table.means[table.best], 0) + means,
        errors=jnp.sqrt(left * typical),
        variances=variances[jnp.where(same.any(axis=1), jnp.argmax(same, axis=1), table.best)],
        counts=jnp.max(same * table.counts, axis=1),
        efforts=jnp.max(same * table.efforts, axis=1),
        distances=squares,
        novel=~((picked[:, None] == picked[:rows]).any(axis=1).all(axis=1)),
        adjacent=lattice.steps_between(points, center) == 1,
    )


def candidates(
    lattice: Lattice, center: Vector, stride: Vector, cells: Vector, key: Array
) -> Points:
    """Return every neighbor of the center, some random jumps, and last one and two `stride`s."""
    own, p, dtype = lattice.wholes(center), len(center), center.dtype
    pairs = [
        (i, value)
        for i in np.flatnonzero(~lattice.real)
        for value in range(lattice.options[i]) or (-1, 1)
    ]
    places, values = np.array(pairs).T
    changed = values[:, None].astype(dtype) + own * ~lattice.unordered
    neighbors = jnp.where(places[:, None] == np.arange(p), changed, own)

    first, second = sampling.split(key)
    draws = sampling.uniform(first, (2, JUMPS, p), dtype)
    steps = sampling.normal(second, (JUMPS, p), dtype)
    lengths = np.geomspace(0.7, 3, JUMPS, dtype=dtype)[:, None]
    others = jnp.floor(draws[1] * np.array(lattice.options, dtype))
    jumped = jnp.where(lattice.unordered, others, own + lengths * cells * steps)
    # About three variables move, and an unordered one half as often, as all its moves are long.
    share = min(3 / np.sum(~lattice.real), 1) / (1 + lattice.unordered)
    jumps = jnp.where(draws[0] < share.astype(dtype), jumped, own)
    return lattice.placed(jnp.vstack([neighbors, jumps, own + stride, own + 2 * stride]), center)


def _kernel(
    lattice: Lattice, moves: Points, cells: Vector, same: Bool[Array, "n m"]
) -> tuple[Kernel, Values]:
    """Return the kernel with the rows, and the squared distances from the center."""
    rows = same.shape[1]
    z = jnp.clip(jnp.where(lattice.unordered, (moves != 0) * 0.5**0.5, moves / cells), -100, 100)
    products, squares = matmul(z, z[:rows].T), jnp.sum(z**2 * (1 + lattice.unordered), axis=1)
    # The other values of a choice share one half of their effect, and have one half each.
    picked = moves[:, np.flatnonzero(lattice.unordered)]
    products += jnp.sum((picked[:, None] == picked[:rows]) & (picked[:rows] != 0), axis=2) / 2
    return _series(products) + same * _peculiar(squares)[:, None], squares


def _series(products: Array) -> Array:
    return 1 + products * (1 + HIGHER_TERMS * products * (1 + HIGHER_TERMS * products))


def _peculiar(squares: Values) -> Values:
    return ROUGHNESS * (1 + squares) + HIGHER_TERMS**3 * squares**4 / 3


def _regress(kernel: Kernel, prior: Values, errors: Values) -> tuple[Kernel, Values]:
    """Return the weights of the rows in each prediction, and the variance that is left."""
    rows = len(errors)
    scales = jnp.where(errors < jnp.inf, (prior[:rows] + errors) ** -0.5, 0)
    diagonal = 1 + 4 * rows * jnp.finfo(scales.dtype).eps
    among = jnp.where(jnp.eye(rows, dtype=bool), diagonal, kernel[:rows] * scales * scales[:, None])
    factor = linalg.cholesky(among)
    whitened = linalg.solve_lower(factor, (kernel * scales).T)
    weights = linalg.solve_lower(factor, whitened, transpose=True).T * scales
    return weights, jnp.maximum(prior - jnp.sum(whitened**2, axis=0), 0)


def _typical(table: Table, sizes: Scalars, squares: Values, variances: Scalars) -> Scalars:
    """Return the process's variance: a mean of the rows' `sizes`, in which near ones count most."""
    weights = table.works * (squares > 0) / (1 + squares) ** 2
    typical = ratio(matmul(weights, sizes), jnp.sum(weights))
    first = jnp.max(variances, axis=0) + table.means[table.best] ** 2
    typical = jnp.where(typical > 0, typical, first)
    return jnp.where((typical > 0) & (typical < jnp.inf), typical, 1)


def _heights(table: Table) -> Scalars:
    """Return the rows above the best one. A failure or a penalty is as high as any."""
    works = table.works & usable(table.means[:, 0], padded=True)
    heights = jnp.where(works[:, None], table.means - table.means[table.best], 0)
    return heights.at[:, 0].set(jnp.where(works, heights[:, 0], jnp.max(heights[:, 0])))


def _variances(table: Table, noise: Scalars) -> Scalars:
    """Return each row's own variance, drawn toward that of all rows as if by five more draws."""
    freedom = jnp.where(table.squares.any(axis=1), table.counts - 1, 0)[:, None]
    pooled = (jnp.sum(table.squares, axis=0) + 5 * noise**2) / (jnp.sum(freedom) + 5)
    return (table.squares + 5 * pooled) / (freedom + 5)
