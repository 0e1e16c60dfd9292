"""One run from its first evaluation to its result: what to evaluate next, and when to stop."""

import math
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qnstop_jax.driver import closing, devices, interrupts, memory, verdict
from qnstop_jax.driver.budget import Budget
from qnstop_jax.driver.history import side_by_side
from qnstop_jax.driver.lockstep import LockstepSearch
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.result import Result
from qnstop_jax.driver.search import Limits, Search, Standing, reaches
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.methods.hosted import HostMethod
from qnstop_jax.methods.protocol import Method
from qnstop_jax.space.box import Box
from qnstop_jax.status import Status

# The polish searches this share of each side of the box, to either side of the answer.
POLISH_REACH = 0.05
# Bytes for each coordinate of each start, while a Latin hypercube is drawn.
_ORIGIN_BYTES = 64


class Run:
    """Call `proceed`; while it is true, fill the batch from `ask` and call `tell`.

    The search has one leg, or one for each adaptive start, and one more for a polish.
    """

    def __init__(self, request: Request, count: int | None = None) -> None:
        self.request, self.count = request, count or request.default_count()
        self.began = time.monotonic()
        box, device = request.box, devices.first_device(request.devices)
        needed = _ORIGIN_BYTES * self.count * box.dimension
        memory.check_fits(needed, device, box.dimension, self.count)
        each = 1 if request.generator else self.count
        self.legs = [self._search(request.method, box, request.origins(each), 0)]
        polish_cost, looks = 0, self.search.ends_unevaluated
        if request.polish is not None:
            trial = self._search(request.polish, box, self.search.origins[:1], 0)
            polish_cost, looks = trial.step_cost, looks or trial.ends_unevaluated
        costs = self.search.step_cost, polish_cost
        self.budget = Budget(request.max_evals, self.count // each, each, *costs, looks)
        self.budget.check(request.objective.noisy)
        common = request.objective.task.common_random_numbers
        self.closing = closing.Closing(request.stream("closing"), request.width, common)
        self.pending: Batch | None = None
        """The search's batch, between `ask` and `tell`."""
        self.stop: Status | None = None
        """Set from outside to end the search early."""
        self.provisional = False
        """Whether the closing is that of a search cut short, which a checkpoint continues."""
        self.set_limits()

    @property
    def search(self) -> Search:
        return self.legs[-1]

    @property
    def noisy(self) -> bool | None:
        stated = self.request.objective.noisy
        if stated is not None or self.closing.found_noise is None:
            return stated
        # Noise with few distinct values can pass the probe by chance.
        return self.closing.found_noise or any(leg.saw_noise for leg in self.legs)

    @property
    def searching(self) -> bool:
        """After `proceed`, whether the next evaluations are the search's."""
        return self.closing.waiting is None

    def proceed(self) -> bool:
        """Line up the next evaluations, or return False if the run is over."""
        self.tell()
        while self.closing.waiting is None:
            if self.closing.begun:
                if not self.noisy or "final" in self.closing.batches:
                    return False
                self._measure()
                continue
            self.set_limits()
            unfinished, late = self.pending is not None or self.search.can_step, self.overdue()
            ended = self.stop is not None or self.at_target()
            if unfinished and not (ended or late):
                break
            self.search.settle()
            if self.noisy is None:
                self.closing.probe(self.standing(), self._sizes().probes)
            elif not ended and len(self.legs) < self.budget.searches:
                self._next_leg()
            else:
                self.stop = self.stop or (Status.MAX_TIME if unfinished and not ended else None)
                self._rank()
        return True

    def ask(self) -> Batch:
        if self.searching and self.pending is None:
            with interrupts.deferred():
                self.pending = self.search.ask()
        return self.closing.waiting or self.pending  # type: ignore[return-value]

    def tell(self) -> bool:
        """Hand the search its batch if that is complete, and return whether it was."""
        if self.pending is None or not self.pending.done.all():
            return False
        with interrupts.deferred():
            self.search.tell(self.pending)
            self.pending = None
        return True

    def overdue(self) -> bool:
        """Return whether the leg has had its time. A run makes at least one evaluation."""
        if self.request.max_time == math.inf:
            return False
        share = self.budget.time_share(len(self.legs) - 1, self.noisy)
        late = time.monotonic() - self.began > share * self.request.max_time
        return bool(devices.agreed(self.request.devices, late)) and self.spent() > 0

    def at_target(self) -> bool:
        target = self.request.target
        return (
            target > -math.inf and reaches(self.search.standing(), target, bool(self.noisy)).any()
        )

    def spent(self) -> int:
        outside = sum(int(batch.done.sum()) for batch in self._loose_batches())
        return outside + sum(int(leg.standing().nfev.sum()) for leg in self.legs)

    def standing(self) -> Standing:
        """Return that of all starts, with every finished evaluation counted."""
        columns = zip(*(leg.standing() for leg in self.legs), strict=True)
        standing = Standing(*map(np.concatenate, columns))
        for batch in self._loose_batches():
            standing = verdict.with_batch(standing, batch)
        return standing

    def result(self, *, history: bool = True) -> Result:
        standing, record = self.standing(), None
        judged = self._judge(standing)
        final = self.closing.batches.get("final")
        if final is not None and final.done.any():
            judged = verdict.measured(
                judged._replace(winner=final.owners[0]), standing, final.responses
            )
        if history and self.request.history != "none":
            record = side_by_side(*self.histories())
        labels = verdict.Labels.of(self.request, self.noisy)
        return verdict.conclude(labels, standing, judged, self._reasons(standing), record)

    def histories(self) -> tuple[list[Any], list[int]]:
        """Return each leg's recorded arrays, and its number of starts."""
        return [leg.recorder.arrays() for leg in self.legs], [len(leg.origins) for leg in self.legs]

    def add_leg(self, box: Box, origins: NDArray[Any]) -> None:
        polishing = len(self.legs) == self.budget.legs
        method = self.request.polish if polishing else self.request.method
        assert method is not None
        self.search.close()
        self.legs.append(self._search(method, box, origins, self.search.first + self.budget.each))
        self.set_limits()

    def set_limits(self) -> None:
        request, leg = self.request, len(self.legs) - 1
        spent = sum(int(earlier.standing().nfev.sum()) for earlier in self.legs[:-1])
        self.search.limits = Limits(
            evals=self.budget.evals(leg, self.noisy, spent, self.closing.spent),
            planned=self.budget.evals(leg, request.objective.noisy, spent),
            iters=request.max_iters,
            target=request.target,
            noisy=bool(self.noisy),
        )

    def _search(self, method: Method, box: Box, origins: NDArray[Any], first: int) -> Search:
        if not isinstance(method, HostMethod):
            return LockstepSearch(self.request, method, box, origins, first)
        from qnstop_jax.driver.hosted import HostedSearch

        return HostedSearch(self.request, method, box, origins, first)

    def _next_leg(self) -> None:
        box, generator = self.request.box, self.request.generator
        if generator is not None and len(self.legs) < self.budget.legs:
            point = generator.generate(self.result())
            origin = box.snap(self.request.exact_box.point(point, "the generated start"))
        else:
            judged = self._judge(self.standing())
            origin = judged.x[judged.winner]
            box = box.around(origin, POLISH_REACH)
        with interrupts.deferred():
            if self.pending is not None:
                self.closing.retire(self.pending)
                self.pending = None
            self.add_leg(box, origin[None])

    def _sizes(self, starts: int | None = None) -> closing.Sizes:
        """Return the closing that is due. A search that ended early gets one in proportion."""
        max_evals, spent = self.request.max_evals, self.spent()
        searched = sum(int(leg.standing().nfev.sum()) for leg in self.legs)
        if self.noisy is None:
            return self.budget.sizes(None)
        whole = max_evals < math.inf and self.stop is None and not self.at_target()
        starts = starts or self.search.first + len(self.search.origins)
        return closing.sizes(
            max_evals if whole else searched, max(0, max_evals - spent), starts, self.noisy
        )

    def _rank(self) -> None:
        standing = self.standing()
        owners = np.arange(len(standing.value))
        if not self.noisy:
            due = np.concatenate([[leg.ends_unevaluated] * len(leg.origins) for leg in self.legs])
            due &= (standing.estimate != standing.x).any(axis=1)
            owners = owners[due & (self.stop is None and not self.at_target())]
        self.provisional = self.stop is not None
        self.closing.rank(standing, owners, self._sizes(max(1, len(owners))).ranking)

    def _measure(self) -> None:
        standing = self.standing()
        self.closing.measure(standing, self._judge(standing).winner, self._sizes(1).final)

    def _judge(self, standing: Standing) -> verdict.Verdict:
        batch, ranking = self.closing.batches.get("ranking"), None
        if self.noisy and batch is not None and len(batch.done) and batch.done.all():
            ranking = batch.responses.reshape(-1, len(standing.value), self.request.width)
        return verdict.judge(standing, self.noisy, ranking)

    def _loose_batches(self) -> list[Batch]:
        """Return the batches that no leg has counted."""
        return [*self.closing.batches.values(), *filter(None, [self.pending])]

    def _reasons(self, standing: Standing) -> NDArray[Any]:
        limit = Status.MAX_EVALS if self.request.max_evals < math.inf else Status.MAX_TIME
        reasons = np.where(standing.nit >= self.request.max_iters, Status.MAX_ITERS, limit)
        over = self.closing.begun and self.closing.waiting is None
        now = self.stop or (Status.TARGET if over and self.at_target() else None)
        if now is not None or not over:
            reasons[self.search.first :] = now or Status.RUNNING
        return reasons
