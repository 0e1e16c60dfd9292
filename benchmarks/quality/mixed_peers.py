"""Peers for integers and choices, with their defaults. `unordered` has the choices' places."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

REAL, ORDERED, UNORDERED = range(3)


def nomad(
    fun: Callable, bounds: list, x0: Any, max_evals: int, seed: int, integrality: Any
) -> None:
    """It gets a choice as an integer."""
    import PyNomad

    def blackbox(point: Any) -> int:
        try:
            point.setBBO(repr(fun([point.get_coord(i) for i in range(point.size())])).encode())
        except BaseException as ending:  # No exception gets through NOMAD.
            raised.append(ending)
        return int(not raised)

    raised, types = [], " ".join("RI"[int(whole)] for whole in integrality)
    settings = ["BB_OUTPUT_TYPE OBJ", f"BB_INPUT_TYPE ( {types} )", "DISPLAY_DEGREE 0"]
    settings += [f"MAX_BB_EVAL {max_evals}", f"SEED {1 + seed % 2**20}"]
    PyNomad.optimize(blackbox, x0.tolist(), *np.transpose(bounds).tolist(), settings)
    if raised:
        raise raised[0]


def tpe(fun: Callable, bounds: list, seed: int, integrality: Any, unordered: Any = ()) -> None:
    import optuna

    def objective(trial: Any) -> float:
        def choice(name: str, low: int, high: int) -> int:
            return trial.suggest_categorical(name, range(low, high + 1))

        ask = {REAL: trial.suggest_float, ORDERED: trial.suggest_int, UNORDERED: choice}
        return fun([ask[kind](f"x{i}", *own) for i, (kind, *own) in enumerate(variables)])

    variables = _variables(bounds, integrality, unordered)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)).optimize(objective)


def cma_with_margin(
    fun: Callable, bounds: list, seed: int, integrality: Any, unordered: Any = ()
) -> None:
    """CatCMAwM, which restarts with twice the population whenever it stops."""
    from cmaes import CatCMAwM

    variables = _variables(bounds, integrality, unordered)
    own = [[limits for k, *limits in variables if k == kind] for kind in range(3)]
    spaces = own[0], [[*range(a, b + 1)] for a, b in own[1]], [b + 1 for _, b in own[2]]
    order, size = np.argsort(np.argsort([row[0] for row in variables], kind="stable")), None

    def vector(one: Any) -> np.ndarray:
        parts = one.x, one.z, None if one.c is None else one.c.argmax(axis=1)
        return np.concatenate([part for part in parts if part is not None])[order]

    for restart in itertools.count():
        given = (space or None for space in spaces)
        strategy = CatCMAwM(*given, population_size=size, seed=100 * seed + restart)
        while not (strategy.generation and strategy.should_stop()):
            asked = [strategy.ask() for _ in range(strategy.population_size)]
            strategy.tell([(one, fun(vector(one))) for one in asked])
        size = 2 * strategy.population_size


def _variables(bounds: list, integrality: Any, unordered: Any) -> list[tuple]:
    kinds = [UNORDERED if i in unordered else int(whole) for i, whole in enumerate(integrality)]
    return [(k, *map(int if k else float, side)) for k, side in zip(kinds, bounds, strict=True)]
