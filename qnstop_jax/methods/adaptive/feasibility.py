"""How far constraints are violated, what that costs, and what is kept to spare."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from qnstop_jax import linalg
from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Scalar, Vector
from qnstop_jax.methods.adaptive.noise import SIGMAS
from qnstop_jax.methods.adaptive.region import Region
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.methods.shortlist import SAFETY, Shortlist

Margins = Float[Array, " c"]
"""Those of the inequalities, and then of the equalities."""


def equalities(setting: Setting) -> Bool[np.ndarray, " c"]:
    return np.arange(setting.constraints + setting.equalities) >= setting.constraints


def violations(equal: ArrayLike, margins: Float[Array, "*n c"]) -> Float[Array, "*n c"]:
    return jnp.where(equal, jnp.abs(margins), jnp.maximum(-margins, 0))


def spare(equal: ArrayLike, deviations: Margins, evaluations: Scalar) -> Margins:
    """Return what noisy inequalities keep to spare: six standard errors of the evaluations."""
    return jnp.where(equal, 0, deviations * jnp.minimum(6 / jnp.sqrt(evaluations), 1))


def tolerance(setting: Setting, variations: Margins) -> Margins:
    """A constraint that varies by little is held to a smaller tolerance."""
    return jnp.minimum(variations / 10, 1) * setting.tolerance


def along_limits(
    setting: Setting,
    region: Region,
    point: Vector,
    margins: Margins,
    errors: Margins,
    normals: Float[Array, "c p"],
) -> Shortlist:
    """Return the nearest points that keep the limits by each number of standard `errors`.

    The `margins` were measured at the `point`. Integers stay, and so do variables on a bound.
    """
    equal, reach = equalities(setting), region.size(point) / 3
    free = region.depth(point) > region.size(point) / 1000
    free &= region.lattice is None or region.lattice.real
    slopes = normals * free * reach
    lengths = jnp.linalg.norm(slopes, axis=1)

    def moved(safety: Scalar) -> Vector:
        near = equal | (margins < jnp.maximum(safety, 2 * SAFETY[1]) * errors + lengths / 100)
        # An exact inequality gives way a little, for its curvature.
        way = jnp.max(ratio(safety * errors * near, lengths) * (lengths > 0))
        exact = jnp.maximum(margins, way * lengths / 10)
        wanted = jnp.where(errors > 0, safety * errors, exact) * ~equal
        rows = ratio(slopes, lengths[:, None]) * near[:, None]
        gaps = ratio(wanted - margins, lengths) * near * (lengths > 0)
        ridge = jnp.eye(len(point), dtype=point.dtype) / 1000
        z = linalg.solve_semidefinite(linalg.gram(rows) + ridge, matmul(gaps, rows))
        return region.snap(point + free * reach * z / jnp.maximum(linalg.norm(z), 1))

    points = jax.vmap(moved)(jnp.asarray(SAFETY, point.dtype))
    changes = matmul(points - point, normals.T)
    # The slopes are noisy too.
    return Shortlist(points, margins + changes, jnp.hypot(errors, changes / 5) * (errors > 0))


def holds(violations: Margins, deviations: Margins, tolerance: ArrayLike) -> Flag:
    return jnp.all(violations <= tolerance + SIGMAS * deviations)


def slack(prices: Margins, tolerance: ArrayLike) -> Scalar:
    """Return what violations can gain that are within both the tolerance and rounding."""
    return jnp.sum(prices) * jnp.minimum(tolerance, jnp.finfo(prices.dtype).eps ** 0.5)


def prices(old: Margins, multipliers: Margins, worth: Margins) -> Margins:
    """Return the cost of a violation in the merit, which has to exceed the multiplier.

    `worth` is the price at which a constraint varies as much as the objective. A price falls
    slowly, so that a constraint that has just been left is not ignored.
    """
    return jnp.maximum(2 * jnp.abs(multipliers), jnp.clip(old / 2, 0.03 * worth, 10 * worth))
