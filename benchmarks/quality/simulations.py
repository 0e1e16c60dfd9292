"""Small simulation models with skewed noise that depends on x, often with an optimum near a bound.

Each maps (..., p) points and a NumPy generator to one random cost a point.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import optimize

from qnstop_jax.problems import Problem

Floats = NDArray[np.float64]

REPLICATIONS = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    name: str
    fun: Callable[[Floats, Generator], Floats]
    bounds: list[tuple[float, float]]
    x0: list[float]
    budget: int
    exact: Callable[[Floats], float] | None = None

    def expected(self, x: Floats) -> float:
        """Return the mean cost: exact if known, or else over one fixed set of random numbers."""
        x = np.asarray(x, float)
        if self.exact:
            return float(self.exact(x))
        return float(self.fun(np.tile(x, (REPLICATIONS, 1)), np.random.default_rng(0)).mean())

    def problems(self) -> list[Problem]:
        """Its objective does not declare its noise."""
        rng = np.random.default_rng(1)
        fun = lambda x: float(self.fun(x, rng))  # noqa: E731
        return [Problem(self.name, fun, self.bounds, self.x0, noise_free=self.expected)]

    @functools.cached_property
    def minimum(self) -> float:
        """The least expected cost, from a deterministic search of `expected`."""
        method = "SLSQP" if self.exact or len(self.x0) > 4 else "Powell"
        # Scaled down, the first step is short enough to stay in the start's basin.
        cost = lambda x: self.expected(x) / 100  # noqa: E731
        found = optimize.minimize(
            cost, self.x0, bounds=self.bounds, method=method, tol=1e-9 if self.exact else 1e-6
        )
        return self.expected(found.x)


def _rates(x: Floats, rng: Generator) -> Floats:
    return np.sum(x * rng.exponential(size=x.shape) + 1 / x, axis=-1)


def _newsvendor(x: Floats, rng: Generator) -> Floats:
    return np.sum(3 * x - 8 * np.minimum(x, 0.4 * rng.exponential(size=x.shape)), axis=-1)


def _queues(x: Floats, rng: Generator) -> Floats:
    """Service rates of stations in tandem: the mean time of 40 customers, plus the rates' cost."""
    arrival, total, free = np.zeros(x.shape[:-1]), 0.0, np.zeros_like(x)
    for _ in range(40):
        leaving = arrival = arrival + rng.exponential(size=arrival.shape)
        service = rng.exponential(size=x.shape) / x
        for station in range(x.shape[-1]):
            leaving = np.maximum(leaving, free[..., station]) + service[..., station]
            free[..., station] = leaving
        total = total + leaving - arrival
    return total / 40 + x**2 @ (0.1 * np.arange(1, x.shape[-1] + 1))


def _inventory(x: Floats, rng: Generator) -> Floats:
    """An (s, S) policy, given as s and S − s, over 30 periods with backorders."""
    level, cost = x.sum(axis=-1), 0.0
    for _ in range(30):
        level = level - rng.exponential(100, level.shape)
        order = level < x[..., 0]
        cost = cost + np.maximum(level, 0) + 4 * np.maximum(-level, 0) + 150 * order
        level = np.where(order, x.sum(axis=-1), level)
    return cost / 30


_OBSERVED = np.random.default_rng(1).lognormal(0.5, 0.4, 12)


def _likelihood(x: Floats, rng: Generator) -> Floats:
    """Minus the log of a kernel density of 30 simulated lognormal values, at the observed ones."""
    draws = np.exp(x[..., :1] + x[..., 1:] * rng.normal(size=(*x.shape[:-1], 30)))
    kernels = 1 / (1 + ((draws[..., None] - _OBSERVED) / 0.2) ** 2) ** 2
    return -np.log(kernels.mean(axis=-2)).sum(axis=-1)


_ARCS = [(0, 1), (0, 2), (1, 2), (1, 3), (1, 5), (2, 5), (3, 4)]
_ARCS += [(3, 6), (4, 5), (4, 7), (5, 8), (6, 7), (7, 8)]


