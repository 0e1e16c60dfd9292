"""Another library's optimizer, held to the same budget and judged in the same way."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qnstop_jax.problems.problem import Problem
from qnstop_jax.study.scoring import Run, sampler


class _BudgetSpent(BaseException):
    """Not an `Exception`, so that a peer which retries failed evaluations still stops."""


def run_peer(
    peer: Callable[..., Any], problem: Problem, x0: NDArray, max_evals: int, seed: int
) -> Run:
    """Run `peer(fun, bounds, x0, max_evals, seed)`, which may return its answer.

    Without noise the answer is the best point that it evaluated. With noise it is the point that it
    returns; its lowest draw stands in until then, and if it returns None or is cut off.
    """
    draw, (lower, upper) = sampler(problem, seed), problem.box
    records: list[tuple[int, float, NDArray]] = [(0, np.inf, x0)]
    nfev = 0

    def fun(x: Any) -> float:
        nonlocal nfev
        if nfev >= max_evals:
            raise _BudgetSpent
        nfev += 1
        # A peer that ignores the bounds must not win with a point outside them.
        x = np.clip(_vector(x, problem, "was called with"), lower, upper)
        value = draw(x)
        if np.isfinite(value) and value < records[-1][1]:
            records.append((nfev, value, x))
        return value

    answer = None
    with contextlib.suppress(_BudgetSpent):
        answer = peer(fun, np.column_stack([lower, upper]), x0.copy(), max_evals, seed)
    spent, values, points = map(np.array, zip(*records, strict=True))
    x = points[-1]
    if problem.noisy and answer is not None:
        x = np.clip(_vector(getattr(answer, "x", answer), problem, "got back"), lower, upper)
    return Run(x, nfev, spent, points if problem.noisy else values)


def _vector(x: Any, problem: Problem, event: str) -> NDArray[np.float64]:
    with contextlib.suppress(TypeError, ValueError):
        return np.asarray(x, dtype=float).reshape(problem.dimension)
    raise ValueError(f"{problem.name} {event} {x!r}, not a point of {problem.dimension} variables")
