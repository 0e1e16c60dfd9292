"""Peers that are functions, and SciPy's methods by name."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from qnstop_jax.evaluation.inspection import parameters_of
from qnstop_jax.study.peers.meter import Meter

SCIPY_METHODS = {
    "Nelder-Mead": ("maxfev",),
    "Powell": ("maxfev",),
    "L-BFGS-B": ("maxiter", "maxfun"),
    "TNC": ("maxfun",),
    "COBYLA": ("maxiter",),
    "COBYQA": ("maxiter", "maxfev"),
    "SLSQP": ("maxiter",),
    "trust-constr": ("maxiter",),
    "BFGS": ("maxiter",),
    "CG": ("maxiter",),
}
"""Those of `scipy.optimize.minimize` that need no derivative, with the options that limit a run."""
SCIPY_NAMES = {name.lower(): name for name in SCIPY_METHODS}

# Keeps the restarts apart from the numbers that a peer draws from the same seed.
_RESTART_STREAM = 4


def run_function(peer: Callable[..., Any], restarts: int, meter: Meter) -> None:
    """Run a peer from the start, and again from random points while it has budget left."""
    lane, box = meter.lane, meter.scorer.box
    rng, x0, seed = np.random.default_rng([lane.seed, _RESTART_STREAM]), lane.x0.copy(), lane.seed
    for _ in range(1 + restarts):
        if not (left := lane.budget - meter.nfev):
            break
        bounds = list(zip(box.lower.tolist(), box.upper.tolist(), strict=True))
        usual = {"fun": meter.value, "bounds": bounds, "x0": x0, "max_evals": left, "seed": seed}
        answer = _call(peer, usual, _further(peer, meter))
        meter.recommend(getattr(answer, "x", answer) if meter.scorer.noisy else None)
        x0, seed = meter.scorer.random_point(rng), int(rng.integers(2**32))


def scipy_method(name: str, **keywords: Any) -> Callable[..., Any]:
    """Return the method as a peer, with its own limits raised to the budget."""
    from scipy.optimize import minimize

    def peer(fun: Any, bounds: Any, x0: Any, max_evals: int, constraints: Any = ()) -> Any:
        options = dict.fromkeys(SCIPY_METHODS[name], max_evals) | keywords.get("options", {})
        bounded = np.isfinite(bounds).any() and name not in ("BFGS", "CG")
        given = {"bounds": bounds if bounded else None, "constraints": constraints}
        return minimize(fun, x0, method=name, **given | keywords | {"options": options})

    return peer


def scipy_least_squares(least_squares: Callable[..., Any]) -> Callable[..., Any]:
    def peer(x0: Any, bounds: Any, max_evals: int, residuals: Any = None) -> Any:
        if residuals is None:
            raise ValueError("least_squares needs a problem that returns Response(residuals=...)")
        given = {"max_nfev": max_evals} | getattr(least_squares, "keywords", {})
        return least_squares(residuals, x0, bounds=tuple(np.transpose(bounds)), **given)

    return peer


def _further(peer: Callable[..., Any], meter: Meter) -> dict[str, Any]:
    """Return what else the peer names, if the problem has it or the peer cannot do without."""
    offered, wanted = {}, parameters_of(peer)
    makers: dict[str, Callable[[], Any]] = {
        "constraints": meter.constraints,
        "integrality": lambda: np.array(meter.scorer.box.integer),
        "residuals": lambda: meter.residuals if meter.scorer.form.residuals.size else None,
    }
    for name in makers.keys() & wanted.keys() - _bound_keywords(peer):
        made, is_required = makers[name](), wanted[name].default is wanted[name].empty
        if made is not None and (is_required or callable(made) or any(made)):
            offered[name] = made
    return offered


def _bound_keywords(peer: Callable[..., Any]) -> set[str]:
    return set(peer.keywords) if isinstance(peer, functools.partial) else set()


def _call(peer: Callable[..., Any], usual: dict[str, Any], further: dict[str, Any]) -> Any:
    """Fill parameters by name, and other required ones by place, so SciPy's work as they are."""
    in_order, offered = list(usual.values()), usual | further
    args: list[Any] = []
    keywords = {}
    for place, (name, parameter) in enumerate(parameters_of(peer).items()):
        positional = parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
        if parameter.kind == parameter.VAR_POSITIONAL:
            args += in_order[place:] if len(args) == place else []
        elif positional and parameter.default is parameter.empty and place < len(in_order):
            args.append(offered.get(name, in_order[place]))
        elif name in offered:
            keywords[name] = offered[name]
    return peer(*args, **keywords)
