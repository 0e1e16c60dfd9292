"""The searches of a run, with the account of what they have spent and may spend."""

import dataclasses
import enum
import math

import jax
import numpy as np

from qnstop_jax.driver import interrupts
from qnstop_jax.driver.engines.engine import Engine
from qnstop_jax.driver.engines.lockstep import LockstepEngine
from qnstop_jax.driver.engines.start import Findings
from qnstop_jax.driver.engines.stateful import StatefulEngine
from qnstop_jax.driver.engines.stream import StreamEngine
from qnstop_jax.driver.hardware import devices, memory
from qnstop_jax.driver.known import credited
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules import incumbent, stopping
from qnstop_jax.driver.rules.budget import Budget
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import Form, surest
from qnstop_jax.methods.protocol import Method
from qnstop_jax.methods.stateful import StatefulMethod
from qnstop_jax.space.box import Box
from qnstop_jax.warn import warn

# Bytes for each coordinate of each start, while a Latin hypercube is drawn.
_ORIGIN_BYTES = 64


class Phase(enum.Enum):
    """Checkpoints store the values."""

    SEARCH = "search"
    """In one stage, or one for each adaptive start, and one more for a polish."""
    LEFTOVER = "leftover"
    """After a resume in another leg: evaluate what the old one had asked for, and search on."""
    PROBE = "probe"
    """If nobody has said whether there is noise: repeat the best point, and search on."""
    RANK = "ranking"
    """Evaluate the starts' estimates."""
    MEASURE = "final"
    """Under noise: measure the winner."""
    DIFFERENCES = "differences"
    """With residuals: measure their Jacobian at the answer."""
    DONE = "done"


