"""Slopes and curvatures along the axes, from two more points on each."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from qnstop_jax.methods import parts


def neighbors(center: Array, spacing: ArrayLike, steps: ArrayLike) -> Array:
    """Return (2, p) coordinates: one on each side of the center, or both inward near a face."""
    # A third of the side always fits twice on one side. An integer variable moves by whole values.
    spacing = jnp.maximum(jnp.minimum(spacing, 1 / 3), steps).astype(center.dtype)
    center = parts.snap(center, steps)
    above, below = center + spacing, center - spacing
    return parts.snap(
        jnp.stack(
            [
                jnp.where(above > 1, below - spacing, above),
                jnp.where(below < 0, above + spacing, below),
            ]
        ),
        steps,
    )


def on_axes(center: Array, coordinates: Array) -> Array:
    """Return the (2p, p) points that differ from the center in one of the (2, p) coordinates."""
    identity = jnp.eye(len(center), dtype=bool)
    return jnp.where(identity, coordinates[:, None], center).reshape(-1, len(center))


def derivatives(offsets: Array, rises: Array) -> tuple[Array, Array]:
    """Return slopes and curvatures from the (2, p) changes of value at (2, p) offsets.

    With one usable neighbor the slope is one-sided and the curvature 0. With none both are 0.
    """
    secants = rises / offsets
    known = jnp.isfinite(secants)
    first, second = jnp.where(known, secants, 0)
    curvature = 2 * (first - second) / (offsets[0] - offsets[1])
    both = jnp.all(known, axis=0) & jnp.isfinite(curvature)
    one_sided = jnp.where(known[0], first, second)
    return (
        jnp.where(both, first - curvature * offsets[0] / 2, one_sided),
        jnp.where(both, curvature, 0),
    )


def settled_integers(rises: Array, steps: ArrayLike) -> Array:
    """Mark the integer variables with no lower neighbor, whose slope leads nowhere."""
    return (jnp.asarray(steps) > 0) & ~jnp.any(rises < 0, axis=0)
