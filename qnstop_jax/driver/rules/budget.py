"""How a run's evaluations and time are divided between its stages and its closing."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from qnstop_jax.arrays import namespace

POLISH_SHARE = 0.2
# A search under noise leaves at least this share of the time to the closing.
CLOSING_TIME = 0.08
# Two standard errors from 24 values cover the mean 94% of the time, and from 6 values 90%.
WANTED_FINAL = 24
MOST_FINAL = 2000
MOST_RANKING = 200
MOST_DIFFERENCE_ROUNDS = 50
# No size grows beyond this budget, and it fits a traced integer.
AMPLE = 2**31 - 1
# Up to this many evaluations a variable, a fit for each does better than whole designs.
SCARCE = 250
# A fit gains more from residuals, constraints or known points, and then pays in a run this long.
SCARCE_WITH_PARTS = 20_000
# A budget larger than this, over all starts together, implies a cheap objective.
CHEAP_BEYOND = 100_000

Count = Any
"""An integer, which may be traced."""


def is_scarce(max_evals: float, max_iters: float, starts: int, dimension: int, parts: bool) -> bool:
    """Return `Setting.scarce`: whether evaluations are few, and are what limits a start."""
    few = max(SCARCE * dimension * starts, SCARCE_WITH_PARTS * parts)
    return max_evals <= min(few, max_iters * starts, CHEAP_BEYOND)


class Allowance(NamedTuple):
    """The sizes of the closing: in proportion to `basis` evaluations, and within `spare` ones."""

    basis: Count
    spare: Count

    @classmethod
    def left(cls, max_evals: float, searched: Count, spent: Count, early: Any) -> "Allowance":
        """Return what is due after the search. One that ended `early` is closed in proportion."""
        xp = namespace(searched)
        whole = int(min(max_evals, AMPLE if xp is not np else 2**62))
        basis = xp.where(early | (max_evals == math.inf), searched, whole)
        return cls(basis, xp.maximum(whole - spent, 0))

    def probes(self) -> Count:
        return min(self.spare, 2 if self.basis >= 50 else 1)

    def rounds(self, starts: int, each: int = 1) -> Count:
        """Return how often `each` candidate of a start is evaluated, and the first start point."""
        xp, candidates = namespace(*self), starts * each + 1
        # They share a twentieth of the budget for each, of which one candidate needs only half. A
        # second round, which gives standard errors, may take up to a tenth.
        wanted = xp.clip(self.basis // 10 // candidates, 1, 2)
        wanted = xp.clip(self.basis // 20 * each // max(candidates, 4), wanted, MOST_RANKING)
        return xp.maximum(xp.minimum(wanted, (self.spare - 1) // candidates), 0)

    def final(self) -> Count:
        xp = namespace(*self)
        wanted = xp.maximum(self.basis // 40, xp.clip(self.basis // 8, 2, WANTED_FINAL))
        return xp.minimum(xp.minimum(wanted, MOST_FINAL), self.spare)

    def differences(self, variables: int | None, noisy: bool | None) -> Count:
        """Return the evaluations for a fit's Jacobian in so many `variables`, if it is a fit."""
        if variables is None:
            return 0
        xp, one_side, both = namespace(*self), variables + 1, 2 * variables + 1
        means = xp.maximum(self.basis, self.spare)
        if noisy:
            # A tenth of the budget, or up to a fifth for the second round, which shows the noise.
            rounds = xp.clip(self.basis // 10 // both, 2, MOST_DIFFERENCE_ROUNDS)
            return xp.minimum(rounds * (means >= 10 * both), self.spare // both) * both
        # One side may take a quarter of the budget, and both a twentieth.
        wanted = xp.where(means >= 20 * both, both, xp.where(means >= 4 * one_side, one_side, 1))
        return xp.minimum(wanted, self.spare)

    def cost(self, starts: int, noisy: bool | None, variables: int | None, each: int = 1) -> int:
        """Return the evaluations of a whole closing under noise, known or suspected."""
        spent = self.probes() if noisy is None else 0
        spent += (starts * each + 1) * self._replace(spare=self.spare - spent).rounds(starts, each)
        spent += self._replace(spare=self.spare - spent).final()
        return int(spent + self._replace(spare=self.spare - spent).differences(variables, True))


@dataclasses.dataclass(frozen=True)
class Budget:
    """`stages` searches run one after another with `each` starts, and then perhaps the polish."""

    max_evals: float
    stages: int
    each: int
    batch_size: int
    polish_size: int = 0
    """Evaluations in one iteration of the polish, or 0 if there is none."""
    last_looks: bool = True
    """Whether a run without noise ends by evaluating each start's estimate."""
    fitted: int | None = None
    """With residuals, the number of variables that get error bars."""
    listed: int = 1
    """The candidates for the answer that a start has under noise."""

    @property
    def all_stages(self) -> int:
        return self.stages + bool(self.polish_size)

    @property
    def starts(self) -> int:
        return self.stages * self.each + bool(self.polish_size)

    def check(self, noisy: bool | None) -> None:
        ending = self.starts * self.last_looks if noisy is False else self.starts + 1
        if self.max_evals < self._first_steps + ending:
            count = self.stages * self.each
            raise ValueError(
                f"max_evals={self.max_evals} is too few: the minimum is "
                f"{self._first_steps + ending}, for one iteration of {self.batch_size} evaluations "
                f"in {count} start{'s' * (count > 1)}"
                + f", one of {self.polish_size} in the polish" * bool(self.polish_size)
                + f" and {ending} to close the run" * bool(ending)
            )

    def allowance(self, outside: int = 0) -> Allowance:
        """Return the closing to plan for, once some evaluations have gone `outside` the stages."""
        spare = max(0, self.max_evals - outside - self._first_steps)
        return Allowance(int(min(self.max_evals, AMPLE)), int(min(spare, AMPLE)))

    @functools.lru_cache(maxsize=256)  # noqa: B019  A run asks several times an iteration.
    def evals(self, stage: int, noisy: bool | None, earlier: int = 0, outside: int = 0) -> float:
        """Return what one start may spend, after `earlier` stages and batches `outside` them."""
        if self.max_evals == math.inf:
            return math.inf
        allowance, kept = self.allowance(outside), self.starts * self.last_looks * (not noisy)
        kept += int(allowance.differences(self.fitted, False)) * (not noisy)
        if noisy is not False:
            probes = allowance.probes() * (noisy is None)
            kept = max(kept + probes, allowance.cost(self.starts, noisy, self.fitted, self.listed))
        left = int(self.max_evals) - outside
        usable = max(left - kept, min(left, self._first_steps))
        if stage == self.stages:
            return usable - earlier
        if self.polish_size:
            most = usable - self._first_steps + self.polish_size
            usable -= min(max(int(POLISH_SHARE * usable), self.polish_size), most)
        return (usable * (stage + 1) // self.stages - earlier) // self.each

    def time_share(self, stage: int, noisy: bool | None, searched: int) -> float:
        """Return the share of `max_time` by which a stage must end, after `searched` points."""
        main = 1 - POLISH_SHARE * bool(self.polish_size)
        share = 1 if stage == self.stages else main * (stage + 1) / self.stages
        allowance = Allowance(min(searched, AMPLE), AMPLE)
        if noisy is False:
            return share * searched / (searched + int(allowance.differences(self.fitted, False)))
        closing = allowance.cost(self.starts, noisy, self.fitted, self.listed)
        return share * min(1 - CLOSING_TIME, searched / (searched + closing))

    @property
    def _first_steps(self) -> int:
        return self.stages * self.each * self.batch_size + self.polish_size
