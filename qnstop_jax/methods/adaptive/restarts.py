"""Runs any search as a series of episodes."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from qnstop_jax import loops
from qnstop_jax.arrays import choose, typed_like
from qnstop_jax.linalg.shapes import Flag, Mask, Points, Scalar, Vector
from qnstop_jax.methods import sampling
from qnstop_jax.methods.adaptive import ellipsoid, records, stopping
from qnstop_jax.methods.adaptive.region import Region
from qnstop_jax.methods.adaptive.schedule import Episode, Next, next_episode
from qnstop_jax.methods.adaptive.search import (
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
from qnstop_jax.methods.adaptive.state import AdaptiveState, Handover, Shape
from qnstop_jax.methods.shortlist import Shortlist


@dataclasses.dataclass(frozen=True)
class Restarts:
    search: Search
    boldness: Scalar
    """The user's factor on the size of the first design."""

    def init(self, key: Array, x0: Vector) -> AdaptiveState:
        """Descend from the start, which solves a smooth problem before any search elsewhere."""
        probed = self._is_sized(x0) & self.search.probes_at_once
        record = records.first(self.search.setting, x0, probed)
        return self._begin(key, self._first_seed(record), jnp.asarray(False), record)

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
        leads = (state.kind <= POLISH) & records.leads(self.search, state.search, state.record)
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
        is_first = jnp.isinf(record.value) & (search.progress.age > 0)
        return records.leads(self.search, search, record) | is_first

    def handover(self, state: AdaptiveState) -> Handover:
        noise, record = state.record.noise.size, state.record
        leads = records.leads(self.search, state.search, record) | jnp.isinf(record.value)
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
        leads = records.leads(self.search, search, old)
        record = old._replace(
            noise=info.noise,
            steps=jnp.where(leads, info.steps, old.steps),
            variations=jnp.where(leads & (info.variations > 0), info.variations, old.variations),
            designs=old.designs + elapsed,
            widest_spread=jnp.fmax(old.widest_spread, info.spread),
            credit=jnp.maximum(old.credit + earned, -30),
            met=jnp.asarray(False),
        )
        margin = records.margin(self.search, search, old) * ~leads
        moved = typed_like(state, state._replace(search=search, record=record, margin=margin))
        moved, info = loops.once((moved, info))

        sizes, again = self._resized(old, search, info, told)
        # What too wide a design has shown of the values would mislead the next one.
        spread = moved.record.widest_spread * ~again
        moved = moved._replace(record=moved.record._replace(sizes=sizes, widest_spread=spread))

        def restart(state: AdaptiveState) -> AdaptiveState:
            leads = records.leads(self.search, state.search, old)
            ended = self._episode(state, leads, info.heavy_noise)
            record = choose(again, state.record, records.entered(self.search, state, ended, info))
            # A run that has met `tol` may be resumed with a smaller one.
            ended = ended._replace(unfinished=info.unfinished | record.met)
            new = self._restart(state.key, record, ended, again)
            new = new._replace(search=self.search.following(state.search, new.search))
            return new._replace(margin=state.margin, waiting=self._outdated(state.waiting))

        # A restart that has come back to a polished record would only polish it again.
        near = records.distance(self.search, search.point, old) < 1
        back = near & (search.value >= old.value) & old.polished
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