def _network(x: Floats, rng: Generator) -> Floats:
    """Mean durations of a project's tasks: its longest path, plus the cost of haste."""
    durations, reached = x * rng.exponential(size=x.shape), np.zeros((9, *x.shape[:-1]))
    for arc, (tail, head) in enumerate(_ARCS):
        reached[head] = np.maximum(reached[head], reached[tail] + durations[..., arc])
    return reached[-1] + np.sum(1 / x, axis=-1)


def _failure_rate(x: Floats) -> Floats:
    return 1 - 0.9 / (1 + 4 * np.sum((x - [0.2, 0.7, 0.9, 0.4]) ** 2, axis=-1))


def _trial(x: Floats, rng: Generator) -> Floats:
    """One trial that succeeds or fails."""
    return 1.0 * (rng.random(x.shape[:-1]) < _failure_rate(x))


def _maintenance(x: Floats, rng: Generator) -> Floats:
    """Replacement intervals of parts whose rare failures cost forty times a replacement."""
    lives = rng.weibull(3, x.shape) * np.linspace(2, 8, x.shape[-1])
    return np.sum((1 + 40 * (lives < x)) / x, axis=-1)


def _maintenance_cost(x: Floats) -> float:
    return np.sum((41 - 40 * np.exp(-((x / np.linspace(2, 8, len(x))) ** 3))) / x)


_RETURNS = np.linspace(-0.2, 0.6, 10)


def _portfolio(x: Floats, rng: Generator) -> Floats:
    """Exponential loss of holdings in assets with a common factor. Several are best left at 0."""
    shocks = 0.4 * rng.normal(size=x.shape) + 0.2 * rng.normal(size=(*x.shape[:-1], 1))
    return np.exp(-np.sum(x * (_RETURNS + shocks), axis=-1) / 2) + 0.05 * np.sum(x**2, axis=-1)


def _portfolio_loss(x: Floats) -> float:
    return np.exp(-x @ _RETURNS / 2 + (0.16 * x @ x + 0.04 * x.sum() ** 2) / 8) + 0.05 * x @ x


def _rates_cost(x: Floats) -> float:
    return np.sum(x + 1 / x)


def _newsvendor_cost(x: Floats) -> float:
    return np.sum(3 * x - 3.2 * (1 - np.exp(-x / 0.4)))


SIMULATIONS = [
    Simulation("rates", _rates, [(0.01, 20)] * 10, [8] * 10, 10_000, _rates_cost),
    Simulation("newsvendor", _newsvendor, [(0, 3)], [0], 1_000, _newsvendor_cost),
    Simulation("queue", _queues, [(0.5, 10)], [5], 1_000),
    Simulation("inventory", _inventory, [(0, 1000)] * 2, [600, 600], 1_000),
    Simulation("likelihood", _likelihood, [(-2, 3), (0.01, 3)], [2, 2], 2_000),
    Simulation("trial", _trial, [(0, 1)] * 4, [0.5] * 4, 5_000, _failure_rate),
    Simulation(
        "maintenance", _maintenance, [(0.05, 6)] * 4, [1, 2, 3, 4], 5_000, _maintenance_cost
    ),
    Simulation("portfolio", _portfolio, [(0, 5)] * 10, [2] * 10, 3_000, _portfolio_loss),
]

# The method's constants were chosen without these.
HELD_OUT = [
    Simulation("network", _network, [(0.01, 100)] * 13, [8] * 13, 10_000),
    Simulation("tandem queues", _queues, [(0.2, 8)] * 3, [6, 6, 6], 3_000),
    Simulation("15 newsvendors", _newsvendor, [(0, 3)] * 15, [2] * 15, 5_000, _newsvendor_cost),
    Simulation("3 rates", _rates, [(0.01, 50)] * 3, [2] * 3, 1_000, _rates_cost),
]
