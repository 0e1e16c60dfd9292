"""One iteration of designed steps: measure all slopes at a trial point, judge it, and step again.

Residuals give Gauss and Newton's Hessian. The rest of the Lagrangian gets a damped BFGS update.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qnstop_jax import linalg
from qnstop_jax.arrays import choose, ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Count, Flag, Matrix, Points, Scalar, Vector
from qnstop_jax.methods.adaptive import feasibility, squares, stopping
from qnstop_jax.methods.adaptive.designed import slopes, step
from qnstop_jax.methods.adaptive.designed.averages import Averages, widening
from qnstop_jax.methods.adaptive.feasibility import Margins
from qnstop_jax.methods.adaptive.noise import SIGMAS, Noise, difference
from qnstop_jax.methods.adaptive.search import (
    POLISH,
    Info,
    Record,
    Responses,
    Search,
    Seed,
)
from qnstop_jax.methods.adaptive.stopping import HOPELESS, PROGRESS, Progress
from qnstop_jax.methods.penalties import is_penalty

# The design's width as a share of the step. It is wide under noise, and in a polish, which follows a
# descent that has stalled, perhaps on ripples or on a plateau.
NARROW, WIDE = 0.03, 0.5
import os
K = lambda n, d: float(os.environ.get(n, d))


class Local(NamedTuple):
    """What one design has shown at its center."""

    point: Vector
    value: Scalar
    gradient: Vector
    hessian: Matrix
    """Gauss and Newton's."""
    rest: Vector
    """The part of the gradient that is not the residuals'."""
    margins: Margins
    normals: Float[Array, "c p"]
    widths: Vector
    barred: Float[Array, "2 p"]
    """1 where the objective has failed just below a variable, and just above."""


class DesignedState(NamedTuple):
    kind: Count
    center: Vector
    """The trial point."""
    widths: Vector
    reach: Vector
    """The half sides of the trust region."""
    base: Local
    """At the best point."""
    curvature: Matrix
    """The Hessian of the Lagrangian without the residuals."""
    multipliers: Float[Array, " rows"]
    prices: Margins
    promise: Scalar
    """What the trial point is predicted to gain on the base."""
    chance: Flag
    """Whether a trial point that fails may take one step of its own before it is given up."""
    averages: tuple[Averages, ...]
    """If there may be noise: of the value, its rest, the residuals and the constraints."""
    averaged: Scalar
    """The designs that they draw on."""
    gained: Scalar
    point: Vector
    value: Scalar
    progress: Progress

    @property
    def arms(self) -> Matrix:
        return jnp.diag(self.reach)

    def quadratic(self) -> tuple[Vector, Matrix, Scalar]:
        return self.base.gradient, self.base.hessian + self.curvature, 0 * self.promise


