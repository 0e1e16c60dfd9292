"""The points that a model descent asks for: steps, and designs where its fit is poor."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from qnstop_jax import linalg, loops
from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Count, Points, Scalar, Vector
from qnstop_jax.methods import sampling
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
    steps = allowed(descent, rounded(descent, descent.target, region) + beyond, region)
    points = jnp.where(descent.stepping, jnp.concatenate([steps, design])[:count], design)
    if not region.has_integers:
        return points
    # Within its cell a settled variable has no effect, which the fit has to see for itself.
    return jnp.where(settled(descent, region), points, region.snap(points))


def step_lengths(count: int) -> np.ndarray:
    return np.array([1, 2, 0.5][: (count + 2) // 3])


def cells(descent: Descent, region: Region) -> Vector:
    """Return how many steps the ellipsoid reaches in each integer variable, and else infinity."""
    reach = jnp.linalg.norm(descent.arms, axis=0)
    return jnp.where(region.steps > 0, ratio(reach, region.steps), jnp.inf)


def settled(descent: Descent, region: Region) -> Bool[Array, " p"]:
    return cells(descent, region) < 0.5


def rounded(descent: Descent, point: Vector, region: Region) -> Vector:
    """Return the lattice point next to `point` that the models prefer, feasible if one is."""
    if not region.has_integers:
        return point
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, (32, len(point)))
    shifts[:3] = np.array([[0], [0.499], [-0.499]])
    options = region.snap(point + shifts.astype(point.dtype) * region.steps)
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
    p, dtype, region = len(descent.center), descent.center.dtype, search.region
    # The first design begins with the center, and may take several batches.
    rows = np.arange(count) + jnp.where(descent.fitted, 0, descent.spent.astype(int) + out - 1)
    draws = loops.once(sampling.normal(key, (count, p), dtype))
    z = jnp.where((rows < 2 * p)[:, None], descent.covariance.directions[rows % p], draws / p**0.5)
    z *= spread * (rows >= 0)[:, None]
    if (setting := search.setting).has_parts:
        # A start that has failed is left by whole arms. Under noise, a third of the points for
        # residuals lie near the center, to tell level from curvature.
        first = ~descent.fitted & ((descent.spent == 0) | jnp.isfinite(descent.model.level))
        close = first & (not setting.noisy and not region.has_integers)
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
