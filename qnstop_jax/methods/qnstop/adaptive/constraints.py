"""A quadratic model of each constraint, and the step of sequential quadratic programming.

Points are compared by their merit: the value, plus each violation at a price above its multiplier.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from qnstop_jax import linalg
from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Matrix, Scalar, Vector
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.methods.qnstop.adaptive import elastic_step, memory
from qnstop_jax.methods.qnstop.adaptive import noise as noises
from qnstop_jax.methods.qnstop.adaptive.memory import Memory, Quadratic, Regression
from qnstop_jax.methods.qnstop.adaptive.region import Region

Margins = Float[Array, " c"]

# Prices, in units that make a constraint vary as much over the ellipsoid as the objective. The
# step's is so high that it puts feasibility first, and the merit's follows the multiplier.
STEP_PRICE = 300.0
LEAST_PRICE = 0.03
MOST_LASTING_PRICE = 10.0
# Bounds and walls cost this many times more.
FIRM = 100.0
# A point may add this share of a constraint's variation to its violation.
STRAY = 0.1
# A response that rises this many times as far as elsewhere would ruin its fit.
WILD = 1000.0
# A noisy inequality keeps this many standard errors of all the descent's evaluations to spare.
LEAN = 6.0
# The noise of a constraint is a mean over about this many repeats.
REPEATS = 15.0


class Scatter(NamedTuple):
    variances: Margins
    repeats: Scalar


class Constraints(NamedTuple):
    """The inequalities and then the equalities, around the center, in arms."""

    models: Quadratic
    """Stacked along a first axis."""
    equal: Bool[Array, " c"]
    multipliers: Margins
    prices: Margins
    active: Bool[Array, " rows"]
    """In the last step: for each constraint, each wall, each lower bound and each upper one."""
    scatter: Scatter
    lean: Margins
    """What an inequality keeps to spare."""

    def at(self, z: Float[Array, "*n p"]) -> Float[Array, "*n c"]:
        return self.models.level + jax.vmap(Quadratic.rise, (0, None), -1)(self.models, z)

    def violations(self, margins: Float[Array, "*n c"]) -> Float[Array, "*n c"]:
        return jnp.where(self.equal, jnp.abs(margins), jnp.maximum(self.lean - margins, 0))

    def surcharge(self, margins: Float[Array, "*n c"]) -> Float[Array, "*n"]:
        """Return what these margins add to the merit, beyond what those of the center do."""
        more = self.violations(margins) - self.violations(self.models.level)
        return jnp.sum(self.prices * more, axis=-1)

    def strays(self, margins: Float[Array, "n c"]) -> Bool[Array, " n"]:
        """Mark the points that violate far more than a step was meant to, which no gain excuses."""
        more = self.violations(margins) - self.violations(self.models.level)
        return jnp.any(more > STRAY * self._variations + 5 * self.deviations, axis=1)

    def satisfied(self, tolerance: ArrayLike) -> Flag:
        return jnp.all(self.violations(self.models.level) <= tolerance + 3 * self.deviations)

    def lagrangian(self, model: Quadratic) -> Quadratic:
        bends = jnp.sum(self.multipliers[:, None, None] * self.models.hessian, axis=0)
        return model._replace(hessian=model.hessian - bends)

    def changed(self, change: memory.Change, by: Array) -> "Constraints":
        return self._replace(models=jax.vmap(change, (0, None))(self.models, by))

    @property
    def deviations(self) -> Margins:
        return jnp.sqrt(self.scatter.variances)

    @property
    def weights(self) -> Margins:
        """How much an error in each counts in the merit."""
        return self.prices / 2 * self._near

    @property
    def noise(self) -> Scalar:
        """That of the merit."""
        return linalg.norm(self.weights * self.deviations)

    @property
    def blur(self) -> Scalar:
        """The largest noise of a constraint, as a share of what it varies over the ellipsoid."""
        return jnp.max(jnp.minimum(ratio(self.deviations, self._variations), 1) * self._near)

    @property
    def _variations(self) -> Margins:
        return jax.vmap(lambda model: model.variation)(self.models)

    @property
    def _near(self) -> Bool[Array, " c"]:
        return self.equal | (self.models.level < self._variations + 5 * self.deviations)


def begin(flat: Quadratic, setting: Setting) -> Constraints:
    count, dtype = memory.constraint_count(setting), flat.slopes.dtype
    models = jax.tree.map(lambda a: jnp.zeros((count, *a.shape), dtype), flat)
    rows = count + 2 * len(flat.slopes) + (len(setting.walls.heights) if setting.walls else 0)
    zeros, equal = models.level, jnp.arange(count) >= count - setting.equalities
    scatter = Scatter(zeros, zeros[0])
    return Constraints(models, equal, zeros, zeros, jnp.zeros(rows, bool), scatter, zeros)


def with_repeat(old: Constraints, first: Margins, again: Margins, repeated: Flag) -> Constraints:
    count = old.scatter.repeats + repeated
    change = noises.difference(first, again) ** 2 / 2 - old.scatter.variances
    variances = old.scatter.variances + jnp.where(repeated, change / jnp.minimum(count, REPEATS), 0)
    return old._replace(scatter=Scatter(variances, count))


def fit(old: Constraints, known: Memory, regression: Regression, spent: Scalar) -> Constraints:
    assert known.constraints is not None
    # Without noise the center's margins are known, and rounding must not change them.
    exact = known.constraints[regression.nearest]
    central = (old.deviations == 0) & jnp.all(regression.z[regression.nearest] == 0)
    models = old.models._replace(level=jnp.where(central, exact, old.models.level))
    fitted = memory.corrected(models, known.constraints, regression)
    lean = ~old.equal * old.deviations * jnp.minimum(LEAN / jnp.sqrt(spent), 1)
    return old._replace(
        models=fitted._replace(level=jnp.where(central, exact, fitted.level)), lean=lean
    )


def wild(known: Memory, z: Float[Array, "m p"]) -> Bool[Array, " m"]:
    """Mark a point at which a response has risen far more steeply than at any other."""
    assert known.constraints is not None
    used, distances = jnp.isfinite(known.values), jnp.linalg.norm(z, axis=1)
    table = jnp.column_stack([known.values, known.constraints])
    center = table[jnp.argmin(jnp.where(used, distances, jnp.inf))]
    rises = jnp.abs(table - center) / jnp.maximum(distances, 1)[:, None] ** 2
    rises = jnp.where(used[:, None], rises, 0)
    second = jnp.max(jnp.where(rises < jnp.max(rises, axis=0), rises, 0), axis=0)
    return ((second > 0) & (rises > WILD * (second + jnp.abs(center)))).any(axis=1)


class Step(NamedTuple):
    straight: Vector
    bent: Vector
    """In arms, after following the curvature of the active constraints."""
    sides: Vector
    """−1 for a variable that ends on its lower bound, and 1 on its upper."""
    promise: Scalar


def step(
    old: Constraints, model: Quadratic, center: Vector, arms: Matrix, region: Region
) -> tuple[Constraints, Step]:
    """Return the step that lowers the merit most, with the multipliers and prices that it shows."""
    count, p, dtype = len(old.equal), len(center), center.dtype
    normals, levels, spare = _rows(old, center, arms, region)
    lengths = jax.vmap(linalg.norm)(normals)
    normals, equal = ratio(normals, lengths[:, None]), jnp.pad(old.equal, (0, len(levels) - count))
    levels = jnp.clip(ratio(levels - spare, lengths), -1e6, 1e6)
    curved = old.lagrangian(model)
    # Where the objective is flat, the constraints alone set the step.
    unit = jnp.where(jnp.any(model.slopes != 0), curved.variation, 1)
    slopes = ratio(model.slopes, unit)
    hessian = _convex(ratio(curved.hessian, unit), normals * old.active[:, None])
    prices = STEP_PRICE * jnp.where(jnp.arange(len(levels)) < count, 1, FIRM).astype(dtype)
    found = elastic_step.solve(
        elastic_step.Problem(slopes, hessian, normals, levels, equal, prices)
    )

    z = bent = found.step
    for _ in range(2):
        bends = old.at(bent) - old.models.level - matmul(old.models.slopes, bent)
        bent = z + found.keeping(normals, ratio(jnp.pad(bends, (0, len(levels) - count)), lengths))
    bent = jnp.where(linalg.norm(bent - z) < linalg.norm(z), bent, z)

    sizes, worth = jnp.abs(found.multipliers[:count]), ratio(unit, lengths[:count])
    # A constraint that is flat cannot be mended, and its price must not overflow.
    worth = jnp.where(jnp.any(old.models.slopes != 0, axis=1), worth, 0)
    # The multipliers of a step that falls short of feasibility tell nothing of the solution.
    short = jnp.any(sizes > STEP_PRICE / 2)
    lasting = jnp.clip(old.prices / 2, LEAST_PRICE * worth, MOST_LASTING_PRICE * worth)
    slack = levels + matmul(normals, z)
    new = old._replace(
        multipliers=jnp.where(short, 0, found.multipliers[:count] * worth),
        prices=jnp.maximum(jnp.where(short, STEP_PRICE, 2 * sizes) * worth, lasting),
        active=~short & (equal | (found.multipliers > slack)),
    )
    touching = (levels + matmul(normals, bent))[-2 * p :] < elastic_step.GAP[dtype.name] ** 0.5 / 3
    sides = (touching[p:] & new.active[-p:]).astype(dtype) - (
        touching[:p] & new.active[-2 * p : -p]
    )
    promise = -curved.rise(z) - new.surcharge(old.models.level + matmul(old.models.slopes, z))
    return new, Step(z, bent, sides, promise)


def _rows(
    constraints: Constraints, center: Vector, arms: Matrix, region: Region
) -> tuple[Float[Array, "rows p"], Float[Array, " rows"], Float[Array, " rows"]]:
    """Return the slopes and levels of constraints, walls and bounds, and what each is to spare."""
    models, walls = constraints.models, region.walls
    normals = [models.slopes, *([matmul(jnp.asarray(walls.normals), arms.T)] if walls else [])]
    levels = [models.level, *([walls.slack(center)] if walls else [])]
    slopes = jnp.concatenate([*normals, arms.T, -arms.T])
    # A step back into an inequality goes a little farther, or it would never quite arrive.
    spare = constraints.lean + ~constraints.equal * constraints.violations(models.level) / 1000
    heights = jnp.concatenate([*levels, center - region.lower, region.upper - center])
    return slopes, heights, jnp.pad(spare, (0, len(heights) - len(spare)))


def _convex(hessian: Matrix, normals: Float[Array, "rows p"]) -> Matrix:
    """Return a Hessian without negative curvature, and with the same along the normals' faces."""
    squares, axes = linalg.eigh(matmul(normals.T, normals), few=True)
    across = matmul(axes * (squares > 1e-4), axes.T)
    along = jnp.eye(len(across), dtype=across.dtype) - across
    # Negative curvature across the faces would leak into them through the terms that couple both.
    apart = sum(matmul(part, matmul(hessian, part)) for part in (across, along))
    convex = jnp.isfinite(linalg.cholesky(hessian)).all()
    values, vectors = linalg.eigh(jnp.where(convex, hessian, apart), few=True)
    return matmul(vectors * jnp.maximum(values, 0), vectors.T)
