"""Another library's optimizer, held to the same budget and judged in the same way."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qnstop_jax.evaluation.inspection import parameters_of
from qnstop_jax.study.scoring import Scorer, Trajectory

# Keeps the noise apart from the numbers that a peer draws from the same seed.
_NOISE_STREAM = 1


class _BudgetSpent(BaseException):
    """Not an `Exception`, so that a peer which retries failed evaluations still stops."""


def run_peer(
    peer: Callable[..., Any], scorer: Scorer, x0: NDArray, max_evals: int, seed: int
) -> Trajectory:
    """Run `peer(fun, bounds, x0, max_evals, seed)`, which may return its answer.

    Without noise the answer is the best point that it evaluated. With noise it is the point that it
    returns; its lowest draw stands in until then, and if it returns None or is cut off.
    """
    rng = np.random.default_rng([seed, _NOISE_STREAM])
    records: list[tuple[int, float, NDArray]] = [(0, np.inf, x0)]
    nfev = 0

    def fun(x: Any) -> float:
        nonlocal nfev
        if nfev >= max_evals:
            raise _BudgetSpent
        nfev += 1
        x = _allowed_point(x, scorer, "called fun with")
        value = float(scorer.observe(x[None], rng)[0])
        if np.isfinite(value) and value < records[-1][1]:
            records.append((nfev, value, x))
        return value

    bounds = list(zip(scorer.box.lower.tolist(), scorer.box.upper.tolist(), strict=True))
    offered = {"fun": fun, "bounds": bounds, "x0": x0.copy(), "max_evals": max_evals, "seed": seed}
    answer = None
    try:
        answer = _call(peer, offered)
    except (_BudgetSpent, SystemError) as error:
        # Code in C may wrap it, as SciPy 1.15's `direct` does.
        if not isinstance(error.__cause__ or error, _BudgetSpent):
            raise
    spent, values, points = map(np.array, zip(*records, strict=True))
    x = points[-1]
    if scorer.noisy and answer is not None:
        x = _allowed_point(getattr(answer, "x", answer), scorer, "returned")
    return Trajectory(x, nfev, spent, points if scorer.noisy else values)


def _call(peer: Callable[..., Any], offered: dict[str, Any]) -> Any:
    """Fill parameters by name, and other required ones by place, so SciPy's work as they are."""
    in_order = list(offered.values())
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


def _allowed_point(x: Any, scorer: Scorer, event: str) -> NDArray[np.float64]:
    """A peer that ignores the bounds, or which variables are integers, must not gain by it."""
    size = scorer.box.layout.size
    with contextlib.suppress(TypeError, ValueError):
        return scorer.box.snap(np.asarray(x, dtype=float).reshape(size))
    raise ValueError(f"the peer {event} {x!r}, which is not a point of {size} variables")
