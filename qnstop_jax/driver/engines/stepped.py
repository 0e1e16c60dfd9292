"""The starts of a traceable method, advanced together by one compiled call an iteration."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
from jax import Array

from qnstop_jax.arrays import choose
from qnstop_jax.driver.engines import compiled
from qnstop_jax.driver.engines import start as one
from qnstop_jax.driver.engines.grouped import GroupedEngine, ask_packed
from qnstop_jax.driver.engines.start import Proposal, Row, Setup, Start
from qnstop_jax.driver.hardware.packing import Packed
from qnstop_jax.driver.interrupts import deferred
from qnstop_jax.driver.log import Log
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.status import Status


class SteppedEngine(GroupedEngine):
    """All starts make an iteration at once, and go from leg to leg together."""

    ends_unevaluated = True

    def can_step(self) -> bool:
        return Status.RUNNING.value in self.tally().status and self._iterations_left() > 0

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
        if self._legs.plan[self._leg].until_noise and any(s.findings.noisy.any() for s in starts):
            self._legs.cut_short(int(self.tally().nit.max()) + 1)

    def _iterations_left(self) -> float:
        nit, nfev = int(self.tally().nit.max()), int(self.tally().nfev.max())
        return self._legs.iterations_left(self.limits(), nit, nfev)

    def _change_leg_if_due(self) -> None:
        if not self._leg_is_over():
            return
        handover = None if self._legs.cut < np.inf else self._handover()
        starts = self.groups.join([group._replace(state=None) for group in self._starts])
        with deferred():
            self.groups.close()
            self._enter(self._leg + 1)
            groups = self._grouped_starts(starts, self._start_shapes._replace(state=None))
            if handover is None:
                self._starts = self._apply(compiled.begin_afresh, groups)
            else:
                self._starts = self._apply(compiled.take_over, groups, self._grouped(*handover))

    def _step(
        self, function: Callable[..., tuple[Packed, Packed]], arguments: Sequence[tuple[Any, ...]]
    ) -> list[Any]:
        """Advance all groups by a program, or none if it fails, and return its other results."""
        outcomes = [self._call(function, index, *own) for index, own in enumerate(arguments)]
        self._packed = [packed for packed, _ in outcomes]
        return [result for _, result in outcomes]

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
