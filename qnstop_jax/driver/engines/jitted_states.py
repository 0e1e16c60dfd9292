"""The pointwise engine for a traceable method that `takes_any_order`."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnstop_jax.arrays import AnyArray, Arrays
from qnstop_jax.driver.engines import start as one
from qnstop_jax.driver.engines.grouped import GroupedEngine, ask_packed
from qnstop_jax.driver.engines.pointwise import Points, PointwiseEngine, Units
from qnstop_jax.driver.engines.start import Proposal
from qnstop_jax.driver.hardware.packing import Flat, Packed
from qnstop_jax.driver.rules import stopping
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.status import Status


class JittedStates(PointwiseEngine, GroupedEngine):
    """Each start is a group of its own, and each point takes one compiled call either way."""

    streams = can_give_up = True

    def _prepare(self) -> None:
        super()._prepare()
        self._rows = [[] for _ in self.origins]
        self._iteration = self._batch_limit = self.request.batch_size or 2 * self.box.dimension + 1
        """As many results as a batch would have, so that `max_iters` keeps its meaning."""

    def to_unit(self, points: Points) -> Units:
        return self.box.to_unit(points)

    @contextlib.contextmanager
    def in_background(self) -> Iterator[Callable[[], None]]:
        # A resumed run first sends what was out, whose results must not wait for a compilation.
        self._compile()
        yield lambda: None

    def take_over(self, old: GroupedEngine) -> None:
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
        return super().arrays() | self._history_arrays()

    def restore(self, arrays: Mapping[str, np.ndarray]) -> bool:
        self._restore_history(arrays)
        return super().restore(arrays)

    def _rooms(self, pending: np.ndarray) -> np.ndarray:
        tally, limits = self.tally(), self.limits()
        by_iterations = (limits.iters - tally.nit) * self._iteration - tally.nfev % self._iteration
        rooms = np.minimum(limits.evals - tally.nfev, by_iterations) - pending
        return np.where(tally.status == Status.RUNNING.value, np.maximum(rooms, 0), 0)

    def _ask_start(self, index: int, most: int) -> tuple[Points, Units]:
        self._compile()
        proposals = []
        for _ in range(most):
            self._packed[index], proposal = self._call(ask_packed, index)
            proposals.append(proposal.unpack())
        units, points, _ = (np.concatenate(parts)[:, 0] for parts in zip(*proposals, strict=True))
        return points, units

    def _tell_start(self, index: int, finished: Batch, asked: AnyArray) -> list[Arrays]:
        # A coordinate that no rounding has moved keeps the very bits that the method gave it.
        kept, rows = self.box.select(asked == finished.points), []
        units = np.where(kept, np.asarray(finished.units), self.box.to_unit(finished.points))
        response = finished.response.within(self.request.task.form.failed(finished.done.shape))
        proposal = Proposal._make((units, finished.points, finished.seeds))
        told = proposal, self._in_type(response), finished.units
        for i in range(len(units)):
            own = jax.tree.map(operator.itemgetter(np.s_[None, i : i + 1]), told)
            nfev = self.tally().nfev[[index]] + 1
            ends = nfev % self._iteration == 0
            self._packed[index], report = self._call(_tell_packed, index, *own, ends)
            *summary, row = report.unpack()
            whole = [self.tally(), self.findings()]
            self._note(*jax.tree.map(functools.partial(_with_row, index), whole, summary))
            rows += [{name: a[0] for name, a in (row | {"nfev": nfev}).items()}] * int(ends[0])
        return rows

    def _planned(self) -> stopping.Limits:
        return stopping.Limits(self.limits().planned, iters=self.limits().iters * self._iteration)

    def _compile(self) -> None:
        """Call both programs and drop their results, so that no worker waits for a compilation."""
        if self._packed:
            return
        proposal = self._call(ask_packed, 0)[1].unpack()
        # A program for a guessed number of residuals would be in vain.
        if (form := self.request.task.form).known or not form.residuals.size:
            failed = self._in_type(form.failed((1, 1)))
            self._call(_tell_packed, 0, proposal, failed, proposal.units, np.array([False]))


def _with_row(index: int, whole: np.ndarray, row: np.ndarray) -> np.ndarray:
    return np.concatenate([whole[:index], row[:1], whole[index + 1 :]])


@one.for_each
def _tell_packed(
    flat: Flat,
    packed: Packed,
    proposal: Proposal,
    response: FlatResponse,
    asked: Array,
    ends: Array,
) -> tuple[Packed, Packed]:
    """`ends` is whether this response completes an iteration."""
    setup, old = flat.tree(), packed.unpack()
    new, row = one.tell(setup, old, proposal, response, asked)
    # A late value counts, but does not wake a start that has ended.
    running = old.tally.status == Status.RUNNING.value
    status = jnp.where(running, new.tally.status, old.tally.status)
    tally = new.tally._replace(nit=old.tally.nit + ends, status=status)
    new = one.with_estimate(setup, new._replace(tally=tally))
    return Packed.of(new), Packed.of((new.tally, new.findings, row))
