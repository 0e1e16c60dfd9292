"""The rows of a table: how each is run and timed."""

import functools
import re
import statistics
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from arguments import sized
from threadpoolctl import threadpool_limits

TOL = 1e-4
# Warm calls are repeated until there are this many, or until they have taken this many seconds.
REPEATS, PATIENCE = sized(5, 1), 5
SAMPLE = 500
OURS = "qnstop-jax"


class Timed(NamedTuple):
    answers: Any
    rate: float
    """Problems a second, when warm."""
    first_call: str = ""


def timed(run: Callable[[], Any], count: int) -> tuple[Any, float]:
    seconds: list[float] = []
    while len(seconds) < REPEATS and sum(seconds) < PATIENCE:
        began = time.perf_counter()
        answers = jax.block_until_ready(run())
        seconds.append(time.perf_counter() - began)
    return jax.tree.map(lambda a: np.asarray(a, float), answers), count / statistics.median(seconds)


def batched(solve: Callable, *problems: Any) -> Timed:
    """Solve all problems in one call of jit(vmap(solve))."""
    problems, began = jax.device_put(problems), time.perf_counter()
    program = jax.jit(jax.vmap(solve)).lower(*problems).compile()
    compiled = time.perf_counter()
    jax.block_until_ready(program(*problems))
    first_call = f"{time.perf_counter() - began:.1f} ({compiled - began:.1f})"
    return Timed(*timed(lambda: program(*problems), len(problems[0])), first_call)


def looped(solve: Callable, *problems: np.ndarray) -> Timed:
    """Solve the first few problems one after another."""
    sample = list(zip(*problems, strict=True))[:SAMPLE]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return Timed(*timed(lambda: np.array([solve(*one) for one in sample]), len(sample)))


# How to run a row, and the function that solves one problem.
Rows = dict[str, tuple[Callable[..., Timed], Callable]]


def our_rows(solve: Callable, settings: list[dict[str, Any]], options: Namespace) -> Rows:
    rows: Rows = {}
    for setting in sized(settings, settings[:1]):
        keywords = setting | options.ours
        label = ", ".join(f"{name}={value}" for name, value in keywords.items()) or "no options"
        rows[f"{OURS}, {label}"] = batched, functools.partial(solve, **keywords)
    return rows


def measured(rows: Rows, options: Namespace, *problems: Any) -> dict[str, Timed]:
    return {
        name: run(solve, *problems)
        for name, (run, solve) in rows.items()
        if options.only in (None, "ours" if name.startswith(OURS) else "peers")
        and re.search(options.rows, name)
    }


def chosen(models: Mapping[str, Any], options: Namespace) -> Iterator[tuple[str, Any]]:
    found = [(name, model) for name, model in models.items() if re.search(options.models, name)]
    yield from sized(found, found[:1])


def fastest(results: Mapping[str, Timed], start: str) -> float:
    """Return the best rate among the rows whose names start so, or NaN if there is none."""
    return max((t.rate for name, t in results.items() if name.startswith(start)), default=np.nan)


def ratio(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.3g}"


TIMING = "First call, s (tracing and compiling)", "A second"
