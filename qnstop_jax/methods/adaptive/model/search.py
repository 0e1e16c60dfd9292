"""The model descent as a search: its points, the repeats among them, and its end."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from qnstop_jax.arrays import choose
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Matrix, Points, Scalar, Vector
from qnstop_jax.methods.adaptive import ellipsoid, feasibility, stopping
from qnstop_jax.methods.adaptive.model import checks, design, recall, repeats
from qnstop_jax.methods.adaptive.model import descent as descents
from qnstop_jax.methods.adaptive.model.checks import Checked
from qnstop_jax.methods.adaptive.model.repeats import Repeat
from qnstop_jax.methods.adaptive.model.state import Descent
from qnstop_jax.methods.adaptive.noise import SIGMAS, Noise, mean_weight
from qnstop_jax.methods.adaptive.search import Info, Record, Responses, Search, Seed, design_size
from qnstop_jax.methods.adaptive.sizing import Probe, probe
from qnstop_jax.methods.adaptive.stopping import HOPELESS, PROGRESS, Progress
from qnstop_jax.methods.qnstop.trust_region import step_in_ball
from qnstop_jax.methods.shortlist import Shortlist


class ModelState(NamedTuple):
    descent: Descent
    repeat: Repeat
    point: Vector
    """The center, or under noise a mean of the centers."""
    value: Scalar
    progress: Progress
    calm: Scalar
    """The evaluations for which the model has had nothing to gain."""
    sharp: Flag
    """Whether it curved as at a kink when those began. Since then it may show only rounding."""
    checked: Checked | None
    """If inequalities may be noisy."""

    @property
    def center(self) -> Vector:
        return self.descent.center

    @property
    def arms(self) -> Matrix:
        return self.descent.arms

    def quadratic(self) -> tuple[Vector, Matrix, Scalar]:
        (level, slopes, hessian), inverse = self.descent.model, self.descent.inverse
        mu = step_in_ball(slopes, hessian, jnp.ones_like(level))[1]
        return matmul(inverse, slopes), matmul(inverse, matmul(hessian, inverse.T)), mu


@dataclasses.dataclass(frozen=True)
class Model(Search):
    @property
    def probes_at_once(self) -> bool:
        """A probe costs p more evaluations. Values seldom show more by it than a descent does."""
        return bool(self.setting.residuals)

    def init(self, seed: Seed, held: np.ndarray | None = None) -> ModelState:
        descent = Descent.begin(seed.point, seed.arms, seed.probes, self.setting, held)
        zero, repeat = descent.spent, Repeat.none(seed.point, self.setting)
        standing = zero + jnp.inf, Progress.begin(zero), zero, jnp.asarray(False)
        needed = self.setting.constraints and self.setting.may_be_noisy
        checked = Checked.none(seed.point, repeat.scalars[1:]) if needed else None
        return ModelState(descent, repeat, seed.point, *standing, checked)

    def recall(self, state: ModelState, known: Responses) -> ModelState:
        descent, repeat = recall.recalled(self, state.descent, state.repeat, known)
        return state._replace(descent=descent, repeat=repeat, point=descent.center)

    def ask(self, state: ModelState, key: Array) -> tuple[Points, ModelState]:
        points = design.ask(self, state.descent, key, self.setting.batch_size or 1)
        last = jnp.where(state.repeat.reason == repeats.NONE, points[-1], state.repeat.point)
        return points.at[-1].set(last), state

    def tell(
        self,
        state: ModelState,
        record: Record,
        told: Responses,
        sizes: ArrayLike = True,
        awaited: ArrayLike = False,
        others: ArrayLike = 0,
    ) -> tuple[ModelState, Info]:
        """The last arguments are for a point that comes while `others` are out.

        It may not be one that `sizes` the ellipsoid, and while a repeat is `awaited` it cannot be
        withheld for another.
        """
        old, repeat, noise, count = state.descent, state.repeat, record.noise, len(told.values)
        # A value that dwarfs the others is no penalty to a probe, but what it looks for.
        screened = old.limits.screen(told.values, old.memory.rows.values)
        told = told._replace(values=jnp.where(old.probing, told.values, screened))
        old = old._replace(failures=old.failures.after(told.points, jnp.isinf(told.values)))
        judged = (count > 1) | (repeat.reason <= repeats.SURPRISING)
        withheld = jnp.zeros(count, bool)
        if state.checked is not None:
            state = state._replace(checked=state.checked.after(repeat, told, old))
        if self.setting.may_be_noisy:
            noise, old, told = repeats.compare(repeat, noise, old, told)
            old = old._replace(limits=old.limits.with_deviations(noise.sizes[1:]))
            repeat = repeats.plan(noise, noise.seen | bool(self.setting.noisy), repeat, old, told)
            withheld = (repeat.reason == repeats.SURPRISING) & (told.values == repeat.scalars[0])
            withheld &= jnp.logical_not(awaited)
            told = told._replace(values=jnp.where(withheld, jnp.inf, told.values))
        else:
            repeat = repeat._replace(reason=jnp.zeros_like(repeat.reason))
        if self.region.lattice is not None:  # A point may come late, from another setting.
            foreign = self.region.lattice.differs(told.points, old.center) & old.held
            withheld |= foreign.any(axis=1)
            told = told._replace(values=jnp.where(withheld, jnp.inf, told.values))
        new = descents.tell(self, old, told, judged & ~withheld[0], jnp.asarray(sizes), noise.size)
        if self.setting.may_be_noisy or self.region.lattice is not None:
            new = choose(withheld.all(), old, new)
        # More points at a time bring a descent farther, but not in proportion.
        elapsed = (count / (1 + others)) ** 0.5 / design_size(self.setting, len(new.center))
        state = state._replace(descent=new, repeat=repeat)
        state = self._follow(state, record, noise, jnp.asarray(elapsed, new.spent.dtype))
        # A lattice without reals has its table to measure the constraints.
        lattice = self.region.lattice
        if state.checked is not None and (lattice is None or lattice.real.any()):
            check = checks.planned(state.repeat, new, self.estimate(state), count)
            state = state._replace(repeat=check)
        return self._judge(state, record._replace(noise=noise), count)

    def probe(self, state: ModelState, told: Responses) -> Probe:
        """The design may have come in several batches and in any order, and failures are lost."""
        descent, (known, _) = state.descent, state.descent.memory
        moves = jnp.abs(descent.in_arms(known.points)) * jnp.isfinite(known.values)[:, None]
        lengths, rows = lax.top_k(moves.T * ((moves > 0).sum(axis=1) == 1), 2)
        center = jnp.argmin(jnp.where(jnp.isfinite(known.values), moves.sum(axis=1), jnp.inf))
        rows, present = jnp.append(center, rows.T), jnp.append(~moves[center].any(), lengths.T > 0)
        missing = jnp.vstack([descent.center, *[descent.center + design.CLOSE * descent.arms] * 2])
        points = jnp.where(present[:, None], known.points[rows], missing)
        return probe(points, jnp.where(present, known.values[rows], jnp.inf), known.residuals[rows])

    def has_probed(self, state: ModelState) -> Flag:
        return state.descent.fitted

    def estimate(self, state: ModelState) -> Vector:
        return design.rounded(state.descent, state.point, self.region)

    def shortlist(self, state: ModelState, noise: Noise) -> Shortlist:
        checked = state.checked
        assert checked is not None
        errors = noise.sizes[1:] * jnp.sqrt(checked.variance)
        measured = checked.point, checked.margins, errors, checked.normals
        bare = Shortlist.of(self.estimate(state), len(errors))
        return choose(
            checked.made >= 5, feasibility.along_limits(self.setting, self.region, *measured), bare
        )

    def _follow(
        self, state: ModelState, record: Record, noise: Noise, elapsed: Scalar
    ) -> ModelState:
        descent = state.descent
        size, gap = descent.limits.noise(noise.size), descent.value - record.value
        # A mean of the centers since the last clear gain draws on more points than the memory.
        weight = mean_weight(state.progress.stalled, elapsed)
        averages = (descent.rise(state.point) < SIGMAS * size) & (size > 0)
        mean = state.point + weight * (descent.center - state.point)
        # Across a valley or a constraint the model varies by far more than any step can gain.
        in_sight = descent.promise if self.setting.has_parts else descent.model.variation
        needed = jnp.maximum(PROGRESS * jnp.maximum(in_sight, gap), size)
        feasible = descent.limits.hold(
            feasibility.tolerance(self.setting, self._variations(descent))
        )
        return state._replace(
            point=jnp.where(averages, mean, descent.center),
            value=jnp.where(feasible, descent.value, jnp.inf),
            progress=state.progress.after(-descent.gained, needed, elapsed),
        )

    def _judge(self, state: ModelState, record: Record, count: int) -> tuple[ModelState, Info]:
        descent, progress, p = state.descent, state.progress, state.descent.moving
        noise, spread = descent.limits.noise(record.noise.size), descent.model.variation
        extents, resolution = ellipsoid.extents(descent.arms), self.region.resolution(state.center)
        small = extents < resolution
        if descent.held is not None:
            extents, small = jnp.where(descent.held, jnp.inf, extents), small | descent.held
        floor = stopping.value_floor(spread, extents, resolution)
        rounding = stopping.rounding(self.setting, descent.value, floor)
        # A model that sees nothing to gain may be wrong, until a new design has confirmed it.
        left = stopping.left_to_gain(descent.promise, descent.length) + noise
        calm = left <= stopping.negligible(self.setting, record, rounding, 100)
        hessian, inverse = descent.limits.lagrangian(descent.model).hessian, descent.inverse
        bends = jnp.sum(matmul(inverse, hessian) * inverse, axis=1)
        # The first fit has no wider design to compare with.
        sharp = self.is_sharp(bends, state.center, record) & (record.widest_spread > spread)
        state = state._replace(
            calm=jnp.where(calm & descent.fitted, state.calm + count, 0),
            sharp=jnp.where(state.calm > 0, state.sharp, sharp),
        )
        # Values that are printed with few digits come to tie with the center's.
        ties = jnp.sum(descent.memory.rows.values == descent.model.level) > 2 + p // 2
        flat = (spread <= rounding) | (ties & (not self.setting.constrained))
        converged = ((state.calm > p + 1) | flat) & jnp.isfinite(state.value)
        converged &= (noise == 0) | (state.calm > 0)
        converged |= small.all()

        gap, heavy = descent.value - record.value, stopping.is_heavy(noise, record)
        hopeless = (progress.age > 2) & (gap > HOPELESS * (spread + noise))
        stalled = progress.has_stalled(stopping.patience(len(extents)) / 2)
        stalled &= ~stopping.averages_on(self.setting, record, noise, gap)
        lost = jnp.isinf(descent.model.level)
        # Models that are wrong in their very slopes are not mended, but measured anew.
        misled = jnp.asarray(descent.limits.misled)
        over = descent.fitted & (converged | hopeless | stalled | lost | misled)
        steps = descent.objective.difference_steps(descent.center, descent.inverse)
        rounding += descent.limits.slack(self.setting.tolerance)
        # Equal values all around the start are a plateau. The model's variation is never quite 0.
        converged &= record.widest_spread > 2 * jnp.finfo(spread.dtype).tiny
        doubtful = state.sharp | descent.failures.recent.any()
        standing = over, converged, doubtful, misled, heavy
        return state, Info(
            record.noise, spread, rounding, steps, self._variations(descent), *standing
        )

    def _variations(self, descent: Descent) -> Array:
        return descent.limits.variations(
            descent.inverse * self.region.size(descent.center)[:, None]
        )
