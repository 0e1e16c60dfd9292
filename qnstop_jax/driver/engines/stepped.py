"""The starts of a traceable method, advanced together by one compiled call an iteration."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from qnstop_jax import loops
from qnstop_jax.arrays import Arrays, Tree, choose, nbytes, nested, part
from qnstop_jax.driver.engines import compiled
from qnstop_jax.driver.engines import start as one
from qnstop_jax.driver.engines.engine import Engine
from qnstop_jax.driver.engines.legs import Legs
from qnstop_jax.driver.engines.start import Proposal, Row, Setup, Start
from qnstop_jax.driver.hardware import devices, memory, spread
from qnstop_jax.driver.hardware.compiler import Effort
from qnstop_jax.driver.hardware.groups import WORKING_COPIES, Groups
from qnstop_jax.driver.hardware.packing import Packed
from qnstop_jax.driver.interrupts import deferred
from qnstop_jax.driver.log import Log
from qnstop_jax.driver.rules import stopping
from qnstop_jax.driver.rules.findings import Findings
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.objective import precision
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.linalg.blas import one_blas_thread
from qnstop_jax.methods.staged import StagedMethod
from qnstop_jax.status import Status
from qnstop_jax.storage import names

# Unoptimized code loses time in proportion to the states that it works on. Summed over a run's
# iterations, this many bytes lose about as much as optimizing takes.
BRIEF_BYTES = 2**23


class SteppedEngine(Engine):
    """It holds the starts in groups, takes them from leg to leg, and saves them."""

    ends_unevaluated = True

    def _prepare(self) -> None:
        count, platform = len(self.origins), devices.first_device(self.request.mesh).platform
        self._legs = Legs(
            self.request, self.method, self.box, count, count, loops.are_fixed(platform)
        )
        objective = one.objective_for(self.request, self._legs.setup(0).method)
        self._objective, self._mesh = spread.placed(objective, self.request.mesh, count)
        self._tally: Tally | None = None
        self._enter(0)
        self.batch_size = self._size

    def _enter(self, leg: int) -> None:
        """Divide the starts into groups for this leg. They have no states yet."""
        self._leg, self._setups = leg, dict[stopping.Limits, Setup]()
        self._start_shapes, self._proposal_shapes = shapes = self._legs.shapes(leg)
        self._size = len(self._proposal_shapes.points)
        """The batch size of this leg."""
        size, threaded = nbytes(shapes), self._objective is not None
        self.groups = groups = Groups(
            len(self.origins), size, self._mesh, threaded=threaded, apart=self.streams
        )
        # The old states are kept until every group has its new ones.
        kept_for_each = 2 * nbytes(self._start_shapes) + (not threaded) * size
        kept = groups.number * groups.each * kept_for_each
        working = groups.threads * groups.each * WORKING_COPIES * size
        memory.check_fits(kept + working, groups.device, self.box.dimension, len(self.origins))
        self._starts: list[Start] = []
        self._packed: list[Packed] = []
        """Once `ask` has been called, the method's states are here and not in `_starts`."""
        self._proposals: list[Proposal] = []
        affordable = self.request.max_evals / (len(self.origins) * self._size)
        iterations = min(affordable, self.request.max_iters, self._legs.plan[leg].iterations)
        brief = iterations * len(self.origins) * size <= BRIEF_BYTES
        self._effort: Effort = "brief" if brief else "usual"
        """For the programs without the objective."""

    def findings(self) -> Findings:
        return self.groups.join([group.findings for group in self._started()])

    def can_step(self) -> bool:
        return Status.RUNNING.value in self.tally().status and self._iterations_left() > 0

    def tally(self) -> Tally:
        if self._tally is None:
            self._tally = self._tally_of(self._started())
        return self._tally

    def ask(self) -> Batch:
        if not self._proposals:
            self._change_leg_if_due()
            self._proposals = self._step(ask_packed, [()] * self.groups.number)
        running = np.flatnonzero(self.tally().status == Status.RUNNING.value)
        _, points, seeds = self.groups.join(self._proposals)
        return Batch.of(
            points[running].reshape(-1, self.box.layout.size),
            seeds[running].reshape(-1, 2),
            np.repeat(self.first + running, self._size),
        )

    def tell(self, batch: Batch) -> None:
        # Starts that have ended have no rows in the batch.
        response = self.request.task.form.failed((len(self.origins), self._size))
        owners = batch.owners[:: self._size] - self.first
        for table, given in zip(response, batch.response, strict=True):
            if table is not None and given is not None:
                table[owners] = given.reshape(-1, *table.shape[1:])
        grouped = self._in_type(response).map(self.groups.split)
        # The next leg takes over a state that has not been asked again.
        asks = np.full(self.groups.size, not self._leg_is_over(ahead=1))
        told = [(p, grouped.map(itemgetter(i)), asks) for i, p in enumerate(self._proposals)]
        starts, rows, proposals = zip(*self._step(_tell_and_ask, told), strict=True)
        self._commit(starts, [{k: a[:, None] for k, a in row.items()} for row in rows])
        self._proposals = list(proposals) if asks[0] else []
        if self._legs.plan[self._leg].until_noise and self.findings().noisy.any():
            self._legs.cut_short(int(self.tally().nit.max()) + 1)

    def arrays(self) -> Arrays:
        groups = list(itertools.zip_longest(self._with_states(), self._proposals))
        arrays = names.of_start(self.method, self.groups.join(groups))
        if isinstance(self.method, StagedMethod):
            search, batch_size = self._legs.plan[self._leg][:2]
            leg = {"search": search, "batch_size": batch_size or 0, "over": self._leg_is_over()}
            if self._legs.is_cut:
                leg["cut"] = self._legs.ends[0]
            arrays |= nested("leg", {name: np.array(value) for name, value in leg.items()})
            arrays |= nested("handover", names.by_path(self._handover()[0]))
        return arrays | {"nfev": np.asarray(self.tally().nfev)}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> bool:
        saved, nit = part("leg", arrays), int(arrays["nit"].max())
        if "cut" in saved:
            self._legs.cut_short(int(saved["cut"]))
        leg = self._legs.leg_at(nit - int(saved.get("over", False)))
        search, batch_size = self._legs.plan[leg][:2]
        same = saved.get("search", "") == search and saved.get("batch_size", 0) == (batch_size or 0)
        self._enter(leg if same else self._legs.leg_at(nit))
        self._take_up(arrays, with_states=bool(same))
        return bool(same)

    def close(self) -> None:
        self.groups.close()

    def _take_up(self, arrays: Mapping[str, np.ndarray], *, with_states: bool) -> None:
        """Restore the starts. Without their states, the search goes on from their best points."""
        count = len(self.origins)
        # Format 1 has no count, as all of a start's iterations cost the same.
        older = {"nfev": arrays["nit"].astype(int) * self._size}
        older |= nested("findings", Findings.none(self.box, (count,))._asdict())
        # Nor has it the constraints' values.
        if (feasibility := self.request.feasibility) is not None:
            blank = {k: np.tile(a, (count, 1)) for k, a in feasibility._asdict().items()}
            older |= nested("standing", blank)
        arrays = {**older, **arrays}
        start = self._start_shapes if with_states else self._start_shapes._replace(state=None)
        shapes = start, self._proposal_shapes if with_states and "asked/points" in arrays else None
        leaves = [arrays[name] for name in names.of_start(self.method, shapes)]
        start, proposal = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
        self._starts, self._tally = self._grouped_starts(start, shapes[0]), None
        self._tally = self.tally()._replace(nfev=arrays["nfev"])
        self._proposals = [] if proposal is None else self._grouped(proposal, shapes[1])
        if with_states:
            return
        noisy = np.full(self.groups.size, bool(self.limits().goal.noisy))
        self._starts = self._apply(compiled.begin_again, self._starts, itertools.repeat(noisy))
        if isinstance(self.method, StagedMethod):
            fresh, like = self._handover()
            saved = part("handover", arrays)
            leaves = [
                saved[name] if name in saved and saved[name].shape == array.shape else array
                for name, array in names.by_path(fresh).items()
            ]
            handed = self._grouped(jax.tree.unflatten(jax.tree.structure(like), leaves), like)
            self._starts = self._apply(compiled.take_over, self._starts, handed)

    def _leg_is_over(self, ahead: int = 0) -> bool:
        return bool(self.tally().nit.max() + ahead >= self._legs.ends[self._leg])

    def _change_leg_if_due(self) -> None:
        if not self._leg_is_over():
            return
        handover = None if self._legs.is_cut else self._handover()
        starts = self.groups.join([group._replace(state=None) for group in self._starts])
        with deferred():
            self.groups.close()
            self._enter(self._leg + 1)
            groups = self._grouped_starts(starts, self._start_shapes._replace(state=None))
            if handover is None:
                self._starts = self._apply(compiled.begin_afresh, groups)
            else:
                self._starts = self._apply(compiled.take_over, groups, self._grouped(*handover))

    def _handover(self) -> tuple[PyTree, PyTree]:
        """Return that of all starts in NumPy, and the shapes and types of one start's."""
        handed = self._apply(compiled.handover, self._with_states())
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), handed[0])
        return self.groups.join(handed), shapes

    def _grouped(self, tree: Tree, like: PyTree) -> list[Tree]:
        with precision(self.box.dtype):
            return self.groups.placed(tree, like)

    def _grouped_starts(self, starts: Start, like: Start) -> list[Start]:
        """The starts that fill up the last group never run, and never win."""
        pad, tally = self.groups.padded, starts.tally
        status, violation = pad(tally.status, Status.CONVERGED.value), pad(tally.violation, np.inf)
        tally = tally._replace(status=status, violation=violation)
        return self._grouped(starts._replace(number=pad(starts.number, -1), tally=tally), like)

    def _apply(self, function: Callable[..., Tree], *arguments: Iterable[PyTree]) -> list[Tree]:
        """Return the results of a program for each group, from each group's arguments."""
        with precision(self.box.dtype):
            program = devices.compiled(self._mesh, function, effort="brief")
            return [program(self._setup(), own) for own in zip(*arguments, strict=False)]

    def _call(
        self, function: Callable[..., tuple[Packed, Packed]], index: int, *arguments: PyTree
    ) -> tuple[Packed, Any]:
        """Return a group's packed starts after a program, and its other result in NumPy."""
        # A step with a set batch size factorizes matrices that are too small to share out.
        setup = self._setup()
        threads = one_blas_thread() if setup.method.setting.batch_size else contextlib.nullcontext()
        with precision(self.box.dtype), threads:
            self._packed = self._packed or [Packed.of_group(g, self._mesh) for g in self._started()]
            program = devices.compiled(self._mesh, function, effort=self._effort)
            packed, result = program(setup, (self._packed[index], *arguments))
            return packed, result.fetched()

    def _step(
        self, function: Callable[..., tuple[Packed, Packed]], arguments: Sequence[tuple[Any, ...]]
    ) -> list[Any]:
        """Advance all groups by a program, or none if it fails, and return its other results."""
        outcomes = [self._call(function, index, *own) for index, own in enumerate(arguments)]
        self._packed = [packed for packed, _ in outcomes]
        return [result for _, result in outcomes]

    def _in_type(self, response: FlatResponse) -> FlatResponse:
        with np.errstate(over="ignore"):
            return response.map(lambda array: array.astype(self.box.dtype))

    def _with_states(self) -> list[Start]:
        with precision(self.box.dtype):
            return [packed.fetched() for packed in self._packed] or self._started()

    def _iterations_left(self) -> float:
        nit, nfev = int(self.tally().nit.max()), int(self.tally().nfev.max())
        return self._legs.iterations_left(self.limits(), nit, nfev)

    def _planned(self) -> stopping.Limits:
        """Return the limits from which the budget that the method is told follows."""
        limits = self.limits()
        return stopping.Limits(limits.planned, iters=limits.iters)

    def _setup(self) -> Setup:
        if (planned := self._planned()) not in self._setups:
            setup = self._legs.setup(self._leg, self._legs.budget(planned))
            with precision(self.box.dtype):
                self._setups[planned] = devices.put(self._mesh, setup, split=False)
        return self._setups[planned]

    def _started(self) -> list[Start]:
        if not self._starts:
            numbers = self.first + np.arange(len(self.origins), dtype=np.int32)
            own = map(self.groups.split, (self.groups.padded(numbers, -1), self.origins))
            self._starts = self._apply(compiled.begin, *own)
        return self._starts

    def _tally_of(self, starts: Sequence[Start]) -> Tally:
        tally = self.groups.join([group.tally for group in starts])
        # The programs count in 32 bits, which a long run can wrap around.
        before = np.zeros(1, int) if self._tally is None else self._tally.nfev
        nfev = before + (tally.nfev - before.astype(np.int32))
        return tally._replace(
            nit=tally.nit.astype(int), nfev=nfev, nfailed=tally.nfailed.astype(int)
        )

    def _commit(
        self,
        starts: Sequence[Start],
        rows: Sequence[Row],
        log: Log | None = None,
    ) -> None:
        """Adopt the groups' new starts and their (starts, iterations, ...) history."""
        old, new = self.tally(), self._tally_of(starts)
        first = int(old.nit.max())
        if (count := int(new.nit.max()) - first) and rows[0]:
            made = [{name: array[:, :count] for name, array in own.items()} for own in rows]
            fields = {name: a.swapaxes(0, 1) for name, a in self.groups.join(made).items()}
            nfev = old.nfev + self._size * np.arange(1, count + 1)[:, None]
            fields, batch = compiled.logged(fields, self.first + np.arange(len(self.origins)))
            if log is not None and batch is not None:
                batch.form = self.request.task.form
                log.add(batch.rows(np.repeat(nfev <= new.nfev, self._size)))
            self.recorder.add(first, fields | {"nfev": np.minimum(nfev, new.nfev)})
        self._starts, self._tally = list(starts), new


@one.for_each
def ask_packed(setup: Setup, packed: Packed) -> tuple[Packed, Packed]:
    start, proposal = one.ask(setup, packed.unpack())
    return Packed.of(start), Packed.of(proposal)


@one.for_each
def _tell_and_ask(
    setup: Setup, packed: Packed, proposal: Proposal, response: FlatResponse, asks: Array
) -> tuple[Packed, Packed]:
    """Do both in one program, since a call costs more than a small method's arithmetic."""
    new, row = one.tell(setup, old := packed.unpack(), proposal, response)
    running = old.tally.status == Status.RUNNING.value
    new, row = one.only_if(running, old, one.with_estimate(setup, new), row)
    asking, proposal = one.ask(setup, new)
    news = new._replace(state=None), row, proposal
    return Packed.of(choose(asks, asking, new)), Packed.of(news)
