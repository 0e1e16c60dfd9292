"""The starts of a traceable method, advanced together by compiled programs that Python calls."""

import contextlib
import functools
import itertools
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from qnstop_jax import loops
from qnstop_jax.arrays import Arrays, Tree, choose, is_key, nbytes, nested, part
from qnstop_jax.driver.engines import compiled
from qnstop_jax.driver.engines import start as one
from qnstop_jax.driver.engines.engine import Engine
from qnstop_jax.driver.engines.plan import Plan
from qnstop_jax.driver.engines.start import Findings, Proposal, Row, Setup, Start
from qnstop_jax.driver.hardware import devices, memory, spread
from qnstop_jax.driver.hardware.compiler import Effort
from qnstop_jax.driver.hardware.groups import WORKING_COPIES, Groups
from qnstop_jax.driver.hardware.packing import Packed
from qnstop_jax.driver.interrupts import deferred
from qnstop_jax.driver.log import Log
from qnstop_jax.driver.rules import stopping
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.objective import precision
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.linalg.blas import one_blas_thread
from qnstop_jax.methods.staged import StagedMethod
from qnstop_jax.status import Status
from qnstop_jax.storage import names

# The run looks at the clock, the progress bar and the checkpoint between segments this long.
SEGMENT_SECONDS = 0.25
# A first segment's time is mostly overhead, so the next is not made longer than this many of it.
SEGMENT_GROWTH = 32
# Unoptimized code loses time in proportion to the states that it works on. Summed over a run's
# iterations, this many bytes lose about as much as optimizing takes.
BRIEF_BYTES = 2**23
# The starts that fill up the last group never run, and never win.
_PADDING = {"number": -1, "status": Status.CONVERGED.value, "violation": np.inf}


