"""Calls of a Python objective. Workers load this file, so it must not import JAX."""

import contextlib
import dataclasses
import math
import platform
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any, cast

import numpy as np

from qnstop_jax.evaluation import folders
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.constraints import Constraint, Margins, guessed, margins, with_margins
from qnstop_jax.evaluation.form import PLAIN, UNKNOWN, Form, flattened
from qnstop_jax.evaluation.misfit import Misfit, Weighting
from qnstop_jax.evaluation.objectives import as_response
from qnstop_jax.evaluation.response import BadValueError, FlatResponse, Response
from qnstop_jax.evaluation.structure import residual_labels

# A vectorized objective draws all its rows from one generator, so its calls cannot depend on the
# number of workers. It gets this many rows at a time.
RANDOM_BLOCK = 256


class Deadline:
    """The `time.monotonic()` after which no call begins. With `grace`, one more may."""

    def __init__(self, at: float = math.inf, *, grace: bool = False) -> None:
        self.at, self.grace = at, grace
        # A worker on another machine shares only the time of day.
        self._machine, self._time_of_day = platform.node(), time.time() + at - time.monotonic()

    def allows_call(self) -> bool:
        if self.at == math.inf or self.grace:
            self.grace = False
            return True
        here = platform.node() == self._machine
        return time.monotonic() <= self.at if here else time.time() <= self._time_of_day


NEVER = Deadline()


