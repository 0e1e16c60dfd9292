"""How a run's evaluations and time are divided between its searches and its closing."""

import dataclasses
import math

from qnstop_jax.driver import closing

POLISH_SHARE = 0.2
# Ranking and measuring under noise take about 7.5% of the evaluations.
SEARCH_TIME = 0.92


@dataclasses.dataclass(frozen=True)
class Budget:
    """`legs` searches run one after another with `each` starts, and then perhaps the polish."""

    max_evals: float
    legs: int
    each: int
    step_cost: int
    polish_cost: int = 0
    """Evaluations in one step of the polish, or 0 if there is none."""
    last_looks: bool = True
    """Whether a run without noise ends by evaluating each start's estimate."""

    @property
    def searches(self) -> int:
        return self.legs + bool(self.polish_cost)

    @property
    def starts(self) -> int:
        return self.legs * self.each + bool(self.polish_cost)

    def check(self, noisy: bool | None) -> None:
        ending = self.starts * self.last_looks if noisy is False else self.starts + 1
        if self.max_evals < self._first_steps + ending:
            count = self.legs * self.each
            raise ValueError(
                f"max_evals={self.max_evals} is too few: the minimum is "
                f"{self._first_steps + ending}, for one iteration of {self.step_cost} evaluations "
                f"in {count} start{'s' * (count > 1)}"
                + f", one of {self.polish_cost} in the polish" * bool(self.polish_cost)
                + f" and {ending} to close the run" * bool(ending)
            )

    def sizes(self, noisy: bool | None, used: int = 0) -> closing.Sizes:
        """Return the closing to keep evaluations for, once `used` have gone outside the search."""
        spare = max(0, self.max_evals - used - self._first_steps)
        return closing.sizes(self.max_evals, spare, self.starts, noisy)

    def evals(self, leg: int, noisy: bool | None, spent: int = 0, used: int = 0) -> float:
        """Return what one start of a leg may spend, after the earlier legs have `spent` theirs."""
        if self.max_evals == math.inf:
            return math.inf
        sizes = self.sizes(noisy, used)
        kept = sizes.cost(self.starts) if noisy is not False or self.last_looks else 0
        if noisy is None:
            kept = max(kept, sizes.probes + self.starts * self.last_looks)
        usable = int(self.max_evals) - used - kept
        usable = max(usable, self._first_steps - used)
        if leg == self.legs:
            return usable - spent
        if self.polish_cost:
            spare = usable - self._first_steps + self.polish_cost
            usable -= min(max(int(POLISH_SHARE * usable), self.polish_cost), spare)
        return (usable * (leg + 1) // self.legs - spent) // self.each

    def time_share(self, leg: int, noisy: bool | None) -> float:
        """Return the share of `max_time` by which a leg must end."""
        main = 1 - POLISH_SHARE * bool(self.polish_cost)
        share = 1 if leg == self.legs else main * (leg + 1) / self.legs
        return share * (1 if noisy is False else SEARCH_TIME)

    @property
    def _first_steps(self) -> int:
        return self.legs * self.each * self.step_cost + self.polish_cost
