"""The starts of a pure method, advanced together by compiled programs."""

import functools
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from qnstop_jax.arrays import is_key, nbytes
from qnstop_jax.driver import devices, memory, programs, track
from qnstop_jax.driver.groups import WORKING_COPIES, Groups
from qnstop_jax.driver.interrupts import deferred
from qnstop_jax.driver.packing import Packed
from qnstop_jax.driver.programs import Asked
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.search import Search, Standing, reaches
from qnstop_jax.driver.track import Plan, Track
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.evaluators import Evaluator
from qnstop_jax.evaluation.objective import precision
from qnstop_jax.methods.protocol import Method
from qnstop_jax.space.box import Box
from qnstop_jax.status import Status

# The run looks at the clock, the progress bar and the checkpoint between segments this long.
SEGMENT_SECONDS = 0.25
# A first segment's time is mostly overhead, so the next is not made longer than this many of it.
SEGMENT_GROWTH = 32
_ASKED = [f"asked/{name}" for name in Asked._fields]


class LockstepSearch(Search):
    ends_unevaluated = True

    def __init__(
        self, request: Request, method: Method, box: Box, origins: NDArray[Any], first: int
    ) -> None:
        super().__init__(request, method, box, origins, first)
        self._mesh, self._plans = request.devices, dict[float, Plan]()
        plan = Plan.of(request, method, box, math.inf)
        self._objective = track.objective_for(request, plan.method)
        self._shapes, self.step_cost, size = track.sizes(plan)
        threaded = self._objective is not None
        self.groups = groups = Groups(len(origins), size, self._mesh, threaded=threaded)
        # The old states are kept until every group has its new ones.
        kept = groups.number * groups.each * (2 * nbytes(self._shapes) + (not threaded) * size)
        working = groups.threads * groups.each * WORKING_COPIES * size
        memory.check_fits(kept + working, groups.device, box.dimension, len(origins))
        self._tracks: list[Track] = []
        # With a host objective: the groups' points, and all of each group as the program takes it.
        self._asked: list[Asked] = []
        self._packed: list[Packed] = []
        self._standing: Standing | None = None
        self._steps = self._most_steps = 0

    @property
    def can_step(self) -> bool:
        return self._room() > 0 and bool(np.any(self.standing().status == Status.RUNNING))

    @property
    def saw_noise(self) -> bool:
        flags = [getattr(group.state, "noisy", None) for group in self._tracks]
        return bool(flags) and flags[0] is not None and bool(self.groups.join(flags).any())

    def standing(self) -> Standing:
        if self._standing is None:
            self._standing = self._standing_of(self._started())
        return self._standing

    def ask(self) -> Batch:
        if not self._asked:
            self._turn(None)
        running = np.flatnonzero(self.standing().status == Status.RUNNING)
        _, points, seeds = zip(*self._asked, strict=True)
        return Batch.of(
            self.groups.join(points)[running].reshape(-1, self.box.layout.size),
            self.groups.join(seeds)[running].reshape(-1, 2),
            np.repeat(self.first + running, self.step_cost),
            self.request.width,
        )

    def tell(self, batch: Batch) -> None:
        self._turn(batch)

    def advance(self, evaluator: Evaluator, watched: bool, notify: Callable[[], bool]) -> bool:
        # Points in hand come from a checkpoint of a run on the host, which goes on that way.
        if self._objective is None or self._asked:
            return False
        with precision(self.box.dtype):
            if not self._steps:
                self._warm_up()
            # Stopping an accelerator after every iteration would leave it idle.
            singly = watched and self.groups.device.platform == "cpu"
            steps, began = int(min(1 if singly else self._steps, self._room())), time.monotonic()
            outcomes = self._run(steps, range(self.groups.number))
            self._pace(steps, time.monotonic() - began)
            self._roll_back_to_target(outcomes)
        with deferred():
            self._commit(*zip(*outcomes, strict=True))
        return True

    def arrays(self) -> dict[str, NDArray[Any]]:
        columns = zip(*map(jax.tree.leaves, self._started()), strict=True)
        arrays = dict(zip(self._leaf_names(), map(self.groups.join, columns), strict=True))
        asked = map(self.groups.join, zip(*self._asked, strict=True))
        return arrays | dict(zip(_ASKED, asked, strict=False))

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        leaves, treedef = jax.tree.flatten(self._shapes)
        columns = []
        with precision(self.box.dtype):
            for name, leaf in zip(self._leaf_names(), leaves, strict=True):
                padding = {"number": -1, "status": Status.CONVERGED.value, "violation": np.inf}
                columns.append(self._placed(arrays[name], leaf, padding.get(name)))
            asked = [self._placed(arrays[name]) for name in _ASKED if name in arrays]
        self._tracks = [jax.tree.unflatten(treedef, group) for group in zip(*columns, strict=True)]
        self._asked = [Asked(*group) for group in zip(*asked, strict=True)]
        self._packed, self._standing = [], None

    def close(self) -> None:
        self.groups.close()

    def _room(self) -> float:
        """Return how many more iterations the limits allow."""
        return self._iterations_within(self.limits.evals) - int(self.standing().nit.max())

    def _iterations_within(self, evals: float) -> float:
        return track.iterations_within(evals, self.limits.iters, self.step_cost)

    def _plan(self) -> Plan:
        budget = self._iterations_within(self.limits.planned) * self.step_cost
        if budget not in self._plans:
            plan = Plan.of(self.request, self.method, self.box, budget)
            self._plans[budget] = devices.put(self._mesh, plan, split=False)
        return self._plans[budget]

    def _started(self) -> list[Track]:
        """Return the groups' starts, which begin once the budget is known."""
        if not self._tracks:
            numbers = self.first + np.arange(len(self.origins), dtype=np.int32)
            starts = zip(
                self.groups.split(numbers, -1), self.groups.split(self.origins), strict=True
            )
            with precision(self.box.dtype):
                program = devices.compiled(self._mesh, programs.begin)
                self._tracks = [program(self._plan(), group) for group in starts]
        return self._tracks

    def _standing_of(self, tracks: list[Track]) -> Standing:
        columns = zip(*(group[1:] for group in tracks), strict=True)
        notes = Track(None, *map(self.groups.join, columns))  # type: ignore[arg-type]
        return track.standing(self.box, notes, self.step_cost)

    def _turn(self, batch: Batch | None) -> None:
        """Tell a batch, unless this is the first turn, and get the next points."""
        shape, dtype = (len(self.origins), self.step_cost, self.request.width), self.box.dtype
        responses = np.zeros(shape, dtype)
        if batch is not None:
            with np.errstate(over="ignore"):
                told = batch.responses.reshape(-1, *shape[1:])
                responses[batch.owners[:: self.step_cost] - self.first] = told
        with precision(dtype):
            program = devices.compiled(self._mesh, programs.turn)
            shared = self._plan(), np.bool_(batch is not None)
            groups = zip(self._packed or self._pack(), self.groups.split(responses), strict=True)
            packed, rows = zip(*(program(shared, group) for group in groups), strict=True)
        fetched = (Packed(list(map(np.asarray, p.buffers)), p.layout).unpack() for p in packed)
        tracks, asked = zip(*fetched, strict=True)
        self._commit(tracks, [{k: np.asarray(a)[:, None] for k, a in r.items()} for r in rows])
        self._asked, self._packed = list(asked), list(packed)

    def _pack(self) -> list[Packed]:
        widths = (self.box.dimension, self.box.dtype), (self.box.layout.size, self.box.dtype)
        rows = self.groups.size, self.step_cost
        blank = Asked(*(np.zeros((*rows, n), kind) for n, kind in (*widths, (2, np.uint32))))
        groups = zip(self._started(), self._asked or [blank] * self.groups.number, strict=True)
        return [devices.compiled(self._mesh, programs.pack)(self._plan(), g) for g in groups]

    def _warm_up(self) -> None:
        """Compile in this thread, so that the groups' threads do not each do it."""
        self._objective = devices.put(self._mesh, self._objective, split=False)
        program = devices.compiled(self._mesh, programs.segment)
        rows = program(self._errand(0), self._started()[0])[1]
        self._most_steps = min((a.shape[1] for a in rows.values()), default=2**20)
        self._steps = 1

    def _errand(self, steps: int) -> programs.Errand:
        assert self._objective is not None
        target, noisy = self.box.dtype.type(self.limits.target), np.bool_(self.limits.noisy)
        return programs.Errand(self._plan(), self._objective, np.int32(steps), target, noisy)

    def _run(self, steps: int, indices: Any) -> list[tuple[Track, dict[str, Any]]]:
        program = functools.partial(
            devices.compiled(self._mesh, programs.segment), self._errand(steps)
        )

        def work(index: int) -> tuple[Track, dict[str, Any]]:
            group, rows = program(self._tracks[index])
            group.nit.block_until_ready()
            return group, {k: devices.fetch(a)[:, :steps].copy() for k, a in rows.items()}

        return self.groups.map(work, indices)

    def _pace(self, steps: int, seconds: float) -> None:
        aim = min(SEGMENT_SECONDS, self.request.max_time / 20)
        steps = int(steps * min(SEGMENT_GROWTH, aim / max(seconds, 1e-9)))
        self._steps = devices.agreed(self._mesh, max(1, min(steps, self._most_steps)))

    def _roll_back_to_target(self, outcomes: list[tuple[Track, dict[str, Any]]]) -> None:
        """End every group at the iteration that first reached the target, whatever the timing."""
        if self.limits.target == -math.inf:
            return
        standing = self._standing_of([group for group, _ in outcomes])
        hits = standing.nit[reaches(standing, self.limits.target, self.limits.noisy)]
        if len(hits):
            ahead = np.flatnonzero(self.groups.split(standing.nit).max(axis=1) > hits.min())
            again = self._run(int(hits.min() - self.standing().nit.max()), ahead)
            for index, outcome in zip(ahead, again, strict=True):
                outcomes[index] = outcome

    def _commit(self, tracks: Any, rows: Any) -> None:
        """Adopt the groups' new starts and their (starts, iterations, ...) history."""
        first, standing = int(self.standing().nit.max()), self._standing_of(tracks)
        count = int(standing.nit.max()) - first
        fields = {
            name: self.groups.join([part[name][:, :count] for part in rows]).swapaxes(0, 1)
            for name in rows[0]
        }
        if fields and count:
            done = np.minimum(first + 1 + np.arange(count)[:, None], standing.nit)
            self.recorder.add(first, fields | {"nfev": done * self.step_cost})
        self._tracks, self._standing = list(tracks), standing

    def _leaf_names(self) -> list[str]:
        paths = jax.tree.leaves_with_path(self._shapes)
        return [jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in paths]

    def _placed(self, array: NDArray[Any], like: Any = None, padding: Any = None) -> list[Any]:
        """Return a saved array as one device array for each group."""
        parts = [devices.put(self._mesh, a, split=True) for a in self.groups.split(array, padding)]
        if is_key(like):
            parts = [jax.random.wrap_key_data(part, dtype=like.dtype) for part in parts]
        if like is not None and (parts[0].shape[1:], parts[0].dtype) != (like.shape, like.dtype):
            raise ValueError(f"its state has an array of shape {array.shape[1:]}, not {like.shape}")
        return parts
