"""The adaptive mode: one mirrored design, read in turn by four kinds of episode."""

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from qnstop_jax.arrays import anywhere, choose
from qnstop_jax.linalg import matmul
from qnstop_jax.methods import parts, sampling
from qnstop_jax.methods.protocol import Method, check_number
from qnstop_jax.methods.qnstop.adaptive import (
    averaging,
    descent,
    folding,
    frame,
    progress,
    responses,
    scan,
    schedule,
    sweep,
)
from qnstop_jax.methods.qnstop.adaptive.responses import Responses
from qnstop_jax.methods.qnstop.adaptive.state import (
    AVERAGING,
    DESCENT,
    POLISH,
    SCAN,
    AdaptiveState,
    Averages,
    Episode,
    Record,
)
from qnstop_jax.status import Status

# A design that extends farther in a variable would mostly sample its own reflections.
WIDEST = 0.35
# In steps, the least extent in an integer variable: sweeps then try a neighbor now and then, and
# averaging, which has to measure a slope, does so often.
SWEEP_CELLS = 0.25
AVERAGING_CELLS = 0.5
# Iterations that a start can put to good use: enough for the whole series of sweeps, or under
# noise for the mean to settle.
ITERATIONS_PER_START = 10_000
NOISY_ITERATIONS_PER_START = 1_500


