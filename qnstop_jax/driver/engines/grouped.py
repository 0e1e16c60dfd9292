"""The states of a traceable method's starts, in groups on the devices and in checkpoints."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import PyTree

from qnstop_jax import loops
from qnstop_jax.arrays import AnyArray, Arrays, Tree, nbytes, nested, part
from qnstop_jax.driver.engines import compiled
from qnstop_jax.driver.engines import start as one
from qnstop_jax.driver.engines.engine import Engine
from qnstop_jax.driver.engines.legs import Legs
from qnstop_jax.driver.engines.start import Proposal, Setup, Start
from qnstop_jax.driver.hardware import devices, memory, spread
from qnstop_jax.driver.hardware.compiler import Effort
from qnstop_jax.driver.hardware.groups import WORKING_COPIES, Groups
from qnstop_jax.driver.hardware.packing import Flat, Packed
from qnstop_jax.driver.rules import stopping
from qnstop_jax.driver.rules.findings import Findings
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.evaluation.objective import precision
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.linalg.blas import one_blas_thread
from qnstop_jax.methods.shortlist import Shortlist
from qnstop_jax.methods.staged import StagedMethod
from qnstop_jax.status import Status
from qnstop_jax.storage import names

# Unoptimized code loses time in proportion to the states that it works on. Summed over a run's
# iterations, this many bytes lose about as much as optimizing takes.
BRIEF_BYTES = 2**23


class _Reached(NamedTuple):
    """What each step looks at, in plain numbers, as those are faster than arrays."""

    nit: int
    nfev: int
    """The most of any start, like `nit`."""
    running: int


class GroupedEngine(Engine):
    """It holds the starts in one leg and runs programs on them. A subclass says when they move."""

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
        self._leg = leg
        self._placed: tuple[Setup, Flat] | None = None
        self._start_shapes, self._proposal_shapes = shapes = self._legs.shapes(leg)
        self._size = len(self._proposal_shapes.points)
        """The batch size of this leg."""
        size, threaded, mesh = nbytes(shapes), self._objective is not None, self._mesh
        self.groups = groups = Groups(
            len(self.origins), size, mesh, threaded=threaded, apart=self.streams
        )
        # The old states are kept until every group has its new ones.
        kept_for_each = 2 * nbytes(self._start_shapes) + (not threaded) * size
        kept = groups.number * groups.each * kept_for_each
        working = groups.threads * groups.each * WORKING_COPIES * size
        memory.check_fits(kept + working, groups.device, self.box.dimension, len(self.origins))
        self._starts: list[Start] = []
        self._packed: list[Packed] = []
        """Once a start has been asked, all are here and not in `_starts`."""
        self._proposal: Proposal | None = None
        """That of all starts in NumPy, while it waits for its responses."""
        affordable = self.request.max_evals / (len(self.origins) * self._size)
        iterations = min(affordable, self.request.max_iters, self._legs.plan[leg].iterations)
        brief = iterations * len(self.origins) * size <= BRIEF_BYTES
        effort: Effort = "brief" if brief else "usual"
        self._compiled = functools.cache(lambda f: devices.compiled(mesh, f, effort=effort))
        """Compiles a step that does not hold the objective."""

    def findings(self) -> Findings:
        self.tally()
        return self._findings

    def tally(self) -> Tally:
        if self._tally is None:
            self._note(*self._summary(self._started()))
        return cast(Tally, self._tally)

    def arrays(self) -> Arrays:
        starts = self.groups.join(self._with_states())
        arrays = names.of_start(self.method, (starts, self._proposal))
        if isinstance(self.method, StagedMethod):
            search, batch_size = self._legs.plan[self._leg][:2]
            leg = {"search": search, "batch_size": batch_size or 0, "over": self._leg_is_over()}
            leg["cut"] = self._legs.cut
            arrays |= nested("leg", {name: np.array(value) for name, value in leg.items()})
            arrays |= nested("handover", names.by_path(self._handover()[0]))
        return arrays | {"nfev": np.asarray(self.tally().nfev)}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> bool:
        saved, nit = part("leg", arrays), int(arrays["nit"].max())
        self._legs.cut_short(float(saved.get("cut", np.inf)))
        if saved.get("search") == self._legs.plan[0].search and arrays["findings/noisy"].any():
            self._legs.prolong()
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
            listed = [Shortlist.of(point, len(feasibility.sizes)) for point in arrays["estimate"]]
            older |= nested("shortlist", jax.tree.map(lambda *a: np.stack(a), *listed)._asdict())
        arrays = {**older, **arrays}
        start = self._start_shapes if with_states else self._start_shapes._replace(state=None)
        shapes = start, self._proposal_shapes if with_states and "asked/points" in arrays else None
        leaves = [arrays[name] for name in names.of_start(self.method, shapes)]
        start, self._proposal = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
        if not with_states:
            units = (
                self.box.to_unit(a.astype(self.box.dtype)) for a in (start.origin, start.tally.x)
            )
            start = start._replace(unit_origin=next(units), unit_x=next(units))
        self._starts = self._grouped_starts(start, shapes[0])
        self._note(*self._summary(self._starts), arrays["nfev"])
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
        return self._progress().nit + ahead >= self._legs.ends[self._leg]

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
    ) -> tuple[Packed, Packed]:
        """Return a group's starts after a program, and what it reports in NumPy."""
        setup, flat = self._placed or self._place_setup()
        # A step with a set batch size factorizes matrices that are too small to share out.
        threads = one_blas_thread() if setup.method.setting.batch_size else contextlib.nullcontext()
        with precision(self.box.dtype), threads:
            if not self._packed:
                self.tally()
                self._packed = [Packed.of_group(group, self._mesh) for group in self._started()]
                self._starts = []
            packed, report = self._compiled(function)(flat, (self._packed[index], *arguments))
            return packed, report.fetched()

    @np.errstate(over="ignore")
    def _in_type(self, response: FlatResponse) -> FlatResponse:
        return response.map(lambda part: part.astype(self.box.dtype))

    def _with_states(self) -> list[Start]:
        with precision(self.box.dtype):
            return [packed.fetched().unpack() for packed in self._packed] or self._started()

    def _planned(self) -> stopping.Limits:
        """Return the limits from which the budget that the method is told follows."""
        limits = self.limits()
        return stopping.Limits(limits.planned, iters=limits.iters)

    def _setup(self) -> Setup:
        return (self._placed or self._place_setup())[0]

    def _place_setup(self) -> tuple[Setup, Flat]:
        setup = self._legs.setup(self._leg, self._legs.budget(self._planned()))
        with precision(self.box.dtype):
            setup = devices.put(self._mesh, setup, split=False)
        self._placed = setup, Flat(*jax.tree.flatten(setup))
        return self._placed

    def _started(self) -> list[Start]:
        if not self._starts:
            numbers = self.first + np.arange(len(self.origins), dtype=np.int32)
            own = map(self.groups.split, (self.groups.padded(numbers, -1), self.origins))
            self._starts = self._apply(compiled.begin, *own)
        return self._starts

    def _summary(self, starts: Sequence[Start]) -> tuple[Tally, Findings]:
        return self.groups.join([(group.tally, group.findings) for group in starts])

    def _note(self, tally: Tally, findings: Findings, before: AnyArray | None = None) -> None:
        """Keep what the programs report. `before` is a recent count of the evaluations."""
        if before is None:
            before = np.zeros(1, int) if self._tally is None else self._tally.nfev
        # The programs count in 32 bits, which a long run can wrap around.
        nfev = before + (tally.nfev - before.astype(np.int32))
        nit, nfailed = tally.nit.astype(int), tally.nfailed.astype(int)
        self._tally, self._findings = tally._replace(nit=nit, nfev=nfev, nfailed=nfailed), findings
        running = tally.status.tolist().count(Status.RUNNING)
        self._reached = _Reached(max(nit.tolist()), max(nfev.tolist()), running)

    def _progress(self) -> _Reached:
        self.tally()
        return self._reached


@one.for_each
def ask_packed(setup: Flat, packed: Packed) -> tuple[Packed, Packed]:
    start, proposal = one.ask(setup.tree(), packed.unpack())
    return Packed.of(start), Packed.of(proposal)
