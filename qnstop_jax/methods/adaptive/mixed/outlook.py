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
    adjacent: Bool[Array, " n"]
    """Whether it differs from the best row by one step in one variable."""


def outlook(
    table: Table, lattice: Lattice, cells: Vector, noise: Scalars, noisy: Flag, key: Array
) -> Outlook:
    """`cells` are the whole numbers in one unit of each variable. `noise` is a first guess."""
    rows, center = len(table.counts), table.point
    points = jnp.vstack([table.points, _candidates(lattice, center, cells, key)])
    points = jnp.where(
        jnp.pad(table.efforts == UNTRIED, (0, len(points) - rows))[:, None], center, points
    )
    same = table.matches(lattice, points)
    kernel, squares, moves = _kernel(lattice, points, center, cells, same)
    prior = _series(squares) + _peculiar(squares)
    variances, heights = _variances(table, noise) * noisy, _heights(table)
    # A high row tells little of the lowest ones, and less if its reals have yet to adapt.
    raw = (table.efforts < ADAPTED) & ~noisy
    shares = jnp.where(raw, 0.3, 0.03 * (table.counts < 3))[:, None]
    errors = ratio(variances, jnp.maximum(table.counts, 1)[:, None]) + (shares * heights) ** 2
    errors = jnp.where((table.efforts > UNTRIED)[:, None], errors, jnp.inf)
    weights = table.works * (squares[:rows] > 0) / (1 + squares[:rows]) ** 2
    typical = ratio(matmul(ratio(weights, prior[:rows]), heights**2), jnp.sum(weights))
    typical = jnp.where(
        typical > 0, typical, jnp.max(variances, axis=0) + table.means[table.best] ** 2
    )
    typical = jnp.where((typical > 0) & (typical < jnp.inf), typical, 1)

    def predicted(heights: Values, errors: Values) -> tuple[Values, Values]:
        weights, variances = _regress(kernel, prior, errors)
        return matmul(weights, heights), variances

    means, left = jax.vmap(predicted, 1, 1)(heights, errors / typical)
    efforts, counts = (
        jnp.max(same * table.efforts, axis=1),
        matmul(same.astype(heights.dtype), table.counts),
    )
    if lattice.real.any():
        adapted = table.works & ((table.efforts >= ADAPTED) | (np.arange(rows) == table.best))
        weights = _regress(kernel, prior, jnp.where(adapted, 0, jnp.inf).astype(prior.dtype))[0]
        points = jnp.where(lattice.real, center + matmul(weights, table.points - center), points)
    level = jnp.where(table.works.any(), table.means[table.best], 0)
    variances = jnp.where(
        same.any(axis=1)[:, None], variances[jnp.argmax(same, axis=1)], variances[table.best]
    )
    adjacent = jnp.sum(jnp.where(lattice.unordered, moves != 0, jnp.abs(moves)), axis=1) == 1
    return Outlook(
        points,
        level + means,
        jnp.sqrt(left * typical),
        variances,
        counts,
        efforts,
        squares,
        adjacent,
    )


def _candidates(lattice: Lattice, center: Vector, cells: Vector, key: Array) -> Points:
    """Return every neighbor of the center, and some random jumps."""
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
    draws, steps = (
        sampling.uniform(first, (2, JUMPS, p), dtype),
        sampling.normal(second, (JUMPS, p), dtype),
    )
    lengths = np.geomspace(0.7, 3, JUMPS, dtype=dtype)[:, None]
    others = jnp.floor(draws[1] * np.array(lattice.options, dtype))
    jumped = jnp.where(lattice.unordered, others, own + lengths * cells * steps)
    # About three variables move, and an unordered one half as often, as all its moves are long.
    share = min(3 / np.sum(~lattice.real), 1) / (1 + lattice.unordered)
    jumps = jnp.where(draws[0] < share.astype(dtype), jumped, own)
    return lattice.placed(jnp.vstack([neighbors, jumps]), center)


def _kernel(
    lattice: Lattice, points: Points, center: Vector, cells: Vector, same: Bool[Array, "n m"]
) -> tuple[Kernel, Values, Points]:
    """Return the kernel with the rows, the squared distances from the center, and the moves."""
    moves, rows = lattice.wholes(points) - lattice.wholes(center), same.shape[1]
    z = jnp.clip(jnp.where(lattice.unordered, (moves != 0) * 0.5**0.5, moves / cells), -100, 100)
    products, squares = matmul(z, z[:rows].T), jnp.sum(z**2 * (1 + lattice.unordered), axis=1)
    # The other values of a choice share one half of their effect, and have one half each.
    picked = moves[:, np.flatnonzero(lattice.unordered)]
    products += jnp.sum((picked[:, None] == picked[:rows]) & (picked[:rows] != 0), axis=2) / 2
    return (
        (_series(products) + same * _peculiar(squares)[:, None]).astype(z.dtype),
        squares.astype(z.dtype),
        moves,
    )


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
