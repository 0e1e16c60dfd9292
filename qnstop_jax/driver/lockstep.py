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
        self._asked: list[tuple[Any, Any]] = []
        self._standing: Standing | None = None
        self._steps = self._most_steps = 0

    @property
    def can_step(self) -> bool:
        return self._room() > 0 and bool(np.any(self.standing().status == Status.RUNNING))

    def standing(self) -> Standing:
        if self._standing is None:
            self._standing = self._standing_of(self._started())
        return self._standing

    def ask(self) -> Batch:
        with precision(self.box.dtype):
            program = devices.compiled(self._mesh, programs.ask)
            tracks, units, points, seeds = zip(
                *(program(self._plan(), group) for group in self._started()), strict=True
            )
        running = np.flatnonzero(self.standing().status == Status.RUNNING)
        batch = Batch.of(
            self.groups.join(points)[running].reshape(-1, self.box.layout.size),
            self.groups.join(seeds)[running].reshape(-1, 2),
            np.repeat(self.first + running, self.step_cost),
            self.request.width,
        )
        self._tracks, self._asked = list(tracks), list(zip(units, points, strict=True))
        return batch

    def tell(self, batch: Batch) -> None:
        responses = np.zeros(
            (len(self.origins), self.step_cost, self.request.width), self.box.dtype
        )
        with np.errstate(over="ignore"):
            told = batch.responses.reshape(-1, *responses.shape[1:])
            responses[batch.owners[:: self.step_cost] - self.first] = told
        with precision(self.box.dtype):
            program = devices.compiled(self._mesh, programs.tell)
            outcomes = [
                program(self._plan(), (group, *asked, part))
                for group, asked, part in zip(
                    self._tracks, self._asked, self.groups.split(responses), strict=True
                )
            ]
        rows = [{k: devices.fetch(a)[:, None] for k, a in row.items()} for _, row in outcomes]
        self._commit([group for group, _ in outcomes], rows)

    def advance(self, evaluator: Evaluator, watched: bool, notify: Callable[[], bool]) -> bool:
        if self._objective is None:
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
        self._commit(*zip(*outcomes, strict=True))
        return True

    def arrays(self) -> dict[str, NDArray[Any]]:
        columns = zip(*map(jax.tree.leaves, self._started()), strict=True)
        arrays = dict(zip(self._leaf_names(), map(self.groups.join, columns), strict=True))
        asked = map(self.groups.join, zip(*self._asked, strict=True))
        return arrays | dict(zip(("asked/units", "asked/points"), asked, strict=False))

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        leaves, treedef = jax.tree.flatten(self._shapes)
        columns = []
        with precision(self.box.dtype):
            for name, leaf in zip(self._leaf_names(), leaves, strict=True):
                padding = {"number": -1, "status": Status.CONVERGED.value, "violation": np.inf}
                columns.append(self._placed(arrays[name], leaf, padding.get(name)))
            asked = [
                self._placed(arrays[k]) for k in ("asked/units", "asked/points") if k in arrays
            ]
        self._tracks = [jax.tree.unflatten(treedef, group) for group in zip(*columns, strict=True)]
        self._asked, self._standing = list(zip(*asked, strict=True)), None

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
        with deferred():
            if fields:
                done = np.minimum(first + 1 + np.arange(count)[:, None], standing.nit)
                self.recorder.add(first, fields | {"nfev": done * self.step_cost})
            self._tracks, self._standing, self._asked = list(tracks), standing, []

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
