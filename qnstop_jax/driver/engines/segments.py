"""The starts of a traceable method on a JAX objective, run in segments of the compiled loop."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np

from qnstop_jax import loops
from qnstop_jax.driver.engines import compiled
from qnstop_jax.driver.engines.start import Row, Start
from qnstop_jax.driver.engines.stepped import SteppedEngine
from qnstop_jax.driver.hardware import devices, spread
from qnstop_jax.driver.hardware.compiler import Effort
from qnstop_jax.driver.interrupts import deferred
from qnstop_jax.driver.log import Log
from qnstop_jax.driver.rules import stopping
from qnstop_jax.evaluation.objective import precision

# The run looks at the clock, the progress bar and the checkpoint between segments this long.
SEGMENT_SECONDS = 0.25
# A first segment's time is mostly overhead, so the next is not made longer than this many of it.
SEGMENT_GROWTH = 32

_Outcomes = dict[int, tuple[Start, Row]]
"""The starts and the history of each group."""


class CompiledEngine(SteppedEngine):
    """A checkpoint from the host has points in hand, and its run goes on by `ask` and `tell`."""

    def advance(self, log: Log | None, watched: bool) -> bool:
        if self._proposal is not None:
            return False
        self._change_leg_if_due()
        fixed = bool(loops.are_fixed(self.groups.device.platform))
        # The old states are needed again if a group has to go back to the target's iteration.
        self._donates = bool(fixed and self.request.target == -math.inf)
        with precision(self.box.dtype), deferred() if self._donates else contextlib.nullcontext():
            if not self._steps:
                self._compile()
            # Stopping an accelerator after every iteration would leave it idle.
            least = min(compiled.UNWATCHED, self._most_steps) if fixed else 1
            steps = 1 if watched and not fixed else max(self._steps, least)
            steps, began = int(min(steps, self._iterations_left())), time.monotonic()
            outcomes = self._segment(steps, range(self.groups.number))
            self._pace(steps, time.monotonic() - began)
            self._roll_back_to_target(outcomes)
            with deferred():
                starts, histories = zip(*outcomes.values(), strict=True)
                self._commit(starts, histories, log)
        return True

    def _enter(self, leg: int) -> None:
        super()._enter(leg)
        self._steps = 0
        """The length of the next segment, once the leg has been compiled."""

    def _compile(self) -> None:
        """Run an empty segment here, so that the groups' threads do not each compile it."""
        self._starts, self._packed = self._with_states(), []
        self._objective = devices.put(self._mesh, self._objective, split=False)
        if isinstance(self._objective, spread.Spread):
            self._starts = devices.put(self._objective.mesh, self._starts, split=False)
        self._starts[0], rows, _ = self._program(0)(self._starts[0])
        self._steps, self._most_steps = 1, min([2**20, *(a.shape[1] for a in rows.values())])

    def _program(self, steps: int) -> Callable[[Start], compiled.Outputs]:
        assert self._objective is not None
        target, noisy = self.limits().goal
        goal = stopping.Goal(self.box.dtype.type(target), np.bool_(noisy))
        inputs = compiled.Inputs(self._setup(), self._objective, np.int32(steps), goal)
        effort: Effort = "full" if inputs.setup.in_subspace else "usual"
        program = devices.compiled(
            self._mesh, compiled.iterate, donates=self._donates, effort=effort
        )
        return functools.partial(program, inputs)

    def _segment(self, steps: int, indices: Iterable[int]) -> _Outcomes:
        program = self._program(steps)

        def work(index: int) -> tuple[int, tuple[Start, Row]]:
            starts, rows, _ = jax.block_until_ready(program(self._starts[index]))
            return index, (starts, {k: devices.fetch(a)[:, :steps].copy() for k, a in rows.items()})

        return dict(self.groups.map(work, indices))

    def _pace(self, steps: int, seconds: float) -> None:
        aim = min(SEGMENT_SECONDS, self.request.max_time / 20)
        steps = int(steps * min(SEGMENT_GROWTH, aim / max(seconds, 1e-9)))
        self._steps = devices.agreed(self._mesh, max(1, min(steps, self._most_steps)))

    def _roll_back_to_target(self, outcomes: _Outcomes) -> None:
        """End every group at the iteration that first reached the target, whatever the timing."""
        if self.request.target == -math.inf:
            return
        tally = self.groups.join([starts.tally for starts, _ in outcomes.values()])
        if len(hits := tally.nit[stopping.at_target(tally, self.limits().goal)]):
            ahead = self.groups.split(np.asarray(tally.nit)).max(axis=1) > hits.min()
            steps = int(hits.min() - self._progress().nit)
            outcomes |= self._segment(steps, np.flatnonzero(ahead).tolist())

    def _commit(self, starts: Sequence[Start], rows: Sequence[Row], log: Log | None) -> None:
        """Adopt the groups' new starts and their (starts, iterations, ...) history."""
        first, before, self._starts = self._progress().nit, self.tally().nfev, list(starts)
        self._note(*self._summary(starts))
        if (count := self._progress().nit - first) and rows[0]:
            made = [{name: array[:, :count] for name, array in own.items()} for own in rows]
            fields = {name: a.swapaxes(0, 1) for name, a in self.groups.join(made).items()}
            nfev = before + self._size * np.arange(1, count + 1)[:, None]
            fields, batch = compiled.logged(fields, self.first + np.arange(len(self.origins)))
            if log is not None and batch is not None:
                batch.form = self.request.task.form
                log.add(batch.rows(np.repeat(nfev <= self.tally().nfev, self._size)))
            self.recorder.add(first, fields | {"nfev": np.minimum(nfev, self.tally().nfev)})
