"""Each optimizer as a function of a problem, a budget and a seed. It keeps its own defaults."""

import contextlib
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import qnstop_jax as qn

REAL, ORDERED, UNORDERED = range(3)


class Problem(NamedTuple):
    """`fun` takes a vector, with whole numbers for the variables that are not real."""

    name: str
    fun: Callable[[np.ndarray], float]
    kinds: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    least: float = 0.0

    @property
    def variables(self) -> list[tuple[int, Any, Any]]:
        rows = zip(self.kinds, self.lower, self.upper, strict=True)
        return [(k, *map(float if k == REAL else int, limits)) for k, *limits in rows]


class Spent(Exception):
    pass


def values_of(solver: Callable, problem: Problem, budget: int, seed: int, most: float) -> list:
    """Return the values that a solver gets within the budget and within `most` seconds."""
    values, end = [], time.monotonic() + most

    def counted(x: Any) -> float:
        if len(values) == budget or time.monotonic() > end:
            raise Spent
        values.append(problem.fun(np.array(x, float)))
        return values[-1]

    with contextlib.suppress(Spent), warnings.catch_warnings(action="ignore"):
        solver(problem._replace(fun=counted), budget, seed)
    return values


def ours(problem: Problem, budget: int, seed: int, **options: Any) -> None:
    kinds = {REAL: qn.Real, ORDERED: qn.Integer, UNORDERED: lambda a, b: qn.Choice(range(a, b + 1))}
    bounds = [kinds[kind](low, high) for kind, low, high in problem.variables]
    options = {"evaluation": "host", "progress": False, "history": "none"} | options
    qn.minimize(problem.fun, bounds, max_evals=budget, seed=seed, **options)


def nomad(problem: Problem, budget: int, seed: int) -> None:
    """It gets unordered variables as integers, and restarts until the budget ends."""
    import PyNomad

    rng, made, spent = np.random.default_rng(seed), [], []

    def blackbox(point: Any) -> int:
        try:
            made.append(problem.fun([point.get_coord(i) for i in range(point.size())]))
        except Spent:  # No exception gets through NOMAD.
            return spent.append(True) or 0
        point.setBBO(repr(float(made[-1])).encode())
        return 1

    types = " ".join("R" if kind == REAL else "I" for kind in problem.kinds)
    limits, start = (problem.lower.tolist(), problem.upper.tolist()), 0.5
    while len(made) < budget and not spent:
        x0 = problem.lower + start * (problem.upper - problem.lower)
        x0 = np.where(problem.kinds == REAL, x0, x0.round()).tolist()
        settings = ["BB_OUTPUT_TYPE OBJ", f"BB_INPUT_TYPE ( {types} )", "DISPLAY_DEGREE 0"]
        settings += [f"MAX_BB_EVAL {budget - len(made)}", f"SEED {rng.integers(1, 2**20)}"]
        PyNomad.optimize(blackbox, x0, *limits, settings)
        start = rng.random(len(x0))


def tpe(problem: Problem, budget: int, seed: int) -> None:
    import optuna

    def objective(trial: Any) -> float:
        def choice(name: str, low: int, high: int) -> int:
            return trial.suggest_categorical(name, range(low, high + 1))

        ask = {REAL: trial.suggest_float, ORDERED: trial.suggest_int, UNORDERED: choice}
        return problem.fun([ask[k](f"x{i}", *own) for i, (k, *own) in enumerate(problem.variables)])

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)).optimize(objective, budget)


def cma_with_margin(problem: Problem, budget: int, seed: int) -> None:
    """CatCMAwM, which restarts with twice the population whenever it stops."""
    from cmaes import CatCMAwM

    own = [[limits for k, *limits in problem.variables if k == kind] for kind in range(3)]
    spaces = own[0], [[*range(a, b + 1)] for a, b in own[1]], [b + 1 for _, b in own[2]]
    order, size = np.argsort(np.argsort(problem.kinds, kind="stable")), None

    def vector(one: Any) -> np.ndarray:
        parts = one.x, one.z, None if one.c is None else one.c.argmax(axis=1)
        return np.concatenate([part for part in parts if part is not None])[order]

    for restart in range(budget):
        given = (space or None for space in spaces)
        strategy = CatCMAwM(*given, population_size=size, seed=100 * seed + restart)
        while not (strategy.generation and strategy.should_stop()):
            asked = [strategy.ask() for _ in range(strategy.population_size)]
            strategy.tell([(one, problem.fun(vector(one))) for one in asked])
        size = 2 * strategy.population_size


PEERS = {"NOMAD": nomad, "TPE": tpe, "CatCMAwM": cma_with_margin}