@dataclasses.dataclass(frozen=True)
class Task:
    """The user's objective, with everything that a call of it needs."""

    fun: Callable[..., object] | None
    """None where the caller does the evaluations."""
    args: tuple[object, ...] = ()
    randomness: str | None = None
    """The parameter, "key" or "rng", through which `fun` takes its random numbers."""
    position: int | None = None
    """Where that parameter stands among `args`, unless it can be passed by name."""
    unravel: Callable[[Any], object] | None = None
    vectorized: bool = False
    common_random_numbers: bool = False
    sign: float = 1.0
    constraints: tuple[Constraint, ...] = ()
    built_in: tuple[Constraint, ...] = ()
    """Linear constraints that shape the search space, and so are never evaluated."""
    weighting: Weighting | None = None
    """If there is one, what `fun` returns are residuals."""
    several: bool = False
    """Whether `fun` returns several objectives."""
    form: Form = UNKNOWN
    skip_errors: bool = False
    timeout: float = math.inf
    known_margins: dict[bytes, Margins] = dataclasses.field(default_factory=dict)
    """Those that `measured_at` computed, kept so that the search need not call for them again."""

    def call(self, x: object, source: object = None) -> object:
        """Return what `fun` does for a flat `x`, NumPy or traced, and its key or generator."""
        assert self.fun is not None
        x = self.shaped(x)
        if self.randomness is None:
            return self.fun(x, *self.args)
        if self.position is None:
            return self.fun(x, *self.args, **{self.randomness: source})
        return self.fun(x, *self.args[: self.position], source, *self.args[self.position :])

    def read(
        self,
        returned: object,
        rows: int | None,
        demand: str,
        xp: ModuleType = np,
        like: Form = UNKNOWN,
    ) -> tuple[FlatResponse, Form | None]:
        """Return what `fun` gave as `flattened` does, with the whole value to minimize."""
        if self.several:
            returned = as_response(returned, rows, xp)
        if self.weighting is not None and not isinstance(returned, Response):
            if returned is None:
                raise BadValueError(f"{demand} residuals, but got None")
            returned = Response(residuals=returned)
        response, form = flattened(returned, rows, demand, xp, like)
        if form is None or response.residuals is None:
            return response if self.sign > 0 else response._replace(value=-response.value), form
        if self.sign < 0:
            raise BadValueError("maximize=True cannot go with residuals, which are made small")
        if self.weighting is not None and self.weighting.has_labels:
            labels = residual_labels(cast(Response, returned).residuals, rows)
            form = form._replace(residuals=form.residuals._replace(labels=labels))
        misfit = self.misfit(form).total(response.residuals)
        return response._replace(value=response.value + misfit), form

    def misfit(self, form: Form | None = None) -> Misfit:
        form = form or self.form
        return self.weighting.misfit(form.residuals) if self.weighting and form.known else Misfit()

    def shaped(self, x: object) -> object:
        return x if self.unravel is None else self.unravel(x)

    def measured_at(self, start: np.ndarray | None) -> "Task":
        """Return the task with its number of margins, which only a call of the constraints shows.

        Without a `start`, or if they fail there, their limits give the number.
        """
        known = {}
        if start is not None:
            with contextlib.suppress(Exception):  # The search's own call will meet it again.
                known[start.tobytes()] = self.margins_at(start)
        counts = max((found.counts for found in known.values()), default=())
        form = guessed(self.constraints, self.form, counts)
        return dataclasses.replace(self, form=form, known_margins=known)

    def fill(self, batch: Batch, deadline: Deadline, notify: Callable[[], object]) -> None:
        """Evaluate the rows that are not done, one call after another, and `notify` after each."""
        waiting = np.flatnonzero(~batch.done).tolist()
        singles = (slice(row, row + 1) for row in waiting)
        for rows in self.split(batch, len(waiting)) if self.vectorized else singles:
            if not deadline.allows_call():
                return
            began, folders.latest.path = time.perf_counter(), ""
            self._respond(batch, rows)
            if folders.latest.path:
                batch.folders[rows] = folders.latest.path
            # A vectorized call's time is shared among its points.
            count = len(batch.done[rows]) if self.vectorized else 1
            batch.seconds[rows] = (time.perf_counter() - began) / count
            notify()

    def split(self, batch: Batch, size: int) -> list[np.ndarray]:
        """Return the rows that are not done in parts, of at most `size` where it may choose."""
        rows = np.flatnonzero(~batch.done)
        if self.vectorized and self.common_random_numbers:
            changes = np.diff(batch.seeds[rows], axis=0).any(axis=1)
            return np.split(rows, np.flatnonzero(changes) + 1) if len(rows) else []
        size = RANDOM_BLOCK if self.vectorized and self.randomness else max(size, 1)
        return [rows[i : i + size] for i in range(0, len(rows), size)]

    def describe(self, points: Any) -> str:
        x = self.shaped(points if self.vectorized else points[0])
        source = {"key": " and a JAX key as key", "rng": " and a NumPy generator as rng"}
        with np.printoptions(floatmode="unique"):
            return f"x = {x!r}{source.get(self.randomness or '', '')}"

    def enter(
        self,
        returned: object,
        batch: Batch,
        rows: np.ndarray | slice,
        count: int | None,
        demand: str,
    ) -> None:
        """Fill rows with what `fun` gave for them, and with their separate constraints."""
        response, form = self.read(returned, count, demand, np, batch.form)
        if self.constraints:
            response, form = self.constrained(response, form, np.asarray(batch.points[rows]))
        batch.fill(rows, response, form)

    def constrained(
        self, response: FlatResponse, form: Form | None, points: Any
    ) -> tuple[FlatResponse, Form | None]:
        """Call the separate constraints at the points, and add their margins."""
        return with_margins(response, form, list(map(self.margins_at, points)), np)

    def _respond(self, batch: Batch, rows: np.ndarray | slice) -> None:
        """Fill rows from one call of `fun`, which takes one point unless vectorized."""
        points: Any = batch.points[rows]
        try:
            # The copy is the objective's to overwrite.
            x = points.copy() if self.vectorized else points[0].copy()
            returned: Any = self.call(x, self.source(np.asarray(batch.seeds[rows][0])))
            if isinstance(returned, float) and batch.form is PLAIN and not self.vectorized:
                return batch.fill(rows, FlatResponse(self.sign * returned), PLAIN)  # type: ignore[arg-type]
            count = len(points) if self.vectorized else None
            self.enter(returned, batch, rows, count, "the objective must return")
        except Exception as error:
            if self.skip_errors and not isinstance(error, BadValueError):
                return batch.fail(rows, f"{type(error).__name__}: {error}")
            error.add_note(f"The objective was called with {self.describe(points)}")
            raise

    def margins_at(self, point: np.ndarray) -> Margins:
        found = self.known_margins.pop(point.tobytes(), None)
        return found or margins(self.constraints, point, self.shaped(point.copy()), np)

    def source(self, seed: np.ndarray) -> object:
        """Return the key or the generator for these two words, if `fun` takes one."""
        if self.randomness == "key":
            from qnstop_jax.methods.sampling import as_key  # Only now does a worker need JAX.

            return as_key(seed)
        return np.random.default_rng(seed) if self.randomness else None
