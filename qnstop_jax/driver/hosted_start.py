"""One start of a host-state method, and the driver's notes on it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qnstop_jax.arrays import nested, part
from qnstop_jax.driver.history import VALUES
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.search import Limits
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.methods import sampling
from qnstop_jax.methods.hosted import Arrays, HostMethod, Lattice
from qnstop_jax.space.box import Box
from qnstop_jax.status import Status

POINTS = ("center", "best_site", "best_x", "estimate")


@dataclasses.dataclass
class Notes:
    """Checkpoints store these names. Points are in the user's coordinates."""

    x: NDArray[Any]
    center: NDArray[Any]
    """The best point before the current iteration."""
    best_site: NDArray[Any]
    """The best point within it."""
    value: float = math.inf
    center_value: float = math.inf
    best_site_value: float = math.inf
    recent: float = math.inf
    mean: float = 0.0
    """Of the current iteration's `worked` finite values."""
    worked: int = 0
    nit: int = 0
    nfev: int = 0
    nfailed: int = 0
    closed_iterations: int = 0
    """The method's own count of iterations then."""


class HostedStart:
    """Each point gets a ticket, its number within the start, from which its seed derives."""

    def __init__(
        self, request: Request, method: HostMethod, box: Box, origin: NDArray[Any], number: int
    ) -> None:
        self.request, self.box, self.origin, self.number = request, box, origin, number
        # The cube is float64 whatever the run's type, so that a snapped point maps back exactly.
        self._wide = dataclasses.replace(
            box, lower=box.lower.astype(float), upper=box.upper.astype(float)
        )
        self._unit_origin = self._to_unit(origin)
        lattice = Lattice(lambda units: self._to_unit(self._to_user(units)), _spacing(box))
        seed = sampling.fold_in(request.stream("method"), number)
        self.state = method.begin(seed, self._unit_origin.copy(), lattice)
        self._seed = sampling.fold_in(request.stream("evaluations"), number)
        self.notes, self.limits = Notes(origin, origin, origin), Limits()
        self.tickets, self._units = np.empty(0, np.int64), np.empty((0, box.dimension))
        """The points that were asked for and have not been told."""
        self.rows: list[dict[str, Any]] = []
        """Finished iterations that wait for the other starts before they enter the history."""

    @property
    def status(self) -> Status:
        return Status.RUNNING if len(self.tickets) else self.state.status

    @property
    def room(self) -> float:
        """How many more points may go out."""
        if self.state.status != Status.RUNNING or self.notes.nit + self._due >= self.limits.iters:
            return 0
        return max(self.limits.evals - self.notes.nfev - len(self.tickets), 0)

    @property
    def active(self) -> bool:
        return bool(len(self.tickets) or self.room)

    @property
    def at_target(self) -> bool:
        return (self.notes.recent if self.limits.noisy else self.notes.value) <= self.limits.target

    def limit(self, limits: Limits) -> None:
        self.limits = limits
        self.state.noisy = limits.noisy and not self._common

    def estimate(self) -> NDArray[Any]:
        return self._to_user(self.state.estimate()) if self.state.noisy else self.notes.x

    def ask(self, most: float) -> NDArray[np.int64]:
        """Return the tickets of at most `most` new points."""
        units = self.state.ask(int(min(most, self.room, 2**62)))
        tickets = self.notes.nfev + len(self.tickets) + np.arange(len(units))
        self.tickets = np.append(self.tickets, tickets)
        self._units = np.vstack([self._units, units])
        return tickets

    def batch(self, tickets: NDArray[np.int64]) -> Batch:
        points = self._to_user(self._units[np.searchsorted(self.tickets, tickets)])
        if self._common:
            # These methods compare values across iterations, so the whole run shares one seed.
            seeds = sampling.fold_in(self.request.stream("evaluations"), np.zeros_like(tickets))
        else:
            seeds = sampling.fold_in(self._seed, tickets)
        return Batch.of(points, seeds, np.full(len(tickets), self.number), 1)

    def tell(self, tickets: NDArray[np.int64], values: NDArray[np.float64]) -> None:
        rows = np.searchsorted(self.tickets, tickets)
        units, values = self._units[rows], np.where(np.isfinite(values), values, np.nan)
        self.tickets, self._units = np.delete(self.tickets, rows), np.delete(self._units, rows, 0)
        self.state.tell(units, values)
        self._note(units, values)
        # The last iteration takes in all points that are still out, and may be an incomplete one.
        last = not self.active or (self.at_target and not len(self.tickets))
        if last or (self._due and self.notes.nit + 1 < self.limits.iters):
            self._close_iteration()

    def arrays(self) -> Arrays:
        arrays = {name: np.array(value) for name, value in vars(self.notes).items()}
        rows = {name: np.array([row[name] for row in self.rows]) for name in self._row_names}
        arrays |= {"tickets": self.tickets, "units": self._units}
        return arrays | nested("rows", rows) | nested("state", self.state.arrays())

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        saved: list[Any] = [arrays[name] for name in vars(self.notes)]
        self.notes = Notes(*(a if a.ndim else a.item() for a in saved))
        self.tickets, self._units = arrays["tickets"], arrays["units"]
        columns = (arrays[f"rows/{name}"] for name in self._row_names)
        self.rows = [
            dict(zip(self._row_names, row, strict=True)) for row in zip(*columns, strict=True)
        ]
        self.state.restore(part("state", arrays))

    def next_row(self) -> dict[str, Any]:
        """Remove and return the oldest waiting row of history; a blank one if there is none."""
        if self.rows:
            return self.rows.pop(0)
        blank = {name: np.full_like(self.origin, np.nan) for name in POINTS}
        blank |= dict.fromkeys(VALUES, np.array(np.nan)) | {"nfev": np.array(self.notes.nfev)}
        return {name: blank[name] for name in self._row_names}

    @property
    def _common(self) -> bool:
        return self.request.objective.task.common_random_numbers

    @property
    def _due(self) -> bool:
        return self.state.iterations > self.notes.closed_iterations

    @property
    def _row_names(self) -> tuple[str, ...]:
        return ("nfev", *VALUES, *(POINTS if self.request.history == "full" else ()))

    def _note(self, units: NDArray[np.float64], values: NDArray[np.float64]) -> None:
        notes, good = self.notes, values[~np.isnan(values)]
        if not notes.nfev:
            notes.center, notes.center_value = self._to_user(units[0]), float(values[0])
        notes.nfev += len(values)
        notes.nfailed += len(values) - len(good)
        if not len(good):
            return
        notes.worked += len(good)
        notes.mean += float(np.sum(good / notes.worked - notes.mean / notes.worked))
        if good.min() < notes.best_site_value:
            notes.best_site = self._to_user(units[np.nanargmin(values)])
            notes.best_site_value = float(good.min())
        if notes.best_site_value < notes.value:
            notes.x, notes.value = notes.best_site, notes.best_site_value

    def _close_iteration(self) -> None:
        notes = self.notes
        values = notes.center_value, notes.best_site_value, notes.value
        row: list[Any] = [notes.nfev, *(v if v < math.inf else math.nan for v in values)]
        if self.request.history == "full":
            row += [notes.center, notes.best_site, notes.x, self.estimate()]
        self.rows.append(dict(zip(self._row_names, row, strict=True)))
        notes.nit, notes.closed_iterations = notes.nit + 1, self.state.iterations
        notes.recent = notes.mean if notes.worked else math.inf
        notes.center, notes.center_value = notes.x, notes.value
        notes.best_site_value, notes.mean, notes.worked = math.inf, 0.0, 0

    def _to_unit(self, points: NDArray[Any]) -> NDArray[np.float64]:
        return self._wide.to_unit(points.astype(float))

    def _to_user(self, units: NDArray[np.float64]) -> NDArray[Any]:
        """The start point comes back exactly as it was given."""
        points = self.box.snap(self._wide.to_user(units))
        return np.where(self.box.spread(units == self._unit_origin), self.origin, points)


def _spacing(box: Box) -> NDArray[np.float64]:
    """Return the unit-cube distance between neighboring integers or floats, at the upper end."""
    size = np.maximum(np.abs(box.lower), np.abs(box.upper))
    gaps = np.where(box.integer, 1.0, np.spacing(size).astype(float)) / np.where(box.log, size, 1)
    return np.maximum(box.select(gaps) / box.widths, 2 * np.finfo(float).eps)
