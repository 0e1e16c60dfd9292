"""The scan: jumps in one variable at a time from the best point.

It tries the neighbors of an integer variable, crosses plateaus, and finds a better minimum of any
variable that acts largely alone. Such moves are too rare in an ellipsoid of many dimensions.
"""

import jax.numpy as jnp
from jax import Array

from qnstop_jax.methods.qnstop.adaptive import frame
from qnstop_jax.methods.qnstop.adaptive.region import Region
from qnstop_jax.methods.qnstop.adaptive.responses import Responses

# The longest jump. With reflection at the faces, it reaches most of a side from anywhere.
REACH = 0.5


def jumps(draws: Array, region: Region, center: Array) -> Array:
    """Return a length for each variable from (p,) uniform `draws`. Short ones are likelier."""
    steps, lengths = region.steps, REACH * draws**2 * region.span(center)
    if not region.has_integers:
        return lengths
    cells = jnp.floor(frame.rough_power(steps, -(draws**2)))
    return jnp.where(steps > 0, steps * cells, lengths)


def scan(seen: Responses) -> Array:
    """Return the step that makes every jump that helped, all at once."""
    helped = jnp.minimum(seen.plus, seen.minus) < seen.center
    return helped * jnp.where(seen.plus < seen.minus, 1, -1).astype(seen.center.dtype)
