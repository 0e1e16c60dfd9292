"""The share of a study's runs that each method has solved at each cost, with its uncertainty."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

RESAMPLES = 1000


class Costs(NamedTuple):
    """What it took each method to reach some targets, in the runs that all methods have made."""

    by_method: Mapping[str, Float[np.ndarray, "runs targets"]]
    """Infinite where a target was never reached."""
    problems: Int[np.ndarray, " runs"]
    """The number of each run's problem, increasing from 0."""
    grid: Float[np.ndarray, " T"]
    """The costs at which the shares are given."""

    def over(self, units: Float[np.ndarray, " runs"]) -> "Costs":
        return self._replace(by_method={k: a / units[:, None] for k, a in self.by_method.items()})

    def as_ratios(self) -> "Costs":
        """Return the costs of one target as multiples of the least in the same run."""
        least = np.min(list(self.by_method.values()), axis=0)[:, 0]
        ratios = self.over(np.where(least < np.inf, least, 1))
        every = np.concatenate([[1], *(a.ravel() for a in ratios.by_method.values())])
        return ratios._replace(grid=np.unique(every[every < np.inf]))

    def shares(self) -> dict[str, Float[np.ndarray, " T"]]:
        return {
            method: np.searchsorted(np.sort(costs, axis=None), self.grid, "right") / costs.size
            for method, costs in self.by_method.items()
        }

    def bands(self, level: float) -> dict[str, Float[np.ndarray, "2 T"]]:
        """Resample the problems, and then each one's seeds. Return the limits of the shares."""
        rng, sizes = np.random.default_rng(0), np.bincount(self.problems)
        drawn = rng.multinomial(len(sizes), np.ones(len(sizes)) / len(sizes), RESAMPLES)
        each = zip(drawn.T, sizes, strict=True)
        weights = np.hstack([rng.multinomial(times * n, np.ones(n) / n) for times, n in each])
        weights, bands = weights / weights.sum(axis=1, keepdims=True), {}
        for method, costs in self.by_method.items():
            solved = np.array([np.searchsorted(row, self.grid, "right") for row in np.sort(costs)])
            shares = weights @ (solved / costs.shape[1])
            bands[method] = np.quantile(shares, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return bands
