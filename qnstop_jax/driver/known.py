"""Evaluations from before the run: a candidate for the answer, data for the model, and a cache."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qnstop_jax.arrays import AnyArray
from qnstop_jax.driver.rules import incumbent
from qnstop_jax.driver.rules.feasibility import Feasibility
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.evaluation.batch import Batch, point_keys
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.evaluation.task import Task
from qnstop_jax.space.box import Box

# A method is told of so many of the points next to the best, for each variable and in all.
RECALLED = 32
MOST_RECALLED = 512


class Recalled(NamedTuple):
    """What `Method.recall` gets, in the user's coordinates."""

    points: Float[AnyArray, "k P"]
    response: FlatResponse


class Known:
    """The rows that the user gave, all within the bounds, as far as they suit the task's form."""

    def __init__(self, given: Batch, task: Task, box: Box) -> None:
        form, self._box = task.form, box
        batch, self.lacking = given.in_form(form)
        """The parts of a response that the run has and the rows do not."""
        if sum(given.form.sizes) > sum(form.sizes) and not self.lacking:
            # A log that runs with other names have shared. Their rows are no failures of this one.
            tables = (part for part in batch.response[2:5] if part is not None)
            gaps = np.any([np.isnan(table).any(axis=1) for table in tables], axis=0)
            batch = batch.rows(~(gaps & np.isfinite(batch.response.value)))
        self._batch, batch.points, response = batch, box.snap(batch.points), batch.response
        if response.residuals is not None and not (form.has_value or self.lacking):
            # The weights may be others than those of the earlier run.
            response = response._replace(
                value=task.misfit().total(response.residuals) + 0 * response.value
            )
        batch.response = response
        self._scores = scores_of(batch, box.dtype)

    def __len__(self) -> int:
        return len(self._batch.done)

    def holds(self, batch: Batch) -> np.ndarray:
        """Return this table's row for each point of the batch, or -1."""
        return np.array([self._places.get(key, -1) for key in point_keys(batch.points)], int)

    def serve(self, batch: Batch) -> Batch:
        """Fill the waiting rows whose points are known, and return them."""
        places = self.holds(batch)
        rows = np.flatnonzero((places >= 0) & ~batch.done)
        for own, stored in zip(batch.response, self._batch.response, strict=True):
            if own is not None and stored is not None:
                own[rows] = stored[places[rows]]
        batch.done[rows] = True
        return batch.rows(rows)

    @functools.cached_property
    def recalled(self) -> Recalled | None:
        """Always the same number of rows, so that another table compiles nothing."""
        value, box, points = self._scores.value, self._box, self._batch.points
        if self.lacking or not len(rows := np.flatnonzero(value < np.inf)):
            return None
        best, size = incumbent.best_of(*self._scores), min(RECALLED * box.dimension, MOST_RECALLED)
        scale = 1 if box.frame is None else box.select(box.frame.scale)
        distances = np.sum(((box.to_unit(points) - box.to_unit(points[best])) / scale) ** 2, axis=1)
        rows = rows[rows != best]
        rows = rows[np.argsort(distances[rows], kind="stable")[: size - 1]][::-1]
        if self._batch.response.margins is None:  # With constraints a low value may lie far off.
            rows = rows[np.argsort(-value[rows], kind="stable")]
        chosen = self._batch.rows(
            np.concatenate([[best], rows, np.full(size - 1 - len(rows), best)])
        )
        chosen.response.value[1 + len(rows) :] = np.nan
        with np.errstate(over="ignore"):
            return Recalled(chosen.points, chosen.response.map(lambda part: part.astype(box.dtype)))

    @functools.cached_property
    def decisive(self) -> Batch:
        """The best row, and those that show how large the constraints get."""
        rows, margins = [incumbent.best_of(*self._scores)], self._batch.response.margins
        if margins is not None:
            rows += [*_magnitudes(margins).argmax(axis=0)]
        return self._batch.rows(np.array(rows))

    @functools.cached_property
    def _places(self) -> dict[bytes, int]:
        if self.lacking:
            return {}
        # Of a point's rows, one that has worked comes last and stays.
        rows, box = np.argsort(self._scores.value < np.inf, kind="stable"), self._box
        points = self._batch.points[rows]
        # A point may come back from the method's coordinates with other last bits.
        keys = point_keys(box.to_user(box.to_unit(points))) + point_keys(points)
        return dict(zip(keys, 2 * rows.tolist(), strict=True))


def credited(tally: Tally, known: Batch) -> Tally:
    """Return the tally with a known row as the first start's best, if it is better, at no cost."""
    counted = incumbent.count_batch(
        tally, dataclasses.replace(known, done=np.ones(len(known.done), bool))
    )
    return counted._replace(nfev=tally.nfev, nfailed=tally.nfailed)


def _magnitudes(margins: AnyArray) -> np.ndarray:
    return np.abs(np.where(np.isfinite(margins), margins, 0))


def scores_of(batch: Batch, dtype: np.dtype, tol: float | None = None) -> incumbent.Score:
    """Return what the rows are ranked by, with this tolerance or the default for constraints."""
    feasibility, margins = Feasibility.of(batch.form, tol, dtype), batch.response.margins
    if feasibility is None or margins is None:
        return incumbent.score(batch.response, dtype)
    sizes = _magnitudes(margins).max(axis=0, initial=0)
    return incumbent.score(
        batch.response, dtype, True, feasibility._replace(sizes=sizes).allowances
    )
