"""Pattern search in which each direction goes at its own pace (Kolda, 2005; Taddy et al., 2008)."""

import dataclasses
import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from qnstop_jax.arrays import Arrays, nested, part
from qnstop_jax.linalg.shapes import HostPoints, HostValues, HostVector
from qnstop_jax.methods.pattern.cache import Cache
from qnstop_jax.methods.protocol import check_count, check_number, static
from qnstop_jax.methods.stateful import Lattice, SearchState, StatefulMethod
from qnstop_jax.status import Status
from qnstop_jax.stored_names import fields, stored, table

# A move of length s must gain FORCING * s² times the objective's scale: sufficient decrease.
FORCING = 1e-4
# After this many random draws that were all evaluated before, an integer box counts as used up.
DRAWS = 1000


@dataclasses.dataclass(frozen=True)
class PatternSearch(StatefulMethod):
    """Try a step up and down each axis, move to any better point, and halve the steps that fail.

    Args:
        step: The first and longest step, as a fraction of each side of the box.
        min_step: The search has converged when no step this long gives a better point.
        min_decrease: A better point must gain more than this, in the objective's units: the size of
            its noise.
        batch_size: Evaluate up to this many points at a time and wait for them all, whatever the
            workers.
    """

    name: ClassVar[str] = "pattern"

    step: float = 0.25
    min_step: float = 1e-8
    min_decrease: float = 0.0
    batch_size: int | None = static(None)

    def __post_init__(self) -> None:
        check_number("step", self.step, above=0)
        check_number("min_step", self.min_step, above=0)
        check_number("min_decrease", self.min_decrease, at_least=0)
        check_count("batch_size", self.batch_size)
        if not self.min_step <= self.step <= 1:
            raise ValueError(
                f"step must lie between min_step ({self.min_step}) and 1, got {self.step}"
            )

    @property
    def batch_limit(self) -> float:
        return self.batch_size or 1

    @property
    def asynchronous(self) -> bool:
        return self.batch_size is None

    def begin(self, seed: np.ndarray, x0: HostVector, lattice: Lattice) -> "PatternState":
        return PatternState(self, seed, x0, lattice)