@dataclasses.dataclass(frozen=True)
class AdaptiveQNSTOP(Method):
    """QNSTOP that sets its own radius, gain and restarts, and detects noise.

    An iteration evaluates the center and 2p mirrored sites, and one earlier point again unless the
    objective is known to be free of noise.

    Args:
        radius: The first design's radius, as a fraction of the box's diagonal. It adapts within a
            few iterations; lower it if the start is known to lie in a narrow basin.
    """

    name: ClassVar[str] = "adaptive"

    radius: ArrayLike = 0.022

    def __post_init__(self) -> None:
        check_number("radius", self.radius, above=0)

    def init(self, key: Array, x0: Array) -> AdaptiveState:
        key, x0 = parts.begin(key, x0)
        zero, no = jnp.zeros((), x0.dtype), jnp.asarray(False)
        radius = jnp.minimum(jnp.asarray(self.radius, x0.dtype), WIDEST) * x0.size**0.5
        record = Record(x0, zero + jnp.inf, zero, zero + schedule.FIRST_CREDIT, no, zero)
        arms = radius * jnp.eye(x0.size, dtype=x0.dtype)
        return self._begin(key, zero, no, jnp.asarray(DESCENT), x0, arms, no, record)

    def ask(self, state: AdaptiveState) -> tuple[Array, AdaptiveState]:
        state = self._turn(state)
        offsets = jnp.concatenate([state.arms, -state.arms])
        sites = folding.fold(state.position + offsets, self._margins(state.center))
        rows = [state.center[None], self._hold_integers(state, sites)]
        return jnp.concatenate(rows + [state.base[None]] * self._repeats), state

    def tell(self, state: AdaptiveState, points: Array, values: Array) -> AdaptiveState:
        points, values = (jnp.asarray(a, state.center.dtype) for a in (points, values))
        seen = responses.read(points, values, state.base_value, state.episode.age == 0)
        iterations = jnp.asarray(self.setting.max_evals, values.dtype) / len(values)
        pace = sweep.pace(state.record.sweeps, iterations - state.iteration)
        moved, extent = self._advance(state, seen, pace)
        moved = parts.typed_like(state, moved)
        verdict = progress.judge(moved, seen, extent, pace)

        def restart(state: AdaptiveState) -> AdaptiveState:
            return choose(verdict.over, self._restart(state, verdict, iterations), state)

        return lax.cond(anywhere(verdict.over), restart, lambda state: state, moved)

    def status(self, state: AdaptiveState) -> Array:
        return parts.stop_if(state.record.agreement >= schedule.AGREEMENT, Status.CONVERGED)

    def estimate(self, state: AdaptiveState) -> Array:
        episode, record = state.episode, state.record
        point = episode.point
        if self._repeats:
            settled = averaging.onto_faces(point, state.arms, self._margins(point))
            point = jnp.where(episode.phase == AVERAGING, settled, point)
        return jnp.where(episode.value < record.value, point, record.point)

    def default_starts(self, dimension: int, max_evals: float) -> int:
        # Starts share nothing, so their number grows only as fast as the budget of each.
        enough = NOISY_ITERATIONS_PER_START if self.setting.noisy else ITERATIONS_PER_START
        shares = max_evals / (2 * dimension + 2) / enough
        return max(1, round(math.sqrt(shares))) if math.isfinite(shares) else 1

    @property
    def _repeats(self) -> bool:
        """Whether the base is evaluated again, which is how noise is detected and measured."""
        return self.setting.noisy is not False

    @property
    def _integers(self) -> bool:
        return jnp.ndim(self.setting.steps) > 0

    def _margins(self, like: Array) -> Array:
        return folding.margins(self.setting.steps, like)

    def _hold_integers(self, state: AdaptiveState, points: Array) -> Array:
        if not self._integers:
            return points
        held = (state.episode.phase == POLISH) & (self.setting.steps > 0)
        return jnp.where(held, state.center, points)

    def _turn(self, state: AdaptiveState) -> AdaptiveState:
        """Choose new conjugate arms of the same ellipsoid. An episode's first are left as given."""
        key, draw = sampling.split(state.key)
        p, dtype, episode = state.center.size, state.center.dtype, state.episode
        draws = sampling.uniform(draw, (2, p), dtype)
        # With an arm along the last step, a descent's secant and curvatures do not overlap.
        turn = frame.rotation(draws, state.path, aligned=episode.phase <= POLISH)
        identity = jnp.eye(p, dtype=dtype)
        turn = jnp.where(episode.age == 0, identity, turn)
        jumps = identity * scan.jumps(draws[1], self.setting.steps)
        arms = jnp.where(episode.phase == SCAN, jumps, matmul(turn, state.arms))
        return state._replace(
            key=key, arms=arms, slopes=matmul(turn, state.slopes), path=matmul(turn, state.path)
        )

    def _advance(
        self, state: AdaptiveState, seen: Responses, pace: Array
    ) -> tuple[AdaptiveState, Array]:
        """Make the move of the current phase. Return the state and its design's widest extent."""
        phase, margins, averages = state.episode.phase, self._margins(pace), state.averages
        descending = phase <= POLISH
        move, model = descent.descend(state, seen)
        swept, level = sweep.sweep(state, seen, pace)
        move = choose(descending, move, swept)
        episode = progress.follow(state.episode, seen, level, state.record.value)
        room = jnp.full_like(state.center, WIDEST)
        if self._repeats:
            steady, averages = averaging.average(state, seen, self.setting.common_random_numbers)
            move, averages = choose(phase == AVERAGING, (steady, averages), (move, state.averages))
            room = jnp.where(phase == AVERAGING, averaging.room(state.position, episode.age), room)

        stays = descending & model.rejected
        base, origin, base_value = choose(
            stays,
            (state.base, state.base_position, seen.base),
            (state.center, state.position, seen.center),
        )
        step = jnp.where(phase == SCAN, scan.scan(seen), move.step)
        target = origin + matmul(step, state.arms)
        # Jumps that help alone may harm together, and averaging may stray into a failing region.
        astray = jnp.where(phase == SCAN, seen.center > state.episode.value, jnp.isinf(seen.lowest))
        target = jnp.where(astray & ~descending, folding.unfold(episode.point, margins), target)
        position, signs = folding.reflect(target, margins)
        center = self._hold_integers(state, folding.fold(position, margins))

        if self._repeats:
            weight = averaging.mean_weight(state)
            old = state.episode
            value = responses.finite_or(
                old.value + weight * (seen.center - old.value), jnp.minimum(old.value, seen.lowest)
            )
            mean = episode._replace(point=old.point + weight * (center - old.point), value=value)
            episode = choose(phase == AVERAGING, mean, episode)

        arms = move.reshaping.of_arms(state.arms)
        extents = frame.extents(arms)
        allowed = jnp.minimum(extents, room)
        if self._integers:
            cells = jnp.where(phase == AVERAGING, AVERAGING_CELLS, SWEEP_CELLS) * ~descending
            allowed = jnp.maximum(allowed, cells * self.setting.steps)
        state = state._replace(
            iteration=state.iteration + 1,
            center=center,
            position=position,
            arms=arms * (signs * responses.ratio(allowed, extents)),
            base=base,
            base_position=position + signs * (origin - target),
            base_value=base_value,
            slopes=move.reshaping.of_slopes(jnp.where(descending, model.slopes, seen.slopes)),
            curvature=move.reshaping.growth**2
            * jnp.where(descending, model.curvature, jnp.mean(jnp.abs(seen.bends))),
            path=move.path,
            trust=jnp.where(descending, model.trust, state.trust),
            # A sum may round differently in another row of the batch.
            noisy=state.noisy | (seen.noise > 100 * jnp.finfo(pace.dtype).eps * jnp.abs(seen.base)),
            widest_spread=jnp.maximum(state.widest_spread, seen.spread),
            averages=averages,
            episode=episode,
            record=schedule.charge(state.record, phase),
        )
        return state, jnp.max(allowed)

    def _restart(
        self, state: AdaptiveState, verdict: progress.Verdict, iterations: Array
    ) -> AdaptiveState:
        p, dtype = state.center.size, state.center.dtype
        draws = sampling.uniform(state.key, (p + 2,), dtype)
        plan = schedule.plan(state, verdict, draws, iterations, self._integers, self.radius)
        arms = plan.size * jnp.where(plan.keeps_arms, state.arms, jnp.eye(p, dtype=dtype))
        point = parts.snap(plan.point, self.setting.steps)
        begun = self._begin(
            state.key,
            state.iteration,
            state.noisy,
            plan.phase,
            point,
            arms,
            plan.independent,
            plan.record,
        )
        return parts.typed_like(state, begun._replace(widest_spread=state.widest_spread))

    def _begin(
        self,
        key: Array,
        iteration: Array,
        noisy: Array,
        phase: Array,
        point: Array,
        arms: Array,
        independent: Array,
        record: Record,
    ) -> AdaptiveState:
        zero, flat = jnp.zeros((), point.dtype), jnp.zeros_like(point)
        unknown, position = zero + jnp.inf, folding.unfold(point, self._margins(point))
        return AdaptiveState(
            key=key,
            iteration=iteration,
            center=point,
            position=position,
            arms=arms,
            base=point,
            base_position=position,
            base_value=unknown,
            slopes=flat,
            curvature=zero,
            path=flat,
            trust=zero + descent.FIRST_TRUST,
            noisy=noisy,
            widest_spread=zero,
            averages=Averages(zero + averaging.FIRST_GAIN, zero, zero + 0.5),
            episode=Episode(
                phase.astype(jnp.int32), zero, point, unknown, unknown, unknown, zero, independent
            ),
            record=record,
        )
