"""A mirrored design along the variables, and the slopes of every response that it gives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qnstop_jax import loops
from qnstop_jax.linalg import diagonal, matmul, pivoting
from qnstop_jax.linalg.shapes import Mask, Points, Scalar, Vector
from qnstop_jax.methods.adaptive.region import Region
from qnstop_jax.space.walls import Walls


class Expansion(NamedTuple):
    """Taylor's series of k responses around a point, without the mixed terms."""

    level: Float[Array, " k"]
    slopes: Float[Array, "p k"]
    bends: Float[Array, "p k"]

    def moved(self, step: Vector) -> "Expansion":
        change = self.bends * step[:, None]
        level = self.level + matmul(step, self.slopes + change / 2)
        return Expansion(level, self.slopes + change, self.bends)


def design(center: Vector, widths: Vector, region: Region, share: Scalar | float = 1.0) -> Points:
    """Return the center, one site for each variable, and then their mirror images times `share`.

    Where a limit leaves no room for an image, the second site lies halfway to the first.
    """
    lower, upper, walls = region.lower, region.upper, region.walls
    inward = upper + lower - 2 * center if walls is None else walls.inner - center
    ends = loops.kept(jnp.clip(center + jnp.where(inward >= 0, widths, -widths), lower, upper))
    along = np.eye(len(center), dtype=bool)
    if walls is None:
        images = center + share * (center - ends)
        inside = (lower <= images) & (images <= upper)
        images = loops.kept(jnp.where(inside, images, (center + ends) / 2))
        sites = jnp.where(along, ends, center), jnp.where(along, images, center)
    else:
        first = jnp.asarray(walls.contain(jnp.where(along, ends, center), walls.inner))
        images = center + share * (center - first)
        fits = (walls.slack(images) >= 0).all(axis=1) & (region.clip(images) == images).all(axis=1)
        sites = first, jnp.where(fits[:, None], images, (center + first) / 2)
    return jnp.concatenate([center[None], *sites])


def measure(
    points: Points, worked: Mask, table: Float[Array, "n k"], walls: Walls | None
) -> Expansion:
    """Return the parabola through each pair of sites, or the line to the one that has worked."""
    p = points.shape[1]
    first, second = slice(1, p + 1), slice(p + 1, 2 * p + 1)
    a, b = offsets(points)
    one, other = worked[first] & (a != 0), worked[second] & (b != 0)
    both = one & other & (a != b)
    # The weights of the two rises in the slope and in the second derivative.
    slope_a = jnp.where(both, b / (b - a), one) / jnp.where(one, a, 1)
    slope_b = jnp.where(both, a / (a - b), other & ~one) / jnp.where(other, b, 1)
    bend_a, bend_b = (jnp.where(both, 2 / (c * (a - b)), 0)[:, None] for c in (a, -b))
    rise_a = jnp.where(one[:, None], table[first] - table[0], 0)
    rise_b = jnp.where(other[:, None], table[second] - table[0], 0)
    slopes = slope_a[:, None] * rise_a + slope_b[:, None] * rise_b
    if walls is not None:  # Beside a wall the sites lean inward, and so mix the slopes.
        leaning = (points[first] - points[0]) / a[:, None]
        slopes = matmul(pivoting.inverse(jnp.where(one[:, None], leaning, np.eye(p))), slopes)
    return Expansion(table[0], slopes, bend_a * rise_a + bend_b * rise_b)


def working_sides(points: Points, worked: Mask) -> Float[Array, "2 p"]:
    """Return 0 where a site below a variable has failed, and above it, and 1 elsewhere."""
    (a, b), (one, other) = offsets(points), jnp.split(worked[1:], 2)
    sides = [(one | (sign * a <= 0)) & (other | (sign * b <= 0)) for sign in (-1, 1)]
    return jnp.stack(sides).astype(points.dtype)


def offsets(points: Points) -> tuple[Vector, Vector]:
    """Return how far the two sites of each variable lie from the center in that variable."""
    p = points.shape[1]
    return diagonal(points[1 : p + 1]) - points[0], diagonal(points[p + 1 :]) - points[0]
