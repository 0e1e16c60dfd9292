"""The evaluations that all searches for one front share."""

from collections.abc import Callable
from typing import NamedTuple

import moocore
import numpy as np
from jaxtyping import Float

from qnstop_jax.driver.known import scores_of
from qnstop_jax.driver.log import Log
from qnstop_jax.driver.request import Request
from qnstop_jax.evaluation.batch import Batch, point_keys
from qnstop_jax.evaluation.evaluator import Evaluator
from qnstop_jax.evaluation.form import surest
from qnstop_jax.evaluation.objectives import PREFIX
from qnstop_jax.methods import sampling

# A noisy constraint has to hold by this many standard errors.
SIGMAS = 2


class Table(NamedTuple):
    """The feasible points that no other beats, in the order of the first objective."""

    points: Float[np.ndarray, "n P"]
    values: Float[np.ndarray, "n m"]
    errors: Float[np.ndarray, "n m"]


class Record:
    def __init__(
        self, request: Request, evaluator: Evaluator, tick: Callable[[int], object]
    ) -> None:
        self._request, self._evaluator, self._tick = request, evaluator, tick
        self.log, self.form = Log(request.box.layout, 1), request.task.form
        self.nfev, self.noisy = 0, request.noise.present
        self._dtype = request.box.dtype
        self.trusted = Batch.at(np.zeros((0, request.box.layout.size), self._dtype))
        """Under noise a single draw proves nothing, so only these count, by their means."""
        self._batches: list[Batch] = []
        self._seen: dict[bytes, tuple[Batch, int]] = {}

    @property
    def left(self) -> int:
        return int(self._request.max_evals) - self.nfev

    @property
    def columns(self) -> dict[str, int]:
        """The objectives' places among the extras, in the user's order."""
        own = ((name, place) for name, place in self.form.extras.names if name.startswith(PREFIX))
        return {name.removeprefix(PREFIX): place for name, place in own}

    def values(self, batch: Batch) -> Float[np.ndarray, "n m"]:
        table = np.asarray(batch.adopt(self.form).response.extras)[:, [*self.columns.values()]]
        return np.where(batch.response.failed[:, None], np.nan, table)

    def evaluate(self, points: Float[np.ndarray, "n P"]) -> Batch:
        """Return the responses. Without noise, a point that has one is not paid for again."""
        points = points.astype(self._dtype)
        if self.noisy is not False:
            return self._pay(points)
        keys = point_keys(points)
        if new := {key: row for row, key in enumerate(keys) if key not in self._seen}:
            self._pay(points[[*new.values()]])
        return Batch.joined(
            [batch.rows(slice(row, row + 1)) for batch, row in map(self._seen.__getitem__, keys)]
        )

    def recall(self, known: Batch) -> None:
        batch, lacking = known.in_form(self.form)
        batch.points = self._request.box.snap(batch.points)
        if lacking or np.isnan(self.values(batch)).any(axis=1).all():
            names = [*lacking, *(PREFIX + name for name in self.columns)]
            raise ValueError(f"no row of known has all of {', '.join(names)}")
        # Rows that lack an objective are those of another run in the same log.
        self._keep(batch.rows(np.isfinite(self.values(batch)).all(axis=1) | batch.response.failed))

    def everything(self) -> Batch:
        self._batches = [Batch.joined([batch.adopt(self.form) for batch in self._batches])]
        return self._batches[0]

    def trust(self, points: Float[np.ndarray, "n P"]) -> None:
        """Let the draws at these points count."""
        draws, keys = self.everything(), {*point_keys(points.astype(self._dtype))}
        own = draws.rows(np.array([key in keys for key in point_keys(draws.points)]))
        self.trusted = Batch.joined([self.trusted, own])

    def table(self) -> Table:
        batch = self.everything()
        errors = np.zeros_like(values := self.values(batch))
        if self.noisy:
            batch, spread = _means(self.trusted.adopt(self.form))
            values, errors, doubts = self.values(batch), self.values(spread), spread.response
            if (above := batch.response.inequalities) is not None:
                above -= SIGMAS * np.asarray(doubts.inequalities)
            if (equal := batch.response.equalities) is not None:
                equal[abs(equal) <= SIGMAS * np.asarray(doubts.equalities)] = 0
        rows = np.flatnonzero(scores_of(batch, self._dtype, self._request.constraint_tol)[1] == 0)
        rows = rows[moocore.is_nondominated(values[rows])] if len(rows) else rows
        rows = rows[np.argsort(values[rows, 0], kind="stable")]
        return Table(np.asarray(batch.points)[rows], values[rows], errors[rows])

    def _pay(self, points: np.ndarray) -> Batch:
        seeds = sampling.fold_in(self._request.seed, self.nfev + np.arange(len(points)))
        batch = Batch.of(points, np.asarray(seeds), np.zeros(len(points), int), self.form)
        try:
            with self.log.following(batch):
                self._evaluator.fill(batch, notify=lambda: self.log.update(len(points)))
        finally:
            self.form = surest([self.form, batch.form])
            self._keep(batch.rows(batch.done))
            self.nfev += int(batch.done.sum())
        self.log.check()
        self._tick(len(points))
        return batch

    def _keep(self, batch: Batch) -> None:
        self._batches.append(batch)
        self._seen |= {key: (batch, row) for row, key in enumerate(point_keys(batch.points))}


def _means(draws: Batch) -> tuple[Batch, Batch]:
    """Return the means and their standard errors, for each point that has worked twice."""
    draws = draws.rows(~draws.response.failed)
    points, places, counts = np.unique(draws.points, False, True, True, axis=0)
    groups = [np.flatnonzero(places == i) for i in np.flatnonzero(counts > 1)]
    means, errors = (Batch.at(points[counts > 1], draws.form) for _ in range(2))
    for row, rows in enumerate(groups):
        own, place = draws.rows(rows).response, slice(row, row + 1)
        means.fill(place, own.map(lambda a: a[0] + (a - a[0]).mean(axis=0)), draws.form)
        errors.fill(place, own.map(lambda a: (a - a[0]).std(0, ddof=1) / len(a) ** 0.5), draws.form)
    return means, errors