class LockstepEngine(Engine):
    ends_unevaluated = True
    apart = False
    """Whether each start is a group of its own."""

    def _prepare(self) -> None:
        count, platform = len(self.origins), devices.first_device(self.request.mesh).platform
        self._plan = Plan(
            self.request, self.method, self.box, count, count, loops.are_fixed(platform)
        )
        objective = one.objective_for(self.request, self._plan.setup(0).method)
        self._objective, self._mesh = spread.placed(objective, self.request.mesh, count)
        self._tally: Tally | None = None
        self._enter(0)
        self.batch_size = self._size

    def _enter(self, leg: int) -> None:
        """Divide the starts into groups for this leg. They have no states yet."""
        self._leg, self._setups = leg, dict[stopping.Limits, Setup]()
        self._start_shapes, self._proposal_shapes = shapes = self._plan.shapes(leg)
        self._size = len(self._proposal_shapes.points)
        """The batch size of this leg."""
        size, threaded = nbytes(shapes), self._objective is not None
        self.groups = groups = Groups(
            len(self.origins), size, self._mesh, threaded=threaded, apart=self.apart
        )
        # The old states are kept until every group has its new ones.
        kept_for_each = 2 * nbytes(self._start_shapes) + (not threaded) * size
        kept = groups.number * groups.each * kept_for_each
        working = groups.threads * groups.each * WORKING_COPIES * size
        memory.check_fits(kept + working, groups.device, self.box.dimension, len(self.origins))
        self._starts: list[Start] = []
        # With a host objective: the groups' points, and all of each group as `_turn` takes it.
        self._proposals: list[Proposal] = []
        self._packed: list[Packed] = []
        self._steps = self._most_steps = 0
        self._donates = False
        affordable = self.request.max_evals / (len(self.origins) * self._size)
        iterations = min(affordable, self.request.max_iters, self._plan.legs[leg].iterations)
        brief = iterations * len(self.origins) * size <= BRIEF_BYTES
        self._effort: Effort = "brief" if brief else "usual"
        """For the programs without the objective."""

    def findings(self) -> Findings:
        return self._joined([group.findings for group in self._started()])

    def can_step(self) -> bool:
        return Status.RUNNING.value in self.tally().status and self._iterations_left() > 0

    def tally(self) -> Tally:
        if self._tally is None:
            self._tally = self._tally_of(self._started())
        return self._tally

    def ask(self) -> Batch:
        if not self._proposals:
            self._change_leg_if_due()
            self._exchange(None)
        running = np.flatnonzero(self.tally().status == Status.RUNNING.value)
        _, points, seeds = zip(*self._proposals, strict=True)
        return Batch.of(
            self.groups.join(points)[running].reshape(-1, self.box.layout.size),
            self.groups.join(seeds)[running].reshape(-1, 2),
            np.repeat(self.first + running, self._size),
        )

    def tell(self, batch: Batch) -> None:
        self._exchange(batch)

    def advance(self, log: Log | None, watched: bool) -> bool:
        # Points in hand come from a checkpoint of a run on the host, which goes on that way.
        if self._objective is None or self._proposals:
            return False
        self._change_leg_if_due()
        fixed = bool(loops.are_fixed(self.groups.device.platform))
        # The old states are needed again if a group has to go back to the target's iteration.
        self._donates = bool(fixed and self.limits().goal.target == -math.inf)
        with precision(self.box.dtype), deferred() if self._donates else contextlib.nullcontext():
            if not self._steps:
                # Compile in this thread, so that the groups' threads do not each do it.
                self._objective = devices.put(self._mesh, self._objective, split=False)
                if isinstance(self._objective, spread.Spread):
                    self._starts = devices.put(self._objective.mesh, self._started(), split=False)
                self._starts[0], rows, _ = self._program(0)(self._started()[0])
                self._most_steps = min([2**20, *(a.shape[1] for a in rows.values())])
                self._steps = 1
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

    def arrays(self) -> Arrays:
        arrays = self._named(itertools.zip_longest(self._started(), self._proposals))
        if isinstance(self.method, StagedMethod):
            search, batch_size, _ = self._plan.legs[self._leg]
            leg = {"search": search, "batch_size": batch_size or 0, "over": self._leg_is_over()}
            arrays |= nested("leg", {name: np.array(value) for name, value in leg.items()})
            arrays |= nested("handover", self._handover()[1])
        return arrays | {"nfev": np.asarray(self.tally().nfev)}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> bool:
        saved, nit = part("leg", arrays), int(arrays["nit"].max())
        leg = self._plan.leg_at(nit - int(saved.get("over", False)))
        search, batch_size, _ = self._plan.legs[leg]
        same = saved.get("search", "") == search and saved.get("batch_size", 0) == (batch_size or 0)
        self._enter(leg if same else self._plan.leg_at(nit))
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
        if (
            feasibility := self.request.feasibility
        ) is not None:  # Nor has it the constraints' values.
            blank = {k: np.tile(a, (count, 1)) for k, a in feasibility._asdict().items()}
            older |= nested("standing", blank)
        arrays = {**older, **arrays}
        start = self._start_shapes if with_states else self._start_shapes._replace(state=None)
        asked = self._proposal_shapes if with_states and "asked/points" in arrays else None
        self._starts, proposals = self._restored(arrays, start, asked)
        self._proposals, self._tally = list(filter(None, proposals)), None
        self._tally = self.tally()._replace(nfev=arrays["nfev"])
        if with_states:
            return
        noisy = np.full(self.groups.size, bool(self.limits().goal.noisy))
        self._starts = self._apply(compiled.begin_again, self._starts, itertools.repeat(noisy))
        if isinstance(self.method, StagedMethod):
            shapes, handed = self._handover()
            for name, array in part("handover", arrays).items():
                if name in handed and handed[name].shape == array.shape:
                    handed[name] = array
            self._starts = self._apply(
                compiled.take_over, self._starts, self._grouped(shapes, handed)
            )

    def _leg_is_over(self, ahead: int = 0) -> bool:
        return bool(self.tally().nit.max() + ahead >= self._plan.ends[self._leg])

    def _change_leg_if_due(self) -> None:
        if not self._leg_is_over():
            return
        shapes, handed = self._handover()
        arrays = self._named((group._replace(state=None), None) for group in self._starts)
        with deferred():
            self.groups.close()
            self._enter(self._leg + 1)
            starts, _ = self._restored(arrays, self._start_shapes._replace(state=None), None)
            self._starts = self._apply(compiled.take_over, starts, self._grouped(shapes, handed))

    def _handover(self) -> tuple[PyTree, Arrays]:
        """Return the shapes of one start's handover, and the arrays of all by their paths."""
        handed = self._apply(compiled.handover, map(self._with_keys, self._started()))
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), handed[0])
        return shapes, names.by_path(self._joined(handed))

    def _with_keys(self, group: Start) -> Start:
        """Return starts that have been on the host, where a key is its words, as JAX needs them."""

        def typed(leaf: Array, like: jax.ShapeDtypeStruct) -> Array:
            as_words = is_key(like) and not is_key(leaf)
            return jax.random.wrap_key_data(leaf, dtype=like.dtype) if as_words else leaf

        return jax.tree.map(typed, group, self._start_shapes)

    def _apply(self, function: Callable[..., Tree], *arguments: Iterable[PyTree]) -> list[Tree]:
        """Return the results of a program for each group, from each group's arguments."""
        with precision(self.box.dtype):
            program = devices.compiled(self._mesh, function, effort="brief")
            return [program(self._setup(), own) for own in zip(*arguments, strict=False)]

    def _joined(self, groups: Sequence[Tree]) -> Tree:
        return jax.tree.map(lambda *parts: self.groups.join(parts), *groups)

    def _grouped(self, shapes: Tree, arrays: Mapping[str, np.ndarray]) -> list[Tree]:
        """Undo `_joined`. The arrays are in the order of the leaves of one start's `shapes`."""
        leaves, structure = jax.tree.flatten(shapes)
        with precision(self.box.dtype):
            columns = [
                self.groups.restored(array, like, _PADDING.get(name))
                for (name, array), like in zip(arrays.items(), leaves, strict=True)
            ]
        return [
            jax.tree.unflatten(structure, [c[i] for c in columns])
            for i in range(self.groups.number)
        ]

    def _named(self, groups: Iterable[tuple[Start, Proposal | None]]) -> Arrays:
        return names.of_start(self.method, self._joined(list(groups)))

    def _restored(
        self, arrays: Mapping[str, np.ndarray], start: Start, proposal: Proposal | None
    ) -> tuple[list[Start], list[Proposal | None]]:
        """Undo `_named`, for starts and proposals of these shapes."""
        own = {name: arrays[name] for name in names.of_start(self.method, (start, proposal))}
        groups = self._grouped((start, proposal), own)
        return [start for start, _ in groups], [proposal for _, proposal in groups]

    def _iterations_left(self) -> float:
        nit, nfev = int(self.tally().nit.max()), int(self.tally().nfev.max())
        return self._plan.iterations_left(self.limits(), nit, nfev)

    def _planned(self) -> stopping.Limits:
        """Return the limits from which the budget that the method is told follows."""
        return stopping.Limits(self.limits().planned, iters=self.limits().iters)

    def _setup(self) -> Setup:
        if (planned := self._planned()) not in self._setups:
            setup = self._plan.setup(self._leg, self._plan.budget(planned))
            with precision(self.box.dtype):
                self._setups[planned] = devices.put(self._mesh, setup, split=False)
        return self._setups[planned]

    def _started(self) -> list[Start]:
        if not self._starts:
            numbers = self.groups.split(
                self.first + np.arange(len(self.origins), dtype=np.int32), -1
            )
            self._starts = self._apply(compiled.begin, numbers, self.groups.split(self.origins))
        return self._starts

    def _tally_of(self, starts: Sequence[Start]) -> Tally:
        tally = self._joined([group.tally for group in starts])
        # The programs count in 32 bits, which a long run can wrap around.
        before = np.zeros(1, int) if self._tally is None else self._tally.nfev
        nfev = before + (tally.nfev - before.astype(np.int32))
        return tally._replace(
            nit=tally.nit.astype(int), nfev=nfev, nfailed=tally.nfailed.astype(int)
        )

    def _commit(
        self,
        starts: Sequence[Start],
        rows: Sequence[Mapping[str, np.ndarray]],
        log: Log | None = None,
    ) -> None:
        """Adopt the groups' new starts and their (starts, iterations, ...) history."""
        old, new = self.tally(), self._tally_of(starts)
        first = int(old.nit.max())
        if (count := int(new.nit.max()) - first) and rows[0]:
            fields = {
                k: self.groups.join([r[k][:, :count] for r in rows]).swapaxes(0, 1) for k in rows[0]
            }
            nfev = old.nfev + self._size * np.arange(1, count + 1)[:, None]
            fields, batch = compiled.logged(fields, self.first + np.arange(len(self.origins)))
            if log is not None and batch is not None:
                batch.form = self.request.task.form
                log.add(batch.rows(np.repeat(nfev <= new.nfev, self._size)))
            self.recorder.add(first, fields | {"nfev": np.minimum(nfev, new.nfev)})
        self._starts, self._tally = list(starts), new

    def _exchange(self, batch: Batch | None) -> None:
        """Tell a batch from the host, unless this is the first turn, and get the next points."""
        shape, dtype = (len(self.origins), self._size), self.box.dtype
        form = self.request.task.form
        response = form.failed(shape)
        for table, given in zip(response, batch.response if batch else (), strict=False):
            if batch and table is not None and given is not None:
                table[batch.owners[:: shape[1]] - self.first] = given.reshape(-1, *table.shape[1:])
        # The first response will replace this engine, so its whole turn is not worth compiling.
        guessed = form.residuals.size and not form.known
        # A turn with a set batch size factorizes matrices that are too small to share out.
        sized = self._setup().method.setting.batch_size
        threads = one_blas_thread() if sized else contextlib.nullcontext()
        asks = batch is None or not self._leg_is_over(ahead=1)
        with precision(dtype), np.errstate(over="ignore"), threads:
            response = response.map(lambda part: self.groups.split(part.astype(dtype)))
            program = devices.compiled(
                self._mesh, _ask if guessed and batch is None else _turn, effort=self._effort
            )
            shared = self._setup(), np.bool_(batch is not None), np.bool_(asks)
            turns = [
                program(shared, (packed, response.map(lambda part, i=i: part[i])))
                for i, packed in enumerate(self._packed or self._pack())
            ]
            starts, proposals = zip(*(packed.fetched() for packed, _ in turns), strict=True)
        self._commit(starts, [{k: np.asarray(a)[:, None] for k, a in r.items()} for _, r in turns])
        self._proposals, self._packed = list(proposals) * asks, [packed for packed, _ in turns]

    def _pack(self) -> list[Packed]:
        rows = self.groups.size
        blank = jax.tree.map(lambda a: np.zeros((rows, *a.shape), a.dtype), self._proposal_shapes)
        groups = zip(self._started(), self._proposals or [blank] * self.groups.number, strict=True)
        return [Packed.of_group(group, self._mesh) for group in groups]

    def _program(self, steps: int) -> Callable[[Start], compiled.Outputs]:
        assert self._objective is not None
        goal = stopping.Goal(
            self.box.dtype.type(self.limits().goal.target), np.bool_(self.limits().goal.noisy)
        )
        inputs = compiled.Inputs(self._setup(), self._objective, np.int32(steps), goal)
        effort: Effort = "full" if inputs.setup.in_subspace else "usual"
        program = devices.compiled(
            self._mesh, compiled.iterate, donates=self._donates, effort=effort
        )
        return functools.partial(program, inputs)

    def _segment(self, steps: int, indices: Iterable[int]) -> dict[int, tuple[Start, Arrays]]:
        program = self._program(steps)

        def work(index: int) -> tuple[int, tuple[Start, Arrays]]:
            starts, rows, _ = jax.block_until_ready(program(self._starts[index]))
            return index, (starts, {k: devices.fetch(a)[:, :steps].copy() for k, a in rows.items()})

        return dict(self.groups.map(work, indices))

    def _pace(self, steps: int, seconds: float) -> None:
        aim = min(SEGMENT_SECONDS, self.request.max_time / 20)
        steps = int(steps * min(SEGMENT_GROWTH, aim / max(seconds, 1e-9)))
        self._steps = devices.agreed(self._mesh, max(1, min(steps, self._most_steps)))

    def _roll_back_to_target(self, outcomes: dict[int, tuple[Start, Arrays]]) -> None:
        """End every group at the iteration that first reached the target, whatever the timing."""
        if self.limits().goal.target == -math.inf:
            return
        tally = self._tally_of([starts for starts, _ in outcomes.values()])
        if len(hits := tally.nit[stopping.at_target(tally, self.limits().goal)]):
            ahead = np.flatnonzero(
                self.groups.split(np.asarray(tally.nit)).max(axis=1) > hits.min()
            )
            outcomes |= self._segment(int(hits.min() - self.tally().nit.max()), ahead.tolist())


@one.for_each
def _ask(shared: tuple[Setup, Array, Array], packed: Packed, _: FlatResponse) -> tuple[Packed, Row]:
    return Packed.of(one.ask(shared[0], packed.unpack()[0])), {}


@one.for_each
def _turn(
    shared: tuple[Setup, Array, Array], packed: Packed, response: FlatResponse
) -> tuple[Packed, Row]:
    """Tell the response, if there is one yet, and ask again, unless the leg is over."""
    (setup, answered, asks), (old, proposal) = shared, packed.unpack()
    new, row = one.tell(setup, old, proposal, response)
    active = answered & (old.tally.status == Status.RUNNING.value)
    new, row = one.only_if(active, old, one.with_estimate(setup, new), row)
    asking, proposal = one.ask(setup, new)
    return Packed.of((choose(asks, asking, new), proposal)), row
