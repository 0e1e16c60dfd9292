"""The adaptive mode: a series of episodes, with a memory where evaluations are scarce."""

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from qnstop_jax import loops
from qnstop_jax.methods import parts, sampling
from qnstop_jax.methods.protocol import Method, check_number
from qnstop_jax.methods.qnstop.adaptive import (
    averaging,
    descent,
    frugal,
    mirrored,
    model_design,
    recall,
    repeats,
    schedule,
    subspace,
)
from qnstop_jax.methods.qnstop.adaptive.memory import MOST_VARIABLES, Memory
from qnstop_jax.methods.qnstop.adaptive.progress import Verdict
from qnstop_jax.methods.qnstop.adaptive.region import Region
from qnstop_jax.methods.qnstop.adaptive.state import AVERAGING, AdaptiveState, Episode
from qnstop_jax.methods.qnstop.adaptive.subspace import SubspaceState
from qnstop_jax.status import Status

# Iterations that a start can put to good use: enough for the whole series of sweeps, or under
# noise for the mean to settle.
ITERATIONS_PER_START = 10_000
NOISY_ITERATIONS_PER_START = 1_500

State = AdaptiveState | SubspaceState


@dataclasses.dataclass(frozen=True)
class AdaptiveQNSTOP(Method):
    """QNSTOP that sets its own radius, gain and restarts, and detects noise.

    With few evaluations, an iteration is one point, chosen by a model of those already paid for.
    With many, it is the center, 2p mirrored sites and, if there may be noise, an earlier center.
    With very many variables, it is a batch of fixed size in a subspace.

    Args:
        radius: The first design's radius, as a fraction of the box's diagonal. At its default,
            the start and the budget set the first steps. Lower it for a start in a narrow basin.
    """

    name: ClassVar[str] = "adaptive"
    takes_open_limits: ClassVar[bool] = True
    takes_batch_size: ClassVar[bool] = True
    takes_residuals: ClassVar[bool] = True
    takes_any_order: ClassVar[bool] = True
    honors_constraints: ClassVar[bool] = True
    honors_equalities: ClassVar[bool] = True

    radius: ArrayLike = schedule.RADIUS

    def __post_init__(self) -> None:
        check_number("radius", self.radius, above=0)

    def init(self, key: Array, x0: Array) -> State:
        key, x0 = parts.begin(key, x0)
        if self.setting.subspace:
            return subspace.begin(key, x0, self.setting, jnp.asarray(self.radius) / schedule.RADIUS)
        p, radius = x0.size, jnp.asarray(self.radius, x0.dtype)
        needs = self.setting.constrained or self.setting.any_order
        if needs and not frugal.has_memory(self.setting, p):
            raise ValueError(
                "with constraints, or with results in any order, there can be "
                f"{frugal.WITH_PARTS * MOST_VARIABLES} variables and a batch_size of "
                f"{frugal.WITH_PARTS * frugal.MOST_POINTS} at most"
            )
        usual = schedule.MODEL_STEP if frugal.has_memory(self.setting, p) else radius * p**0.5
        region, chosen = Region.of(self.setting, x0), jnp.minimum(radius, mirrored.WIDEST) * p**0.5
        lengths = jnp.where(radius == schedule.RADIUS, usual * region.scale, chosen)
        plan = schedule.first_plan(x0, lengths)
        return self._begin(key, plan, jnp.eye(p, dtype=x0.dtype), region)

    def ask(self, state: State) -> tuple[Array, State]:
        if isinstance(state, SubspaceState):
            return subspace.design(state, self.setting), state
        region = Region.of(self.setting, state.center)
        if state.queue is not None:
            return frugal.ask(state, self.setting, region)
        state = mirrored.turn(state, region)
        return mirrored.design(state, self.setting, region), state

    def tell(
        self,
        state: State,
        points: Array,
        values: Array,
        residuals: Array | None = None,
        constraints: Array | None = None,
        asked: Array | None = None,
    ) -> State:
        new = self._as_memory(state, points, values, residuals, constraints)
        if isinstance(state, SubspaceState):
            return subspace.tell(state, new.points, new.values, self.setting)
        region = Region.of(self.setting, state.center)
        if state.flight is not None:
            first = new.points[0] if asked is None else asked[0]
            moved, verdict = frugal.land(state, first, new, self.setting, region)
        elif state.queue is None:
            moved, verdict = mirrored.tell(state, new.points, new.values, self.setting, region)
        else:
            moved, verdict = frugal.tell(state, new, self.setting, region)
        moved, verdict = loops.once((moved, verdict))
        return loops.when(verdict.over, lambda state: self._restart(state, verdict, region), moved)

    def recall(self, state: State, points: Array, values: Array, **parts: Array) -> State:
        if isinstance(state, SubspaceState) or state.descent is None or state.repeat is None:
            return state
        known = self._as_memory(state, points, values, **parts)
        region = Region.of(self.setting, state.center)
        descent = recall.recalled(state.descent, known, self.setting, region)
        # The start is evaluated first, unless it is known too.
        reason = jnp.where((points == state.center).all(axis=1).any(), repeats.NONE, repeats.START)
        repeat = state.repeat._replace(reason=reason, value=state.episode.value)
        episode = state.episode._replace(point=descent.center)
        return state._replace(
            center=descent.center,
            arms=descent.arms,
            episode=episode,
            descent=descent,
            repeat=repeat,
        )

    def status(self, state: State) -> ArrayLike:
        if isinstance(state, SubspaceState):
            return Status.RUNNING.value
        return parts.stop_if(state.record.agreement >= schedule.AGREEMENT, Status.CONVERGED)

    def estimate(self, state: State) -> Array:
        if isinstance(state, SubspaceState):
            return state.point
        episode, record, point = state.episode, state.record, state.episode.point
        region = Region.of(self.setting, point)
        if mirrored.may_be_noisy(self.setting):
            settled = averaging.onto_faces(point, state.arms, region)
            point = jnp.where(episode.phase == AVERAGING, settled, point)
        leads = episode.value < record.value
        if state.descent is not None and self.setting.has_parts:
            point = model_design.rounded(state.descent, point, region)
            leads |= jnp.isinf(record.value) & state.descent.fitted
        return jnp.where(leads, point, record.point)

    def default_starts(self, dimension: int, max_evals: float) -> int:
        # Starts share nothing, so their number grows only as fast as the budget of each.
        enough = NOISY_ITERATIONS_PER_START if self.setting.noisy else ITERATIONS_PER_START
        shares = max_evals / (2 * dimension + 2) / enough
        return max(1, round(math.sqrt(shares))) if math.isfinite(shares) else 1

    def default_batch_size(self, dimension: int) -> int | None:
        if self.setting.subspace:
            return subspace.USUAL_BATCH
        single = dataclasses.replace(self.setting, batch_size=1)
        # Common random numbers cancel only within a batch.
        scarce = (single.scarce or single.recalls) and not single.common_random_numbers
        if not frugal.has_memory(single, dimension):
            return None
        if scarce and dimension <= MOST_VARIABLES:
            return 1
        return 2 * dimension + 1 if single.has_parts else None

    def _as_memory(
        self,
        state: State,
        points: Array,
        values: Array,
        residuals: Array | None = None,
        constraints: Array | None = None,
    ) -> Memory:
        points, values = (jnp.asarray(a, state.center.dtype) for a in (points, values))
        if self.setting.constrained and constraints is None:
            constraints = jnp.ones_like(points[:, :1])
        return Memory(points, values, jnp.zeros_like(values), residuals, constraints)

    def _restart(self, state: AdaptiveState, verdict: Verdict, region: Region) -> AdaptiveState:
        p, dtype = state.center.size, state.center.dtype
        draws = sampling.uniform(state.key, (p + 2,), dtype)
        budget = mirrored.designs(self.setting, state)
        mirrors = frugal.can_mirror(state, self.setting)
        # Constraints may be noisy beside exact values.
        noisy = mirrored.may_be_noisy(self.setting) or self.setting.constrained
        plan = schedule.next_plan(
            state, verdict, draws, budget, mirrors, region, self.radius, noisy
        )
        plan = loops.once(plan)
        arms = jnp.where(plan.keeps_arms, state.arms, jnp.eye(p, dtype=dtype))
        new = self._begin(state.key, plan._replace(point=region.snap(plan.point)), arms, region)
        return frugal.carried_over(state, new)

    def _begin(self, key: Array, plan: schedule.Plan, arms: Array, region: Region) -> AdaptiveState:
        """Return the state at the start of the planned episode."""
        point, zero = plan.point, jnp.zeros((), plan.point.dtype)
        position = region.unfold(point)
        unknown, flat = zero + jnp.inf, jnp.zeros_like(point)
        state = AdaptiveState(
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
        return state if self.setting.batch_size is None else frugal.equip(state, self.setting)
