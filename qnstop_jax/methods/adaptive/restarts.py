"""Runs any search as a series of episodes, and keeps the record of their answers."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from qnstop_jax import loops
from qnstop_jax.arrays import choose, typed_like, usual_promotion
from qnstop_jax.linalg.shapes import Count, Flag, Mask, Matrix, Points, Scalar, Vector
from qnstop_jax.methods import sampling
from qnstop_jax.methods.adaptive import ellipsoid, stopping
from qnstop_jax.methods.adaptive.noise import Noise
from qnstop_jax.methods.adaptive.region import Region
from qnstop_jax.methods.adaptive.schedule import Episode, Next, next_episode
from qnstop_jax.methods.adaptive.search import (
    AVERAGING,
    DESCENT,
    POLISH,
    SCAN,
    SWEEP,
    Info,
    Record,
    Responses,
    Search,
    Seed,
    design_size,
)
from qnstop_jax.methods.adaptive.sizing import Sizes, can_probe, is_steep
from qnstop_jax.methods.shortlist import Shortlist

# A start has converged when this many restarts have ended at the record again, and they are at
# least this share of all. A basin half as large would then have been found 98 times in 100.
AGREEMENTS = 10
AGREEING_SHARE = 0.25


class AdaptiveState(NamedTuple):
    key: Array
    search: Any
    """The state of the present episode."""
    kind: Count
    independent: Flag
    """Whether that began without regard to the record."""
    record: Record
    margin: Scalar
    """By how much the last batch had to beat the best point to replace it."""
    waiting: Any = ()
    """What is kept of points that have not reached the search yet."""

    @property
    def center(self) -> Vector:
        return self.search.center

    @property
    def noisy(self) -> Flag:
        return self.record.noise.seen

    @property
    def glitches(self) -> Flag:
        return self.record.noise.glitches

    @property
    def difference_steps(self) -> Vector:
        return jnp.where(jnp.isfinite(self.record.steps), self.record.steps, jnp.nan)

    @property
    def size_factors(self) -> Vector:
        return self.record.sizes.factors * self.record.sizes.straight

    @property
    def constraint_variations(self) -> Array:
        return self.record.variations

    @property
    def unconverged(self) -> Flag:
        return ~self.record.descended

    @property
    def agreements(self) -> Count:
        return self.record.agreements.astype(jnp.int32)

    @property
    @usual_promotion()
    def radius(self) -> Scalar:
        """τ, the geometric mean of the semi-axes of the ellipsoid xᵀWx = τ²."""
        return ellipsoid.radius_and_shape(self.search.arms)[0]

    @property
    @usual_promotion()
    def shape(self) -> Matrix:
        """W, which has determinant 1."""
        return ellipsoid.radius_and_shape(self.search.arms)[1]

    @property
    @usual_promotion()
    def gradient(self) -> Vector:
        return self.search.quadratic()[0]

    @property
    @usual_promotion()
    def hessian(self) -> Matrix:
        return self.search.quadratic()[1]

    @property
    @usual_promotion()
    def mu(self) -> Scalar:
        """The multiplier for which the step −(H + μW)⁻¹g is no longer than the trust radius."""
        return self.search.quadratic()[2] / self.radius**2


class Handover(NamedTuple):
    """What the next leg of the plan begins with."""

    record: Record
    episode: Episode

    @property
    def point(self) -> Vector:
        return self.episode.point


class Shape(NamedTuple):
    """The ellipsoid of the longest descent that has been in the lead."""

    arms: Matrix
    age: Scalar


@dataclasses.dataclass(frozen=True)
class Restarts:
    search: Search
    boldness: Scalar
    """The user's factor on the size of the first design."""

    def init(self, key: Array, x0: Vector) -> AdaptiveState:
        """Descend from the start, which solves a smooth problem before any search elsewhere."""
        zero, no, setting = jnp.zeros((), x0.dtype), jnp.asarray(False), self.search.setting
        record = Record(
            point=x0,
            value=zero + jnp.inf,
            rounding=zero,
            polished=no,
            steps=jnp.full_like(x0, jnp.inf),
            variations=jnp.full(setting.constraints + setting.equalities, jnp.inf, x0.dtype),
            sizes=Sizes.assumed(x0, self._is_sized(x0) & self.search.probes_at_once),
            noise=Noise.unknown(setting, x0),
            designs=zero,
            widest_spread=zero,
            sweeps=zero,
            credit=zero + 10,
            scanned=no,
            descended=no,
            restarts=zero,
            agreements=zero,
            converged=no,
            met=no,
        )
        return self._begin(key, self._first_seed(record), no, record)

    def sized(self, record: Record) -> "Restarts":
        """Return this with the start and the sizes of the record in its region."""
        region = Region.of(self.search.setting, record.sizes.start).sized(record.sizes.factors)
        return dataclasses.replace(self, search=dataclasses.replace(self.search, region=region))

    def init_shaped(self, key: Array, x0: Vector, shape: Shape) -> AdaptiveState:
        """The old ellipsoid has shrunk around its minimum, so it grows to a usual first size."""
        usual = self.init(key, x0)
        shares = ellipsoid.extents(shape.arms) / ellipsoid.extents(usual.search.arms)
        seed = Seed(usual.kind, x0, shape.arms / jnp.max(shares))
        return self._begin(key, seed, usual.independent, usual.record)

    def shape(self, state: AdaptiveState, before: Shape | None) -> Shape:
        now = Shape(state.search.arms, state.search.progress.age)
        leads = (state.kind <= POLISH) & self._leads(state.search, state.record)
        return now if before is None else choose(leads & (now.age >= before.age), now, before)

    def ask(self, state: AdaptiveState) -> tuple[Points, AdaptiveState]:
        key, draw = sampling.split(state.key)
        points, search = self.search.ask(state.search, draw)
        return points, state._replace(key=key, search=search)

    def tell(
        self, state: AdaptiveState, told: Responses, asked: Points | None = None
    ) -> AdaptiveState:
        search, info = self.search.tell(state.search, state.record, told)
        return self._follow(state, search, info, told)

    def is_done(self, state: AdaptiveState) -> Flag:
        return self.search.is_done(state.search, state.record) | state.record.met

    def estimate(self, state: AdaptiveState) -> Vector:
        own = self.search.estimate(state.search)
        return jnp.where(self._has_estimate(state), own, state.record.point)

    def shortlist(self, state: AdaptiveState) -> Shortlist:
        """Exact constraints leave nothing to choose."""
        noise = state.record.noise
        bare = Shortlist.of(self.estimate(state), len(noise.sizes) - 1)
        own = self.search.shortlist(state.search, noise)
        return choose(self._has_estimate(state) & noise.sizes[1:].any(), own, bare)

    def recall(self, state: AdaptiveState, known: Responses) -> AdaptiveState:
        return state._replace(search=self.search.recall(state.search, known))

    def _has_estimate(self, state: AdaptiveState) -> Flag:
        search, record = state.search, state.record
        return self._leads(search, record) | (jnp.isinf(record.value) & (search.progress.age > 0))

    def handover(self, state: AdaptiveState) -> Handover:
        noise, record = state.record.noise.size, state.record
        leads = self._leads(state.search, record) | jnp.isinf(record.value)
        episode = self._episode(state, leads, stopping.is_heavy(noise, record))
        if self.search.setting.constrained and self.search.explores:
            # These values include a price for violations, so the best point is only a start.
            point, unknown = jnp.where(leads, episode.point, record.point), record.value + jnp.inf
            episode = episode._replace(kind=jnp.int32(SCAN), point=point, value=unknown)
            episode = episode._replace(leads=jnp.asarray(True))
        return Handover(record, episode)

    def take_over(self, key: Array, handover: Handover) -> AdaptiveState:
        """Go on with the other leg's episode if that was in the lead, and else restart."""
        old, episode = handover
        # A glitch that the episode had yet to refute must not replace the record.
        enters = episode.leads & ~old.noise.glitches
        record = old._replace(
            point=jnp.where(enters, episode.point, old.point),
            value=jnp.where(enters, episode.value, old.value),
            rounding=jnp.where(enters, 0, old.rounding),
            polished=old.polished & ~enters,
        )
        record = record._replace(sizes=old.sizes._replace(open=old.sizes.open & False))
        return self._restart(key, record, episode._replace(unfinished=episode.leads))

    def _follow(
        self, state: AdaptiveState, search: Any, info: Info, told: Responses
    ) -> AdaptiveState:
        """Enter a batch, and begin the next episode if this one is over."""
        old, search = state.record, typed_like(state.search, search)
        elapsed = len(told.values) / design_size(self.search.setting, len(old.point))
        # Sweeps get two designs for each one of the other episodes. The debt is capped, so that
        # one long descent does not rule out descents for the rest of the run.
        earned = elapsed * jnp.where(state.kind == SWEEP, 0.5, -1).astype(old.credit.dtype)
        leads = self._leads(search, old)
        record = old._replace(
            noise=info.noise,
            steps=jnp.where(leads, info.steps, old.steps),
            variations=jnp.where(leads & (info.variations > 0), info.variations, old.variations),
            designs=old.designs + elapsed,
            widest_spread=jnp.fmax(old.widest_spread, info.spread),
            credit=jnp.maximum(old.credit + earned, -30),
            met=jnp.asarray(False),
        )
        margin = self._margin(search, old) * ~leads
        moved = typed_like(state, state._replace(search=search, record=record, margin=margin))
        moved, info = loops.once((moved, info))

        sizes, again = self._resized(old, search, info, told)
        # What too wide a design has shown of the values would mislead the next one.
        spread = moved.record.widest_spread * ~again
        moved = moved._replace(record=moved.record._replace(sizes=sizes, widest_spread=spread))

        def restart(state: AdaptiveState) -> AdaptiveState:
            ended = self._episode(state, self._leads(state.search, old), info.heavy_noise)
            record = choose(again, state.record, self._enter(state, ended, info))
            # A run that has met `tol` may be resumed with a smaller one.
            ended = ended._replace(unfinished=info.unfinished | record.met)
            new = self._restart(state.key, record, ended, again)
            new = new._replace(search=self.search.following(state.search, new.search))
            return new._replace(margin=state.margin, waiting=self._outdated(state.waiting))

        # A restart that has come back to a polished record would only polish it again.
        back = (self._distance(search.point, old) < 1) & (search.value >= old.value) & old.polished
        back &= (state.kind == DESCENT) & jnp.isfinite(search.value) & ~old.noise.seen
        return loops.when(info.over | back | again, restart, moved)

    def _resized(
        self, record: Record, search: Any, info: Info, told: Responses
    ) -> tuple[Sizes, Flag]:
        """Return the sizes after a batch, and whether the run begins again at its start."""

        def after_probe(sizes: Sizes) -> Sizes:
            return sizes.after(self.search.probe(search, told), self.search.region.fits)

        old = record.sizes
        if not can_probe(self.search.setting):
            return old, jnp.asarray(False)
        sizes = loops.when(old.open.any() & self.search.has_probed(search), after_probe, old)
        changed = jnp.any(sizes.factors != old.factors)
        if self.search.probes_at_once:
            return sizes, changed
        # A first descent calls for a probe if it meets a wall, or finds no use for some variable.
        steep = is_steep(told.values, search.value) & (record.designs < 0.5)
        unmoved = jnp.abs(search.point - old.start) < self.search.region.scale / 1000
        unmoved &= self._is_sized(old.start)
        stuck = info.over & unmoved.any() & (info.doubtful | ~info.converged)
        first = jnp.isinf(record.value) & (old.rounds == 0) & ~old.open.any() & ~info.noise.seen
        doubted = self._is_sized(old.start) & first & (steep | stuck)
        return sizes._replace(open=sizes.open | doubted), changed | doubted.any()

    def _enter(self, state: AdaptiveState, ended: Episode, info: Info) -> Record:
        """Return the record with the answer of an episode that is over."""
        record, setting = state.record, self.search.setting
        near = self._distance(ended.point, record)
        # Under noise, equal values at different points may be a coincidence.
        equal = jnp.abs(ended.value - record.value) <= self._margin(ended, record)
        same = ((near < 1) | (equal & ~record.noise.seen)) & jnp.isfinite(
            ended.value + record.value
        )
        new = ended.leads & ~same
        # An episode that was flat from its first design has seen very little of the box.
        weight = jnp.where(state.search.progress.age > 1, 1, 0.2) * state.independent
        restarts = jnp.where(new, 0, record.restarts + weight)
        agreements = jnp.where(new, 0, record.agreements + weight * same)
        converged = agreements >= jnp.maximum(AGREEMENTS, AGREEING_SHARE * restarts)
        polished, met = info.converged, jnp.asarray(False)
        if setting.tol is not None:
            polished, met = polished & ~info.doubtful, self._meets_tol(record, ended, info)
        if setting.may_be_noisy:
            # Averaging ends only where the noise vanishes. Among glitches, a polish that leaves
            # the point where it was has confirmed it.
            stayed = (near < 0.1) & (ended.kind == POLISH) & jnp.isinf(record.value)
            stayed &= info.converged
            exact = jnp.where(record.noise.only_glitches, stayed, ended.kind == AVERAGING)
            converged |= exact & jnp.isfinite(ended.value)
        best = ended.point, ended.value, info.rounding, polished
        point, value, rounding, polished = choose(ended.leads, best, record[:4])
        return record._replace(
            point=point,
            value=value,
            rounding=rounding,
            polished=polished,
            scanned=jnp.where(ended.kind == SCAN, ~ended.leads, record.scanned & ~new),
            descended=record.descended | info.converged | (agreements > 0),
            restarts=restarts.astype(value.dtype),
            agreements=agreements.astype(value.dtype),
            converged=converged | record.converged,
            met=met,
        )

    def _meets_tol(self, record: Record, ended: Episode, info: Info) -> Flag:
        """An episode that may only be stuck has to end as low as another, from another start."""
        slack = jnp.maximum(info.rounding, stopping.tolerance(self.search.setting, record))
        confirms = (ended.value >= record.value - slack) & (ended.kind != POLISH)
        lowest = (ended.value <= record.value + slack) & jnp.isfinite(ended.value)
        return info.converged & ~info.unfinished & lowest & (confirms | ~info.doubtful)

    def _restart(
        self, key: Array, record: Record, ended: Episode, from_start: ArrayLike = False
    ) -> AdaptiveState:
        key, draw = sampling.split(key)
        draws = sampling.uniform(draw, (len(record.point) + 2,), record.value.dtype)
        record, draws = loops.once(record), loops.kept(draws)
        again = Next(self._first_seed(record), jnp.asarray(False), record)
        chosen = loops.once(
            choose(from_start, again, next_episode(self.search, record, ended, draws))
        )
        return self.sized(record)._begin(key, *chosen)

    def _first_seed(self, record: Record) -> Seed:
        usual, region = self.search.first_length, self.sized(record).search.region
        longest = max(usual, 0.5) * region.span(region.start)
        arms = jnp.diag(jnp.minimum(self.boldness * usual * region.scale, longest))
        return Seed(jnp.int32(DESCENT), region.start, arms, record.sizes.open.any())

    def _is_sized(self, like: Vector) -> Mask:
        """Return the variables that a probe can size, which integers are not."""
        setting, region = self.search.setting, self.search.region
        # It may take several designs.
        affordable = jnp.asarray(setting.max_evals) >= 4 * design_size(setting, len(like))
        return jnp.broadcast_to((region.steps == 0) & affordable & can_probe(setting), like.shape)

    def _begin(self, key: Array, seed: Seed, independent: Flag, record: Record) -> AdaptiveState:
        search, zero = self.search.init(seed), jnp.zeros_like(record.value)
        return AdaptiveState(key, search, seed.kind, independent, record, zero, self._none(record))

    def _none(self, record: Record) -> Any:
        """Return `waiting` with no points in it."""
        return ()

    def _outdated(self, waiting: Any) -> Any:
        """Return `waiting` for a new episode."""
        return waiting

    def _episode(self, state: AdaptiveState, leads: Flag, heavy_noise: Flag) -> Episode:
        search, no = state.search, jnp.asarray(False)
        answer = search.point, search.value, search.arms, self.search.base(search)
        return Episode(state.kind, state.independent, *answer, leads, no, heavy_noise)

    def _leads(self, episode: Any, record: Record) -> Flag:
        return episode.value < record.value - self._margin(episode, record)

    def _margin(self, episode: Any, record: Record) -> Scalar:
        """Return what another minimum has to win by, so that the first of equal ones is kept."""
        margin = jnp.maximum(record.rounding, stopping.tolerance(self.search.setting, record))
        elsewhere = (self._distance(episode.point, record) >= 1) & jnp.isfinite(record.value)
        return jnp.where(elsewhere, margin, 0)

    def _distance(self, point: Vector, record: Record) -> Scalar:
        """Return that from the record, where 1 is as far as one minimum can seem to be from itself.

        Values fix a smooth minimum to √eps at best, and a flat or offset one less closely.
        """
        blur = float(jnp.finfo(point.dtype).eps) ** 0.25 / 10
        return jnp.max(jnp.abs(point - record.point) / self.search.region.size(point)) / blur
