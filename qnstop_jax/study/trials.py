"""The runs of one method on one problem, and their spread over the seeds."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qnstop_jax.problems.problem import Problem

QUARTILES = ("minimum", "1st quartile", "median", "3rd quartile", "maximum")
BY_SEED = ("seeds", "x", "nfev", "curves", "baselines")
"""The arrays of `Trials` that have one row a seed."""


@dataclasses.dataclass(frozen=True, eq=False)
class Trials:
    """One method on one problem, one row a seed.

    Values are noise-free, and infinite at a point that fails or is infeasible.
    """

    problem: Problem
    method: str
    seeds: NDArray[np.int64]
    x: NDArray[np.float64] = dataclasses.field(repr=False)
    nfev: NDArray[np.int64] = dataclasses.field(repr=False)
    evals: NDArray[np.int64] = dataclasses.field(repr=False)
    """(T,) counts of evaluations, from 1 to the budget."""
    curves: NDArray[np.float64] = dataclasses.field(repr=False)
    """(seeds, T) value of the run's answer after each of `evals`; the start's value at first."""
    steps: tuple[NDArray[np.float64], ...] = dataclasses.field(default=(), repr=False)
    """For each run a (K, 2) table: the evaluation at which it reached a new low, and that value."""
    baselines: NDArray[np.float64] = dataclasses.field(default=None, repr=False)  # type: ignore[arg-type]
    """The value at each run's start, even if that is infeasible."""
    settings: dict[str, object] = dataclasses.field(default_factory=dict, repr=False)
    """What a later call must share with these runs to take them from a checkpoint."""

    def __post_init__(self) -> None:
        if not self.steps:
            object.__setattr__(self, "steps", tuple(lows(self.evals, c) for c in self.curves))
        if self.baselines is None:
            object.__setattr__(self, "baselines", self.curves[:, 0])

    @property
    def value(self) -> NDArray[np.float64]:
        """The value at the returned `x`."""
        return self.curves[:, -1]

    def _of_seeds(self, seeds: Iterable[int]) -> "Trials":
        """Return the runs with those of the seeds that have one, in that order."""
        places = {seed: row for row, seed in enumerate(self.seeds.tolist())}
        rows = [places[seed] for seed in seeds if seed in places]
        arrays: dict[str, Any] = {name: getattr(self, name)[rows] for name in BY_SEED}
        return dataclasses.replace(self, steps=tuple(self.steps[row] for row in rows), **arrays)


def joined(parts: Sequence[Trials]) -> Trials:
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in BY_SEED
    }
    return dataclasses.replace(parts[-1], steps=sum((part.steps for part in parts), ()), **arrays)


def lows(counts: NDArray, values: NDArray) -> NDArray[np.float64]:
    """Return the rows (count, value) at which the values fall below all earlier ones."""
    before = np.minimum.accumulate(np.r_[np.inf, values])[:-1]
    return np.c_[counts, values][values < before].astype(float)


def quartiles(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the five `QUARTILES` along the first axis. Unlike NumPy's, they allow infinities."""
    shares = np.linspace(0, 1, 5)
    # Interpolating toward an infinity gives NaN, so cap the values and put the infinities back.
    capped = np.quantile(np.minimum(values, np.finfo(float).max / 2), shares, axis=0)
    return np.where(np.quantile(values, shares, axis=0, method="higher") < np.inf, capped, np.inf)
