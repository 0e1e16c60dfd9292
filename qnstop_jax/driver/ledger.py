"""The searches of a run, with the account of what they have spent and may spend."""

import dataclasses
import functools
import math
import weakref

import jax
import numpy as np

from qnstop_jax.arrays import AnyArray
from qnstop_jax.driver import interrupts
from qnstop_jax.driver.closing import Phase
from qnstop_jax.driver.engines.engine import Engine
from qnstop_jax.driver.engines.segments import CompiledEngine
from qnstop_jax.driver.engines.stateful import StatefulEngine
from qnstop_jax.driver.engines.stepped import SteppedEngine
from qnstop_jax.driver.engines.stream import StreamEngine
from qnstop_jax.driver.hardware import devices, memory
from qnstop_jax.driver.known import credited
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules import incumbent, stopping
from qnstop_jax.driver.rules.budget import Budget
from qnstop_jax.driver.rules.findings import Findings
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import Form, surest
from qnstop_jax.methods.protocol import Method
from qnstop_jax.methods.stateful import StatefulMethod
from qnstop_jax.space.box import Box
from qnstop_jax.warn import warn

# Bytes for each coordinate of each start, while a Latin hypercube is drawn.
_ORIGIN_BYTES = 64


class Ledger:
    """Each evaluation counts once: in an engine, in one of the `batches`, or as `retired`.

    The limits of a stage are worked out from these whenever it asks for them.
    """

    request: Request
    stages: list[Engine]
    budget: Budget

    def __init__(self, request: Request, count: int | None = None) -> None:
        self._plan(request, count or request.default_count())
        self.budget.check(request.noise.present)
        self.phase, self.noise = Phase.SEARCH, request.noise
        self.batches: dict[Phase, Batch] = {}
        """The search's batch is here from `ask` until it is complete. The other phases' stay."""
        self.retired: Batch | None = None
        """Evaluations that no search or closing uses. They count, and may be the answer."""
        self.free = np.zeros((2, self.budget.starts), int)
        """Each start's evaluations and failures that cost nothing, as their points were known.

        Evaluations outside the bounds, which no tally has, are entered here as negative numbers.
        """
        self.out = Batch.at(np.zeros((0, request.box.layout.size), request.box.dtype))
        """The points that `dispatch` has handed out."""

    @property
    def engine(self) -> Engine:
        return self.stages[-1]

    @property
    def form(self) -> Form:
        """The form of the responses, which a batch may show before the request has it."""
        return surest([self.request.task.form, *(batch.form for batch in self.batches.values())])

    def ask(self) -> Batch:
        if self.phase not in self.batches:
            with interrupts.deferred():
                self.batches[self.phase] = self.engine.ask().adopt(self.request.task.form)
                self.serve(self.batches[self.phase])
        return self.batches[self.phase]

    def serve(self, batch: Batch) -> bool:
        """Fill in the known points, unless there is noise, and return whether there were any."""
        known = self.request.known
        if known is None or self.noise.present or self.findings().noisy.any():
            return False
        self._count_free(served := known.serve(batch), 1)
        return bool(len(served.done))

    def count_outside_bounds(self, outside: Batch) -> None:
        """Count evaluations that cannot be the answer."""
        self._count_free(outside, -1)

    def set_aside(self, finished: Batch) -> None:
        """Count evaluations that no search gets. They were paid for, and may be the answer."""
        finished.owners = np.minimum(
            finished.owners, self.engine.first + len(self.engine.origins) - 1
        )
        self.retired = Batch.joined([*filter(None, [self.retired]), finished])

    def retire(self, *phases: Phase) -> None:
        """Set the batches of these phases aside. Their finished rows were paid for, and stay."""
        for batch in [self.batches.pop(phase) for phase in phases if phase in self.batches]:
            self.set_aside(batch.rows(batch.done))

    def forget_out(self) -> None:
        """Stop waiting for the points that are out. Those that the run needs go out again."""
        self.out = self.out.rows(slice(0))

    def mark_received(self, points: AnyArray) -> tuple[np.ndarray, np.ndarray]:
        """Take the points off `out`. Return which of them were out, and the owners of those."""
        places = self.out.places_of(Batch.at(points))
        rows = places[places >= 0]
        owners = np.asarray(self.out.owners[rows])
        self.out = self.out.rows(np.delete(np.arange(len(self.out.done)), rows))
        return places >= 0, owners

    def at_target(self) -> bool:
        if self.request.target == -math.inf:
            return False
        tally, goal, known = self.engine.tally(), self.engine.limits().goal, self.request.known
        return bool(
            stopping.at_target(credited(tally, known.decisive) if known else tally, goal).any()
        )

    def spent(self) -> int:
        loose = sum(int(batch.done.sum()) for batch in self._loose_batches())
        return self._searched() + loose - int(self.free[0].sum())

    def tally(self) -> Tally:
        """Return that of all starts, with every finished evaluation counted, and the known ones."""
        tally, known = self._own_tally(), self.request.known
        evaluations, failures = self.free[:, : len(tally.x)]
        tally = tally._replace(nfev=tally.nfev - evaluations, nfailed=tally.nfailed - failures)
        return credited(tally, known.decisive) if known else tally

    def findings(self) -> Findings:
        each = [stage.findings() for stage in self.stages]
        joined = Findings._make(map(np.concatenate, zip(*each, strict=True)))
        # A polish has other coordinates than the ones in which the closing takes its steps.
        return joined._replace(difference_steps=each[0].difference_steps)

    def check_form(self) -> None:
        """Refuse responses that a method cannot work with, without waiting for a whole batch."""
        request = self.request.with_form(self.form)
        request.legs(request.method, request.box, self.count)
        if request.polish is not None:
            request.legs(request.polish, request.box.around(self.stages[0].origins[0], 1), 1)

    def add_stage(self, box: Box, origins: np.ndarray) -> None:
        polishing = len(self.stages) == self.budget.stages
        method = self.request.polish if polishing else self.request.method
        assert method is not None
        self.engine.close()
        first = self.engine.first + self.budget.each
        self.stages.append(self._new_stage(method, box, origins, first))

    def stream(self) -> None:
        """Go on with single points, whose responses may come in any order."""
        if self.request.any_order or self.stages[0].streams:
            return
        request, stages = self.request.in_any_order(), list(self.stages)
        for i, old in enumerate(self.stages):
            if isinstance(old, SteppedEngine) and old.method.takes_any_order:
                stages[i] = new = StreamEngine(
                    request, old.method, old.box, old.origins, old.first, old.limits
                )
                new.take_over(old)
        self.request, self.stages = request, stages
        self.budget = self._budget()
        if (pending := self.batches.get(Phase.SEARCH)) is not None:
            self.engine.expect(pending)

    def learn_form(self, form: Form) -> bool:
        """Take up the form of the first responses. Return whether the search begins again."""
        if self.request.task.form.known or not form.known:
            return False
        request, guess = self.request.with_form(form), self.request.task.form
        guessed_right = form.sizes == guess.sizes and not guess.residuals.size
        if self.engine.uses_parts and not guessed_right:
            self._begin_again(request)
            return True
        self.request = dataclasses.replace(request, batch_size=self.request.batch_size)
        self.budget = self._budget()
        return False

    def _begin_again(self, request: Request) -> None:
        """Replace the search by one for the request's form, and keep what has been paid for."""
        old, batch = self.engine, self.batches.pop(Phase.SEARCH, None)
        if batch is not None:
            batch.owners = batch.owners - old.first
            if self.request.known and self.free.any():  # Known points are served again.
                batch = batch.rows(self.request.known.holds(batch) < 0)
        # Any earlier evaluation has failed, or it would have shown the form. Only their number is
        # kept, and the new search begins at the best point, since the old start would fail again.
        tally, loose = self.tally(), sum(int(b.done.sum()) for b in self._loose_batches())
        failures = max(int(tally.nfailed.sum()) - loose, 0)
        failed = Batch.at(np.tile(old.origins[0], (failures, 1)), request.task.form)
        failed.done[:], self.free[:] = True, 0
        old.close()
        origins = np.asarray(tally.x[-self.budget.each :]) if failures else None
        self._plan(request, self.count, origins)
        self.set_aside(failed if batch is None else Batch.joined([failed, batch]))
        if batch is None:
            self.engine.expect(old.out)
        elif self.retired and self.engine.can_step():
            # The new search begins with some of the same points, which are not paid for twice.
            self.retired = self.retired.hand_over(self.ask())

    def _plan(self, request: Request, count: int, origins: np.ndarray | None = None) -> None:
        """Set up the first stage and the budget."""
        self.request, self.count, box = request, count, request.box
        needed = _ORIGIN_BYTES * count * box.dimension
        memory.check_fits(needed, devices.first_device(request.mesh), box.dimension, count)
        each = 1 if request.generator else count
        origins = np.asarray(request.origins(each)) if origins is None else origins
        self.stages = [self._new_stage(request.method, box, origins, 0)]
        self.budget = self._budget()
        if request.task.form.known and request.known and request.known.lacking:
            warn(
                f"the known evaluations lack this problem's {' and '.join(request.known.lacking)}, "
                "so the search can only take its start from them"
            )

    def _budget(self) -> Budget:
        request, first = self.request, self.stages[0]
        polish_size, looks, origins = 0, first.ends_unevaluated, first.origins
        if request.polish is not None:
            box = request.box.around(origins[0], 1)
            trial = self._new_stage(request.polish, box, origins[:1], 0)
            polish_size, looks = trial.batch_size, looks or trial.ends_unevaluated
        starts, sizes = (self.count // len(origins), len(origins)), (first.batch_size, polish_size)
        return Budget(request.max_evals, *starts, *sizes, looks, request.fitted_variables)

    def _new_stage(self, method: Method, box: Box, origins: np.ndarray, first: int) -> Engine:
        kind: type[Engine] = (
            SteppedEngine if self.request.objective.traced is None else CompiledEngine
        )
        if isinstance(method, StatefulMethod):
            kind = StatefulEngine
        elif self.request.any_order and method.takes_any_order:
            kind = StreamEngine
        stage, earlier = (len(self.stages), self._searched()) if first else (0, 0)
        # A strong reference would be a cycle, which keeps a finished run's states in memory.
        limits = functools.partial(Ledger._limits, weakref.proxy(self), stage, earlier)
        return kind(self.request, method, box, origins, first, limits)

    def _limits(self, stage: int, earlier: int) -> stopping.Limits:
        """Return what each start of a stage may spend, after the `earlier` stages' evaluations."""
        request = self.request
        # A method that asks for nothing but known points must still come to an end.
        free = int(min(self.free[0].sum(), len(request.known or ()) + request.max_evals))
        return stopping.Limits(
            evals=self.budget.evals(stage, self.noise.present, earlier, self._outside() - free),
            planned=self.budget.evals(stage, request.noise.present, earlier),
            iters=request.max_iters,
            goal=stopping.Goal(request.target, bool(self.noise.present)),
        )

    def _count_free(self, batch: Batch, sign: int) -> None:
        if len(batch.done):
            failed = incumbent.score(batch.response, self.request.box.dtype).value == np.inf
            for counts, weights in zip(self.free, (1, failed), strict=True):
                np.add.at(counts, np.maximum(batch.owners, 0), sign * weights)

    def _own_tally(self) -> Tally:
        tally = jax.tree.map(
            lambda *parts: np.concatenate(parts), *(s.tally() for s in self.stages)
        )
        for batch in self._loose_batches():
            tally = incumbent.count_batch(tally, batch)
        return tally

    def _searched(self) -> int:
        return sum(int(stage.tally().nfev.sum()) for stage in self.stages)

    def _loose_batches(self) -> list[Batch]:
        """Return the batches that no stage has counted."""
        return [*filter(None, [self.retired]), *self.batches.values()]

    def _outside(self) -> int:
        """Return the evaluations, made or due, that no search gets."""
        # While noise is an open question, the budget keeps room for the probe by itself.
        planned = (Phase.SEARCH, Phase.PROBE) if self.noise.present is None else (Phase.SEARCH,)
        batches = [batch for phase, batch in self.batches.items() if phase not in planned]
        return sum(len(batch.done) for batch in filter(None, [self.retired, *batches]))
