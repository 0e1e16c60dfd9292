"""A smooth map of all space onto the unit cube, so that the search itself has no bounds.

Inside the cube the map is the identity. At each face it turns back along a parabola, which makes a
minimum on the face an ordinary smooth one and lets every design keep its mirror symmetry. The idea
is that of the box transformation in Hansen's CMA-ES.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

# The parabola covers this share of each side. Wider, it bends valleys that run near a face;
# narrower, it is a kink to all but the smallest designs.
MARGIN = 0.03


def margins(steps: ArrayLike, like: Array) -> Array:
    """Return each variable's margin. That of an integer is too thin to distort its cells."""
    steps = jnp.asarray(steps, like.dtype)
    return jnp.where(steps > 0, steps / 100, MARGIN)


def reflect(positions: Array, margin: Array) -> tuple[Array, Array]:
    """Return the equivalent positions in [−margin, 1 + margin], and −1 for those mirrored."""
    period = 2 + 4 * margin
    shifted = positions - period * jnp.round((positions + margin) / period)
    mirrored = shifted < -margin
    return jnp.where(mirrored, -2 * margin - shifted, shifted), 1 - 2 * mirrored.astype(jnp.int32)


def fold(positions: Array, margin: Array) -> Array:
    """Return the points of the cube that `positions` stand for."""
    y, _ = reflect(positions, margin)
    lower, upper = (y + margin) ** 2 / (4 * margin), 1 - (1 + margin - y) ** 2 / (4 * margin)
    return jnp.where(y < margin, lower, jnp.where(y > 1 - margin, upper, y))


def unfold(point: Array, margin: Array) -> Array:
    """Return the position in [−margin, 1 + margin] that folds to `point`."""
    inset = 2 * jnp.sqrt(margin * jnp.maximum(jnp.minimum(point, 1 - point), 0)) - margin
    return jnp.where(point < margin, inset, jnp.where(point > 1 - margin, 1 - inset, point))