class PatternState(SearchState):
    """Direction 2i goes up axis i and direction 2i + 1 goes down it.

    A direction's step is halved when its trial goes out, not when it fails. That is the same search
    for one worker, and it gives work to more workers than there are directions.
    """

    def __init__(
        self, method: PatternSearch, seed: np.ndarray, x0: HostVector, lattice: Lattice
    ) -> None:
        self.method, self.seed, self.dimension = method, seed, len(x0)
        self.cache, self.lattice = Cache(len(x0)), lattice
        self.center, self.value = x0, math.inf
        self.steps = np.full(2 * len(x0), float(method.step))
        self.direction = -1
        """The direction of the last trial."""
        self.success = -1
        """The direction of the last move; -1 if it was not along an axis."""
        self.scale = 0.0
        """The least change of value among the first trials: what a decrease is measured against."""
        self.used_up = False

    @property
    def iterations(self) -> int:
        """An iteration is as many evaluations as there are directions."""
        return max(len(self.cache.values) - 1, 0) // len(self.steps)

    @property
    def status(self) -> Status:
        finished = self.used_up or (self.converged and not self.cache.pending)
        return Status.CONVERGED if finished else Status.RUNNING

    @property
    def converged(self) -> bool:
        return self.value < math.inf and bool(self.steps.max() < self.method.min_step)

    def ask(self, limit: int) -> HostPoints:
        points: list[np.ndarray] = []
        while len(points) < limit and (point := self._next_point()) is not None:
            self.cache.send(point)
            points.append(point)
        return np.reshape(points, (-1, self.dimension))

    def tell(self, points: HostPoints, values: HostValues) -> None:
        # The best goes first, so that a batch makes one move.
        for row in values.argsort(kind="stable"):
            value = float(values[row])
            self.cache.receive(points[row], value)
            change = abs(value - self.value)
            if len(self.cache.values) <= len(self.steps) + 1 and 0 < change < math.inf:
                self.scale = min(self.scale or change, change)
            self._consider(points[row], value)
        if not self.cache.pending:
            # `status` must know now whether the next `ask` would find a point.
            self._upcoming_trial()
            self.used_up = self._needs_random_points and self._random_point() is None

    def recall(self, points: HostPoints, values: HostValues) -> None:
        self.tell(self.lattice.snap(points), values)

    def arrays(self) -> Arrays:
        return stored(self, self._stored) | nested("cache", self.cache.arrays())

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        vars(self).update(fields(arrays, self._stored))
        self.cache = Cache(self.dimension)
        self.cache.restore(part("cache", arrays))

    _stored = table("center value steps direction success scale used_up")

    @property
    def _needs_random_points(self) -> bool:
        return self.value == math.inf

    def _next_point(self) -> HostVector | None:
        if not self.cache:
            return self.center
        # Where every value so far has failed, shorter steps would only fail again.
        lost = self.value == math.inf and len(self.cache.values) > len(self.steps)
        if not lost and (trial := self._upcoming_trial()):
            self._spend(trial[0])
            return trial[1]
        return self._random_point() if self.value == math.inf else None

    def _upcoming_trial(self) -> tuple[int, HostVector] | None:
        """Return the next direction with a new point: the longest step, and directions in turn."""
        while (step := self.steps.max()) >= self.method.min_step:
            ready = np.flatnonzero(self.steps == step)
            direction = int(ready[np.searchsorted(ready, self.direction + 1) % len(ready)])
            point = self._trial(direction, step)
            if point not in self.cache:
                return direction, point
            self._spend(direction)
            self._consider(point, self.cache.value(point))
        return None

    def _trial(self, direction: int, step: float) -> HostVector:
        """Step from the center, at least as far as the next point of the lattice."""
        axis, down = divmod(direction, 2)
        point, length = self.center.copy(), max(step, self.lattice.spacing[axis])
        while True:
            reach = self.center[axis] + (-length if down else length)
            point[axis] = min(max(reach, 0.0), 1.0)
            point[axis] = self.lattice.snap(point)[axis]
            if point[axis] != self.center[axis] or not 0 < reach < 1:
                return point
            length *= 2  # The integers of a log-scaled variable are unevenly spaced.

    def _spend(self, direction: int) -> None:
        self.direction = direction
        self.steps[direction] /= 2

    def _consider(self, point: HostVector, value: float) -> None:
        """Move to `point` if it gives a sufficient decrease, wherever it came from."""
        if not value < self.value:
            return
        move = point - self.center
        axis = int(np.abs(move).argmax())
        length = abs(float(move[axis]))
        if self.value - value <= max(self.method.min_decrease, FORCING * self.scale * length**2):
            return
        first, self.center, self.value = self.value == math.inf, point, value
        if first and not length:
            return
        direction = 2 * axis + int(move[axis] < 0) if np.count_nonzero(move) == 1 else -1
        # Steps stay halvings of the longest, so that rounding cannot make equal ones differ.
        longest, shortest = self.method.step, self.method.min_step
        halvings = max(round(math.log2(longest / max(length, shortest))), 0)
        self.steps[:] = max(longest / 2**halvings, shortest)
        if direction >= 0:
            # What worked is tried first, and with twice the step if it has worked twice.
            self.direction = direction - 1
            if direction == self.success:
                self.steps[direction] = min(2 * self.steps[direction], longest)
        self.success = direction

    def _random_point(self) -> HostVector | None:
        rng = self._generator("roaming", len(self.cache))
        draws = (self.lattice.snap(rng.random(self.dimension)) for _ in range(DRAWS))
        return next((point for point in draws if point not in self.cache), None)

    def _generator(self, use: str, count: int = 0) -> np.random.Generator:
        """Generators are made anew for each use, so that a checkpoint need not hold them."""
        return np.random.default_rng([*self.seed.tolist(), count, *use.encode()])
