"""The two kinds of limit on a step: bounds alone, or constraints with a quadratic model of each.

With constraints, points are compared by their merit: the value, plus each violation at its price.
The step is that of sequential quadratic programming.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from qnstop_jax import linalg
from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Mask, Matrix, Points, Scalar, Values, Vector
from qnstop_jax.methods.adaptive import feasibility
from qnstop_jax.methods.adaptive.feasibility import Margins
from qnstop_jax.methods.adaptive.model import elastic_step, memory
from qnstop_jax.methods.adaptive.model.bounded_step import Step, bounded_step
from qnstop_jax.methods.adaptive.model.edge import Edge
from qnstop_jax.methods.adaptive.model.funnel import Funnel
from qnstop_jax.methods.adaptive.model.memory import Quadratic, Regression
from qnstop_jax.methods.adaptive.model.objective import Bend
from qnstop_jax.methods.adaptive.region import Region
from qnstop_jax.methods.adaptive.search import Responses
from qnstop_jax.methods.penalties import is_penalty, usable
from qnstop_jax.methods.protocol import Setting

# The price of a violation in a step, in units that make a constraint vary as much as the objective.
# It is so high that it puts feasibility first.
STEP_PRICE = 300.0


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Bounded:
    """Without constraints the merit is the value. `Constrained` explains each method."""

    most_variance, blur, misled = float("inf"), 0.0, False

    @classmethod
    def begin(cls, flat: Quadratic, setting: Setting) -> "Bounded":
        return cls()

    def _unchanged(self, *_: object) -> "Bounded":
        return self

    def _nothing(self, *_: object) -> Any:
        return 0.0

    changed = fit = after_step = with_deviations = with_margins = _unchanged
    at = surcharge = errors = slack = _nothing

    def variations(self, moves: Matrix) -> Margins:
        return moves[0, :0]

    def margins(self, like: Vector) -> Margins:
        return like[:0]

    def hold(self, tolerance: ArrayLike) -> bool:
        return True

    def noise(self, of_values: Scalar) -> Scalar:
        return of_values

    def lagrangian(self, model: Quadratic) -> Quadratic:
        return model

    def merits(self, new: Responses, step: Vector, priced: Flag, first: Flag) -> Values:
        return new.values

    def screen(self, values: Values, known: Values) -> Values:
        fine = usable(jnp.concatenate([values, known]), padded=True)[: len(values)]
        return jnp.where(fine, values, jnp.inf)

    def trusted(self, known: Responses, z: Points) -> Mask:
        return usable(known.values, padded=True)

    def errors_of_values(self, noise: Scalar, model: Quadratic) -> tuple[Scalar, Scalar, Any]:
        return noise, jnp.finfo(noise.dtype).eps * jnp.abs(model.level), 0.0

    def step(
        self,
        model: Quadratic,
        center: Vector,
        arms: Matrix,
        inverse: Matrix,
        region: Region,
        edge: Edge,
        bend: Bend,
    ) -> tuple["Bounded", Step]:
        return self, bounded_step(model, center, arms, inverse, region, edge, bend)


class Constrained(NamedTuple):
    """The inequalities and then the equalities, around the center, in arms."""

    models: Quadratic
    """Stacked along a first axis."""
    equal: Bool[Array, " c"]
    multipliers: Margins
    prices: Margins
    active: Bool[Array, " rows"]
    """In the last step: for each constraint, each wall, the edge, and each of the bounds."""
    deviations: Margins
    spare: Margins
    funnel: Funnel

    @property
    def most_variance(self) -> float:
        """Beyond this, the gradient gets a design point whatever the last step did.

        Steps along a constraint succeed without showing the slopes across it.
        """
        return 1000.0

    @classmethod
    def begin(cls, flat: Quadratic, setting: Setting) -> "Constrained":
        equal, dtype = jnp.asarray(feasibility.equalities(setting)), flat.slopes.dtype
        models = jax.tree.map(lambda a: jnp.zeros((len(equal), *a.shape), dtype), flat)
        walls = len(setting.walls.heights) if setting.walls else 0
        active, zeros = jnp.zeros(len(equal) + walls + 1 + 2 * len(flat.slopes), bool), models.level
        return cls(models, equal, zeros, zeros, active, zeros, zeros, Funnel.begin(zeros))

    def changed(self, change: memory.Change, by: Array) -> "Constrained":
        return self._replace(models=jax.vmap(change, (0, None))(self.models, by))

    def with_deviations(self, deviations: Margins) -> "Constrained":
        return self._replace(deviations=deviations)

    def with_margins(self, margins: Margins) -> "Constrained":
        return self._replace(models=self.models._replace(level=margins))

    def at(self, z: Float[Array, "*n p"]) -> Float[Array, "*n c"]:
        return self.models.level + jax.vmap(Quadratic.rise, (0, None), -1)(self.models, z)

    def surcharge(self, margins: Float[Array, "*n c"]) -> Float[Array, "*n"]:
        """Return what these margins add to the merit, beyond what those of the center do."""
        return jnp.sum(self.prices * self._worsening(margins), axis=-1)

    def errors(self, z: Points, margins: Float[Array, "n c"]) -> Values:
        """Return by how much the models' errors at these points change the merit."""
        return matmul(jnp.abs(jnp.nan_to_num(margins - self.at(z))), self._weights)

    def slack(self, tolerance: ArrayLike) -> Scalar:
        return feasibility.slack(2 * jnp.abs(self.multipliers), tolerance)

    def variations(self, moves: Matrix) -> Margins:
        """Return how much each constraint changes over all of these moves, one a row."""
        return jnp.sum(jnp.abs(matmul(self.models.slopes, moves.T)), axis=1)

    def margins(self, like: Vector) -> Margins:
        return self.models.level

    def hold(self, tolerance: ArrayLike) -> Flag:
        return feasibility.holds(self._violations(self.models.level), self.deviations, tolerance)

    def noise(self, of_values: Scalar) -> Scalar:
        """Return that of the merit."""
        return linalg.norm(jnp.append(self._weights * self.deviations, of_values))

    @property
    def blur(self) -> Scalar:
        """The largest noise of a constraint, as a share of what it varies over the ellipsoid."""
        shares = jnp.minimum(ratio(self.deviations, self._variations), 1)
        return jnp.max(shares * self._near, initial=0)

    def lagrangian(self, model: Quadratic) -> Quadratic:
        bends = jnp.sum(self.multipliers[:, None, None] * self.models.hessian, axis=0)
        return model._replace(hessian=model.hessian - bends)

    def merits(self, new: Responses, step: Vector, priced: Flag, first: Flag) -> Values:
        """Until the constraints are `priced`, only the `first` point that works has a merit."""
        merits = new.values + self.surcharge(new.constraints)
        first &= jnp.arange(len(merits)) == jnp.argmax(jnp.isfinite(merits))
        # No gain excuses a violation far beyond what a step was meant to add.
        allowed = self._variations / 10 + 5 * self.deviations
        strays = jnp.any(self._worsening(new.constraints) > allowed, axis=1)
        strays |= self.funnel.bars(*self._course(step, new.constraints))
        return jnp.where(jnp.where(priced, ~strays, first) & jnp.isfinite(merits), merits, jnp.inf)

    def after_step(self, step: Vector, margins: Margins) -> "Constrained":
        return self._replace(funnel=self.funnel.after_step(*self._course(step, margins)))

    @property
    def misled(self) -> Flag:
        return self.funnel.misled

    def screen(self, values: Values, known: Values) -> Values:
        """Return the new `values` with infinity for each penalty."""
        # On a constraint many values may be equal, so their usual gap says nothing.
        largest = jnp.max(jnp.abs(known), where=jnp.isfinite(known), initial=0)
        return jnp.where(is_penalty(values, largest, fitted=True) & (largest > 0), jnp.inf, values)

    def trusted(self, known: Responses, z: Points) -> Mask:
        """Leave out a point where a response rises a thousand times as steeply as at any other."""
        used, table = jnp.isfinite(known.values), known.scalars
        distances = jnp.linalg.norm(z, axis=1)
        center = table[jnp.argmin(jnp.where(used, distances, jnp.inf))]
        rises = jnp.abs(table - center) / jnp.maximum(distances, 1)[:, None] ** 2
        rises = jnp.where(used[:, None], rises, 0)
        second = jnp.max(jnp.where(rises < jnp.max(rises, axis=0), rises, 0), axis=0)
        return ~((second > 0) & (rises > 1000 * (second + jnp.abs(center)))).any(axis=1)

    def errors_of_values(self, noise: Scalar, model: Quadratic) -> tuple[Scalar, Scalar, Any]:
        """Return the noise, rounding and blur that the one regression for all has to allow for."""
        # The level of a flat objective is all rounding, which says nothing of the constraints.
        return noise, 0 * noise, self.blur

    def fit(self, known: Responses, regression: Regression, spent: Scalar) -> "Constrained":
        # Without noise the center's margins are known, and rounding must not change them.
        exact = known.constraints[regression.nearest]
        central = (self.deviations == 0) & jnp.all(regression.z[regression.nearest] == 0)
        models = self.models._replace(level=jnp.where(central, exact, self.models.level))
        models = memory.corrected(models, known.constraints, regression)
        new = self._replace(
            models=models._replace(level=jnp.where(central, exact, models.level)),
            spare=feasibility.spare(self.equal, self.deviations, spent),
        )
        used, levels = regression.weights[:, None] > 0, new.models.level
        above = jnp.max(known.constraints, axis=0, where=used, initial=0)
        below = -jnp.min(known.constraints, axis=0, where=used, initial=0)
        room = jnp.where(self.equal, jnp.minimum(above, below), above)
        slopes = jnp.linalg.norm(models.slopes, axis=1)
        return new._replace(
            funnel=self.funnel.fitted(levels, new._beyond_noise(levels), slopes, room)
        )

    def step(
        self,
        model: Quadratic,
        center: Vector,
        arms: Matrix,
        inverse: Matrix,
        region: Region,
        edge: Edge,
        bend: Bend,
    ) -> tuple["Constrained", Step]:
        """Return the step that lowers the merit most, with the multipliers and prices it shows."""
        count, p, dtype = len(self.equal), len(center), center.dtype
        normals, levels = self._rows(center, arms, region, edge)
        lengths, others = jax.vmap(linalg.norm)(normals), (0, len(levels) - count)
        normals, equal = ratio(normals, lengths[:, None]), jnp.pad(self.equal, others)
        levels, curved = jnp.clip(ratio(levels, lengths), -1e6, 1e6), self.lagrangian(model)
        # Where the objective is flat, the constraints alone set the step.
        unit = jnp.where(jnp.any(model.slopes != 0), curved.variation, 1)
        hessian = _convex(ratio(curved.hessian, unit), normals * self.active[:, None])
        # Bounds, walls and the edge must give way far less than the constraints.
        prices = STEP_PRICE * jnp.where(jnp.arange(len(levels)) < count, 1, 100).astype(dtype)
        problem = ratio(model.slopes, unit), hessian, normals, levels, equal, prices
        found = elastic_step.solve(elastic_step.Problem(*problem))

        # A second-order correction follows the curvature of the active constraints.
        z = bent = found.step
        for _ in range(2):
            bends = self.at(bent) - self.models.level - matmul(self.models.slopes, bent)
            bent = z + found.keeping(normals, ratio(jnp.pad(bends, others), lengths))
        bent = jnp.where(linalg.norm(bent - z) < linalg.norm(z), bent, z)

        # A constraint that is flat cannot be mended, and its price must not overflow.
        worth = jnp.where(jnp.any(self.models.slopes != 0, axis=1), ratio(unit, lengths[:count]), 0)
        # The multipliers of a step that falls short of feasibility tell nothing of the solution.
        short = jnp.any(jnp.abs(found.multipliers[:count]) > STEP_PRICE / 2)
        multipliers = jnp.where(short, STEP_PRICE / 2, found.multipliers[:count]) * worth
        new = self._replace(
            multipliers=jnp.where(short, 0, multipliers),
            prices=feasibility.prices(self.prices, multipliers, worth),
            active=~short & (equal | (found.multipliers > levels + matmul(normals, z))),
        )
        touching = levels + matmul(normals, bent) < elastic_step.GAP[dtype.name] ** 0.5 / 3
        lower, upper = jnp.split((touching & new.active)[-2 * p :].astype(dtype), 2)
        linear = self.models.level + matmul(self.models.slopes, z)
        return new, Step(z, bent, upper - lower, -curved.rise(z) - new.surcharge(linear))

    def _rows(
        self, center: Vector, arms: Matrix, region: Region, edge: Edge
    ) -> tuple[Float[Array, "rows p"], Float[Array, " rows"]]:
        """Return the slopes and the levels of all that limits a step, in the order of `active`."""
        models, walls = self.models, region.walls
        # A step back into an inequality goes a little farther, or it would never quite arrive.
        spare = self.spare + ~self.equal * self._violations(models.level) / 1000
        rows: list[Any] = [(models.slopes, models.level - spare)]
        rows += [(matmul(jnp.asarray(walls.normals), arms.T), walls.slack(center))] if walls else []
        rows += [(edge.normal[None], edge.level[None])]
        rows += [(arms.T, center - region.lower), (-arms.T, region.upper - center)]
        return jnp.concatenate([row[0] for row in rows]), jnp.concatenate([row[1] for row in rows])

    def _violations(self, margins: Float[Array, "*n c"]) -> Float[Array, "*n c"]:
        return feasibility.violations(self.equal, margins - self.spare)

    def _beyond_noise(self, margins: Float[Array, "*n c"]) -> Float[Array, "*n c"]:
        return jnp.maximum(self._violations(margins) - 5 * self.deviations, 0)

    def _course(self, step: Vector, margins: Float[Array, "*n c"]) -> tuple[Array, Array, Array]:
        """Return the violations at the center, those meant by the `step`, and those found."""
        meant = self.models.level + matmul(self.models.slopes, step)
        return (
            self._violations(self.models.level),
            self._violations(meant),
            self._beyond_noise(margins),
        )

    def _worsening(self, margins: Float[Array, "*n c"]) -> Float[Array, "*n c"]:
        return self._violations(margins) - self._violations(self.models.level)

    @property
    def _variations(self) -> Margins:
        return jax.vmap(lambda model: model.variation)(self.models)

    @property
    def _near(self) -> Bool[Array, " c"]:
        return self.equal | (self.models.level < self._variations + 5 * self.deviations)

    @property
    def _weights(self) -> Margins:
        """How much an error in each counts in the merit."""
        return self.prices / 2 * self._near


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
