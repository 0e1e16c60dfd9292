"""The share of a study's runs that each method has solved at each cost, with its uncertainty."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike, NDArray

from qnstop_jax.methods.protocol import check_number

TARGETS = np.logspace(2, -8, 51)
"""COCO's gaps."""
TOLERANCE = 1e-3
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


def costs_of(study: Any, kind: str, targets: ArrayLike | None) -> Costs:
    """Return those for one kind of figure, of a `Comparison` in which all methods made all runs."""
    is_runtime, names, methods = kind == "runtime", study.problems, study.methods
    targets = (TARGETS if is_runtime else TOLERANCE) if targets is None else targets
    for target in np.ravel(targets).tolist() or [0]:
        check_number("a target" if is_runtime else "tolerance", target, above=0)
    measure, each = "gap" if is_runtime else "relative-gap", [study[n, methods[0]] for n in names]
    units = np.array([trials.problem.dimension + (not is_runtime) for trials in each])
    problems = np.repeat(np.arange(len(each)), [len(trials.seeds) for trials in each])
    grid = np.unique(np.concatenate([t.evals / u for t, u in zip(each, units, strict=True)]))
    evals = {m: np.vstack([study.runtimes(n, m, targets, measure) for n in names]) for m in methods}
    costs = Costs(evals, problems, grid)
    return costs.as_ratios() if kind == "performance" else costs.over(units[problems])


def profile_of(study: Any, kind: str, tolerance: ArrayLike) -> tuple[NDArray, dict[str, NDArray]]:
    """Return one axis for all tolerances, and each method's shares with a row for each."""
    each = [costs_of(study, kind, one) for one in np.ravel(tolerance).tolist() or [0]]
    grid = np.unique(np.concatenate([costs.grid for costs in each]))
    rows = [costs._replace(grid=grid).shares() for costs in each]
    shape = *np.shape(tolerance), len(grid)
    return grid, {m: np.reshape([row[m] for row in rows], shape) for m in rows[0]}
