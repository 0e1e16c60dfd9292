"""The adaptive mode: one mirrored design, read in turn by four kinds of episode."""

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from qnstop_jax.arrays import anywhere, choose, typed_like
from qnstop_jax.methods import parts, sampling
from qnstop_jax.methods.protocol import Method, check_number
from qnstop_jax.methods.qnstop.adaptive import (
    averaging,
    descent,
    folding,
    iteration,
    progress,
    responses,
    schedule,
    sweep,
)
from qnstop_jax.methods.qnstop.adaptive.state import AVERAGING, AdaptiveState, Episode
from qnstop_jax.status import Status

# Iterations that a start can put to good use: enough for the whole series of sweeps, or under
# noise for the mean to settle.
ITERATIONS_PER_START = 10_000
NOISY_ITERATIONS_PER_START = 1_500


@dataclasses.dataclass(frozen=True)
class AdaptiveQNSTOP(Method):
    """QNSTOP that sets its own radius, gain and restarts, and detects noise.

    An iteration evaluates the center and 2p mirrored sites. Unless the objective is known to be
    free of noise it also evaluates an earlier center again, which is how noise is measured.

    Args:
        radius: The first design's radius, as a fraction of the box's diagonal. It adapts within a
            few iterations; lower it if the start is known to lie in a narrow basin.
    """

    name: ClassVar[str] = "adaptive"

    radius: ArrayLike = schedule.RADIUS

    def __post_init__(self) -> None:
        check_number("radius", self.radius, above=0)

    def init(self, key: Array, x0: Array) -> AdaptiveState:
        key, x0 = parts.begin(key, x0)
        radius = jnp.minimum(jnp.asarray(self.radius, x0.dtype), iteration.WIDEST)
        return self._begin(key, schedule.first_plan(x0, radius), jnp.eye(x0.size, dtype=x0.dtype))

    def ask(self, state: AdaptiveState) -> tuple[Array, AdaptiveState]:
        state = iteration.turn(state, self.setting)
        ends = state.position + jnp.concatenate([state.arms, -state.arms])
        rows = [state.center[None], iteration.to_cube(state, ends, self.setting)]
        if iteration.may_be_noisy(self.setting):
            rows.append(state.base[None])
        return jnp.concatenate(rows), state

    def tell(self, state: AdaptiveState, points: Array, values: Array) -> AdaptiveState:
        points, values = (jnp.asarray(a, state.center.dtype) for a in (points, values))
        seen = responses.read(points, values, state.base_value, state.episode.age == 0)
        budget = jnp.asarray(self.setting.max_evals, values.dtype) / len(values)
        pace = sweep.pace(state.record.sweeps, budget - state.record.iterations)
        moved, extent = iteration.advance(state, seen, pace, self.setting)
        record = schedule.count(state.record, state.episode.phase, seen)
        moved = typed_like(state, moved._replace(record=record))
        verdict = progress.judge(moved, seen, extent, pace)

        def restart(state: AdaptiveState) -> AdaptiveState:
            return choose(verdict.over, self._restart(state, verdict, budget), state)

        return lax.cond(anywhere(verdict.over), restart, lambda state: state, moved)

    def status(self, state: AdaptiveState) -> Array:
        return parts.stop_if(state.record.agreement >= schedule.AGREEMENT, Status.CONVERGED)

    def estimate(self, state: AdaptiveState) -> Array:
        episode, record, point = state.episode, state.record, state.episode.point
        if iteration.may_be_noisy(self.setting):
            margins = folding.margins(self.setting.steps, point)
            settled = averaging.onto_faces(point, state.arms, margins)
            point = jnp.where(episode.phase == AVERAGING, settled, point)
        return jnp.where(episode.value < record.value, point, record.point)

    def default_starts(self, dimension: int, max_evals: float) -> int:
        # Starts share nothing, so their number grows only as fast as the budget of each.
        enough = NOISY_ITERATIONS_PER_START if self.setting.noisy else ITERATIONS_PER_START
        shares = max_evals / (2 * dimension + 2) / enough
        return max(1, round(math.sqrt(shares))) if math.isfinite(shares) else 1

    def _restart(
        self, state: AdaptiveState, verdict: progress.Verdict, budget: Array
    ) -> AdaptiveState:
        p, dtype = state.center.size, state.center.dtype
        draws = sampling.uniform(state.key, (p + 2,), dtype)
        integers = iteration.has_integers(self.setting)
        plan = schedule.next_plan(state, verdict, draws, budget, integers, self.radius)
        plan = plan._replace(point=parts.snap(plan.point, self.setting.steps))
        arms = jnp.where(plan.keeps_arms, state.arms, jnp.eye(p, dtype=dtype))
        return typed_like(state, self._begin(state.key, plan, arms))

    def _begin(self, key: Array, plan: schedule.Plan, arms: Array) -> AdaptiveState:
        """Return the state at the start of the planned episode."""
        point, zero = plan.point, jnp.zeros((), plan.point.dtype)
        position = folding.unfold(point, folding.margins(self.setting.steps, point))
        unknown, flat = zero + jnp.inf, jnp.zeros_like(point)
        return AdaptiveState(
            key=key,
            center=point,
            position=position,
            arms=arms * plan.size,
            base=point,
            base_position=position,
            base_value=unknown,
            slopes=flat,
            curvature=zero,
            path=flat,
            trust=zero + descent.FIRST_TRUST,
            averages=averaging.begin(zero),
            episode=Episode(
                phase=jnp.asarray(plan.phase, jnp.int32),
                age=zero,
                point=point,
                value=unknown,
                level=unknown,
                mark=unknown,
                stalled=zero,
                independent=plan.independent,
            ),
            record=plan.record,
        )