class Stages:
    """Each evaluation counts once: in an engine, in one of the `batches`, or as `retired`."""

    request: Request
    stages: list[Engine]
    budget: Budget

    def __init__(self, request: Request, count: int | None = None) -> None:
        self._plan(request, count or request.default_count())
        self.budget.check(request.noise.present)
        self.phase, self.noise = Phase.SEARCH, request.noise
        self.batches: dict[Phase, Batch] = {}
        """The search's is here from `ask` until it is complete. The others stay."""
        self.retired: Batch | None = None
        """Evaluations that have lost their purpose, and still count."""
        self.free = np.zeros((2, self.budget.starts), int)
        """Each start's evaluations and failures that were known, less those outside the bounds."""
        self.set_limits()

    @property
    def engine(self) -> Engine:
        return self.stages[-1]

    @property
    def form(self) -> Form:
        """The request's, unless a batch that is still open has shown the true one."""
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

    def charge(self, outside: Batch) -> None:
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

    def at_target(self) -> bool:
        goal, known = self.engine.limits.goal, self.request.known
        if goal.target == -math.inf:
            return False
        tally = self.engine.tally()
        return bool(
            stopping.at_target(credited(tally, known.telling) if known else tally, goal).any()
        )

    def spent(self) -> int:
        loose = sum(int(batch.done.sum()) for batch in self._loose_batches())
        return self._searched() + loose - int(self.free[0].sum())

    def tally(self) -> Tally:
        """Return that of all starts, with every finished evaluation counted, and the known ones."""
        tally, known = self._own_tally(), self.request.known
        evaluations, failures = self.free[:, : len(tally.x)]
        tally = tally._replace(nfev=tally.nfev - evaluations, nfailed=tally.nfailed - failures)
        return credited(tally, known.telling) if known else tally

    def findings(self) -> Findings:
        each = (stage.findings() for stage in self.stages)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *each)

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
        self.stages.append(_engine(self.request, method, box, origins, first))
        self.set_limits()

    def set_limits(self) -> None:
        request, stage = self.request, len(self.stages) - 1
        earlier = sum(int(engine.tally().nfev.sum()) for engine in self.stages[:-1])
        # A method that asks for nothing but known points must still come to an end.
        free = min(self.free[0].sum(), len(request.known or ()) + request.max_evals)
        outside = self._closing_size() - int(free)
        self.engine.limits = stopping.Limits(
            evals=self.budget.evals(stage, self.noise.present, earlier, outside),
            planned=self.budget.evals(stage, request.noise.present, earlier),
            iters=request.max_iters,
            goal=stopping.Goal(request.target, bool(self.noise.present)),
        )

    def stream(self) -> None:
        """Go on with single points, whose responses may come in any order."""
        if self.request.any_order or self.stages[0].streams:
            return
        request, stages = self.request.in_any_order(), list(self.stages)
        for i, old in enumerate(self.stages):
            if isinstance(old, LockstepEngine) and old.method.takes_any_order:
                stages[i] = new = StreamEngine(request, old.method, old.box, old.origins, old.first)
                new.take_over(old)
        self.request, self.stages = request, stages
        self.budget = self._budget()
        if (pending := self.batches.get(Phase.SEARCH)) is not None:
            self.engine.expect(pending)
        self.set_limits()

    def learn_form(self, form: Form) -> bool:
        """Take up the form of the first responses. Return whether the search begins again."""
        if self.request.task.form.known or not form.known:
            return False
        request, guess, old = self.request.with_form(form), self.request.task.form, self.engine
        if not old.uses_parts or (form.sizes == guess.sizes and not guess.residuals.size):
            self.request = dataclasses.replace(request, batch_size=self.request.batch_size)
            self.budget = self._budget()
            self.set_limits()
            return False
        batch = self.batches.pop(Phase.SEARCH, None)
        if batch is not None:
            batch.owners = batch.owners - old.first
            if self.request.known and self.free.any():
                batch = batch.rows(self.request.known.holds(batch) < 0)
        # All earlier evaluations have failed, and would again from the same start.
        tally, loose = self.tally(), sum(int(b.done.sum()) for b in self._loose_batches())
        failures = max(int(tally.nfailed.sum()) - loose, 0)
        lost = Batch.at(np.tile(old.origins[0], (failures, 1)), form)
        lost.done[:], self.free[:] = True, 0
        old.close()
        self._plan(
            request, self.count, np.asarray(tally.x[-self.budget.each :]) if failures else None
        )
        self.set_aside(lost if batch is None else Batch.joined([lost, batch]))
        if batch is None:
            self.engine.expect(old.out)
        self.set_limits()
        # The new search begins with some of the same points, which are not paid for twice.
        if batch is not None and self.retired and self.engine.can_step():
            self.retired = self.retired.hand_over(self.ask())
            self.set_limits()
        return True

    def _plan(self, request: Request, count: int, origins: np.ndarray | None = None) -> None:
        """Set up the first stage and the budget."""
        self.request, self.count, box = request, count, request.box
        needed = _ORIGIN_BYTES * count * box.dimension
        memory.check_fits(needed, devices.first_device(request.mesh), box.dimension, count)
        each = 1 if request.generator else count
        origins = np.asarray(request.origins(each)) if origins is None else origins
        self.stages = [_engine(request, request.method, box, origins, 0)]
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
            trial = _engine(request, request.polish, box, origins[:1], 0)
            polish_size, looks = trial.batch_size, looks or trial.ends_unevaluated
        starts, sizes = (self.count // len(origins), len(origins)), (first.batch_size, polish_size)
        return Budget(request.max_evals, *starts, *sizes, looks, request.fitted_variables)

    def _count_free(self, batch: Batch, sign: int) -> None:
        if len(batch.done):
            failed = incumbent.score(batch.response, self.request.box.dtype).value == np.inf
            for counts, weights in zip(self.free, (1, failed), strict=True):
                np.add.at(counts, np.maximum(batch.owners, 0), sign * weights)
            self.set_limits()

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

    def _closing_size(self) -> int:
        pending = self.batches.get(Phase.SEARCH)
        return sum(len(batch.done) for batch in self._loose_batches() if batch is not pending)


def _engine(request: Request, method: Method, box: Box, origins: np.ndarray, first: int) -> Engine:
    if isinstance(method, StatefulMethod):
        return StatefulEngine(request, method, box, origins, first)
    kind = StreamEngine if request.any_order and method.takes_any_order else LockstepEngine
    return kind(request, method, box, origins, first)
