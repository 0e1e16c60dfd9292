"""A problem as a peer sees it: its evaluations are counted, and the budget ends the peer."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qnstop_jax.evaluation.constraints import Constraint, as_constraints
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.study.lockstep import Lane
from qnstop_jax.study.scoring import Trajectory, ranked

# Keeps the noise apart from the numbers that a peer draws from the same seed.
_NOISE_STREAM = 1
# A peer may ask for the constraints of a whole population before it asks for the values.
_REMEMBERED = 10_000


class _Ended(BaseException):
    """Not an `Exception`, so that a peer which retries failed evaluations still stops."""


class Meter:
    """One evaluation gives a point's value, residuals and constraints, however they are asked for.

    Without noise the answer is the best point evaluated. With noise it is the last that the peer
    has recommended, and its best draw stands in until then.
    """

    def __init__(self, lane: Lane) -> None:
        self.lane, self.scorer, self.nfev = lane, lane.scorer, 0
        self._rng = np.random.default_rng([lane.seed, _NOISE_STREAM])
        self._best, self._recommends = (np.inf, np.inf), False
        self._records: list[tuple[int, float, NDArray]] = [(0, np.inf, lane.x0)]
        self._latest: dict[bytes, tuple[FlatResponse, set[str]]] = {}

    def run(self, peer: Callable[["Meter"], object]) -> Trajectory:
        try:
            peer(self)
        except (_Ended, SystemError) as error:
            # Code in C may wrap it, as SciPy 1.15's `direct` does.
            if not isinstance(error.__cause__ or error, _Ended):
                raise
        spent, values, points = map(np.array, zip(*self._records, strict=True))
        return Trajectory(points[-1], self.nfev, spent, points if self.scorer.noisy else values)

    def value(self, x: Any) -> float:
        return float(self.read(x, "value")[0])

    def residuals(self, x: Any) -> NDArray[np.float64]:
        return self.read(x, "residuals")[0]

    def constraints(self) -> list[Any]:
        """Return them in SciPy's forms. Linear ones are known, and cost no evaluation."""
        from scipy.optimize import NonlinearConstraint

        given = as_constraints(self.scorer.problem.constraints, len(self.lane.x0))
        form = self.scorer.form
        listed = [one.as_linear() for one in given if one.matrix is not None]
        places = _nonlinear_places(given, form.counts, (form.inequalities, form.equalities))
        for part, upper, own in zip(
            ("inequalities", "equalities"), (np.inf, 0), places, strict=True
        ):

            def margins(x: Any, part: str = part, own: NDArray = own) -> NDArray[np.float64]:
                return self.read(x, part)[0, own]

            listed += [NonlinearConstraint(margins, 0, upper)] * bool(len(own))
        return listed

    def recommend(self, x: Any) -> None:
        if self.scorer.noisy and x is not None:
            self._recommends = True
            self._records.append((self.nfev, np.nan, self._allowed(x, "returned")))

    def read(self, x: Any, part: str) -> Any:
        """Return a part of the response. Asking for the objective again is a new evaluation."""
        x = self._allowed(x, "called fun with")
        response, unread = self._latest.get(x.tobytes(), (None, set()))
        if response is None or (part in ("value", "residuals") and part not in unread):
            response, unread = self.respond(x), {"value", "residuals"}
            self._latest.pop(x.tobytes(), None)
            self._latest[x.tobytes()] = response, unread
            if len(self._latest) > _REMEMBERED:
                del self._latest[next(iter(self._latest))]
        unread.discard(part)
        found = getattr(response, part)
        return np.array(getattr(self.scorer.form.failed((1,)), part) if found is None else found)

    def respond(self, x: NDArray) -> FlatResponse:
        """Evaluate an allowed point, and return its response as one row."""
        if self.nfev >= self.lane.budget or self._best <= (0, self.lane.target):
            raise _Ended
        self.nfev += 1
        response = self.scorer.observe(x[None], self._rng)
        violation, value = (float(a[0]) for a in ranked(response, self.scorer.constraint_tol))
        if violation < np.inf and (violation, value) < self._best and not self._recommends:
            self._best = violation, value
            self._records.append((self.nfev, np.inf if violation else value, x))
        return response

    def _allowed(self, x: Any, event: str) -> NDArray[np.float64]:
        """A peer that ignores the bounds, or which variables are integers, must not gain by it."""
        size = self.scorer.box.layout.size
        with contextlib.suppress(TypeError, ValueError):
            return self.scorer.box.snap(np.asarray(x, dtype=float).reshape(size))
        raise ValueError(f"the peer {event} {x!r}, which is not a point of {size} variables")


def _nonlinear_places(
    given: tuple[Constraint, ...], counts: tuple[int, ...], totals: tuple[int, int]
) -> list[NDArray]:
    """Return which inequalities and which equalities of a response are not linear ones."""
    flags: tuple[list[bool], list[bool]] = [], []
    for one, count in zip(given, counts, strict=False):
        above, below, equal = map(len, one.sides(count))
        flags[0].extend([one.matrix is None] * (above + below))
        flags[1].extend([one.matrix is None] * equal)
    each = zip(flags, totals, strict=True)
    return [np.flatnonzero(own + [True] * (total - len(own))) for own, total in each]
