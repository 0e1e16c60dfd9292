"""The runs of one method on one problem, and their spread over the seeds."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from qnstop_jax.problems.problem import Problem

QUARTILES = ("minimum", "1st quartile", "median", "3rd quartile", "maximum")


@dataclasses.dataclass(frozen=True, eq=False)
class Trials:
    """One method on one problem, one row a seed. Values are noise-free, and infinite if failed."""

    problem: Problem
    method: str
    seeds: NDArray[np.int64]
    x: NDArray[np.float64] = dataclasses.field(repr=False)
    nfev: NDArray[np.int64] = dataclasses.field(repr=False)
    evals: NDArray[np.int64] = dataclasses.field(repr=False)
    """(T,) counts of evaluations, from 1 to the budget."""
    curves: NDArray[np.float64] = dataclasses.field(repr=False)
    """(seeds, T) value of the run's answer after each of `evals`; the start's value at first."""

    @property
    def value(self) -> NDArray[np.float64]:
        """The value at the returned `x`."""
        return self.curves[:, -1]


def quartiles(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the five `QUARTILES` along the first axis. Unlike NumPy's, they allow infinities."""
    shares = np.linspace(0, 1, 5)
    # Interpolating toward an infinity gives NaN, so cap the values and put the infinities back.
    capped = np.quantile(np.minimum(values, np.finfo(float).max / 2), shares, axis=0)
    return np.where(np.quantile(values, shares, axis=0, method="higher") < np.inf, capped, np.inf)
