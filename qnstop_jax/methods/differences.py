"""Slopes and curvatures along the axes, from two more points on each."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from qnstop_jax.linalg.shapes import Vector
from qnstop_jax.methods import parts


def neighbors(center: Vector, spacing: ArrayLike, steps: ArrayLike) -> Float[Array, "2 p"]:
    """Return coordinates: one on each side of the center, or both inward near a face."""
    # A third of the side always fits twice on one side. An integer variable moves by whole values.
    spacing = jnp.maximum(jnp.minimum(spacing, 1 / 3), steps).astype(center.dtype)
    center = parts.snap(center, steps)
    above, below = center + spacing, center - spacing
    first = jnp.where(above > 1, below - spacing, above)
    second = jnp.where(below < 0, above + spacing, below)
    return parts.snap(jnp.stack([first, second]), steps)


def on_axes(center: Vector, coordinates: Float[Array, "2 p"]) -> Float[Array, "2*p p"]:
    """Return the points that differ from the center in one of the coordinates."""
    identity = jnp.eye(len(center), dtype=bool)
    return jnp.where(identity, coordinates[:, None], center).reshape(-1, len(center))


def derivatives(offsets: Float[Array, "2 p"], rises: Float[Array, "2 p"]) -> tuple[Vector, Vector]:
    """Return slopes and curvatures from the changes of value at the offsets.

    With one usable neighbor the slope is one-sided and the curvature 0. With none both are 0.
    """
    secants = rises / offsets
    known = jnp.isfinite(secants)
    first, second = jnp.where(known, secants, 0)
    curvature = 2 * (first - second) / (offsets[0] - offsets[1])
    both = jnp.all(known, axis=0) & jnp.isfinite(curvature)
    one_sided = jnp.where(known[0], first, second)
    slope = jnp.where(both, first - curvature * offsets[0] / 2, one_sided)
    return slope, jnp.where(both, curvature, 0)


def settled_integers(rises: Float[Array, "2 p"], steps: ArrayLike) -> Bool[Array, " p"]:
    """Mark the integer variables with no lower neighbor, whose slope leads nowhere."""
    return (jnp.asarray(steps) > 0) & ~jnp.any(rises < 0, axis=0)
