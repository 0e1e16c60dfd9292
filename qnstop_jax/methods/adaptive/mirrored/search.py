"""One iteration of the mirrored search: turn the design, read its values, and move.

The four kinds of episode share the design and its one change of arms. Starts in lockstep may be in
different kinds, so each kind proposes a move, which costs little beside that change.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnstop_jax import linalg, loops
from qnstop_jax.arrays import choose, typed_like
from qnstop_jax.linalg import matmul, pivoting
from qnstop_jax.linalg.shapes import Count, Flag, Matrix, Points, Scalar, Vector
from qnstop_jax.methods import sampling
from qnstop_jax.methods.adaptive import ellipsoid, feasibility, stopping
from qnstop_jax.methods.adaptive.mirrored import averaging, descent, design, scan, sweep
from qnstop_jax.methods.adaptive.mirrored.design import Design
from qnstop_jax.methods.adaptive.noise import Noise
from qnstop_jax.methods.adaptive.search import (
    AVERAGING,
    POLISH,
    SCAN,
    SWEEP,
    Info,
    Record,
    Responses,
    Search,
    Seed,
    budget_in_designs,
)
from qnstop_jax.methods.adaptive.stopping import HOPELESS, PROGRESS, Progress
from qnstop_jax.methods.penalties import OUTLIER, usable

# A descent's first radius, as a fraction of the diagonal: small enough for a quadratic to fit.
RADIUS = 0.025
# The designs without progress that end a sweep or a scan, which wait for luck.
PATIENCE = 20.0
# The price of a violation, in units that make a constraint vary as much as the objective.
PRICE = 10.0


class MirroredState(NamedTuple):
    kind: Count
    center: Vector
    position: Vector
    """The center before folding into the region."""
    arms: Matrix
    base: Vector
    """The point that the last step left from."""
    base_position: Vector
    base_value: Scalar
    path: Vector
    """In arms, a descent's last step, or else a fading sum of the steps."""
    descent: descent.Descent
    averaging: averaging.Averaging
    point: Vector
    """The lowest point, or when averaging the mean of the centers."""
    value: Scalar
    level: Scalar
    """The figure whose decrease counts as progress."""
    progress: Progress

    def quadratic(self) -> tuple[Vector, Matrix, Scalar]:
        (slopes, curvature, trust), arms = self.descent, self.arms
        radius, shape = ellipsoid.radius_and_shape(arms)
        gradient = matmul(shape, matmul(slopes, arms)) / radius**2
        excess = jnp.maximum(linalg.norm(slopes) / trust - curvature, 0)
        return gradient, curvature / radius**2 * shape, excess


