"""One episode of the mixed search.

It begins with a model descent in the reals and the ordered variables together, until the ellipsoid
reaches no other lattice point. From then on a model of the settings tried so far picks the next
one, and the model descent adapts the reals to it.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnstop_jax import loops
from qnstop_jax.arrays import choose, typed_like
from qnstop_jax.linalg.shapes import Flag, Points, Scalar, Vector
from qnstop_jax.methods import sampling
from qnstop_jax.methods.adaptive import ellipsoid, stopping
from qnstop_jax.methods.adaptive.mixed import descents, moves, visited
from qnstop_jax.methods.adaptive.mixed.outlook import candidates, outlook
from qnstop_jax.methods.adaptive.mixed.state import ADAPTING, JOINT, LOOKING, MixedState, Shape
from qnstop_jax.methods.adaptive.mixed.table import Table
from qnstop_jax.methods.adaptive.model import repeats
from qnstop_jax.methods.adaptive.model.search import Model
from qnstop_jax.methods.adaptive.noise import Noise, difference
from qnstop_jax.methods.adaptive.search import Info, Record, Responses, Search, Seed, design_size
from qnstop_jax.methods.adaptive.sizing import Probe
from qnstop_jax.methods.shortlist import Shortlist
from qnstop_jax.space.lattice import Lattice

# Under noise, the first descent gets this share of the budget, and the last one twice as much.
JOINT_SHARE = 0.2
# So many repeats that agree are enough to take the objective for exact.
REPEATS = 2


@dataclasses.dataclass(frozen=True)
class Mixed(Search):
    local: type[Model] = Model

    @property
    def probes_at_once(self) -> bool:
        return self._model.probes_at_once

    def init(self, seed: Seed) -> MixedState:
        lattice, zero, no = self._lattice, jnp.zeros((), seed.point.dtype), jnp.asarray(False)
        point = lattice.snap(seed.point)
        arms = jnp.diag(jnp.maximum(jnp.linalg.norm(seed.arms, axis=0), lattice.cells(point)))
        local = self._model.init(seed._replace(point=point, arms=arms), lattice.unordered)
        table = Table.empty(point, self.setting, lattice)
        waiting = 16 if self.setting.any_order else self.setting.batch_size or 1
        allowed = JOINT_SHARE * self._budget(point)
        if lattice.unordered.any():  # It may have the wrong choices.
            allowed = zero + descents.BRIEF * design_size(self.setting, len(point))
        return MixedState(
            stage=jnp.int32(JOINT),
            local=local,
            resumable=no,
            rival=zero + jnp.inf,
            allowed=allowed,
            shape=Shape(local.arms, local.descent.inverse, 0 * arms),
            table=table,
            queue=jnp.tile(point, (waiting, 1)),
            repeats=no,
            misses=zero,
            stride=0 * point,
            cells=jnp.ones_like(point),
            listed=Shortlist.of(point, len(table.sizes)),
            noisy=jnp.asarray(bool(self.setting.noisy)),
            visited=visited.Visited.none(point),
            words=jnp.zeros(2, jnp.uint32),
            doubtful=no,
            point=point,
            value=zero + jnp.inf,
            progress=stopping.Progress.begin(zero),
        )

    def following(self, old: MixedState, new: MixedState) -> MixedState:
        return new._replace(visited=old.visited, noisy=old.noisy)

    def recall(self, state: MixedState, known: Responses) -> MixedState:
        """The descent learns from the known points that have the best one's choices."""
        others = self._lattice.differs(known.points, known.points[0])
        others = (others & self._lattice.unordered).any(axis=1)
        alike = known._replace(values=jnp.where(others, jnp.inf, known.values))
        state = state._replace(local=self._model.recall(state.local, alike))
        table = self._entered(state, Responses(*(part[:1] for part in known)))
        return state._replace(table=table, point=table.point)

    def ask(self, state: MixedState, key: Array, *pending: Any) -> tuple[Points, MixedState]:
        (own, spare, later), local = sampling.split(key, 3), state.local
        points = self._model.ask(local, own, *pending)[0]
        points = jnp.where(state.stage == LOOKING, state.queue[: len(points)], points)
        points = points.at[-1].set(jnp.where(state.repeats, state.point, points[-1]))
        meant = (points[-1] == local.repeat.point).all() & (local.repeat.reason != repeats.NONE)
        meant = (np.arange(-len(points), 0) == -1) & (meant | state.repeats)
        reach = ellipsoid.extents(state.arms) + 10 * self.region.resolution(state.center)
        seen, fresh = state.visited.fresh(self.region, self._lattice, points, reach, spare)
        kept = meant | state.noisy | local.descent.probing
        return jnp.where(kept[:, None], points, fresh), state._replace(
            visited=choose(kept.all(), state.visited, seen),
            queue=jnp.roll(state.queue, -len(points), axis=0),
            repeats=jnp.asarray(False),
            words=sampling.key_words(later),
        )

    def tell(
        self, old: MixedState, record: Record, told: Responses, *beside: Any
    ) -> tuple[MixedState, Info]:
        looking, count = old.stage == LOOKING, len(told.values)
        # Under noise the table decides between descents, and no record ends one.
        rival = record._replace(value=jnp.where(old.noisy, jnp.inf, record.value))
        local, info = self._model.tell(old.local, rival, told, *beside)
        noise = choose(looking, self._compared(old, record.noise, told), info.noise)
        state = old._replace(
            local=choose(looking, old.local, typed_like(old.local, local)),
            noisy=old.noisy | noise.seen,
            visited=old.visited.answered(self._lattice, told.points),
        )
        table = self._entered(state, told)
        move = self._lattice.wholes(table.point) - self._lattice.wholes(old.table.point)
        stride = jnp.where(move.any(), move * ~self._lattice.unordered, old.stride)
        state = state._replace(
            table=table,
            misses=(old.misses + looking * count) * ~move.any(),
            stride=stride * (old.stage != JOINT),
        )
        state, ended = descents.judged(self._model, self._lattice, state, record, info)

        def go_on(now: tuple[MixedState, Flag]) -> tuple[MixedState, Flag]:
            return self._next(now[0], record._replace(noise=noise))

        state, over = loops.when(looking | ended, go_on, (state, jnp.asarray(False)))
        state = self._with_answer(state, record, count)
        own = stopping.rounding(self.setting, state.value, 0 * info.spread)
        return state, info._replace(
            noise=noise,
            spread=jnp.where(looking, 0, info.spread),
            rounding=jnp.where(looking, own, info.rounding),
            over=over,
            converged=over & jnp.isfinite(state.value),
            doubtful=state.doubtful,
            unfinished=jnp.asarray(False),
        )

    def is_done(self, state: MixedState, record: Record) -> Flag:
        """A lattice that the budget can cover is searched to its end."""
        lattice = self._lattice
        covered = visited.is_small(lattice) & (lattice.size <= self.setting.max_evals)
        exact = ~state.noisy & ((record.noise.clean >= REPEATS) | (not self.setting.may_be_noisy))
        return jnp.where(covered, exact & (state.visited.listed >= lattice.size), record.converged)

    def probe(self, state: MixedState, told: Responses) -> Probe:
        return self._model.probe(state.local, told)

    def has_probed(self, state: MixedState) -> Flag:
        return self._model.has_probed(state.local)

    def shortlist(self, state: MixedState, noise: Noise) -> Shortlist:
        bare = Shortlist.of(state.point, len(state.table.sizes))
        if not self._has_reals:
            return choose(state.stage == JOINT, bare, state.listed)
        own = self._model.shortlist(state.local, noise)
        own = own._replace(points=jnp.where(self._lattice.real, own.points, state.point))
        leads = state.table.matches(self._lattice, state.local.center)[state.table.best]
        return choose(leads & (state.stage == ADAPTING), own, bare)

    @property
    def _model(self) -> Model:
        return self.local(self.setting, self.region)

    @property
    def _lattice(self) -> Lattice:
        assert self.setting.lattice is not None
        return self.setting.lattice

    @property
    def _has_reals(self) -> bool:
        return bool(self._lattice.real.any())

    def _budget(self, like: Vector) -> Scalar:
        """A run that only time limits is planned as one with the default budget."""
        given = jnp.asarray(self.setting.max_evals, like.dtype)
        return jnp.where(given < jnp.inf, given, 1000 * len(like))

    def _compared(self, state: MixedState, noise: Noise, told: Responses) -> Noise:
        """Return the noise after a look, which may have repeated the best point."""
        table = state.table
        before, again = table.means[table.best], told.scalars[-1]
        counts = (told.points[-1] == table.point).all() & jnp.isfinite(before[0] + again[0])
        new = noise.with_repeat(difference(before, again) * counts, counts)
        return new._replace(clean=noise.clean + counts)

    def _entered(self, state: MixedState, told: Responses) -> Table:
        """Enter each point, or under noise the answer of a descent that has reals to move."""
        setting, lattice, descent = self.setting, self._lattice, state.local.descent

        def enter(table: Table, row: tuple[Vector, Array]) -> tuple[Table, None]:
            if self._has_reals:
                return table.with_answer(setting, lattice, *row, 1), None
            return table.with_draw(lattice, *row), None

        table = lax.scan(enter, state.table, (told.points, told.scalars))[0]
        if self._has_reals and setting.may_be_noisy:
            means = jnp.append(descent.value, descent.limits.margins(descent.center))
            answer = self._model.estimate(state.local), means, descent.spent / 4
            averaged = state.table.with_answer(setting, lattice, *answer)
            table = choose(state.noisy & descent.fitted, averaged, table)
        joint = state.stage == JOINT
        table = choose(state.noisy & ~joint, table, table.ranked(setting))
        if not self._has_reals:
            return table
        # The reals of the first descent's other points were far from adapted.
        latest = jnp.argmax(table.matches(lattice, self._model.estimate(state.local)))
        best = jnp.where(state.noisy & joint & descent.fitted, latest, table.best)
        return table._replace(best=best.astype(jnp.int32)).only_best(joint)

    def _next(self, state: MixedState, record: Record) -> tuple[MixedState, Flag]:
        """Choose what follows a look or a descent. Also return whether the episode is over."""
        setting, lattice, table = self.setting, self._lattice, state.table
        key, size = sampling.as_key(state.words), design_size(setting, len(state.point))
        tried = candidates(lattice, table.point, state.stride, state.cells, key)
        seen = outlook(table, lattice, tried, state.cells, record.noise.sizes, state.noisy)
        seen = seen._replace(points=self.region.snap(seen.points))
        left = self._budget(state.point) - record.designs * size
        neighbors = np.where(lattice.unordered, np.subtract(lattice.options, 1), 2 * ~lattice.real)
        move = moves.without_noise(
            setting,
            table,
            seen,
            fresh=~state.visited.has(lattice, seen.points),
            weary=state.misses > 2 * neighbors.sum(),
            ending=left < jnp.minimum(15 * lattice.real.sum(), self._budget(state.point) / 4),
            record=record.value,
        )
        if setting.may_be_noisy:
            last = left < 2 * JOINT_SHARE * self._budget(state.point)
            listed, best, chosen = moves.under_noise(setting, table, seen, left, last)
            move = choose(state.noisy, chosen, move)
            table = table._replace(best=jnp.where(state.noisy, best, table.best))
            state = state._replace(table=table, listed=choose(state.noisy, listed, state.listed))
        order = lax.top_k(move.scores, min(len(state.queue), len(move.scores)))[1]
        state = state._replace(
            stage=jnp.where(move.descends, ADAPTING, LOOKING),
            queue=seen.points[order[np.arange(len(state.queue)) % len(order)]],
        )
        unsure = setting.may_be_noisy & ~state.noisy & (record.noise.clean < REPEATS)
        state = state._replace(repeats=unsure & ~move.descends & table.works.any())
        if self._has_reals:
            adapting = descents.begun(self._model, lattice, state, seen, order[0], move.polishes)
            state = choose(move.descends, typed_like(state, adapting), state)
        return state, move.over & ~state.repeats

    def _with_answer(self, state: MixedState, record: Record, count: int) -> MixedState:
        table, lattice = state.table, self._lattice
        means = table.means[table.best]
        feasible = state.noisy | (table.violations(self.setting, means) == 0)
        answer = table.point, jnp.where(feasible, means[0], jnp.inf)
        if not self._has_reals:
            # The record is not evaluated again, so an episode that comes beside it has found it.
            beside = lattice.steps_between(table.point, record.point) <= 1
            found = beside & (answer[1] >= record.value) & record.polished & ~state.noisy
            answer = choose(found, (record.point, record.value), answer)
        age = state.progress.age + count / design_size(self.setting, len(state.point))
        progress = state.progress._replace(age=age)
        return state._replace(point=answer[0], value=answer[1], progress=progress)
