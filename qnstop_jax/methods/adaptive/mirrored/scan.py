"""The scan: jumps in one variable at a time from the best point.

It tries the neighbors of an integer variable, crosses plateaus, and finds a better minimum of any
variable that acts largely alone. Such moves are too rare in an ellipsoid of many dimensions.
"""

import jax.numpy as jnp
from jax import Array

from qnstop_jax.methods.adaptive.ellipsoid import rough_power
from qnstop_jax.methods.adaptive.mirrored.design import Design
from qnstop_jax.methods.adaptive.region import Region


def jumps(draws: Array, region: Region, center: Array) -> Array:
    """Return a length for each variable from (p,) uniform `draws`. Short ones are likelier."""
    # With reflection at the faces, half a side reaches most of it from anywhere.
    steps, lengths = region.steps, draws**2 / 2 * region.span(center)
    if not region.has_integers:
        return lengths
    cells = jnp.floor(rough_power(steps, -(draws**2)))
    return jnp.where(steps > 0, steps * cells, lengths)


def scan(seen: Design) -> Array:
    """Return the step that makes every jump that helped, all at once."""
    return (jnp.minimum(seen.plus, seen.minus) < seen.center) * seen.lower_ends
