"""One iteration of designed steps: measure all slopes at a trial point, judge it, step again."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from qnstop_jax import linalg
from qnstop_jax.arrays import choose
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Mask, Points, Scalar, Vector
from qnstop_jax.methods.adaptive import feasibility, slopes, squares, stopping
from qnstop_jax.methods.adaptive.designed import curvature, step
from qnstop_jax.methods.adaptive.designed.averages import Averages, widening
from qnstop_jax.methods.adaptive.designed.state import DesignedState, Local
from qnstop_jax.methods.adaptive.feasibility import Margins
from qnstop_jax.methods.adaptive.noise import SIGMAS, Noise, difference
from qnstop_jax.methods.adaptive.search import POLISH, Info, Record, Responses, Search, Seed
from qnstop_jax.methods.adaptive.sizing import UNEVEN
from qnstop_jax.methods.adaptive.stopping import HOPELESS, PROGRESS, Progress
from qnstop_jax.methods.penalties import is_penalty
from qnstop_jax.methods.shortlist import Shortlist

# The design's width as a share of the step. It is wide under noise, and in a polish, which follows
# a descent that has stalled, perhaps on ripples or on a plateau.
NARROW, WIDE = 0.03, 0.5


@dataclasses.dataclass(frozen=True)
class Designed(Search):
    def init(self, seed: Seed) -> DesignedState:
        x, setting, polish = seed.point, self.setting, seed.kind == POLISH
        count, p, no = len(self._equal), len(x), jnp.asarray(False)

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, x.dtype)

        reach = jnp.maximum(jnp.max(jnp.abs(seed.arms), axis=0), polish * self.region.size(x) / 10)
        share = jnp.where(polish | bool(setting.noisy), WIDE, NARROW).astype(x.dtype)
        zero, flat = zeros(), (zeros(p), zeros(p, p), zeros(p), zeros(count), zeros(count, p))
        groups = (1, int(self._curved), setting.residuals, count) if setting.may_be_noisy else ()
        return DesignedState(
            center=x,
            widths=self._widths(x, share * reach),
            reach=reach,
            share=share,
            base=Local(x, reach, zero + jnp.inf, *flat, zeros(2, p)),
            curvature=zeros(p, p),
            multipliers=zeros(count + (len(setting.walls.heights) if setting.walls else 0)),
            prices=zeros(count),
            promise=zero,
            accepted=no,
            retried=no,
            averages=tuple(Averages.none(size, x) for size in groups),
            averaged=zero,
            gained=zero,
            point=x,
            value=zero + jnp.inf,
            progress=Progress.begin(zero),
        )

    def ask(self, state: DesignedState, key: Array) -> tuple[Points, DesignedState]:
        """If there may be noise, the base comes again as the last point."""
        share = jnp.where((state.progress.age == 0) & self.region.fits, UNEVEN, 1)
        points = slopes.design(state.center, state.widths, self.region, share)
        if self.setting.may_be_noisy:
            points = jnp.where(self._repeats(state), state.center, points)
            points = jnp.vstack([points, state.base.point])
        return points, state

    def tell(
        self, old: DesignedState, record: Record, told: Responses
    ) -> tuple[DesignedState, Info]:
        worked = (told.values < jnp.inf) & ~is_penalty(told.values, jnp.abs(told.values[0]))
        if self.setting.may_be_noisy:
            old, record = self._compare(old, record, told, worked)
        trial, bends, averages = self._measure(old, told, worked)
        gain, noise = self._gain(old, told, record.noise), self._noise(old, record.noise)
        new = self._accept(old, trial, bends, averages, gain, SIGMAS * noise, worked[0])
        # A step that has left a curved valley or constraint often returns to it farther on.
        retried = old.accepted & ~new.accepted & worked[0] & (noise == 0)
        new, length = self._step(new._replace(retried=retried), trial, record.noise)
        new = new._replace(
            promise=new.promise + jnp.where(retried, gain, 0),
            # A step that noise cannot hide leaves the old measurements behind.
            averaged=new.averaged / jnp.where(new.promise > noise, 2, 1),
        )
        new = choose(jnp.isinf(new.base.value), self._lost(old, new, told.points, worked), new)
        refuted = (gain <= old.promise / 2) & old.base.works.all()
        missed = jnp.where(refuted, jnp.abs(old.promise) + noise, jnp.inf)
        return self._judge(new, record, length, missed, old.accepted)

    def shortlist(self, state: DesignedState, noise: Noise) -> Shortlist:
        """Every second design repeats the center, and the means draw on about half of those."""
        base, draws = state.base, state.averaged * len(state.center) / 2
        errors = noise.sizes[1:] / jnp.sqrt(1 + draws)
        measured = base.point, base.margins, errors, base.normals
        listed = feasibility.along_limits(self.setting, self.region, *measured)
        return choose(state.settled, listed, Shortlist.of(state.point, len(errors)))

    @property
    def _equal(self) -> np.ndarray:
        return feasibility.equalities(self.setting)

    @property
    def _curved(self) -> bool:
        """Whether the Lagrangian is more than the residuals' part of it."""
        return self.setting.has_value or self.setting.constrained

    def _repeats(self, state: DesignedState) -> Flag:
        """Return whether the design is only its center, as every second one is in the noise.

        The sites of a wide design would bias the level by their curvature.
        """
        due = state.settled & (state.progress.age % 2 == 1)
        return due & (not self.setting.common_random_numbers)

    def _tables(self, told: Responses) -> tuple[Array, ...]:
        """Return the responses in the groups of `averages`."""
        values = told.values[:, None]
        rest = (values - self.setting.loss.total(told.residuals)[:, None]) * self.setting.has_value
        return values, rest[:, : int(self._curved)], told.residuals, told.constraints

    def _compare(
        self, state: DesignedState, record: Record, told: Responses, worked: Mask
    ) -> tuple[DesignedState, Record]:
        """Compare the last point's responses with those that the base has given before."""
        first, tables = jnp.isinf(state.base.value), self._tables(told)
        works = worked[-1] & (~first | (worked[0] & (state.center == state.base.point).all()))
        before = [
            jnp.where(first, t[0], a.latest) for a, t in zip(state.averages, tables, strict=True)
        ]
        change = difference(jnp.append(before[0], before[-1]), told.scalars[-1])
        groups = zip(state.averages, before, tables, strict=True)
        averages = tuple(a.with_repeat(b, t[-1], works, state.progress.age) for a, b, t in groups)
        noise = record.noise.with_repeat(change * works, works)
        return state._replace(averages=averages), record._replace(noise=noise)

    def _measure(
        self, state: DesignedState, told: Responses, worked: Mask
    ) -> tuple[Local, Vector, tuple[Averages, ...]]:
        """Return what the design shows, the Lagrangian's second derivatives, and the new means."""
        rows, averages = slice(2 * len(state.center) + 1), state.averages
        points, worked = told.points[rows], worked[rows]
        tables = [table[rows] for table in self._tables(told)]
        groups = [slopes.measure(points, worked, table, self.region.walls) for table in tables]
        if self.setting.may_be_noisy:
            how = state.center - state.base.point, worked, state.averaged, self._repeats(state)
            each = zip(averages, groups, tables, strict=True)
            averages = tuple(old.after(new, table, *how) for old, new, table in each)
            groups = [group.mean for group in averages]
        value, rest, residuals, margins = groups
        gradient, hessian = squares.gauss_newton(self.setting.loss, *residuals[:2])
        own, bends = rest.slopes.sum(axis=1), rest.bends.sum(axis=1)
        bends -= matmul(margins.bends, state.multipliers[: len(self._equal)])
        level = value.level[0]
        if self.setting.may_be_noisy:  # The objective is the sum of the squared mean residuals.
            level = self.setting.loss.total(residuals.level) + rest.level.sum()
        parts = level, gradient + own, hessian, own, margins.level, margins.slopes.T
        works = slopes.working_sides(points, worked)
        return Local(state.center, state.widths, *parts, works), bends, averages

    def _noise(self, state: DesignedState, noise: Noise) -> Scalar:
        """Return that of the merit, which is the value plus each violation at its price."""
        if not self.setting.may_be_noisy:
            return jnp.zeros_like(state.promise)
        return linalg.norm(noise.sizes * jnp.append(1, state.prices))

    def _spare(self, state: DesignedState, noise: Noise) -> Margins:
        """An inequality also keeps its rounding to spare, or half of all steps would miss it."""
        base, evaluations = state.base, (state.averaged + 1) * (2 * len(state.center) + 1)
        sizes = matmul(jnp.abs(base.normals), self.region.size(base.point) + jnp.abs(base.point))
        rounding = 2 * jnp.finfo(sizes.dtype).eps * sizes * ~self._equal
        return feasibility.spare(self._equal, noise.sizes[1:], evaluations) + rounding

    def _relief(
        self, state: DesignedState, before: Margins, after: Margins, noise: Noise
    ) -> Scalar:
        """Return how far the cost of the violations falls between these margins."""
        spare = self._spare(state, noise)
        old, new = (feasibility.violations(self._equal, m - spare) for m in (before, after))
        return jnp.sum(state.prices * (old - new))

    def _gain(self, state: DesignedState, told: Responses, noise: Noise) -> Scalar:
        """Return how far the merit has fallen from the base to the trial point, in single draws."""
        value, margins = state.base.value, state.base.margins
        if self.setting.may_be_noisy:
            value, margins = state.averages[0].latest[0], state.averages[-1].latest
        gain = value - told.values[0] + self._relief(state, margins, told.constraints[0], noise)
        return jnp.where(jnp.isinf(state.base.value), jnp.inf, gain)

    def _accept(
        self,
        state: DesignedState,
        trial: Local,
        bends: Vector,
        averages: tuple[Averages, ...],
        gain: Scalar,
        slack: Scalar,
        worked: Flag,
    ) -> DesignedState:
        """Make the trial point the base unless it is clearly worse, and resize the trust region."""
        base, reach, hessian = state.base, state.reach, state.curvature
        first = jnp.isinf(base.value)
        accepted = worked & (gain >= -slack - 4 * jnp.finfo(gain.dtype).eps * jnp.abs(base.value))
        if self._curved:
            multipliers = state.multipliers[: len(self._equal)]
            secant = curvature.updated(hessian, base, trial, bends, multipliers)
            hessian = jnp.where(
                first | (slack > 0), curvature.measured(trial, bends, reach), secant
            )
        new = choose(accepted, (trial, averages, hessian), (base, state.averages, state.curvature))

        # Each variable's reach follows its own part of the step, and so finds its own scale.
        moved = jnp.abs(state.center - base.point)
        grown = jnp.where(gain + slack > (state.promise + slack) / 2, 3, 1.5) * moved
        used = jnp.minimum(moved / reach, 1)
        cut = 0.4 * reach * jnp.maximum(used, jnp.max(used) / 4)
        cut = jnp.where(state.retried | first | (jnp.max(used) == 0), reach, cut)
        reach = jnp.where(accepted, jnp.maximum(reach, grown), cut)
        return state._replace(
            base=new[0],
            averages=new[1],
            curvature=new[2],
            reach=jnp.clip(
                reach, self.region.resolution(trial.point), self.region.span(trial.point)
            ),
            accepted=accepted,
            averaged=state.averaged + (accepted & (slack > 0)),
            gained=state.gained + jnp.where(accepted & ~first & (gain > slack), gain, 0),
        )

    def _step(
        self, state: DesignedState, trial: Local, noise: Noise
    ) -> tuple[DesignedState, Scalar]:
        """Choose the next trial point and its design. Also return the step's share of the reach."""
        source, region = choose(state.retried, trial, state.base), self.region
        x, reach, count = source.point, state.reach, len(self._equal)
        noisy = self._noise(state, noise) > 0
        if self.setting.may_be_noisy:
            factors = widening(state.widths, *state.averages[1:])
            wide = jnp.minimum(state.widths * factors, region.size(x) / 5)
            # Steps that noise hides stay within the design, and shorten as the mean settles.
            reach = jnp.where(noisy & state.settled, 2 * wide / jnp.sqrt(state.averaged), reach)
        lower = jnp.maximum(region.lower - x, -reach) * source.works[0]
        upper = jnp.minimum(region.upper - x, reach) * source.works[1]
        normals, equal = source.normals, self._equal
        levels = source.margins - self._spare(state, noise)
        if (walls := region.walls) is not None:
            normals = jnp.vstack([normals, walls.normals])
            levels = jnp.append(levels, walls.slack(x))
            equal = np.pad(equal, (0, len(walls.heights)))
        hessian = source.hessian + state.curvature
        rows = normals, levels, equal, state.multipliers
        found = step.solve(source.gradient, hessian, lower, upper, *rows)

        target = region.snap(x + found.step)
        s, prices = target - x, (state.prices, found.multipliers[:count], found.worth[:count])
        state = state._replace(prices=feasibility.prices(*prices))
        predicted = source.margins + matmul(source.normals, s)
        relief = self._relief(state, source.margins, predicted, noise)
        length = jnp.max(jnp.abs(s) / reach)
        widths = self._widths(target, jnp.where(noisy, WIDE, state.share) * length * reach)
        # Steps may keep failing because the base's slopes were measured too widely.
        stale = ~state.accepted & ~state.retried & ~noisy & jnp.all(widths < source.widths / 10)
        if self.setting.may_be_noisy:
            widths = jnp.where(noisy, jnp.maximum(wide, widths * ~state.settled), widths)
        return state._replace(
            center=jnp.where(stale, x, target),
            widths=widths,
            multipliers=jnp.where(found.short, 0, found.multipliers),
            promise=relief - jnp.sum(s * (source.gradient + matmul(hessian, s) / 2)),
        ), length

    def _widths(self, point: Vector, wanted: Vector) -> Vector:
        """A narrower design would measure more rounding than it avoids curvature."""
        eps, size = float(jnp.finfo(point.dtype).eps), self.region.size(point)
        least = jnp.maximum(eps**0.4 * size, jnp.sqrt(eps * size * jnp.abs(point)))
        return jnp.clip(wanted, least, self.region.widest(point))

    def _lost(
        self, old: DesignedState, new: DesignedState, points: Points, worked: Mask
    ) -> DesignedState:
        """Until a center has worked, try a site that has, or else look farther out."""
        widths = self._widths(old.center, jnp.where(worked.any(), 1, 10) * old.widths)
        return new._replace(center=points[jnp.argmax(worked)], widths=widths)

    def _judge(
        self, state: DesignedState, record: Record, length: Scalar, missed: Scalar, trusted: Flag
    ) -> tuple[DesignedState, Info]:
        """`missed` is the promise of a failed step, which is `trusted` if it followed a success."""
        base, setting, size = state.base, self.setting, self.region.size(state.base.point)
        noise, resolution = self._noise(state, record.noise), self.region.resolution(base.point)
        variations = matmul(jnp.abs(base.normals), size)
        tolerance = feasibility.tolerance(setting, variations)
        violations = feasibility.violations(self._equal, base.margins)
        feasible = feasibility.holds(violations, record.noise.sizes[1:], tolerance)
        squared = linalg.diagonal(base.hessian)
        spread = jnp.sum(state.reach * (jnp.abs(base.gradient) + squared * state.reach))
        bends = squared + linalg.diagonal(state.curvature)
        rounding = stopping.rounding(setting, base.value, jnp.sum(bends * resolution**2))

        left = stopping.left_to_gain(jnp.abs(state.promise), length) + noise
        sure = feasible & ~state.retried
        # A secant Hessian may be far too large along a valley. Gauss and Newton's is not.
        caution = 100 if self._curved else 1
        done = sure & (left <= stopping.negligible(setting, record, rounding, caution))
        # A site that has failed holds the step back, and it may have failed by chance.
        done &= (state.progress.age > 0) & base.works.all()
        unresolved = feasible & (missed <= rounding / 4)
        gap, heavy = base.value - record.value, stopping.is_heavy(noise, record)
        progress = state.progress.after(
            -state.gained, jnp.maximum(PROGRESS * jnp.maximum(state.promise, gap), noise)
        )
        stalled = progress.has_stalled(stopping.patience(len(size)))
        stalled &= ~stopping.averages_on(setting, record, noise, gap)
        over = done | unresolved | stalled | (sure & (progress.age > 2) & (gap > HOPELESS * left))
        # Equal values all around the start are a plateau, which a wider design may get beyond.
        converged = (done | (unresolved & trusted)) & (record.widest_spread > 0)
        unfinished = ~converged & (state.share < WIDE) & (gap < 0)
        # Slopes along the variables do not show a saddle: one may have no effect there, or the
        # secant updates have had no step to learn from.
        doubtful = jnp.any(bends == 0) | (self._curved & (state.gained == 0))
        doubtful |= self.is_sharp(linalg.diagonal(state.curvature), base.point, record)

        variance = jnp.sum(state.averages[2].variances) if state.averages else noise
        steps = squares.difference_steps(
            base.point, jnp.sqrt(jnp.abs(base.value)), variance, jnp.sqrt(squared / 2)
        )
        rounding += feasibility.slack(state.prices, setting.tolerance)
        # The last step is too small to pay a design for, but it is still the better guess.
        point = jnp.where(done | (noise > 0), state.center, base.point)
        state = state._replace(
            point=point, value=jnp.where(feasible, base.value, jnp.inf), progress=progress
        )
        standing = over, converged, doubtful, unfinished, heavy
        return state, Info(record.noise, spread, rounding, steps, variations, *standing)
