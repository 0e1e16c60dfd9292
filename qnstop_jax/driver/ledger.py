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
from qnstop_jax.driver.engines.host_states import HostStates
from qnstop_jax.driver.engines.jitted_states import JittedStates
from qnstop_jax.driver.engines.pointwise import PointwiseEngine
from qnstop_jax.driver.engines.segments import CompiledEngine
from qnstop_jax.driver.engines.stepped import SteppedEngine
from qnstop_jax.driver.hardware import devices, memory
from qnstop_jax.driver.known import credited
from qnstop_jax.driver.paid import Paid
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules import incumbent, stopping
from qnstop_jax.driver.rules.budget import Budget
from qnstop_jax.driver.rules.findings import Findings
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import Form, surest
from qnstop_jax.methods.protocol import Method
from qnstop_jax.methods.staged import StagedMethod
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
        """The search's points are here until its engine has been told. The other phases' stay."""
        self.retired: Batch | None = None
        """Evaluations that no search or closing uses. They count, and may be the answer."""
        self.free = np.zeros((2, self.budget.starts), int)
        """Each start's evaluations and failures that cost nothing, as their points were known.

        Evaluations outside the bounds, which no tally has, are entered here as negative numbers.
        """
        self.paid = Paid()
        self.out = Batch.at(np.zeros((0, request.box.layout.size), request.box.dtype))
        """The points that a caller or a worker has been given, and has not returned."""
        self.latest = 0
        """How many of them, at the end, were given last."""

    @property
    def engine(self) -> Engine:
        return self.stages[-1]

    @property
    def streaming(self) -> PointwiseEngine | None:
        """The engine, if it gives points and takes responses one by one."""
        engine = self.engine
        return engine if engine.streams and isinstance(engine, PointwiseEngine) else None

    @property
    def form(self) -> Form:
        """The form of the responses, which a batch may show before the request has it."""
        return surest([self.request.task.form, *(batch.form for batch in self.batches.values())])

    def ask(self) -> Batch:
        if self.phase not in self.batches:
            with interrupts.deferred():
                self.batches[self.phase] = self.engine.ask(self.request.task.form)
                self.serve(self.batches[self.phase])
        return self.batches[self.phase]

    def tell(self, *, in_part: bool = False) -> None:
        """Hand the engine the search's batch: once it is complete, or `in_part` if it streams."""
        least = any if in_part and self.streaming else all
        while (batch := self.batches.get(Phase.SEARCH)) and least(batch.done.tolist()):
            with interrupts.deferred():
                if not self.learn_form(batch):
                    self._keep_paid(batch)
                    self.engine.tell(batch if least is all else batch.rows(batch.done))
                    self._keep_pending(batch, *(~batch.done).nonzero())

    def send(self, engine: PointwiseEngine) -> Batch | None:
        """Add one point that is not known to the pending ones, if the engine has one."""
        pending = self.batches.get(Phase.SEARCH)
        while new := engine.send():
            if self._reuses and pending and pending.places_of(new)[0] >= 0:
                return None  # Nothing else is left to ask for.
            if not self.serve(new.adopt(self.request.task.form)):
                break
            engine.tell(new)
        if new is not None:
            self.batches[Phase.SEARCH] = Batch.joined([*filter(None, [pending, new])])
        return new

    def receive(self, engine: PointwiseEngine, finished: Batch, asked: AnyArray) -> None:
        """Hand the engine responses at roundings of `asked`, which need not be pending."""
        finished.units = engine.to_unit(np.asarray(finished.points))
        if (pending := self.batches.get(Phase.SEARCH)) is not None:
            places = pending.places_of(Batch.at(asked))
            rows = places[places >= 0]
            finished.units[places >= 0] = pending.rows(rows).units
            self._keep_pending(pending, np.delete(np.arange(len(pending.done)), rows))
        if self._reuses:
            self.paid.add(finished)
        engine.tell(finished, asked)

    def serve(self, batch: Batch) -> bool:
        """Fill in the known points, unless there is noise, and return whether there were any."""
        known, waiting = self.request.known, ~batch.done
        if known is not None and not (self.noise.present or self.findings().noisy.any()):
            known.serve(batch)
        if self._reuses and self.phase is not Phase.DIFFERENCES:
            self.paid.fill(batch, self.paid.repeats(batch) & ~batch.done)
        if served := (waiting & batch.done).any():
            self._count_free(batch.rows(waiting & batch.done), 1)
        return bool(served)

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

    def hand_out(self, batch: Batch) -> None:
        self.out, self.latest = Batch.joined([self.out, batch.blank()]), len(batch.done)

    def forget_out(self) -> None:
        """Stop waiting for the points that are out. Those that the run needs go out again."""
        self.out, self.latest = self.out.rows(slice(0)), 0

    def mark_received(self, points: AnyArray) -> tuple[np.ndarray, np.ndarray]:
        """Take the points off `out`. Return which of them were out, and the owners of those."""
        places = self.out.places_of(Batch.at(points))
        rows = places[places >= 0]
        owners = np.asarray(self.out.owners[rows])
        self.latest -= int(np.sum(rows >= len(self.out.done) - self.latest))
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
        return joined._replace(
            difference_steps=each[0].difference_steps, size_factors=each[0].size_factors
        )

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
        request, olds, stages = self.request.in_any_order(), self.stages, list(self.stages)
        for i, old in enumerate(olds):
            if old.method.takes_any_order:
                place = old.box, old.origins, old.first, old.limits, old.pending
                stages[i] = JittedStates(request, old.method, *place)
        self.request, self.stages = request, stages
        self.budget = self._budget()
        for new, old in zip(stages, olds, strict=True):
            if isinstance(new, JittedStates) and isinstance(old, SteppedEngine):
                new.take_over(old)
        if (batch := self.batches.get(Phase.SEARCH)) and batch.units is None and self.streaming:
            batch.units = self.streaming.to_unit(np.asarray(batch.points))

    def learn_form(self, first: Batch) -> bool:
        """Take up the form of the first responses. Return whether the search begins again."""
        form, guess = first.form, self.request.task.form
        if guess.known or not form.known:
            return False
        request = self.request.with_form(form)
        # Known rows have been matched with the constraints by the names that were guessed.
        renamed = request.earlier is not None and (
            form.own_inequalities.names or form.own_equalities.names
        )
        other = form.sizes != guess.sizes or guess.residuals.size or renamed
        if (self.engine.uses_parts and other) or form.extras.size != guess.extras.size:
            self._begin_again(request, first)
            return True
        self.request = dataclasses.replace(self.request, objective=request.objective)
        self.budget = self._budget()
        return False

    def _begin_again(self, request: Request, first: Batch) -> None:
        """Replace the search by one for the request's form, and keep what has been paid for."""
        old, paid, batch = self.engine, self.spent(), self.batches.get(Phase.SEARCH)
        for each in filter(None, [first, batch]):  # They become those of the first stage.
            each.owners = each.owners % self.budget.each
        best = incumbent.count_batch(self.stages[0].tally()._replace(feasibility=None), first).x
        if batch and request.known and self.free.any():
            self._keep_pending(batch, np.flatnonzero(request.known.holds(batch) < 0))
        # What the stages have paid for has failed, or it would have shown the form. Only the number
        # is kept, and the new search begins at the best point, as the old start would fail again.
        failures = max(paid - sum(int(batch.done.sum()) for batch in self._loose_batches()), 0)
        failed = Batch.at(np.tile(old.origins[0], (failures, 1)), request.task.form)
        failed.done[:], self.free[:] = True, 0  # Known points are served again.
        old.close()
        self._plan(request, self.count, np.asarray(best) if failures else None)
        self.set_aside(failed)
        if Phase.SEARCH in self.batches and not (old.streams and old.box is request.box):
            self.retire(Phase.SEARCH)
            # The new search begins with some of the same points, which are not paid for twice.
            if self.retired and self.engine.can_step():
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
                "or have them under other names, so the search can only take x0 from them"
            )

    def _budget(self) -> Budget:
        request, first = self.request, self.stages[0]
        polish_size, looks, origins = 0, first.ends_unevaluated, first.origins
        if request.polish is not None:
            box = request.box.around(origins[0], 1)
            trial = self._new_stage(request.polish, box, origins[:1], 0)
            polish_size, looks = trial.batch_size, looks or trial.ends_unevaluated
        starts, sizes = (self.count // len(origins), len(origins)), (first.batch_size, polish_size)
        return Budget(
            request.max_evals, *starts, *sizes, looks, request.fitted_variables, request.listed
        )

    def _new_stage(self, method: Method, box: Box, origins: np.ndarray, first: int) -> Engine:
        kind: type[Engine] = (
            SteppedEngine if self.request.objective.traced is None else CompiledEngine
        )
        if isinstance(method, StatefulMethod):
            kind = HostStates
        elif self.request.any_order and method.takes_any_order:
            kind = JittedStates
        stage, earlier = (len(self.stages), self._searched()) if first else (0, 0)
        # A strong reference would be a cycle, which keeps a finished run's states in memory.
        limits = functools.partial(Ledger._limits, weakref.proxy(self), stage, earlier)
        pending = functools.partial(Ledger._pending, weakref.proxy(self), first, len(origins))
        return kind(self.request, method, box, origins, first, limits, pending)

    def _pending(self, first: int, starts: int) -> np.ndarray:
        """Return how many points each start of a stage waits for."""
        batch = self.batches.get(Phase.SEARCH)
        owners = np.zeros(0, int) if batch is None else batch.owners[~batch.done]
        return np.bincount(owners, minlength=first + starts)[first : first + starts]

    def _keep_pending(self, batch: Batch, rows: np.ndarray) -> None:
        if len(rows):
            self.batches[Phase.SEARCH] = batch.rows(rows)
        else:
            del self.batches[Phase.SEARCH]

    def _limits(self, stage: int, earlier: int) -> stopping.Limits:
        """Return what each start of a stage may spend, after the `earlier` stages' evaluations."""
        request = self.request
        # A method that asks for nothing but known points must still come to an end.
        free = int(min(sum(self.free[0].tolist()), len(request.known or ()) + request.max_evals))
        return stopping.Limits(
            evals=self.budget.evals(stage, self.noise.present, earlier, self._outside() - free),
            planned=self.budget.evals(stage, request.noise.present, earlier),
            iters=request.max_iters,
            goal=stopping.Goal(request.target, bool(self.noise.present)),
        )

    @property
    def _reuses(self) -> bool:
        """Whether the default method is served the points that come again on a lattice."""
        request = self.request
        on_host = request.objective.traced is None and isinstance(self.engine.method, StagedMethod)
        # A caller who asks for whole batches may rely on their size.
        on_host &= request.task.fun is not None or request.any_order
        return self.noise.present is False and on_host and any(request.box.integer)

    def _keep_paid(self, batch: Batch) -> None:
        """Keep a batch's responses, and give them to the rows that repeat one of its own points."""
        if self._reuses:
            twins = Paid().repeats(batch) & batch.done
            self.paid.add(batch)
            self._count_free(batch.rows(twins), -1)
            self.paid.fill(batch, twins)
            self._count_free(batch.rows(twins), 1)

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
