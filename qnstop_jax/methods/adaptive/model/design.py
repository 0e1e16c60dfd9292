"""The points that a model descent asks for: steps, and designs where its fit is poor."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qnstop_jax import linalg, loops
from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Count, Points, Scalar, Vector
from qnstop_jax.methods import sampling
from qnstop_jax.methods.adaptive.model import integers
from qnstop_jax.methods.adaptive.model.state import Descent
from qnstop_jax.methods.adaptive.region import Places, Region
from qnstop_jax.methods.adaptive.search import Search
from qnstop_jax.methods.adaptive.sizing import UNEVEN

# The slopes of residuals and constraints are best measured at this share of the ellipsoid.
CLOSE = 0.1


def ask(
    search: Search,
    descent: Descent,
    key: Array,
    count: int,
    out: Count | int = 0,
    spread: Scalar | float = 1.0,
) -> Points:
    """Return steps and design points. A batch with room tries the step at several lengths.

    `out` points have not been told yet, and `spread` is a factor on the design.
    """
    region, lengths = search.region, step_lengths(count)
    design = _design(search, descent, key, count, out, spread)
    beyond = (lengths[:, None] - 1).astype(design.dtype) * (descent.target - descent.center)
    steps = allowed(descent, descent.target + beyond, region)
    points = jnp.where(descent.stepping, jnp.concatenate([steps, design])[:count], design)
    if region.lattice is None:
        return points
    # Plain rounding would lose every part of a design that is less than half a cell.
    dither = 0.98 * sampling.uniform(sampling.split(key)[1], points.shape, points.dtype) - 0.49
    points = integers.rounded(descent, region.lattice, points, descent.fitted * dither)
    return allowed(descent, points, region)


def step_lengths(count: int) -> np.ndarray:
    return np.array([1, 2, 0.5][: (count + 2) // 3])


def rounded(descent: Descent, point: Vector, region: Region) -> Vector:
    """Return the lattice point next to `point` that the models prefer, feasible if one is."""
    if region.lattice is None:
        return point
    options = allowed(descent, integers.roundings(descent, region.lattice, point), region)
    return options[jnp.argmin(descent.rise(options, strictness=100))]


def allowed(descent: Descent, points: Places, region: Region) -> Places:
    if region.walls is None:
        return region.clip(points)
    # The center may lie on a wall, from where a point beyond it could only be pulled all the way.
    inward = jnp.asarray(region.walls.inner) - descent.center
    share = jnp.minimum(ratio(0.5, linalg.norm(matmul(inward, descent.inverse))), 1)
    return jnp.asarray(region.walls.contain(region.clip(points), descent.center + share * inward))


def _design(
    search: Search,
    descent: Descent,
    key: Array,
    count: int,
    out: Count | int,
    spread: Scalar | float,
) -> Points:
    """Return ends of the least known axes, then their other ends, and then random points."""
    p: Any
    p, dtype, region = len(descent.center), descent.center.dtype, search.region
    # The first design begins with the center, and may take several batches.
    rows = np.arange(count) + jnp.where(descent.fitted, 0, descent.spent.astype(int) + out - 1)
    draws = loops.once(sampling.normal(key, (count, p), dtype))
    if descent.held is not None:
        p = jnp.maximum(descent.moving, 1)
    z = jnp.where((rows < 2 * p)[:, None], descent.covariance.directions[rows % p], draws / p**0.5)
    z *= spread * (rows >= 0)[:, None]
    if (setting := search.setting).has_parts:
        # A start that has failed is left by whole arms. Under noise, a third of the points for
        # residuals lie near the center, to tell level from curvature.
        first = ~descent.fitted & ((descent.spent == 0) | jnp.isfinite(descent.model.level))
        close = first & (not setting.noisy)
        close &= region.lattice is None or jnp.all(region.lattice.real | descent.held)
        close |= (descent.objective.excess != 0) & (jnp.abs(draws[:, :1]) < 0.5)
        z *= jnp.where(close, CLOSE, 1)
    # Beside a step, design points serve the model at the next center.
    hub = descent.center + descent.stepping * (descent.target - descent.center)
    ends = [allowed(descent, hub + sign * matmul(z, descent.arms), region) for sign in (1, -1)]
    reached = [jnp.abs(jnp.sum(matmul(end - hub, descent.inverse) * z, axis=1)) for end in ends]
    # Chance chooses the end, unless a face has cut off half of one.
    ahead = (draws[np.arange(count) % p, 0] > 0) | descent.probing
    forward = reached[0] * jnp.where(ahead, 2, 0.5) >= reached[1]
    again = (rows >= p) & (jnp.minimum(*reached) > 0)
    points = jnp.where((forward ^ again)[:, None], ends[0], ends[1])
    if setting.residuals:
        points = jnp.where(descent.probing & again[:, None], hub + UNEVEN * (points - hub), points)
    return jnp.where(((rows >= p) & ~again)[:, None], (hub + points) / 2, points)
