"""One run from its first evaluation to its result: what to evaluate next, and when to stop."""

import math
import time

import numpy as np

from qnstop_jax.driver import interrupts
from qnstop_jax.driver.closing import Closing, Phase, Report
from qnstop_jax.driver.hardware import devices
from qnstop_jax.driver.ledger import Ledger
from qnstop_jax.driver.log import Log
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules import incumbent, noise, status
from qnstop_jax.driver.rules.budget import Allowance
from qnstop_jax.evaluation.task import NEVER, Deadline
from qnstop_jax.results.history import side_by_side
from qnstop_jax.results.result import Result, with_choices
from qnstop_jax.status import Status

# The polish searches this share of each side of the box, to either side of the answer.
POLISH_REACH = 0.05


class Run(Ledger):
    """Call `proceed`, and while it is true, fill the batch from `ask`."""

    def __init__(self, request: Request, count: int | None = None) -> None:
        self.began = time.monotonic()
        super().__init__(request, count)
        self.log = Log(request.box.layout, request.task.sign) if request.logs else None
        self.probed_value = math.nan
        """What the probe's point had given before."""
        self.grain = np.zeros(request.box.layout.size, request.box.dtype)
        """As in `Closing`."""
        self.stop: Status | None = None
        """What has ended the run before its limits did."""
        self.provisional = False
        """Whether the closing is that of a search cut short, which a checkpoint continues."""

    def proceed(self) -> bool:
        """Move on to the phase that has something to evaluate, or return False if none has."""
        self.tell()
        while self.phase is not Phase.DONE:
            if self.phase is Phase.SEARCH:
                if self.stop is None and self.search_is_open() and not self._overdue():
                    return True
                self._leave_search()
            elif self.batches[self.phase].done.all():
                self._leave_batch()
            elif self._overdue():
                self.stop = self.stop or Status.MAX_TIME
                return False
            else:
                return True
        return False

    def deadline(self) -> Deadline:
        """Return the end of this phase's time. A run makes at least one evaluation."""
        searching = self.phase is Phase.SEARCH
        # A compiled closing takes next to no time beside its compilation.
        if self.request.max_time == math.inf or (self.request.objective.traced and not searching):
            return NEVER
        share, pending = 1.0, self.batches.get(Phase.SEARCH)
        if searching:
            searched = self._searched() + (0 if pending is None else len(pending.done))
            share = self.budget.time_share(
                len(self.stages) - 1, self.noise.present, max(searched, 1)
            )
        return Deadline(self.began + share * self.request.max_time, grace=not self.spent())

    def search_is_open(self) -> bool:
        """Return whether the current stage has more to do within its limits."""
        has_batch = Phase.SEARCH in self.batches and not self.engine.streams
        return (has_batch or self.engine.can_step()) and not self.at_target()

    def result(self, *, history: bool = True) -> Result:
        tally, forced = self.tally(), self.stop or Status.RUNNING.value
        if self.stop is None and self.phase is Phase.DONE:
            forced = Status.TARGET if self.at_target() else status.UNFORCED
        parts = [(stage.recorder.arrays(), len(stage.origins)) for stage in self.stages]
        record = side_by_side(parts) if history and self.request.history != "none" else None
        log = None if self.log is None else self.log.evaluations()
        result = self._closing().result(tally, record, log, int(forced), self.engine.first)
        return with_choices(result, self.request.box.layout.choices)

    def begin_probe(self, *, early: bool) -> None:
        """Repeat the run's own best point, if it is open whether there is noise."""
        if self.noise.present is not None or Phase.PROBE in self.batches:
            return
        tally = self._own_tally()
        best = np.atleast_1d(incumbent.best_of(tally.value, tally.violation))
        self.probed_value = float(tally.value[best[0]])
        rounds = min(self.budget.allowance().probes(), self._left().spare)
        if (found := self.probed_value < np.inf) or not early:
            sampler = self._closing().sampler(self._outside())
            self.batches[Phase.PROBE] = sampler.repeat(tally.x[best], best, rounds * found)

    def end_probe(self) -> None:
        probe, dtype = self.batches.get(Phase.PROBE), self.request.box.dtype
        if self.noise.present is None and probe is not None and probe.done.all():
            saw = bool(self.findings().noisy.any())
            self.noise = noise.after_probe(probe, self.probed_value, dtype, method_saw=saw)

    def _leave_search(self) -> None:
        if self.noise.present is None:
            with interrupts.deferred():
                self.begin_probe(early=False)
                self.phase = Phase.PROBE
        elif not self._has_ended_early() and len(self.stages) < self.budget.all_stages:
            self._next_stage()
        else:
            self.stop = self.stop or (Status.MAX_TIME if self.search_is_open() else None)
            self.provisional = self.stop is not None
            self._enter_next_closing_phase()

    def _leave_batch(self) -> None:
        if self.phase is Phase.LEFTOVER:
            with interrupts.deferred():
                self.learn_form(self.batches[Phase.LEFTOVER])
                self.retire(Phase.LEFTOVER)
                self.phase = Phase.SEARCH
        elif self.phase is Phase.PROBE:
            self.end_probe()
            self.phase = Phase.SEARCH
        else:
            self._enter_next_closing_phase()

    def _enter_next_closing_phase(self) -> None:
        closing, left, early = self._closing(), self._left(), self._has_ended_early()
        phase = next((phase for phase in closing.phases if phase not in self.batches), Phase.DONE)
        if phase is Phase.DONE:
            self.phase = phase
            return
        batch, due = closing.design(phase, self.tally(), self._outside(), left, left, early)
        if phase is Phase.RANK and not self.noise.present:
            due &= np.concatenate([[s.ends_unevaluated] * len(s.origins) for s in self.stages])
            due &= due.sum() <= left.spare
        with interrupts.deferred():
            self.phase, self.batches[phase] = phase, batch.rows(due)
            self.serve(self.batches[phase])

    def _next_stage(self) -> None:
        box, generator = self.request.box, self.request.generator
        if generator is not None and len(self.stages) < self.budget.stages:
            point = self.request.exact_box.point(
                generator.generate(self.result()), "the generated start point"
            )
            origins = np.asarray(box.admit(point))[None]
        else:
            origins = np.asarray(self._closing().answer(self.tally()).winning()[0])
            box = box.around(origins[0], POLISH_REACH)
        with interrupts.deferred():
            self.retire(Phase.SEARCH)
            self.add_stage(box, origins)

    def _closing(self) -> Closing:
        request, origin = self.request, self.stages[0].origins[0]
        problem = Report.of(request, self.noise), request.box, request.task.misfit()
        found = self.findings(), self.batches, self.grain
        return Closing(*problem, request.stream("closing"), origin, *found)

    def _has_ended_early(self) -> bool:
        return self.stop is not None or self.at_target()

    def _overdue(self) -> bool:
        deadline = self.deadline()
        return deadline is not NEVER and bool(
            devices.agreed(self.request.mesh, not deadline.allows_call())
        )

    def _left(self) -> Allowance:
        early = self._has_ended_early()
        return Allowance.left(self.request.max_evals, self._searched(), self.spent(), early)
