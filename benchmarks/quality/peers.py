"""The peers, each set up to be at its best. Without noise they restart until the budget ends."""

from collections.abc import Callable
from typing import Any

import cma
import mixed_peers
import numpy as np
from scipy import optimize

# What a peer gets in place of NaN or infinity, which several of them cannot take.
FAILURE = 1e30
RESTARTS = {"restarts": 1000}
COBYQA, SLSQP = {"final_tr_radius": 1e-9}, {"ftol": 1e-15}


class NoiseHandler(cma.NoiseHandler):
    def __init__(self, size: int) -> None:
        super().__init__(size, maxevals=[1, 1, 30])


def in_cube(peer: Callable[..., Any], side: float = 1) -> Callable[..., Any]:
    """Return a peer that searches a cube in place of the box."""

    def scaled(fun: Callable, bounds: list, x0: np.ndarray, max_evals: int, seed: int) -> Any:
        low, high = np.transpose(bounds)

        def finite(unit: np.ndarray) -> float:
            return np.nan_to_num(fun(low + unit * step), nan=FAILURE, posinf=FAILURE)

        step, cube = (high - low) / side, np.array([0 * low, 0 * low + side])
        return low + step * peer(finite, cube, (x0 - low) / step, max_evals, seed)

    return scaled


def local(method: str, **options: float) -> Callable[..., Any]:
    def run(fun: Callable, cube: np.ndarray, x0: np.ndarray, budget: int, seed: int) -> Any:
        limits = {"maxiter": 100 * budget} | ({"maxfev": budget} if method == "COBYQA" else {})
        return optimize.minimize(fun, x0, method=method, bounds=cube.T, options=options | limits).x

    return run


def bads(fun: Callable, cube: np.ndarray, x0: np.ndarray, budget: int, seed: int) -> Any:
    """Told of the noise. It answers with the point that its Gaussian process prefers."""
    from pybads import BADS

    options = {"max_fun_evals": budget, "uncertainty_handling": True}
    options |= {"display": "off", "random_seed": seed}
    return BADS(fun, x0, *cube, cube[0] + 0.1, cube[1] - 0.1, options=options).optimize()["x"]


def bobyqa(fun: Callable, cube: np.ndarray, x0: np.ndarray, budget: int, seed: int) -> Any:
    import pybobyqa

    np.random.seed(seed)
    options = {"maxfun": budget, "rhobeg": 0.1, "objfun_has_noise": True, "do_logging": False}
    return pybobyqa.solve(fun, x0, bounds=tuple(cube), **options).x


def fitter(name: str, noisy: bool = False) -> Callable[..., Any]:
    """DFO-LS works in the box if there is one, and else in units of the start."""

    def run(x0: np.ndarray, bounds: list, max_evals: int, residuals: Callable) -> Any:
        import dfols

        def finite(x: np.ndarray) -> np.ndarray:
            return np.clip(np.nan_to_num(residuals(x), nan=1e50), -1e50, 1e50)

        limits, boxed = tuple(np.transpose(bounds)), np.isfinite(bounds).all()
        np.random.seed(0)
        try:
            if name == "SciPy":
                ends = {"max_nfev": max_evals, "ftol": 1e-15, "xtol": 1e-15, "gtol": None}
                return optimize.least_squares(finite, x0, bounds=limits, x_scale="jac", **ends)
            unit, options = 1 if boxed else abs(x0), {"maxfun": max_evals, "rhoend": 1e-12}
            options |= {"bounds": limits, "scaling_within_bounds": True} if boxed else {}
            options |= {"objfun_has_noise": noisy, "do_logging": False}
            return unit * dfols.solve(lambda u: finite(unit * u), x0 / unit, **options).x
        except np.linalg.LinAlgError:
            return None

    return run


def cobyqa(fun: Callable, bounds: list, x0: np.ndarray, max_evals: int, constraints: list) -> Any:
    given = {"bounds": bounds, "constraints": constraints}
    options = COBYQA | {"maxfev": max_evals, "maxiter": 100 * max_evals}
    try:
        return optimize.minimize(fun, x0, method="COBYQA", options=options, **given)
    except ValueError:  # It raises this where a nonlinear constraint meets a pinned variable.
        return None


PEERS: dict[str, Any] = {
    # On problems as their authors state them.
    "COBYQA": {"method": cobyqa, **RESTARTS},
    "SLSQP": {"method": "SLSQP", "options": SLSQP, **RESTARTS},
    "COBYQA-once": cobyqa,
    "SLSQP-once": {"method": "SLSQP", "options": SLSQP},
    # From a fifth of each side, as the others begin, and in a box with the sides of bbob's.
    "COBYQA-scaled": {"method": in_cube(local("COBYQA", initial_tr_radius=0.2, **COBYQA))}
    | RESTARTS,
    "SLSQP-scaled": {"method": in_cube(local("SLSQP", **SLSQP), 10), **RESTARTS},
    "pycma": {"method": "cma", "restarts": 20},
    "lq-CMA-ES": {"method": cma.fmin_lq_surr2, "restarts": 20},
    "pycma-once": "cma",
    "pycma-noise": {"method": "cma", "noise_handler": NoiseHandler},
    "pycma-constrained": {"method": "cma", "restarts": 100, "incpopsize": 1},
    "PyBADS": in_cube(bads),
    "Py-BOBYQA": in_cube(bobyqa),
    "evolution": {"method": optimize.differential_evolution, "tol": 0},
    "DFO-LS": fitter("DFO-LS"),
    "DFO-LS-noise": fitter("DFO-LS", noisy=True),
    "least_squares": fitter("SciPy"),
    "NOMAD": {"method": mixed_peers.nomad, **RESTARTS},
    "TPE": mixed_peers.tpe,
    "CatCMAwM": mixed_peers.cma_with_margin,
}
