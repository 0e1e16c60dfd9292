"""The starts of a traceable method that `takes_any_order`, one point at a time."""

import contextlib
from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnstop_jax.arrays import AnyArray, Arrays, nested, part
from qnstop_jax.driver.engines import start as one
from qnstop_jax.driver.engines.lockstep import LockstepEngine
from qnstop_jax.driver.engines.start import Proposal, Setup
from qnstop_jax.driver.hardware import devices
from qnstop_jax.driver.hardware.packing import Packed
from qnstop_jax.driver.log import Log
from qnstop_jax.driver.rules import stopping
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import UNKNOWN
from qnstop_jax.evaluation.objective import precision
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.linalg.blas import one_blas_thread
from qnstop_jax.methods import sampling
from qnstop_jax.status import Status


class StreamEngine(LockstepEngine):
    """Each start is a group of its own, since it moves when one of its own values comes."""

    ends_unevaluated = False
    streams = True
    apart = True

    def _prepare(self) -> None:
        super()._prepare()
        self._out = Batch.at(np.zeros((0, self.box.layout.size), self.box.dtype))
        self._units = np.zeros((0, self.box.dimension), self.box.dtype)
        self._sent = self._recorded = 0
        self._latest: Arrays = {}
        self._iteration = self.request.batch_size or 2 * self.box.dimension + 1
        """As many results as a batch would have, so that `max_iters` keeps its meaning."""

    @property
    def out(self) -> Batch:
        return self._out

    def room(self) -> float:
        return float(self._rooms().sum())

    def can_step(self) -> bool:
        # Points that were given up and came back after all may have filled the room of those out.
        awaited = self._rooms(counting_out=False)[self._out.owners - self.first]
        return bool(awaited.any() or self.room())

    def ask(self) -> Batch:
        if not len(self._out.done):
            for _ in range(len(self.origins) * self._iteration):
                self.send()
        return self._out.blank()

    def tell(self, batch: Batch) -> None:
        self.receive(batch.points, batch)

    def advance(self, log: Log | None, watched: bool) -> bool:
        return False

    def send(self) -> Batch | None:
        rooms = self._rooms()
        if not rooms.any():
            return None
        turns = np.roll(np.arange(len(rooms)), -self._sent)
        index = int(turns[np.argmax(rooms[turns] > 0)])
        with self._programs():
            program = devices.compiled(None, _ask, effort=self._effort)
            self._packed[index], units, points = program(self._setup(), (self._packed[index],))
        # These methods compare values across iterations, so common random numbers are one seed.
        ticket = 0 if self.request.task.common_random_numbers else self._sent
        seed = sampling.fold_in(self._seed, np.array([ticket]))
        new = Batch.of(np.asarray(points), seed, np.array([self.first + index]))
        self._out = Batch.joined([self._out, new.blank()])
        self._units = np.vstack([self._units, units])
        self._sent += 1
        return new

    def receive(self, asked: AnyArray, finished: Batch) -> None:
        places = self._out.places_of(Batch.at(asked))
        units = self.box.to_unit(np.asarray(finished.points))
        named = places >= 0
        origins = units.copy()
        origins[named] = self._units[places[named]]
        units = np.where(self.box.select(asked == finished.points), origins, units)
        owners = np.clip(finished.owners - self.first, 0, len(self.origins) - 1)
        self._keep(np.delete(np.arange(len(self._units)), places[named]))
        response = finished.response.within(self.request.task.form.failed(finished.done.shape))
        for row, index in enumerate(owners.tolist()):
            at = slice(row, row + 1)
            proposal = Proposal._make(a[at] for a in (units, finished.points, finished.seeds))
            self._tell(index, proposal, origins[at], response.map(lambda a, at=at: a[at]))

    def give_up(self) -> None:
        self._keep(np.zeros(0, int))

    def expect(self, out: Batch) -> None:
        self._out = out.blank()
        self._units = self.box.to_unit(np.asarray(out.points))
        self._sent += len(out.done)

    @contextlib.contextmanager
    def in_background(self) -> Iterator[Callable[[], None]]:
        # A resumed run first sends what was out, whose results must not wait for a compilation.
        with self._programs():
            devices.compiled(None, _ask, effort=self._effort)(self._setup(), (self._packed[0],))
        yield lambda: None

    def take_over(self, old: LockstepEngine) -> None:
        """Go on from an engine of batches, with its states if they are those of the same search."""
        self.recorder, tally = old.recorder, old.tally()
        if not tally.nfev.any():
            return
        own = self.arrays()
        theirs = {k: a for k, a in old.arrays().items() if not k.startswith("asked/")}
        fits = all(k in own and own[k].shape == a.shape for k, a in theirs.items())
        same = fits and old._size == 1 and own.get("leg/search") == theirs.get("leg/search")
        self._take_up(own | theirs if same else theirs, with_states=bool(same))
        self._recorded = int(tally.nit.max())

    def arrays(self) -> Arrays:
        self._fetch_states()
        out = nested("out", self._out.arrays() | {"units": self._units})
        return super().arrays() | out | {"recorded": np.array([self._sent, self._recorded])}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> bool:
        self._out = Batch.restored(part("out", arrays), UNKNOWN)
        self._units, (self._sent, self._recorded) = arrays["out/units"], arrays["recorded"].tolist()
        return super().restore(arrays)

    def _fetch_states(self) -> None:
        """After a `tell`, only the tallies are in NumPy."""
        self._starts = [packed.fetched() for packed in self._packed] or self._started()

    def _keep(self, rows: np.ndarray) -> None:
        self._out, self._units = self._out.rows(rows), self._units[rows]

    def _rooms(self, *, counting_out: bool = True) -> np.ndarray:
        """Return how many more points each start may send."""
        tally, limits = self.tally(), self.limits()
        out = np.bincount(self._out.owners - self.first, minlength=len(self.origins))
        by_iterations = (limits.iters - tally.nit) * self._iteration - tally.nfev % self._iteration
        rooms = np.minimum(limits.evals - tally.nfev, by_iterations) - out * counting_out
        return np.where(tally.status == Status.RUNNING.value, np.maximum(rooms, 0), 0)

    def _planned(self) -> stopping.Limits:
        return stopping.Limits(self.limits().planned, iters=self.limits().iters * self._iteration)

    @contextlib.contextmanager
    def _programs(self) -> Iterator[None]:
        with precision(self.box.dtype), np.errstate(over="ignore"):
            if not self._packed:
                self._packed = [Packed.of_group(start, None) for start in self._started()]
                # No start has this number.
                self._seed = sampling.fold_in(
                    self.request.stream("evaluations"), 2**30 + self.first
                )
                # Compile now, so that no worker waits for it. A guessed form would be in vain.
                if (form := self.request.task.form).known or not form.residuals.size:
                    blank = jax.tree.map(
                        lambda a: np.zeros(a.shape, a.dtype), self._proposal_shapes
                    )
                    self._told(0, blank, blank.units, form.failed((1,)), False)
            yield

    def _told(
        self, index: int, proposal: Proposal, asked: np.ndarray, response: FlatResponse, ends: bool
    ) -> tuple[Packed, Packed]:
        response = response.map(lambda array: array.astype(self.box.dtype))
        program = devices.compiled(None, _tell, effort=self._effort)
        shared = self._setup(), proposal, asked, response, np.bool_(ends)
        return program(shared, (self._packed[index],))

    def _tell(
        self, index: int, proposal: Proposal, asked: np.ndarray, response: FlatResponse
    ) -> None:
        ends = int(self.tally().nfev[index] + 1) % self._iteration == 0
        with self._programs(), one_blas_thread():
            self._packed[index], news = self._told(index, proposal, asked, response, ends)
            self._starts[index], row = news.fetched()
        self._tally = tally = self._tally_of(self._starts)
        # A row of the history has each start's latest, and one is due for each round of them.
        for name, array in row.items():
            if name not in self._latest:
                shape = (len(self.origins), *array.shape[1:])
                self._latest[name] = np.full(shape, np.nan, array.dtype)
            self._latest[name][index] = array[0]
        if tally.nit.max() > self._recorded and row:
            rows = self._latest | {"nfev": np.asarray(tally.nfev)}
            self.recorder.add(self._recorded, {name: array[None] for name, array in rows.items()})
            self._recorded += 1


@one.for_each
def _ask(setup: Setup, packed: Packed) -> tuple[Packed, Array, Array]:
    start, proposal = one.ask(setup, packed.unpack())
    return Packed.of(start), proposal.units[0], proposal.points[0]


@one.for_each
def _tell(
    shared: tuple[Setup, Proposal, Array, FlatResponse, Array], packed: Packed
) -> tuple[Packed, Packed]:
    """Return the start, and apart from it the little that the host needs."""
    (setup, proposal, asked, response, ends), old = shared, packed.unpack()
    new, row = one.tell(setup, old, proposal, response, asked)
    # A late value counts, but does not wake a start that has ended.
    running = old.tally.status == Status.RUNNING.value
    status = jnp.where(running, new.tally.status, old.tally.status)
    tally = new.tally._replace(nit=old.tally.nit + ends, status=status)
    new = one.with_estimate(setup, new._replace(tally=tally))
    return Packed.of(new), Packed.of((new._replace(state=None), row))