@dataclasses.dataclass(frozen=True)
class Designed(Search):
    def init(self, seed: Seed) -> DesignedState:
        x, zero, setting = seed.point, jnp.zeros((), seed.point.dtype), self.setting
        count, p, reach = len(self._equal), len(x), jnp.max(jnp.abs(seed.arms), axis=0)
        reach = jnp.maximum(reach, (seed.kind == POLISH) * self.region.size(x) / 10)

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, x.dtype)

        parts = zeros(p), zeros(p, p), zeros(p), zeros(count), zeros(count, p), reach, zeros(2, p)
        groups = (1, int(self._curved), setting.residuals, count) if setting.may_be_noisy else ()
        return DesignedState(
            kind=seed.kind,
            center=x,
            widths=self._widths(seed.kind, x, reach, bool(setting.noisy)),
            reach=reach,
            base=Local(x, zero + jnp.inf, *parts),
            curvature=zeros(p, p),
            multipliers=zeros(count + (len(setting.walls.heights) if setting.walls else 0)),
            prices=zeros(count),
            promise=zero,
            chance=jnp.asarray(False),
            averages=tuple(Averages.none(size, x) for size in groups),
            averaged=zero,
            gained=zero,
            point=x,
            value=zero + jnp.inf,
            progress=Progress.begin(zero),
        )

    def ask(self, state: DesignedState, key: Array) -> tuple[Points, DesignedState]:
        """If there may be noise, the base comes again as the last point."""
        points = slopes.design(state.center, state.widths, self.region)
        return jnp.concatenate([points] + [state.base.point[None]] * self.setting.may_be_noisy), state

    def tell(
        self, state: DesignedState, record: Record, told: Responses
    ) -> tuple[DesignedState, Info]:
        # One simulator's 1e20 for a failure would ruin all slopes.
        worked = (told.values < jnp.inf) & ~is_penalty(told.values, jnp.abs(told.values[0]))
        state, noise = self._repeat(state, record.noise, told, worked)
        record, first = record._replace(noise=noise), jnp.isinf(state.base.value)
        trial, bends, averages = self._measure(state, told, worked)

        slack = SIGMAS * self._noise(state, noise)
        gain = self._gain(state, told, noise)
        accepted = worked[0] & (first | (gain >= -slack))
        # A step that has left a curved valley or constraint often returns to it farther on.
        retries = ~accepted & worked[0] & state.chance & (slack == 0) & bool(K("WD", 1))
        reach = self._next_reach(state, gain, slack, accepted | retries, first)
        kept = trial, averages, self._curvature(state, trial, bends, first | (slack > 0))
        old = state.base, state.averages, state.curvature
        base, averages, curvature = choose(accepted, kept, old)
        new = state._replace(
            base=base,
            averages=averages,
            averaged=state.averaged + (accepted & (slack > 0)),
            curvature=curvature,
            reach=reach,
            chance=accepted,
            gained=state.gained + jnp.where(accepted & ~first & (gain > slack), gain, 0),
        )
        new, length = self._step(new, choose(retries, trial, base), record, ~accepted & ~retries)
        new = new._replace(promise=new.promise + jnp.where(retries, gain, 0))
        # Until a center has worked, try a site that has, or else look farther out.
        wider = jnp.minimum(10 * state.widths, self.region.widest(state.center))
        lost = told.points[jnp.argmax(worked)], jnp.where(worked.any(), state.widths, wider)
        center, widths = choose(jnp.isinf(base.value), lost, (new.center, new.widths))
        return self._judge(new._replace(center=center, widths=widths), record, length, ~retries)

    @property
    def _equal(self) -> np.ndarray:
        return feasibility.equalities(self.setting)

    @property
    def _curved(self) -> bool:
        """Whether the Lagrangian is more than the residuals' part of it."""
        return self.setting.has_value or self.setting.constrained

    def _tables(self, told: Responses) -> tuple[Array, ...]:
        """Return the responses in the groups of `averages`."""
        values = told.values[:, None]
        rest = values - self.setting.loss.total(told.residuals)[:, None] if self._curved else None
        rest = values[:, :0] if rest is None else rest * self.setting.has_value
        return values, rest, told.residuals, told.constraints

    def _repeat(
        self, state: DesignedState, noise: Noise, told: Responses, worked: Array
    ) -> tuple[DesignedState, Noise]:
        """Compare the last point's responses with those that the base has given before."""
        if not self.setting.may_be_noisy:
            return state, noise
        first, tables = jnp.isinf(state.base.value), self._tables(told)
        olds = [
            old._replace(latest=jnp.where(first, table[0], old.latest))
            for old, table in zip(state.averages, tables, strict=True)
        ]
        works = worked[-1] & (~first | (worked[0] & (state.center == state.base.point).all()))
        change = difference(jnp.append(olds[0].latest, olds[-1].latest), told.scalars[-1])
        averages = tuple(
            old.with_repeat(table[-1], works, state.progress.age)
            for old, table in zip(olds, tables, strict=True)
        )
        # A step that noise cannot hide has left the old measurements behind.
        noise = noise.with_repeat(jnp.where(works, change, 0), works)
        averaged = state.averaged / jnp.where(state.promise > self._noise(state, noise), K("FG", 4), 1)
        return state._replace(averages=averages, averaged=averaged), noise

    def _measure(
        self, state: DesignedState, told: Responses, worked: Array
    ) -> tuple[Local, Vector, tuple[Averages, ...]]:
        """Return what the design shows, the Lagrangian's second derivatives, and the new means."""
        p, averages = len(state.center), state.averages
        points, worked = told.points[: 2 * p + 1], worked[: 2 * p + 1]
        groups = [slopes.measure(points, worked, t, self.region) for t in self._tables(told)]
        if self.setting.may_be_noisy:
            moved = state.center - state.base.point
            pairs = zip(averages, groups, strict=True)
            averages = tuple(old.after(moved, new, state.averaged) for old, new in pairs)
            groups = [mean.smoothed(state.widths, state.averaged) for mean in averages]
        value, rest, residuals, margins = groups
        gradient, hessian = squares.gauss_newton(self.setting.loss, *residuals[:2])
        own, bends = rest.slopes.sum(axis=1), rest.bends.sum(axis=1)
        bends -= matmul(margins.bends, state.multipliers[: len(self._equal)])
        offsets, failed = jnp.stack(slopes.offsets(points)), ~worked[1:].reshape(2, p)
        barred = jnp.stack([(failed & side).any(axis=0) for side in (offsets < 0, offsets > 0)])
        parts = gradient + own, hessian, own, margins.level, margins.slopes.T, state.widths
        return Local(state.center, value.level[0], *parts, barred.astype(own.dtype)), bends, averages

    def _noise(self, state: DesignedState, noise: Noise) -> Scalar:
        """Return that of the merit."""
        return linalg.norm(noise.sizes * jnp.append(1, state.prices / 2))

    def _violations(self, state: DesignedState, margins: Margins, noise: Noise) -> Margins:
        return feasibility.violations(self._equal, margins - self._spare(state, noise))

    def _spare(self, state: DesignedState, noise: Noise) -> Margins:
        evaluations = (state.averaged + 1) * (2 * len(state.center) + 1)
        return feasibility.spare(self._equal, noise.sizes[1:], evaluations)

    def _gain(self, state: DesignedState, told: Responses, noise: Noise) -> Scalar:
        """Return how far the merit has fallen from the base to the trial point, in single draws."""
        value, margins = state.base.value, state.base.margins
        if self.setting.may_be_noisy:
            value, margins = state.averages[0].latest[0], state.averages[-1].latest
        before, after = (self._violations(state, m, noise) for m in (margins, told.constraints[0]))
        return value - told.values[0] + jnp.sum(state.prices * (before - after))

    def _next_reach(
        self, state: DesignedState, gain: Scalar, slack: Scalar, goes_on: Flag, first: Flag
    ) -> Vector:
        """Widen the trust region where a good step has used it, and narrow it after a bad one."""
        moved, share = jnp.abs(state.center - state.base.point), ratio(gain + slack, state.promise + slack)
        used = jnp.minimum(moved / state.reach, 1)
        cut = K("CUT", 0.4) * state.reach * jnp.maximum(used, jnp.max(used) / K("SH", 4))
        grown = jnp.maximum(state.reach, jnp.where(share > 0.5, K("GR", 3), K("GR2", 1)) * moved)
        reach = jnp.where(goes_on, grown, cut)
        reach = jnp.clip(reach, self.region.resolution(state.center), self.region.span(state.center))
        return jnp.where(first | (jnp.max(moved) == 0), state.reach, reach)

    def _curvature(self, state: DesignedState, trial: Local, bends: Vector, afresh: Flag) -> Matrix:
        """Return Powell's damped BFGS update, or `afresh` the diagonal that the design shows."""
        old, base = state.curvature, state.base
        if not self._curved:
            return old
        # On a plane, any curvature will do that lets the step fill the trust region.
        rise = jnp.max(jnp.abs(trial.gradient) * state.reach)
        least = jnp.where(rise + jnp.max(jnp.abs(bends)) > 0, rise / 10, 1) / state.reach**2
        diagonal = jnp.diag(jnp.maximum(jnp.abs(bends), least + jnp.max(jnp.abs(bends) * state.reach**2) * 1e-6 / state.reach**2))

        moved, multipliers = trial.point - base.point, state.multipliers[: len(self._equal)]
        change = trial.rest - base.rest - matmul(multipliers, trial.normals - base.normals)
        image = matmul(old, moved)
        expected, found = jnp.sum(moved * image), jnp.sum(moved * change)
        weight = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1)
        change, found = weight * change + (1 - weight) * image, jnp.maximum(found, 0.2 * expected)
        new = old + jnp.outer(change / found, change) - jnp.outer(image / expected, image)
        # Over a step within the design's width, the slopes differ by their errors alone.
        sound = jnp.any(jnp.abs(moved) > trial.widths) & jnp.isfinite(new).all()
        return jnp.where(afresh, diagonal, jnp.where(sound, new, old))

    def _step(
        self, state: DesignedState, source: Local, record: Record, refused: Flag
    ) -> tuple[DesignedState, Scalar]:
        """Choose the next trial point and its design. Also return the step's share of the reach."""
        x, region, noise, count = source.point, self.region, record.noise, len(self._equal)
        noisy, widths = self._noise(state, noise) > 0, state.widths
        if self.setting.may_be_noisy:
            signals = sum(group.signals(widths) for group in state.averages[1:])
            widths = jnp.minimum(widths * widening(signals), region.size(x) * K("CAP", 0.3))
            # Steps that noise hides stay within the design, and shorten as the mean settles.
            hidden = jnp.minimum(state.reach, K("HR", 4) * widths / jnp.sqrt(state.averaged))
            reach = jnp.where(noisy & (state.averaged > 2), hidden, state.reach)
        else:
            reach = state.reach
        lower = jnp.maximum(region.lower - x, -reach) * (1 - source.barred[0])
        upper = jnp.minimum(region.upper - x, reach) * (1 - source.barred[1])
        # An inequality keeps its own rounding to spare, or half of the steps would end outside.
        rounding = 4 * jnp.finfo(x.dtype).eps * matmul(jnp.abs(source.normals), region.size(x))
        normals, levels = source.normals, source.margins - self._spare(state, noise)
        levels, equal = levels - ~self._equal * rounding, self._equal
        if (walls := region.walls) is not None:
            normals, levels = jnp.vstack([normals, walls.normals]), jnp.append(levels, walls.slack(x))
            equal = np.pad(equal, (0, len(walls.heights)))
        hessian = source.hessian + state.curvature
        rows = normals, levels, equal, state.multipliers
        found = step.solve(source.gradient, hessian, lower, upper, *rows)

        target = region.snap(x + found.step)
        s = target - x
        prices = feasibility.prices(state.prices, found.multipliers[:count], found.worth[:count])
        ends = source.margins, source.margins + matmul(source.normals, s)
        before, after = (self._violations(state, margins, noise) for margins in ends)
        promise = jnp.sum(prices * (before - after))
        promise -= jnp.sum(s * (source.gradient + matmul(hessian, s) / 2))
        length = jnp.max(jnp.abs(s) / reach)
        wanted = self._widths(state.kind, target, length * reach, noisy)
        # Steps may keep failing because the slopes were measured too widely, and need measuring.
        stale = refused & jnp.all(wanted < source.widths / 10)
        return state._replace(
            center=jnp.where(stale, x, target),
            widths=jnp.where(noisy, jnp.maximum(widths, wanted * (state.averaged <= 2)), wanted),
            multipliers=jnp.where(found.short, 0, found.multipliers),
            prices=prices,
            promise=promise,
        ), length

    def _widths(self, kind: Count, point: Vector, steps: Vector, noisy: Flag | bool) -> Vector:
        size, share = self.region.size(point), jnp.where((kind == POLISH) | noisy, WIDE, NARROW)
        least = float(jnp.finfo(point.dtype).eps) ** 0.5 * size
        return jnp.clip(share.astype(point.dtype) * steps, least, self.region.widest(point))

    def _judge(
        self, state: DesignedState, record: Record, length: Scalar, at_base: Flag
    ) -> tuple[DesignedState, Info]:
        base, setting, size = state.base, self.setting, self.region.size(state.base.point)
        noise, resolution = self._noise(state, record.noise), self.region.resolution(base.point)
        # The driver holds a constraint that stays small to a smaller tolerance.
        tolerance = setting.tolerance * jnp.minimum(matmul(jnp.abs(base.normals), size) / 10, 1)
        tolerance = jnp.maximum(tolerance, 8 * jnp.finfo(size.dtype).eps * self._equal)
        violations = feasibility.violations(self._equal, base.margins)
        feasible = feasibility.holds(violations, record.noise.sizes[1:], tolerance)
        diagonal = (base.hessian + state.curvature).diagonal()
        spread = jnp.sum(state.reach * (jnp.abs(base.gradient) + base.hessian.diagonal() * state.reach))
        rounding = stopping.rounding(setting, base.value, jnp.sum(diagonal * resolution**2))

        left = stopping.left_to_gain(jnp.abs(state.promise), length) + noise
        # A secant Hessian may be far too large along a valley. Gauss and Newton's is not.
        enough = stopping.negligible(setting, record, rounding, 100 if self._curved else 1)
        done = (left <= enough) | (~state.chance & (left <= rounding))
        # A variable whose sites have both failed may have any slope.
        done &= at_base & feasible & (state.progress.age > 0) & (base.barred.sum(axis=0) < 2).all()
        gap, heavy = base.value - record.value, stopping.is_heavy(noise, record)
        needed = jnp.maximum(PROGRESS * jnp.maximum(state.promise, gap), noise)
        progress = state.progress.after(-state.gained, needed)
        # Under noise the best descent goes on averaging to the end.
        last = (noise > 0) & stopping.settles(setting, record, heavy) & (gap <= 0)
        stalled = progress.has_stalled(K("PAT", 1) * stopping.patience(len(size))) & ~last
        hopeless = at_base & feasible & (progress.age > 2) & (gap > HOPELESS * left)
        # Equal values all around the start are a plateau, which a wider design may get beyond.
        converged = done & (record.widest_spread > 0)
        unfinished = ~converged & (state.kind != POLISH) & ~(gap >= 0) & jnp.isfinite(base.value)

        variance = jnp.sum(state.averages[2].variances) if state.averages else 0 * noise
        lengths = jnp.sqrt(base.hessian.diagonal() / 2)
        steps = squares.difference_steps(jnp.sqrt(jnp.abs(base.value)), variance, lengths)
        rounding += setting.tolerance * jnp.sum(state.prices)
        # The last step is too small to pay a design for, but it is still the better guess.
        point = jnp.where(done | (noise > 0), state.center, base.point)
        value = jnp.where(feasible, base.value, jnp.inf)
        over = done | stalled | hopeless
        info = Info(record.noise, spread, rounding, steps, over, converged, unfinished, heavy)
        return state._replace(point=point, value=value, progress=progress), info
