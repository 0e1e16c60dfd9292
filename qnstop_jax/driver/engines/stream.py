"""The starts of a traceable method that `takes_any_order`, one point at a time."""

import contextlib
import operator
from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from qnstop_jax.arrays import AnyArray, Arrays, nested, part
from qnstop_jax.driver.engines import start as one
from qnstop_jax.driver.engines.start import Proposal, Setup
from qnstop_jax.driver.engines.stepped import SteppedEngine, ask_packed
from qnstop_jax.driver.hardware.packing import Packed
from qnstop_jax.driver.rules import stopping
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import UNKNOWN
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.methods import sampling
from qnstop_jax.status import Status


class StreamEngine(SteppedEngine):
    """Each start is a group of its own, since it moves when one of its own values comes."""

    ends_unevaluated = False
    streams = True

    def _prepare(self) -> None:
        super()._prepare()
        self._out = super().out
        self._units = np.zeros((0, self.box.dimension), self.box.dtype)
        self._sent = self._recorded = 0
        self._latest: Arrays = {}
        # The offset keeps these seeds apart from those of any start's batches.
        self._seed = sampling.fold_in(self.request.stream("evaluations"), 2**30 + self.first)
        self._iteration = self.request.batch_size or 2 * self.box.dimension + 1
        """As many results as a batch would have, so that `max_iters` keeps its meaning."""

    @property
    def out(self) -> Batch:
        return self._out

    def room(self) -> float:
        return float(self._rooms().sum())

    def can_step(self) -> bool:
        # Points that were given up may come back after all, and use the budget of those now out.
        awaited = self._rooms(counting_out=False)[self._out.owners - self.first]
        return bool(awaited.any() or self.room())

    def ask(self) -> Batch:
        if not len(self._out.done):
            for _ in range(len(self.origins) * self._iteration):
                self.send()
        return self._out.blank()

    def tell(self, batch: Batch) -> None:
        self.receive(batch.points, batch)

    def send(self) -> Batch | None:
        rooms = self._rooms()
        if not rooms.any():
            return None
        turns = np.roll(np.arange(len(rooms)), -self._sent)
        index = int(turns[np.argmax(rooms[turns] > 0)])
        self._compile()
        self._packed[index], proposal = self._call(ask_packed, index)
        # These methods compare values across iterations, so common random numbers are one seed.
        ticket = 0 if self.request.task.common_random_numbers else self._sent
        seed = sampling.fold_in(self._seed, np.array([ticket]))
        new = Batch.of(proposal.points[0], seed, np.array([self.first + index]))
        self._out = Batch.joined([self._out, new.blank()])
        self._units = np.vstack([self._units, proposal.units[0]])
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
        told = (
            Proposal._make((units, finished.points, finished.seeds)),
            self._in_type(response),
            origins,
        )
        for row, index in enumerate(owners.tolist()):
            self._tell(index, *jax.tree.map(operator.itemgetter(np.s_[None, row : row + 1]), told))

    def give_up(self) -> None:
        self._keep(np.zeros(0, int))

    def expect(self, out: Batch) -> None:
        self._out = out.blank()
        self._units = self.box.to_unit(np.asarray(out.points))
        self._sent += len(out.done)

    @contextlib.contextmanager
    def in_background(self) -> Iterator[Callable[[], None]]:
        # A resumed run first sends what was out, whose results must not wait for a compilation.
        self._compile()
        yield lambda: None

    def take_over(self, old: SteppedEngine) -> None:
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
        out = nested("out", self._out.arrays() | {"units": self._units})
        return super().arrays() | out | {"recorded": np.array([self._sent, self._recorded])}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> bool:
        self._out = Batch.restored(part("out", arrays), UNKNOWN)
        self._units, (self._sent, self._recorded) = arrays["out/units"], arrays["recorded"].tolist()
        return super().restore(arrays)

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

    def _compile(self) -> None:
        """Call both programs and drop their results, so that no worker waits for a compilation."""
        if self._packed:
            return
        _, proposal = self._call(ask_packed, 0)
        # A program for a guessed number of residuals would be in vain.
        if (form := self.request.task.form).known or not form.residuals.size:
            failed = self._in_type(form.failed((1, 1)))
            self._call(_tell_packed, 0, proposal, failed, proposal.units, np.array([False]))

    def _tell(self, index: int, *told: PyTree) -> None:
        ends = (self.tally().nfev[[index]] + 1) % self._iteration == 0
        self._packed[index], (self._starts[index], row) = self._call(
            _tell_packed, index, *told, ends
        )
        self._tally = tally = self._tally_of(self._starts)
        # When the first start completes an iteration, the history gets each start's latest row.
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
def _tell_packed(
    setup: Setup,
    packed: Packed,
    proposal: Proposal,
    response: FlatResponse,
    asked: Array,
    ends: Array,
) -> tuple[Packed, Packed]:
    """`ends` is whether this response completes an iteration."""
    old = packed.unpack()
    new, row = one.tell(setup, old, proposal, response, asked)
    # A late value counts, but does not wake a start that has ended.
    running = old.tally.status == Status.RUNNING.value
    status = jnp.where(running, new.tally.status, old.tally.status)
    tally = new.tally._replace(nit=old.tally.nit + ends, status=status)
    new = one.with_estimate(setup, new._replace(tally=tally))
    return Packed.of(new), Packed.of((new._replace(state=None), row))
