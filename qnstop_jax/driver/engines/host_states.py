"""The pointwise engine for a method that keeps its state on the host."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from qnstop_jax.arrays import AnyArray, Arrays, nested, part
from qnstop_jax.driver.engines.pointwise import Points, PointwiseEngine, Units
from qnstop_jax.driver.hardware import memory
from qnstop_jax.driver.interrupts import deferred
from qnstop_jax.driver.log import Log
from qnstop_jax.driver.rules import incumbent, stopping
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.linalg.blas import one_blas_thread
from qnstop_jax.methods import sampling
from qnstop_jax.methods.stateful import Lattice, SearchState, StatefulMethod
from qnstop_jax.results import history
from qnstop_jax.space.box import Box
from qnstop_jax.status import Status
from qnstop_jax.storage import names
from qnstop_jax.stored_names import fields, stored

# An iteration has at least 2p points, and the method and the driver hold this many copies of each.
COPIES = 6

_FLOAT64 = np.dtype(float)


@dataclasses.dataclass
class Iteration:
    """What the history wants to know of the iteration under way."""

    center: Float[np.ndarray, " P"]
    """The incumbent before it."""
    center_value: float
    best_site: Float[np.ndarray, " P"]
    best_site_value: float = math.inf
    mean: float = 0.0
    """Of its `worked` finite values."""
    worked: int = 0
    began_at: int = 0
    """The method's own count of iterations then."""

    def add(self, points: Points, values: Float[np.ndarray, " n"]) -> None:
        if len(good := values[values < np.inf]):
            self.worked += len(good)
            self.mean += float(np.sum(good / self.worked - self.mean / self.worked))
        if values[best := values.argmin()] < self.best_site_value:
            self.best_site, self.best_site_value = points[best], values[best]


@dataclasses.dataclass(eq=False)
class _Start:
    state: SearchState
    tally: Tally
    iteration: Iteration

    @property
    def iteration_is_over(self) -> bool:
        return bool(self.state.iterations > self.iteration.began_at)

    def room(self, limits: stopping.Limits, pending: int) -> float:
        nit, issued = int(self.tally.nit) + self.iteration_is_over, int(self.tally.nfev) + pending
        left = stopping.iterations_left(limits, 1, nit, issued)
        return limits.evals - issued if left and self.state.status == Status.RUNNING else 0


