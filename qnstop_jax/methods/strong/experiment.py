"""Which points STRONG evaluates next, and the record of their values.

Designs and trials need varying numbers of evaluations. Each is a phase of whole batches, and the
rows left over in its last batch become further replications.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from qnstop_jax.linalg.shapes import Count, Flag, Mask, Points, Scalar, Values, Vector
from qnstop_jax.methods import parts
from qnstop_jax.methods.quadratic import Quadratic
from qnstop_jax.methods.strong.options import Options
from qnstop_jax.methods.strong.samples import Sample


class Phase(NamedTuple):
    """A run of evaluations: some at the center, and the rest in the design or at the trial."""

    testing: Array
    done: Array
    at_center: Array
    length: Array

    @property
    def finished(self) -> Flag:
        return self.done >= self.length


class State(NamedTuple):
    key: Array
    center: Array
    trust_radius: Array
    """Δ of the outer loop, in the user's units."""
    iteration: Array
    inner: Array
    """The pass through the inner loop; 0 in the outer loop."""
    phase: Phase
    at_center: Sample
    trial: Array
    at_trial: Sample
    totals: Array
    """(2, N): the sum and the number of the responses at each design point."""
    model: Quadratic
    """In the unit cube. Stage I ignores its Hessian."""
    weights: Array
    """The information behind the model's gradient and Hessian, summed over inner loops."""
    last_step: Array
    """The step since the model was fitted, for BFGS."""
    recent: Array
    varied: Array
    """Whether replications of a center have differed."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Options):
    """The half of `STRONG` that gathers data."""

    def init(self, key: Array, x0: Vector) -> State:
        key, center = parts.begin(key, x0)
        dimension, zeros, zero = len(center), jnp.zeros_like(center), jnp.int32(0)
        state = State(
            key=key,
            center=center,
            trust_radius=jnp.asarray(self._first_radius, center.dtype),
            iteration=zero,
            inner=zero,
            phase=Phase(jnp.bool_(False), zero, zero, zero),
            at_center=Sample.empty(center),
            trial=center,
            at_trial=Sample.empty(center),
            totals=jnp.zeros((2, sum(map(len, self._designs(dimension)))), center.dtype),
            model=Quadratic(zeros, jnp.diag(zeros)),
            weights=jnp.zeros(2, center.dtype),
            last_step=zeros,
            recent=parts.no_memory(self._batch_size(dimension), center),
            varied=jnp.bool_(False),
        )
        return self._plan_design(state, check_noise=True)

    def ask(self, state: State) -> tuple[Points, State]:
        central, row = self._rows(state)
        # Without noise a replication would teach nothing, so the batch tries shorter steps.
        back = (1 - np.geomspace(1, 0.1, len(row)))[:, None].astype(state.trial.dtype)
        shorter = parts.snap(state.trial + back * (state.center - state.trial), self.setting.steps)
        trials = jnp.where(self._noisy(state), state.trial, shorter)
        others = jnp.where(state.phase.testing, trials, self._sites(state, row))
        return jnp.where(central[:, None], state.center, others), state

    def _noisy(self, state: State) -> Flag:
        return state.varied if self.setting.noisy is None else jnp.bool_(self.setting.noisy)

    def _second_stage(self, state: State) -> Flag:
        return state.trust_radius <= self._threshold

    def _reach(self, state: State) -> Scalar:
        """Return the inner loop's radius as a share of the outer loop's."""
        return jnp.asarray(self._shrink(self._noisy(state)), state.center.dtype) ** state.inner

    def _design_rows(self, state: State) -> tuple[Count, Count]:
        """Return where this stage's design begins among the rows of both, and its size."""
        first, second = (jnp.int32(len(d)) for d in self._designs(len(state.center)))
        curved = self._second_stage(state)
        return jnp.where(curved, first, 0), jnp.where(curved, second, first)

    def _rows(self, state: State) -> tuple[Mask, Int[Array, " n"]]:
        """Return which rows of the next batch are the center, and the design points of the rest."""
        size = self._batch_size(len(state.center))
        position = state.phase.done - state.phase.at_center + jnp.arange(size, dtype=jnp.int32)
        offset, count = self._design_rows(state)
        return position < 0, offset + position % count

    def _sites(self, state: State, row: Int[Array, " n"]) -> Points:
        """Return design points, of a design that is shifted until all of it lies in the box."""
        levels = jnp.asarray(np.concatenate(self._designs(len(state.center))), state.center.dtype)
        axes = self._axes(state.trust_radius * self._reach(state), state.center)
        middle = jnp.clip(state.center, axes, 1 - axes)
        return parts.snap(middle + axes * levels[row], self.setting.steps)

    def _record(
        self, state: State, points: Points, values: Values, gradients: Array | None
    ) -> State:
        recent, values = parts.screen(state.recent, values)
        central, row = self._rows(state)
        noisy, best = self._noisy(state), jnp.argmin(parts.failures_last(values))
        tried = state.phase.testing & ~central & (noisy | (jnp.arange(len(row)) == best))
        at_center = state.at_center.add(central, values, gradients)
        designed = ~state.phase.testing & ~central & jnp.isfinite(values)
        responses = jnp.where(designed, jnp.stack([values, jnp.ones_like(values)]), 0)
        return state._replace(
            phase=state.phase._replace(done=state.phase.done + len(values)),
            at_center=at_center,
            trial=jnp.where(noisy, state.trial, jnp.asarray(points)[best]),
            at_trial=state.at_trial.add(tried, values, gradients),
            totals=state.totals.at[:, row].add(responses),
            recent=recent,
            varied=state.varied | at_center.varies,
        )

    def _plan(self, state: State, testing: bool, at_center: Count, others: Count) -> State:
        """Begin a phase that brings the center up to `at_center` replications."""
        at_center = jnp.maximum(at_center - state.at_center.size.astype(jnp.int32), 0)
        spare = -(at_center + others) % self._batch_size(len(state.center))
        length = at_center + others + spare
        if testing:
            # The center was chosen for its low values, so fresh ones make the test fairer.
            at_center = jnp.where(self._noisy(state), at_center + spare // 2, 0)
        elif self.needs_gradients:
            at_center = length
        return state._replace(phase=Phase(jnp.bool_(testing), jnp.int32(0), at_center, length))

    def _plan_design(self, state: State, check_noise: ArrayLike) -> State:
        """Begin a design. With `check_noise`, evaluate the center again to look for noise."""
        state, noisy = state._replace(totals=jnp.zeros_like(state.totals)), self._noisy(state)
        replications = self._sample_size(self.design_replications, state.inner, 2, noisy)
        if self.needs_gradients:
            return self._plan(state, False, replications, jnp.int32(0))
        again = check_noise & ~noisy & (self.setting.noisy is None)
        at_center = jnp.where(again, state.at_center.size.astype(jnp.int32) + 2, 1)
        return self._plan(state, False, at_center, replications * self._design_rows(state)[1])