@dataclasses.dataclass(frozen=True)
class Mirrored(Search):
    explores: ClassVar[bool] = True

    @property
    def first_length(self) -> float:
        return RADIUS * len(self.region.scale) ** 0.5

    def init(self, seed: Seed) -> MirroredState:
        point, zero = seed.point, jnp.zeros((), seed.point.dtype)
        position, unknown = self.region.unfold(point), zero + jnp.inf
        return MirroredState(
            kind=seed.kind,
            center=point,
            position=position,
            arms=seed.arms,
            base=point,
            base_position=position,
            base_value=unknown,
            path=jnp.zeros_like(point),
            descent=descent.Descent.begin(point),
            averaging=averaging.Averaging.begin(zero),
            point=point,
            value=unknown,
            level=unknown,
            progress=Progress.begin(zero),
        )

    def ask(self, state: MirroredState, key: Array) -> tuple[Points, MirroredState]:
        """Return the center, both ends of each arm and, if there may be noise, the base again."""
        state = self._turn(state, key)
        ends = state.position + jnp.concatenate([state.arms, -state.arms])
        rows = [state.center[None], self._fold(state, ends)]
        return jnp.concatenate(rows + [state.base[None]] * self.setting.may_be_noisy), state

    def tell(
        self, state: MirroredState, record: Record, told: Responses
    ) -> tuple[MirroredState, Info]:
        if told.constraints.size:
            told = told._replace(values=self._merits(state, record, told))
        seen, noise = self._read(state, record.noise, told)
        pace = sweep.pace(record.sweeps, budget_in_designs(self.setting, record) - record.designs)
        seen, pace = loops.once((seen, pace))
        record = record._replace(noise=noise)
        moved, extents = self._advance(state, record, seen, pace)
        moved = loops.once(typed_like(state, moved))
        info = self._judge(moved, record, seen, extents, pace)
        # The prices rest on the widest spread, which they must not feed.
        return moved, info._replace(spread=0 * info.spread) if told.constraints.size else info

    def base(self, state: MirroredState) -> Vector:
        return state.base

    def estimate(self, state: MirroredState) -> Vector:
        if not self.setting.may_be_noisy:
            return state.point
        settled = averaging.onto_faces(state.point, state.arms, self.region)
        return jnp.where(state.kind == AVERAGING, settled, state.point)

    def _merits(self, state: MirroredState, record: Record, told: Responses) -> Array:
        """Return the values plus the violations, at prices that the descents before have set.

        Those may be too low, so an infeasible point cannot beat the record. With equalities all are
        infeasible, and one may beat it by a limited amount.
        """
        violations = feasibility.violations(feasibility.equalities(self.setting), told.constraints)
        known = jnp.isfinite(record.variations) & (record.widest_spread > 0)
        prices = PRICE * jnp.where(known, record.widest_spread / record.variations, 1)
        least = jnp.where(jnp.isfinite(record.value), record.value, state.value)
        least -= bool(self.setting.equalities) * record.widest_spread
        least = jnp.where(violations.any(axis=1) & jnp.isfinite(least), least, -jnp.inf)
        merits = jnp.maximum(told.values, least) + matmul(violations, prices)
        return jnp.where(jnp.isfinite(told.values), merits, jnp.inf)

    def _turn(self, state: MirroredState, key: Array) -> MirroredState:
        """Choose new conjugate arms of the same ellipsoid. An episode's first are left as given."""
        p, dtype = state.center.size, state.center.dtype
        draws = loops.once(sampling.uniform(key, (2, p), dtype))
        # With an arm along the last step, a descent's secant and curvatures do not overlap.
        rotation = loops.once(ellipsoid.Rotation.random(draws, state.path, state.kind <= POLISH))
        given = state.arms, state.descent.slopes, state.path
        arms, slopes, path = choose(state.progress.age == 0, given, tuple(map(rotation.of, given)))
        jumps = jnp.eye(p, dtype=dtype) * scan.jumps(draws[1], self.region, state.center)
        arms = choose(state.kind == SCAN, jumps, arms)
        return state._replace(arms=arms, path=path, descent=state.descent._replace(slopes=slopes))

    def _fold(self, state: MirroredState, positions: Array) -> Array:
        """Return the points at these positions.

        A polish keeps its integers as they are, and only sweeps and scans change a choice.
        """
        points, region = self.region.fold(positions), self.region
        if region.walls is not None:
            points = jnp.asarray(region.walls.contain(points, region.walls.inner))
        if region.lattice is None:
            return points
        local = (state.kind != SWEEP) & (state.kind != SCAN)
        kept = ((state.kind == POLISH) & (region.steps > 0)) | (local & region.lattice.unordered)
        return jnp.where(kept, state.center, points)

    def _read(self, state: MirroredState, noise: Noise, told: Responses) -> tuple[Design, Noise]:
        """Sort out the values, without penalties and glitches, and enter the repeated one."""
        values = jnp.where(usable(told.values), told.values, jnp.inf)
        first = state.progress.age == 0
        # Merits change with the record, which would pass for noise.
        if not self.setting.may_be_noisy or self.setting.constrained:
            values = values[: 2 * len(state.center) + 1]
            return design.read(told.points, values, state.base_value, first), noise
        steady = noise.seen & (state.kind != SCAN) & ~first
        errors = design.deviations(values, state.base_value) * steady
        wild = jnp.abs(errors) > OUTLIER
        noise = choose(steady, noise.with_outliers(errors, wild), noise)
        values = jnp.where(wild & noise.glitches, jnp.inf, values)
        seen = design.read(told.points, values, state.base_value, first)
        # The last bits of a point may differ between two rows, which in a tiny design shows.
        extents = ellipsoid.extents(state.arms) / self.region.size(state.center)
        least = jnp.where(state.kind == SCAN, 1, jnp.min(extents))
        explained = seen.noise * least < 16 * jnp.finfo(values.dtype).eps * seen.spread
        seen = seen._replace(noise=jnp.where(explained, 0, seen.noise))
        both = jnp.where(first, values[0], state.base_value) + values[-1]
        return seen, noise.with_repeat(seen.noise[None], jnp.isfinite(both))

    def _advance(
        self, state: MirroredState, record: Record, seen: Design, pace: Scalar
    ) -> tuple[MirroredState, Vector]:
        """Return the state after its kind's move, and the extents of its next design."""
        kind, age, averages = state.kind, state.progress.age, state.averaging
        descending = kind <= POLISH
        move, model, rejected = descent.descend(state.descent, state.path, seen, age == 0)
        swept, level = sweep.sweep(state.path, seen, pace)
        move = choose(descending, move, swept)
        if self.setting.may_be_noisy:
            common = self.setting.common_random_numbers
            averaged = averaging.average(averages, state.path, state.arms, seen, age + 1, common)
            move, averages = choose(kind == AVERAGING, averaged, (move, averages))
        move, model, new = loops.once((move, model, self._follow(state, record, seen, level)))

        base, origin, base_value = choose(
            descending & rejected,
            (state.base, state.base_position, seen.base),
            (state.center, state.position, seen.center),
        )
        target = origin + matmul(jnp.where(kind == SCAN, scan.scan(seen), move.step), state.arms)
        # Jumps that help alone may harm together, and a whole design may stray into failures.
        astray = jnp.where(kind == SCAN, seen.center > state.value, jnp.isinf(seen.lowest))
        refuge = self.region.unfold(jnp.where(kind == AVERAGING, state.point, new.point))
        target = loops.once(jnp.where(astray & ~descending, refuge, target))
        position, signs = self.region.reflect(target)
        center = self._fold(state, position)
        if self.setting.may_be_noisy:
            weight = state.averaging.weight(age)
            value = state.value + weight * (seen.center - state.value)
            value = design.finite_or(value, jnp.minimum(state.value, seen.lowest))
            means = state.point + weight * (center - state.point), value
            point, value = choose(kind == AVERAGING, means, (new.point, new.value))
            new = new._replace(point=point, value=value)

        arms = move.reshaping.of_arms(state.arms)
        extents = ellipsoid.extents(arms)
        allowed = self._allowed_extents(state, extents)
        # XLA works out a quotient once, where it would repeat a product for every arm.
        factors = signs * allowed / jnp.maximum(extents, jnp.finfo(extents.dtype).tiny)
        shown = state.descent._replace(slopes=seen.slopes, curvature=jnp.mean(jnp.abs(seen.bends)))
        slopes, curvature, trust = choose(descending, model, shown)
        slopes, curvature = move.reshaping.of_slopes(slopes), move.reshaping.growth**2 * curvature
        return new._replace(
            center=center,
            position=position,
            arms=arms * factors,
            base=base,
            base_position=position + signs * (origin - target),
            base_value=base_value,
            path=move.path,
            descent=descent.Descent(slopes, curvature, trust),
            averaging=averages,
        ), allowed

    def _allowed_extents(self, state: MirroredState, extents: Vector) -> Vector:
        kind, region = state.kind, self.region
        allowed = jnp.minimum(extents, region.widest(state.center))
        if self.setting.may_be_noisy:
            room = averaging.room(state.position, state.progress.age + 1, region)
            allowed = jnp.where(kind == AVERAGING, jnp.minimum(allowed, room), allowed)
        if region.has_integers:
            # Sweeps try a neighbor now and then, and averaging, which needs a slope, often.
            cells = jnp.where(kind == AVERAGING, 0.5, 0.25) * (kind > POLISH)
            allowed = jnp.maximum(allowed, (cells * region.steps).astype(allowed.dtype))
        return allowed

    def _follow(
        self, state: MirroredState, record: Record, seen: Design, level: Scalar
    ) -> MirroredState:
        """Enter the design's lowest point. `level` is the typical value of a sweep's sites."""
        lowest, replaces = (seen.lowest_point, seen.lowest), seen.lowest < state.value
        if self.setting.may_be_noisy:
            # Among outliers, only a value that came twice is believed. It replaces even a lower
            # one, which may date from before they were noticed, except in a polish.
            wary = record.noise.glitches | (record.noise.seen & (record.noise.size == 0))
            before = jnp.where(state.progress.age == 0, seen.center, state.base_value)
            twice = jnp.maximum(seen.base, before)
            believed = twice < jnp.where(state.kind == POLISH, state.value, jnp.inf)
            lowest, replaces = choose(wary, ((state.base, twice), believed), (lowest, replaces))
        point, value = choose(replaces, lowest, (state.point, state.value))
        # A sweep's lowest value is a lucky one that may stand for long, while its level falls.
        sweeping = state.kind == SWEEP
        smoothed = jnp.where(jnp.isfinite(state.level), 0.7 * state.level + 0.3 * level, level)
        level = jnp.where(sweeping, smoothed, value)
        needed = PROGRESS * jnp.maximum(seen.spread, value - record.value)
        progress = state.progress.after(level, jnp.where(sweeping, 0, needed))
        return state._replace(point=point, value=value, level=level, progress=progress)

    def _judge(
        self, state: MirroredState, record: Record, seen: Design, extents: Vector, pace: Scalar
    ) -> Info:
        """Decide, after the move, whether the episode goes on."""
        kind = state.kind
        descending, sweeping, scanning = kind <= POLISH, kind == SWEEP, kind == SCAN
        resolution, age = self.region.resolution(state.center), state.progress.age
        floor = stopping.value_floor(seen.spread, extents, resolution)
        rounding = stopping.rounding(self.setting, state.value, floor)
        promise = jnp.abs(jnp.sum(state.descent.slopes * state.path))
        # The Hessian is learned slowly, so the design has to be as flat as the gain is small.
        in_sight = jnp.maximum(promise, seen.spread / 10)
        slight = jnp.maximum(promise, seen.spread / 4)
        negligible = stopping.negligible(self.setting, record, rounding, 1000)
        flat = slight <= negligible
        arrived = jnp.all(jnp.abs(state.position - state.base_position) < resolution)
        arrived &= descending & (seen.base <= seen.lowest) & (age > 1)
        converged = jnp.all(extents < resolution) | arrived | (flat & (descending | sweeping))
        converged &= ~scanning

        gap = state.value - record.value
        hopeless = descending & (age > 3) & (gap > HOPELESS * in_sight)
        # A wider sweep still averages over many basins, and its spread says nothing of theirs.
        narrow = jnp.all(extents < 0.02 * self.region.span(state.center))
        hopeless |= sweeping & narrow & (gap > HOPELESS * seen.spread)

        stalled = self._has_stalled(state, record, pace)
        drowned = heavy = jnp.asarray(False)
        if self.setting.may_be_noisy:
            stalled = jnp.where(state.kind == AVERAGING, record.noise.only_glitches, stalled)
            # One glitch must not pass for noise.
            noise = jnp.minimum(seen.noise, 2 * record.noise.size) * (record.designs > 1)
            # Slopes and curvatures drown in a tenth of the noise that ranks can bear.
            drowned = (descending & (10 * noise > seen.spread)) | (sweeping & (noise > seen.spread))
            heavy = stopping.is_heavy(noise, record)
        # The episode has no value to go on from.
        lost = jnp.isinf(jnp.where(descending, state.base_value, state.value))
        unfinished = jnp.where(sweeping, ~hopeless & ~converged, gap < 0)
        unfinished &= (sweeping | scanning | lost) & jnp.isfinite(state.value) & ~drowned
        over = converged | hopeless | stalled | drowned | lost
        # A descent that has hit the minimum early stalls before its design has shrunk to be flat.
        slopes, curvature, _ = state.descent
        converged |= stalled & descending & (jnp.sum(slopes**2) < negligible * curvature)
        # On a saddle a site may have been lower than the point that the descent has closed in on.
        bypassed = over & descending & (seen.lowest - state.value > 10 * negligible + rounding)
        bypassed &= converged & ~record.noise.seen
        converged &= (age > 1) & ~lost & ~bypassed
        unfinished |= bypassed & (gap < 0)
        doubtful = ~seen.complete.all()
        if self.setting.tol is not None:  # Nothing else asks, and the answer takes an inverse.
            # Rounding may have made the last values tie.
            rise = jnp.maximum(seen.spread, negligible)
            doubtful = loops.when(
                converged, lambda known: known | self._is_on_kink(state, record, rise), doubtful
            )
        standing = over, converged, doubtful, unfinished, heavy
        return Info(record.noise, seen.spread, rounding, record.steps, record.variations, *standing)

    def _is_on_kink(self, state: MirroredState, record: Record, rise: Scalar) -> Flag:
        """The values `rise` by about as much along every arm."""
        extents = ellipsoid.extents(state.arms)
        shape = pivoting.inverse(linalg.gram(state.arms / extents))
        return self.is_sharp(rise / extents**2 * linalg.diagonal(shape), state.center, record)

    def _has_stalled(self, state: MirroredState, record: Record, pace: Scalar) -> Flag:
        p, progress, sweeps = len(state.center), state.progress, jnp.maximum(record.sweeps, 1)
        local = progress.has_stalled(jnp.where(state.kind == SCAN, PATIENCE, stopping.patience(p)))
        # A sweep that creeps along a smooth valley hands over to a descent, which is far faster
        # there. Each later sweep goes on for longer, in case the valley was not smooth.
        creeps = progress.age > max(350, 10 * p) * sweeps / sweep.planned_pace(sweeps)
        waited = progress.stalled > (PATIENCE + p) / jnp.sqrt(pace)
        return jnp.where(state.kind == SWEEP, creeps | waited, local)
