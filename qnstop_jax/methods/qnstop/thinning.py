"""The thinning of an oversampled design, which keeps the points that are most isolated."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from qnstop_jax import linalg
from qnstop_jax.linalg.batching import dispatch
from qnstop_jax.linalg.shapes import Points

# Beyond this, distances are faster from a product than written out.
FEW_VARIABLES = 16
# Products take this many points at a time. Smaller blocks skip more pairs, but run slower.
BLOCK = 128
# On the CPU, a minimum of whole slabs runs in vectors and fuses with their sums. A reduction does
# neither, so it gets only what is left of this many slabs.
SLABS = 8


def thin(points: Points, count: int) -> Float[Array, "m p"]:
    """Keep the `count` points that lie farthest from any earlier one."""
    if count == len(points):
        return points
    isolation = _in_few if points.shape[1] <= FEW_VARIABLES else _by_products
    return points[lax.top_k(isolation(points.T), count)[1]]


def _by_products(columns: Float[Array, "p n"]) -> Float[Array, " n"]:
    """Return each point's squared distance from its nearest earlier one."""
    points, size = columns.T, columns.shape[1]
    lengths = linalg.squared_lengths(points)

    def block(first: int, end: int) -> Array:
        products = linalg.matmul(points[:end], columns[:, first:end])
        distances = lengths[:end, None] + lengths[first:end] - 2 * products
        rows = jnp.where(np.arange(end)[:, None] < np.arange(first, end), distances, jnp.inf)
        slabs = (rows[slab] for slab in _slabs(end, 2 * SLABS))
        return functools.reduce(jnp.minimum, slabs).min(axis=0)

    # A block is compared only with the points up to its end, which skips almost half the pairs.
    edges = np.linspace(0, size, -(-size // BLOCK) + 1).astype(int)
    return jnp.concatenate([block(*ends) for ends in itertools.pairwise(edges)])


def _by_differences(stack: Float[Array, "b p n"]) -> Float[Array, "b n"]:
    """Return the same for few variables. The stack is the innermost axis, as in `linalg.jacobi`."""
    numbers, table = np.arange(stack.shape[2], dtype=np.int32), stack.transpose(1, 2, 0)
    slabs = np.stack([numbers[slab] for slab in _slabs(len(numbers), SLABS)])
    # Each barrier ends a kernel at a place where XLA can vectorize it.
    table, earlier = lax.optimization_barrier((table, table[:, slabs]))

    def to_slab(i: int) -> Array:
        squares = ((earlier[k, i][:, None] - table[k]) ** 2 for k in range(len(table)))
        before = jnp.asarray(slabs[i])[:, None] < numbers
        return jnp.where(before[..., None], functools.reduce(jnp.add, squares), jnp.inf)

    nearest = functools.reduce(jnp.minimum, map(to_slab, range(len(slabs))))
    return lax.optimization_barrier(lax.optimization_barrier(nearest).min(axis=0)).T


def _slabs(size: int, count: int) -> list[slice]:
    """Return up to `count` slices of one length that cover `size` rows. The last may overlap."""
    height = -(-size // count)
    tops = (min(top, size - height) for top in range(0, size, height))
    return [slice(top, top + height) for top in tops]


_in_few = dispatch(_by_products, _by_differences)
