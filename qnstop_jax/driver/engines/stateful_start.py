"""One start of a stateful method."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from qnstop_jax.arrays import Arrays, nested, part
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules import incumbent, stopping
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.methods import sampling
from qnstop_jax.methods.stateful import Lattice, StatefulMethod
from qnstop_jax.results import history
from qnstop_jax.space.box import Box
from qnstop_jax.status import Status
from qnstop_jax.storage import names
from qnstop_jax.stored_names import fields, stored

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


class StatefulStart:
    """Each point gets a ticket, its number within the start, from which its seed derives."""

    def __init__(
        self,
        request: Request,
        method: StatefulMethod,
        box: Box,
        origin: np.ndarray,
        number: int,
        followed: bool,
    ) -> None:
        self._followed = followed
        self.request, self.box, self.origin, self.number = request, box, origin, number
        # The cube is float64 whatever the run's type, so that a snapped point maps back exactly.
        self._wide = dataclasses.replace(
            box, lower=box.lower.astype(float), upper=box.upper.astype(float)
        )
        self._unit_origin = self._to_unit(origin)
        lattice = Lattice(lambda units: self._to_unit(self._to_user(units)), _spacing(box))
        seed = sampling.fold_in(request.stream("method"), number)
        self.state = method.begin(np.asarray(seed), self._unit_origin.copy(), lattice)
        self._seed = sampling.fold_in(request.stream("evaluations"), number)
        self.counted, self._iteration = (
            Tally.at(origin, _FLOAT64),
            Iteration(origin, math.inf, origin),
        )
        if number == 0 and request.known and (recalled := request.known.recalled):
            worked = np.isfinite(values := np.asarray(recalled.response.value, float))
            self.state.recall(self._to_unit(np.asarray(recalled.points))[worked], values[worked])
            self._iteration.began_at = self.state.iterations
        self.limits = stopping.Limits()
        self.tickets, self._units = np.empty(0, np.int64), np.empty((0, box.dimension))
        """The points that were asked for and have not been told."""
        self.rows: list[Arrays] = []
        """Finished iterations that wait for the other starts before they enter the history."""

    @property
    def room(self) -> float:
        """How many more points may go out."""
        nit, out = int(self.counted.nit) + self._due, int(self.counted.nfev) + len(self.tickets)
        left = stopping.iterations_left(self.limits, 1, nit, out)
        return self.limits.evals - out if left and self.state.status == Status.RUNNING else 0

    @property
    def active(self) -> bool:
        return bool(len(self.tickets) or self.room)

    @property
    def at_target(self) -> bool:
        goal = self.limits.goal
        return bool(goal.target != -math.inf and stopping.at_target(self.counted, goal))

    def tally(self) -> Tally:
        status = Status.RUNNING if len(self.tickets) else self.state.status
        estimate = self._to_user(self.state.estimate()) if self.state.noisy else self.counted.x
        return self.counted._replace(estimate=estimate, status=np.array(status.value))

    def limit(self, limits: stopping.Limits) -> None:
        self.limits = limits
        self.state.noisy = bool(limits.goal.noisy) and not self.request.task.common_random_numbers

    def ask(self, most: float) -> Int[np.ndarray, " n"]:
        """Return the tickets of at most `most` new points."""
        return self._issue(self.state.ask(int(min(most, self.room, 2**62))))

    def tickets_of(self, points: Float[np.ndarray, "n P"]) -> Int[np.ndarray, " n"]:
        """Return those of the points, which are new ones for points that were never asked for."""
        places = self.batch(self.tickets).places_of(Batch.at(points))
        places[places < 0] = len(self.tickets) + np.arange(np.sum(places < 0))
        self._issue(self._to_unit(points[places >= len(self.tickets)]))
        return self.tickets[places]

    def _issue(self, units: Float[np.ndarray, "n p"]) -> Int[np.ndarray, " n"]:
        tickets = int(self.counted.nfev) + len(self.tickets) + np.arange(len(units))
        self.tickets = np.append(self.tickets, tickets)
        self._units = np.vstack([self._units, units])
        return tickets

    def batch(self, tickets: Int[np.ndarray, " n"]) -> Batch:
        points = self._to_user(self._units[np.searchsorted(self.tickets, tickets)])
        if self.request.task.common_random_numbers:
            # These methods compare values across iterations, so the whole run shares one seed.
            seeds = sampling.fold_in(self.request.stream("evaluations"), np.zeros_like(tickets))
        else:
            seeds = sampling.fold_in(self._seed, tickets)
        return Batch.of(points, seeds, np.full(len(tickets), self.number))

    def tell(self, tickets: Int[np.ndarray, " n"], batch: Batch) -> None:
        rows, iteration = np.searchsorted(self.tickets, tickets), self._iteration
        units = self._units[rows]
        values = np.asarray(incumbent.score(batch.response, _FLOAT64).value)
        self.tickets, self._units = np.delete(self.tickets, rows), np.delete(self._units, rows, 0)
        self.state.tell(units, np.where(values < np.inf, values, np.nan))
        if not self.counted.nfev:
            iteration.center, iteration.center_value = np.asarray(batch.points[0]), values[0]
        self.counted = incumbent.count(self.counted, batch.points, batch.response)
        if len(good := values[values < np.inf]):
            iteration.worked += len(good)
            iteration.mean += float(
                np.sum(good / iteration.worked - iteration.mean / iteration.worked)
            )
        if values[best := values.argmin()] < iteration.best_site_value:
            iteration.best_site, iteration.best_site_value = (
                np.asarray(batch.points[best]),
                values[best],
            )
        # The last iteration takes in all points that are still out, and may be an incomplete one.
        last = not self.active or (self.at_target and not len(self.tickets))
        if last or (self._due and self.counted.nit + 1 < self.limits.iters):
            self._end_iteration()

    def next_row(self) -> Arrays:
        """Remove and return the oldest waiting row of history; a blank one if there is none."""
        return self.rows.pop(0) if self.rows else self._blank_row()

    def arrays(self) -> Arrays:
        own = stored(self.counted, names.TALLY) | stored(self._iteration, names.ITERATION)
        rows = {
            name: np.array([row[name] for row in self.rows]) for name in next(iter(self.rows), ())
        }
        own |= {"tickets": self.tickets, "units": self._units}
        return own | nested("rows", rows) | nested("state", self.state.arrays())

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.counted = Tally(**fields(arrays, names.TALLY))
        self._iteration = Iteration(**fields(arrays, names.ITERATION))
        self.tickets, self._units, rows = arrays["tickets"], arrays["units"], part("rows", arrays)
        self.rows = [dict(zip(rows, row, strict=True)) for row in zip(*rows.values(), strict=True)]
        # Format 1 lacks some of the fields.
        self.rows = [self._blank_row() | row for row in self.rows]
        self.state.restore(part("state", arrays))

    @property
    def _due(self) -> bool:
        return bool(self.state.iterations > self._iteration.began_at)

    def _row(self, values: tuple[float, ...], points: list[np.ndarray]) -> Arrays:
        reach = abs(np.diff(self._to_unit(np.array(points[:2])), axis=0)).max()
        course = (reach, self.counted.nfailed) if self._followed else None
        row = history.row(self.request.history, values, points, course=course)
        return {"nfev": self.counted.nfev, **row}

    def _blank_row(self) -> Arrays:
        return self._row((np.nan,) * 3, [np.full_like(self.origin, np.nan)] * 4)

    def _end_iteration(self) -> None:
        past, x, value = self._iteration, np.asarray(self.counted.x), float(self.counted.value)
        estimate = self.tally().estimate if self.request.history == "full" else x
        points = [past.center, past.best_site, x, np.asarray(estimate)]
        self.rows.append(self._row((past.center_value, past.best_site_value, value), points))
        recent = np.array(past.mean if past.worked else math.inf)
        self.counted = self.counted._replace(nit=self.counted.nit + 1, recent=recent)
        self._iteration = Iteration(x, value, past.best_site, began_at=self.state.iterations)

    def _to_unit(self, points: np.ndarray) -> np.ndarray:
        return self._wide.to_unit(points.astype(float))

    def _to_user(self, units: np.ndarray) -> np.ndarray:
        """The start point comes back exactly as it was given."""
        points = self.box.snap(self._wide.to_user(units))
        return np.where(self.box.spread(units == self._unit_origin), self.origin, points)


def _spacing(box: Box) -> Float[np.ndarray, " p"]:
    """Return the unit-cube distance between neighboring integers or floats, at the upper end."""
    size = np.maximum(np.abs(box.lower), np.abs(box.upper))
    gaps = np.where(box.integer, 1.0, np.spacing(size).astype(float)) / np.where(box.log, size, 1)
    return np.maximum(box.select(gaps) / box.widths, 2 * np.finfo(float).eps)
