"""Searches that move a front forward, probes beside it, and points that fill its gaps."""

import collections
import math
from typing import Any

import numpy as np

from qnstop_jax.api.optimizer import Optimizer
from qnstop_jax.driver.request import Request
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.response import Response
from qnstop_jax.study.pareto.gaps import Gaps, Goal, end_goals, gap_goals, skeleton
from qnstop_jax.study.pareto.record import Record, Table

# The share of the budget that fills the front, and under noise measures it.
LAST_SHARE = 0.2
# The first sample has so many points for each variable and one more.
SAMPLE = 5
# Later searches for an end give the other objectives this weight, which breaks ties.
TIE_WEIGHT = 0.03
# A search ends when it has no more than this share of its gap to gain.
TOL = 0.03
# So many batches of probes or of fills may bring nothing new before we take it that none is left.
PATIENCE = 20


class Rounds:
    def __init__(self, request: Request, record: Record, options: dict[str, Any]) -> None:
        self._request, self._record, self._options = request, record, options
        self._box = request.box
        self._rng, self._goals = np.random.default_rng(np.asarray(request.seed)), list[Goal]()
        self._marks: list[np.ndarray] = []
        """The places on the front that fills have reached or aimed at."""
        self._tries = collections.Counter[bytes]()
        # A larger budget goes in equal parts to more searches and to longer ones.
        self._each = math.ceil(math.sqrt(request.max_evals * (self._box.dimension + 1)))
        self._reserve = int(LAST_SHARE * request.max_evals)

    def run(self) -> None:
        record, turn, idle = self._record, 0, 0
        # A sample of the box picks the first basins, and gives the objectives a rough scale.
        count = min(int(self._request.max_evals) // 10, SAMPLE * (self._box.dimension + 1))
        if (count := count - len(record.everything().done)) > 0:
            record.evaluate(np.asarray(self._request.origins(count + 1))[1:])
        values = record.values(record.everything())
        self._search(end_goals(values[np.isfinite(values).all(axis=1)], 0), self._room)
        while self._room > self._each / 2:
            turn, before = turn + 1, record.nfev
            # The first ends were found with a poor scale, so they get further searches, ever rarer.
            ends_too = turn > 1 and turn.bit_count() == 1 and self._room > 6 * self._each
            most = min(math.ceil(self._room / self._each), 2 * len(record.columns))
            goals = self._next_goals(min(most, len(self._goals) // 2), ends_too)
            self._search(goals, self._room, None if record.noisy else TOL)
            self._probe(min(len(goals) * self._each // 2, self._room))
            if record.nfev == before:
                break
        if record.noisy:
            return self._measure()
        while record.left and idle < PATIENCE:
            before = record.nfev
            if self._fill() < 1 / 4 and not idle:
                # The front bends, as along a constraint. The points nearby already give a model.
                goals = self._next_goals(len(record.columns))
                self._search(goals, min(record.left, len(goals) * 2 * (self._box.dimension + 1)))
            idle = 0 if record.nfev > before else idle + 1

    @property
    def _room(self) -> int:
        return self._record.left - self._reserve

    def _next_goals(self, count: int, ends_too: bool = False) -> list[Goal]:
        front = self._record.table().values
        goals = gap_goals(front, self._goals, count) if len(front) and self._goals else []
        return goals + end_goals(front, TIE_WEIGHT) * (ends_too or not goals)

    def _search(self, goals: list[Goal], evals: int, tol: float | None = None) -> None:
        """Run a search for each goal. They go in lockstep, with one batch for all at each step."""
        record, layout = self._record, self._box.layout
        # Under noise a search needs longer, and measures its answer.
        each = min(self._each * (1 + bool(record.noisy)), evals // len(goals))
        self._goals += goals
        if each < 2 + 2 * bool(record.noisy):
            return
        searches = going = [(goal, self._optimizer(goal, each, tol)) for goal in goals]
        while going := [(goal, search) for goal, search in going if not search.done]:
            asked = [layout.ravel_rows(search.ask(), "x") for _, search in going]
            batch, ends = record.evaluate(np.vstack(asked)), np.cumsum([0, *map(len, asked)])
            for (goal, search), first, last in zip(going, ends, ends[1:], strict=False):
                search.tell(self._scalarized(goal, batch.rows(slice(first, last))))
        if record.noisy:
            record.trust(np.array([layout.ravel(search.result().x, "x") for _, search in searches]))

    def _optimizer(self, goal: Goal, evals: int, tol: float | None) -> Optimizer:
        """It knows every evaluation so far, and begins at the best for its goal."""
        known, seed = self._record.everything(), int(self._rng.integers(2**32))
        pair = self._box.layout.unravel(known.points), self._scalarized(goal, known)
        own: dict[str, Any] = {
            "noisy": self._record.noisy,
            "dtype": self._box.dtype,
            "history": "none",
        }
        return Optimizer(known=pair, max_evals=evals, tol=tol, seed=seed, **own | self._options)

    def _scalarized(self, goal: Goal, batch: Batch) -> Response:
        values, told = goal(self._record.values(batch)), batch.response
        return Response(values, inequalities=told.inequalities, equalities=told.equalities)

    def _probe(self, evals: int) -> None:
        """Look for other basins and other pieces of the front, which no descent would reach.

        A probe changes one variable of a goal's best point, or follows the line to another's.
        """
        record, rng, end = self._record, self._rng, self._record.nfev + evals
        for _ in range(0 if record.noisy else 2 * PATIENCE):
            table, count = record.table(), min(max(evals // PATIENCE, 4), end - record.nfev)
            if count <= 0 or not len(table.points):
                return
            rows = rng.choice([goal(table.values).argmin() for goal in self._goals], (2, count))
            (a, b), steps = self._box.to_unit(table.points[rows]), rng.standard_cauchy((count, 1))
            axes = np.eye(a.shape[1])[rng.integers(a.shape[1], size=count)]
            on_line = rng.random((count, 1)) < 1 / 4
            moved = a + np.where(on_line, (b - a) * (1 + steps) / 2, axes * steps / 10)
            record.evaluate(self._points(2 * moved.clip(*self._box.limits) - moved))

    def _fill(self) -> float:
        """Try points between neighbors, and return the share that have joined the front."""
        points, aims = self._between(self._record.table(), self._record.left)
        if not len(points):
            return 0
        values = self._record.values(self._record.evaluate(points))
        kept = set(map(np.ndarray.tobytes, self._record.table().values))
        joined = np.array([row.tobytes() in kept for row in values])
        self._marks.append(np.where(joined[:, None], values, aims))
        return float(joined.mean())

    def _measure(self) -> None:
        """Measure the front, and points between its neighbors, with draws that chose nothing."""
        record, table = self._record, self._record.table()
        count = max(math.isqrt(record.left) - len(table.points), 0)
        points = np.unique(np.vstack([table.points, self._between(table, count, 1)[0]]), axis=0)
        if len(points := points[: record.left // 2]):
            record.trusted = record.evaluate(points.repeat(record.left // len(points), axis=0))

    def _between(self, table: Table, most: int, share: float = 1 / 4) -> tuple[np.ndarray, ...]:
        """Return points between neighbors across the widest gaps, and the middles of those gaps."""
        if len(table.points) < 2:
            return table.points[:0], table.values[:0]
        rows = skeleton(table.values, self._goals, self._marks)
        gaps, box = Gaps.of(table.values[rows]), self._box
        ends = table.points[rows[gaps.ends]]
        tries = np.array([self._tries[pair.tobytes()] for pair in ends])
        chosen = gaps.widest(tries, min(most, max(int(share * len(rows)), 2)))
        self._tries.update(pair.tobytes() for pair in ends[chosen])
        # The middle comes first, and later tries spread along the line.
        shares = 0.5 + tries[chosen, None] / 4 * self._rng.normal(size=(len(chosen), 1))
        a, b = box.to_unit(ends[chosen]).swapaxes(0, 1)
        unordered = box.lattice is not None and np.array(box.lattice.options) > 0
        units = np.where(unordered, np.where(shares < 0.5, a, b), a + shares * (b - a))
        return self._points(units), table.values[rows[gaps.ends[chosen]]].mean(axis=1)

    def _points(self, units: np.ndarray) -> np.ndarray:
        return np.asarray(self._box.admit(self._box.to_user(units.clip(*self._box.limits))))
