"""The default method and its peers, behind one call."""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import cma
import numpy as np
import pybobyqa
from scipy import optimize
from simulations import Floats

import qnstop_jax as qn

# Py-BOBYQA spends milliseconds on each evaluation, and is meant for small budgets.
BOBYQA_BUDGET = 1_000
# What a peer gets in place of NaN or infinity, which several of them cannot take.
FAILURE = 1e30


@dataclasses.dataclass(frozen=True)
class Task:
    fun: Callable[[Floats], float]
    bounds: list[tuple[float, float]]
    x0: Floats
    budget: int
    seed: int
    noisy: bool = False
    """Only the peers are told."""
    target: float = -np.inf
    """A value below which nothing more can be scored."""
    as_stated: bool = False
    """Whether the peers get the variables as they are. Otherwise they search the unit cube."""


class _Finished(Exception):
    pass


class _Counted:
    """The objective as a peer sees it, which ends the peer at the budget and keeps its answer."""

    def __init__(self, task: Task) -> None:
        self.task, self.calls, self.lowest = task, 0, np.inf
        low, high = np.transpose(task.bounds)
        self.shift, self.width = (0, 1) if task.as_stated else (low, high - low)
        self.low, self.high = (low - self.shift) / self.width, (high - self.shift) / self.width
        self.answer = self.start = (task.x0 - self.shift) / self.width
        self.estimate: Floats | None = None

    def __call__(self, unit: Floats) -> float:
        if self.calls >= self.task.budget or self.lowest <= self.task.target:
            raise _Finished
        self.calls += 1
        unit = np.clip(unit, self.low, self.high)
        value = float(self.task.fun(self.shift + unit * self.width))
        if value < self.lowest:
            self.lowest, self.answer = value, np.array(unit)
        return value if np.isfinite(value) else FAILURE

    def starts(self) -> Iterator[Floats]:
        """Yield the start, and then random points of the box or, if it is open, near the best."""
        yield self.start
        rng = np.random.default_rng(self.task.seed)
        while True:
            if np.isfinite(self.high - self.low).all():
                yield self.low + rng.uniform(0.1, 0.9, len(self.low)) * (self.high - self.low)
            else:
                hop = rng.normal(size=len(self.low)) * np.maximum(np.abs(self.answer), 1) / 2
                yield np.clip(self.answer + hop, self.low, self.high)

    def run(self, search: Callable[["_Counted"], Any]) -> Floats:
        with contextlib.suppress(_Finished), warnings.catch_warnings(action="ignore"):
            search(self)
        unit = self.estimate if self.task.noisy and self.estimate is not None else self.answer
        return self.shift + unit * self.width


def adaptive(task: Task, **options: Any) -> Floats:
    return qn.minimize(
        task.fun,
        task.bounds,
        task.x0,
        max_evals=task.budget,
        target=task.target if np.isfinite(task.target) else None,
        seed=task.seed,
        evaluation="host",
        progress=False,
        **options,
    ).x


def pycma(task: Task, handle_noise: bool = False) -> Floats:
    """CMA-ES from a fifth of the box: with doubling restarts, or under noise one run's mean."""
    rng, p = np.random.default_rng(task.seed), len(task.x0)
    # pycma refuses a single variable, and advises adding one that the objective ignores.
    size = max(p, 2)

    def search(counted: _Counted) -> None:
        def fun(x: Floats) -> float:
            return counted(x[:p])

        for restart in [0] if task.noisy else itertools.count():
            start = rng.uniform(0.1, 0.9, size) if restart else np.resize(counted.start, size)
            options = {"bounds": [0, 1], "verbose": -9, "seed": int(rng.integers(1, 2**31))}
            options |= {"popsize": int(4 + 3 * np.log(size)) * 2**restart, "tolx": 1e-12}
            strategy = cma.CMAEvolutionStrategy(start, 0.2, options)
            handler = cma.NoiseHandler(size, maxevals=[1, 1, 30])
            while not strategy.stop():
                repeats = int(handler.evaluations) if handle_noise else 1
                points, values = strategy.ask_and_eval(
                    fun, evaluations=repeats, aggregation=np.mean
                )
                strategy.tell(points, values)
                if task.noisy:
                    counted.estimate = strategy.to_phenotype(strategy.mean)[:p]
                if handle_noise:
                    strategy.sigma *= handler(points, values, fun, strategy.ask)

    return _Counted(task).run(search)