class HostStates(PointwiseEngine):
    method: StatefulMethod
    uses_parts = can_give_up = False

    def _prepare(self) -> None:
        box, count = self.box, len(self.origins)
        needed = count * COPIES * 2 * box.dimension * box.layout.size * 8
        memory.check_fits(needed, jax.devices("cpu")[0], box.dimension, count)
        self.streams, self._batch_limit = self.method.asynchronous, self.method.batch_limit
        # The cube is float64 whatever the run's type, so that a snapped point maps back exactly.
        lower, upper = box.lower.astype(float), box.upper.astype(float)
        self._wide = dataclasses.replace(box, lower=lower, upper=upper)
        self._unit_origins, self._rows = self.to_unit(self.origins), [[] for _ in range(count)]
        self._starts: list[_Start] = []
        self._fits_apart = False

    def to_unit(self, points: Points) -> Units:
        return self._wide.to_unit(points.astype(float))

    def tally(self) -> Tally:
        tallies = []
        for index, (start, pending) in enumerate(zip(self._started(), self.pending(), strict=True)):
            status = Status.RUNNING if pending else start.state.status
            own = start.tally._replace(estimate=self._estimate(index), status=status.value)  # type: ignore[arg-type]
            tallies.append(own)
        return jax.tree.map(lambda *fields: np.array(fields), *tallies)

    def advance(self, log: Log | None, watched: bool) -> bool:
        for start in self._with_room():  # `ask` would fit too, but it runs with Ctrl-C held back.
            _fit_now(start.state)
        return False

    @contextlib.contextmanager
    def in_background(self) -> Iterator[Callable[[], None]]:
        self._fits_apart = True
        try:
            with contextlib.closing(_BackgroundFits()) as fits:
                yield lambda: fits.update([start.state for start in self._with_room()])
        finally:
            self._fits_apart = False

    def arrays(self) -> Arrays:
        arrays = self._history_arrays()
        for index, start in enumerate(self._started()):
            own = stored(start.tally, names.TALLY) | stored(start.iteration, names.ITERATION)
            own |= {} if start.tally.extras is None else {"extras": np.array(start.tally.extras)}
            arrays |= nested(str(index), own | nested("state", start.state.arrays()))
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> bool:
        self._restore_history(arrays)
        for index, start in enumerate(self._started()):
            own = part(str(index), arrays)
            start.tally = Tally(**fields(own, names.TALLY), extras=own.get("extras"))
            start.iteration = Iteration(**fields(own, names.ITERATION))
            start.state.restore(part("state", own))
        return True

    def ticketed(self, arrays: Mapping[str, np.ndarray]) -> Batch:
        """Return the pending points of formats 1 and 2, which hold only their numbers and units."""
        batches = []
        for i in range(len(self.origins)):
            units = arrays[f"{i}/units"]
            batches.append(self._batch(i, self._to_user(i, units), units, arrays[f"{i}/tickets"]))
        return Batch.joined(batches)

    def _issued(self) -> np.ndarray:
        return self.pending() + [start.tally.nfev for start in self._started()]

    def _rooms(self, pending: np.ndarray) -> np.ndarray:
        limits, each = self.limits(), zip(self._started(), pending.tolist(), strict=True)
        return np.array([start.room(limits, own) for start, own in each])

    def _ask_start(self, index: int, most: int) -> tuple[Points, Units]:
        state = self._started()[index].state
        if not self._fits_apart:
            _fit_now(state)
        units = state.ask(most)
        return self._to_user(index, units), units

    def _tell_start(self, index: int, finished: Batch, asked: AnyArray) -> list[Arrays]:
        start, points = self._started()[index], np.asarray(finished.points)
        values = np.asarray(incumbent.score(finished.response, _FLOAT64).value)
        start.state.tell(np.asarray(finished.units), np.where(values < np.inf, values, np.nan))
        if not start.tally.nfev:
            start.iteration.center, start.iteration.center_value = points[0], values[0]
        start.tally = incumbent.count(start.tally, points, finished.response)
        start.iteration.add(points, values)
        # The last iteration takes in all points that are still out, and may be an incomplete one.
        limits = self.limits()
        ended = not start.room(limits, 0) or stopping.at_target(start.tally, limits.goal)
        last = ended and not self.pending()[index]
        due = start.iteration_is_over and start.tally.nit + 1 < limits.iters
        return [self._end_iteration(index)] if last or due else []

    def _end_iteration(self, index: int) -> Arrays:
        """Return its row of history."""
        start, level = self._starts[index], self.request.history
        past, tally = start.iteration, start.tally
        x, value, course = np.asarray(tally.x), float(tally.value), None
        points = [past.center, past.best_site, x, self._estimate(index) if level == "full" else x]
        if history.is_followed(len(self.origins), self.box.layout.size):
            course = abs(np.diff(self.to_unit(np.array(points[:2])), axis=0)).max(), tally.nfailed
        row = history.row(
            level, (past.center_value, past.best_site_value, value), points, None, course
        )
        recent = np.array(past.mean if past.worked else math.inf)
        start.tally = tally._replace(nit=tally.nit + 1, recent=recent)
        start.iteration = Iteration(x, value, past.best_site, began_at=start.state.iterations)
        return {"nfev": tally.nfev, **row}

    def _started(self) -> list[_Start]:
        """Return the starts, which have been told what is known of noise."""
        limits = self.limits()
        if not self._starts:
            method: Any = self.request.placed(self.method, self.box, limits.planned)
            self._starts = [self._begin(method, index) for index in range(len(self.origins))]
        noisy = bool(limits.goal.noisy) and not self.request.task.common_random_numbers
        for start in self._starts:
            start.state.noisy = noisy
        return self._starts

    def _begin(self, method: StatefulMethod, index: int) -> _Start:
        request, origin, number = self.request, self.origins[index], self.first + index
        lattice = Lattice(
            lambda units: self.to_unit(self._to_user(index, units)), _spacing(self.box)
        )
        seed = np.asarray(sampling.fold_in(request.stream("method"), number))
        state = method.begin(seed, self._unit_origins[index].copy(), lattice)
        if number == 0 and request.known and (recalled := request.known.recalled):
            worked = np.isfinite(values := np.asarray(recalled.response.value, float))
            state.recall(self.to_unit(np.asarray(recalled.points))[worked], values[worked])
        iteration = Iteration(origin, math.inf, origin, began_at=state.iterations)
        tally = Tally.at(origin, _FLOAT64, extras=self.request.task.form.extras.size)
        return _Start(state, tally, iteration)

    def _with_room(self) -> list[_Start]:
        return [self._starts[index] for index in np.flatnonzero(self._rooms(self.pending()))]

    def _estimate(self, index: int) -> np.ndarray:
        state, tally = self._starts[index].state, self._starts[index].tally
        return self._to_user(index, state.estimate()) if state.noisy else np.asarray(tally.x)

    def _to_user(self, index: int, units: Units) -> Points:
        """The start point comes back exactly as it was given."""
        points, same = self.box.snap(self._wide.to_user(units)), units == self._unit_origins[index]
        return np.where(self.box.spread(same), self.origins[index], points)


class _BackgroundFits:
    """Runs the methods' slow fits in a thread, so that no worker waits for one."""

    def __init__(self) -> None:
        self._thread = futures.ThreadPoolExecutor(1, "qnstop-model")
        self._running: dict[SearchState, futures.Future[object]] = {}
        self._blas_limit = contextlib.ExitStack()

    def update(self, states: list[SearchState]) -> None:
        """Finish the fits that are done, and begin those that are due in these states."""
        with deferred():
            for state in [state for state, future in self._running.items() if future.done()]:
                state.finish_fit(self._running.pop(state).result())
            if not self._running:
                self._blas_limit.close()
            for state in states:
                if state not in self._running and (fit := state.due_fit()):
                    if not self._running:
                        self._blas_limit.enter_context(one_blas_thread())
                    self._running[state] = self._thread.submit(fit)

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._blas_limit.close()


def _fit_now(state: SearchState) -> None:
    if fit := state.due_fit():
        with one_blas_thread():
            outcome = fit()
        with deferred():
            state.finish_fit(outcome)


def _spacing(box: Box) -> Float[np.ndarray, " p"]:
    """Return the unit-cube distance between neighboring integers or floats, at the upper end."""
    size = np.maximum(np.abs(box.lower), np.abs(box.upper))
    gaps = np.where(box.integer, 1.0, np.spacing(size).astype(float)) / np.where(box.log, size, 1)
    return np.maximum(box.select(gaps) / box.widths, 2 * np.finfo(float).eps)
