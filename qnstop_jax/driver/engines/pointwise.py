"""Starts that each move at their own pace, as the responses to their points come."""

import abc
import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from qnstop_jax.arrays import AnyArray, Arrays, nested, part
from qnstop_jax.driver.engines.engine import Engine
from qnstop_jax.driver.rules import stopping
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import Form
from qnstop_jax.methods import sampling

Points = Float[np.ndarray, "n P"]
Units = Float[np.ndarray, "n p"]


class PointwiseEngine(Engine):
    """It divides the points among the starts and keeps the history. A subclass has their states.

    The ledger keeps the pending points, with the `units` in which their method named them.
    """

    can_give_up: bool
    """Whether the method can do without the responses to some of its points."""
    _batch_limit: float
    """The most points that a start adds to a whole batch."""
    _rows: list[list[Arrays]]
    """Each start's finished iterations, which enter the history when the others have caught up."""
    _recorded = 0

    @abc.abstractmethod
    def to_unit(self, points: Points) -> Units:
        """Return points that the method has not asked for in its coordinates."""

    @abc.abstractmethod
    def _rooms(self, pending: Int[np.ndarray, " starts"]) -> Float[np.ndarray, " starts"]:
        """Return how many points each start may send beside so many."""

    @abc.abstractmethod
    def _ask_start(self, index: int, most: int) -> tuple[Points, Units]:
        """Return up to `most` new points; none if the method has to wait."""

    @abc.abstractmethod
    def _tell_start(self, index: int, finished: Batch, asked: AnyArray) -> list[Arrays]:
        """Return the history's rows for the iterations that these responses complete."""

    @abc.abstractmethod
    def in_background(self) -> contextlib.AbstractContextManager[Callable[[], None]]:
        """Keep slow work out of `send`. What is yielded has to be called now and then."""

    def room(self) -> float:
        """Return how many more points may be sent."""
        return float(self._rooms(self.pending()).sum())

    def can_step(self) -> bool:
        return bool(self._active().any())

    def ask(self, form: Form) -> Batch:
        counts, issued = np.minimum(self._rooms(self.pending()), self._batch_limit), self._issued()
        batches = [self._issue(i, count, issued[i]) for i, count in enumerate(counts) if count]
        return Batch.joined(batches).adopt(form)

    def send(self) -> Batch | None:
        """Return one new point of the start that has had the fewest, or None if none has one."""
        rooms, issued = self._rooms(self.pending()), self._issued()
        for index in np.argsort(issued, kind="stable"):
            if rooms[index] and len((new := self._issue(int(index), 1, issued[index])).done):
                return new
        return None

    def tell(self, batch: Batch, asked: AnyArray | None = None) -> None:
        """Take any of the responses. Their points may be roundings of those `asked`."""
        asked = batch.points if asked is None else asked
        owners = np.clip(batch.owners - self.first, 0, len(self.origins) - 1)
        for index in np.unique(owners):
            own = owners == index
            self._rows[index] += self._tell_start(index, batch.rows(own), asked[own])
        self._record()

    def _issued(self) -> Int[np.ndarray, " starts"]:
        return np.asarray(self.tally().nfev + self.pending())

    def _issue(self, index: int, most: float, issued: int) -> Batch:
        points, units = self._ask_start(index, int(min(most, 2**62)))
        return self._batch(index, points, units, issued + np.arange(len(points)))

    def _batch(self, index: int, points: Points, units: Units, numbers: np.ndarray) -> Batch:
        """A point's seed derives from its number within the start."""
        # These methods compare values across iterations, so common random numbers are one seed.
        numbers = numbers * (not self.request.task.common_random_numbers)
        seeds = sampling.fold_in(self._seeds[index], numbers)
        batch = Batch.of(points, seeds, np.full(len(points), self.first + index))
        batch.units = units
        return batch

    @functools.cached_property
    def _seeds(self) -> np.ndarray:
        seed, count = self.request.stream("evaluations"), len(self.origins)
        own = sampling.fold_in(seed, self.first + np.arange(count))
        return np.tile(seed, (count, 1)) if self.request.task.common_random_numbers else own

    def _active(self) -> np.ndarray:
        """Return which starts have a point to send or to wait for."""
        pending = self.pending()
        if self.can_give_up:  # Lost points may come back after all, and use up the budget.
            return self._rooms(0 * pending) > 0
        return (pending > 0) | (self._rooms(pending) > 0)

    def _record(self) -> None:
        """Move into the history each iteration that all active starts have finished."""
        if not any(self._rows):
            return
        tally = self.tally()
        awaited = self._active() & ~stopping.at_target(tally, self.limits().goal).any()
        while any(self._rows) and all(self._rows[index] for index in np.flatnonzero(awaited)):
            each = zip(self._rows, tally.nfev, strict=True)
            fields = _stacked([rows.pop(0) if rows else {"nfev": nfev} for rows, nfev in each])
            self.recorder.add(self._recorded, {name: a[None] for name, a in fields.items()})
            self._recorded += 1

    def _history_arrays(self) -> Arrays:
        arrays = {"recorded": np.array(self._recorded)}
        for index, rows in enumerate(self._rows):
            arrays |= nested(f"{index}/rows", _stacked(rows))
        return arrays

    def _restore_history(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._recorded = int(arrays["recorded"])
        for index in range(len(self.origins)):
            own = part(f"{index}/rows", arrays)
            rows = zip(*own.values(), strict=True)
            self._rows[index] = [dict(zip(own, row, strict=True)) for row in rows]


def _stacked(rows: Sequence[Arrays]) -> Arrays:
    """Return the rows as one array for each field. A field that a row lacks is NaN there."""
    fields = {name: array for row in rows for name, array in row.items()}
    return {k: np.array([row.get(k, np.nan * a) for row in rows]) for k, a in fields.items()}
