"""The starts of a traceable method, advanced together by one compiled call an iteration."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import PyTree

from qnstop_jax.arrays import AnyArray, choose
from qnstop_jax.driver.engines import compiled
from qnstop_jax.driver.engines import start as one
from qnstop_jax.driver.engines.grouped import GroupedEngine, ask_packed
from qnstop_jax.driver.engines.start import Proposal
from qnstop_jax.driver.hardware.packing import Flat, Packed
from qnstop_jax.driver.interrupts import deferred
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import Form
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.status import Status


class SteppedEngine(GroupedEngine):
    """All starts make an iteration at once, and go from leg to leg together."""

    ends_unevaluated = True

    def can_step(self) -> bool:
        return self._progress().running > 0 and self._iterations_left() > 0

    def ask(self, form: Form) -> Batch:
        if self._proposal is None:
            self._change_leg_if_due()
            self._proposal = self._step(ask_packed, ())
        _, points, seeds = self._proposal
        owners = np.arange(self.first, self.first + len(points))
        if self._progress().running < len(points):  # Starts that have ended get no rows.
            running = self.tally().status == Status.RUNNING.value
            points, seeds, owners = points[running], seeds[running], owners[running]
        rows = points.reshape(-1, points.shape[-1]), seeds.reshape(-1, 2), owners.repeat(self._size)
        return Batch.of(*rows, form)

    def tell(self, batch: Batch) -> None:
        count, response = len(self.origins), self._in_type(batch.response)
        response = response.map(lambda part: part.reshape(-1, self._size, *part.shape[1:]))
        if len(response.value) < count:
            owners = batch.owners[:: self._size] - self.first
            response = response.map(functools.partial(_spread, owners, count))
        # The next leg takes over a state that has not been asked again.
        asks, before = not self._leg_is_over(ahead=1), self._progress().nit
        told = self._proposal, response, np.array([asks] * count)
        tally, findings, row, proposal = self._step(_tell_and_ask, told)
        self._note(tally, findings)
        self._proposal = proposal if asks else None
        if self._progress().nit > before:
            row["nfev"] = self.tally().nfev
            self.recorder.add(before, {name: array[None] for name, array in row.items()})
        if self._leg == 0 and asks and True in findings.noisy:
            self._legs.prolong()
        if self._legs.plan[self._leg].until_noise and True in findings.noisy:
            self._legs.cut_short(self._progress().nit + 1)  # The next one has been asked for.

    def _iterations_left(self) -> float:
        return self._legs.iterations_left(self.limits(), *self._progress()[:2])

    def _change_leg_if_due(self) -> None:
        if not self._leg_is_over():
            return
        handover = None if self._legs.cut < np.inf else self._handover()
        starts = self.groups.join([group._replace(state=None) for group in self._with_states()])
        with deferred():
            self.groups.close()
            self._enter(self._leg + 1)
            groups = self._grouped_starts(starts, self._start_shapes._replace(state=None))
            if handover is None:
                self._starts = self._apply(compiled.begin_afresh, groups)
            else:
                self._starts = self._apply(compiled.take_over, groups, self._grouped(*handover))

    def _step(self, function: Callable[..., tuple[Packed, Packed]], told: PyTree) -> Any:
        """Advance all groups by a program, or none if it fails, and return the starts' report."""
        outcomes = [self._call(function, i, *own) for i, own in enumerate(self.groups.divide(told))]
        self._packed = [packed for packed, _ in outcomes]
        reports = [report for _, report in outcomes]
        return (reports[0] if self.groups.is_one else self.groups.join(reports)).unpack()


def _spread(owners: AnyArray, count: int, part: AnyArray) -> np.ndarray:
    """Return a row for each of `count` starts, which is NaN for those that are not `owners`."""
    table = np.full((count, *part.shape[1:]), np.nan, part.dtype)
    table[owners] = part
    return table


@one.for_each
def _tell_and_ask(
    flat: Flat, packed: Packed, proposal: Proposal, response: FlatResponse, asks: Array
) -> tuple[Packed, Packed]:
    """Do both in one program, since a call costs more than a small method's arithmetic."""
    setup, old = flat.tree(), packed.unpack()
    new, row = one.tell(setup, old, proposal, response)
    running = old.tally.status == Status.RUNNING.value
    new, row = one.only_if(running, old, one.with_estimate(setup, new), row)
    asking, proposal = one.ask(setup, new)
    return Packed.of(choose(asks, asking, new)), Packed.of((new.tally, new.findings, row, proposal))
