"""The legs of a stage's search, and how far a start's limits let it go in each."""

import bisect
import itertools
import math

from qnstop_jax import loops
from qnstop_jax.driver.engines import start as one
from qnstop_jax.driver.engines.start import Setup
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules import stopping
from qnstop_jax.methods.protocol import Method
from qnstop_jax.space.box import Box


class Legs:
    """Legs are known by their index. One is traced only when its shapes are asked for.

    `followed` is as in `Setup.of`, and `fixed` as in `loops.fixed`.
    """

    def __init__(
        self,
        request: Request,
        method: Method,
        box: Box,
        starts: int,
        followed: float = math.inf,
        fixed: bool | None = None,
    ) -> None:
        self.plan = request.legs(method, box, starts)
        self.ends = list(itertools.accumulate(leg.iterations for leg in self.plan))
        """The number of iterations after which each leg is over."""
        self.cut = math.inf
        """That of the first leg, if noise has ended it early."""
        self._place, self._followed, self._fixed = (request, method, box), followed, fixed
        self._shapes: dict[int, one.Shapes] = {}

    def cut_short(self, end: float) -> None:
        """End the first leg after so many iterations, if it is one that noise ends."""
        if self.plan[0].until_noise and end < self.ends[0]:
            self.ends[0] = self.cut = end

    def prolong(self) -> None:
        """Let the first leg go on to the end, if it is one that lasts under noise."""
        if self.plan[0].lasts_under_noise:
            self.ends = [math.inf] * len(self.ends)

    def leg_at(self, iteration: int) -> int:
        return bisect.bisect_right(self.ends, iteration)

    def setup(self, leg: int, max_evals: float = math.inf) -> Setup:
        return Setup.of(*self._place, self.plan[leg], max_evals, self._followed)

    def shapes(self, leg: int) -> one.Shapes:
        if leg not in self._shapes:
            with loops.fixed(self._fixed):
                self._shapes[leg] = one.shapes(self.setup(leg))
        return self._shapes[leg]

    def batch_size(self, leg: int) -> int:
        return self.plan[leg].batch_size or len(self.shapes(leg).proposal.points)

    def iterations_left(self, limits: stopping.Limits, nit: int, nfev: int) -> float:
        """Return how many iterations a start may still make in the leg of its next one."""
        if not stopping.iterations_left(limits, 1, nit, nfev):
            return 0
        leg = self.leg_at(nit)
        allowed = stopping.iterations_left(limits, self.batch_size(leg), nit, nfev)
        return min(allowed, self.ends[leg] - nit)

    def course(self, limits: stopping.Limits) -> list[tuple[float, int]]:
        """Return the iterations and the batch size of each leg that the limits reach."""
        course: list[tuple[float, int]] = []
        nit = nfev = 0
        while steps := self.iterations_left(limits, nit, nfev):
            course.append((steps, size := self.batch_size(len(course))))
            if steps == math.inf:
                break
            nit, nfev = nit + int(steps), nfev + int(steps) * size
        return course

    def budget(self, limits: stopping.Limits) -> float:
        """Return the evaluations of a start that goes on to its limits."""
        if len(self.plan) > 1 and limits.iters == math.inf:
            return limits.evals  # Rounding this to whole batches is not worth tracing every leg.
        return sum(steps * size for steps, size in self.course(limits))