def pycma_noise_handler(task: Task) -> Floats | None:
    return pycma(task, handle_noise=True) if task.noisy else None


def lq_cma(task: Task) -> Floats:
    """CMA-ES with Hansen's linear-quadratic surrogate, and doubling restarts."""

    def search(counted: _Counted) -> None:
        starts = counted.starts()
        options = {"bounds": [0, 1], "verbose": -9, "seed": task.seed + 1, "tolx": 1e-12}
        cma.fmin_lq_surr2(counted, lambda: next(starts), 0.2, options, restarts=20)

    return _Counted(task).run(search)


def cobyqa(task: Task) -> Floats:
    """With restarts. In a box it begins with a fifth of each side, as the others do."""

    def search(counted: _Counted) -> None:
        bounds = optimize.Bounds(counted.low, counted.high)
        options = {"maxfev": task.budget + 1, "maxiter": 100 * task.budget}
        options |= {"initial_tr_radius": 1 if task.as_stated else 0.2, "final_tr_radius": 1e-9}
        for start in counted.starts():
            optimize.minimize(counted, start, method="COBYQA", bounds=bounds, options=options)

    return _Counted(task).run(search)


def slsqp(task: Task) -> Floats:
    """With forward differences and restarts. A box is scaled to sides of 10, which are bbob's."""
    side = 1 if task.as_stated else 10

    def search(counted: _Counted) -> None:
        bounds = optimize.Bounds(side * counted.low, side * counted.high)
        options = {"maxiter": task.budget, "ftol": 1e-15}
        for start in counted.starts():
            fun = lambda x: counted(x / side)  # noqa: E731
            optimize.minimize(fun, side * start, method="SLSQP", bounds=bounds, options=options)

    return _Counted(task).run(search)


def bads(task: Task) -> Floats:
    """Told of the noise. It answers with the point that its Gaussian process prefers."""
    from pybads import BADS

    def search(counted: _Counted) -> None:
        options = {"max_fun_evals": task.budget, "uncertainty_handling": task.noisy}
        options |= {"display": "off", "random_seed": task.seed}
        limits = counted.low, counted.high, counted.low + 0.1, counted.high - 0.1
        counted.estimate = BADS(counted, counted.start, *limits, options=options).optimize()["x"]

    return _Counted(task).run(search)


def differential_evolution(task: Task) -> Floats:
    def search(counted: _Counted) -> None:
        cube = [(0, 1)] * len(task.x0)
        optimize.differential_evolution(
            counted, cube, x0=counted.start, rng=task.seed, tol=0, maxiter=task.budget
        )

    return _Counted(task).run(search)


def bobyqa(task: Task) -> Floats | None:
    def search(counted: _Counted) -> None:
        np.random.seed(task.seed)
        counted.estimate = pybobyqa.solve(
            counted,
            counted.start,
            bounds=(np.zeros_like(counted.start), np.ones_like(counted.start)),
            maxfun=task.budget,
            rhobeg=0.1,
            objfun_has_noise=task.noisy,
            seek_global_minimum=not task.noisy,
            do_logging=False,
        ).x

    return _Counted(task).run(search) if task.budget <= BOBYQA_BUDGET else None


OPTIMIZERS: dict[str, Callable[[Task], Floats | None]] = {
    "adaptive": adaptive,
    "pycma": pycma,
    "pycma-noise": pycma_noise_handler,
    "evolution": differential_evolution,
    "bobyqa": bobyqa,
    "lq-cma": lq_cma,
    "cobyqa": cobyqa,
    "slsqp": slsqp,
    "bads": bads,
}
