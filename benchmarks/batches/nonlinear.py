"""Problems with nonlinear constraints, beside SLSQP."""

import functools
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from arguments import sized
from rows import TIMING, TOL, chosen, fastest, looped, measured, our_rows, ratio
from scipy import optimize
from timing import print_header, print_row

import qnstop_jax as qn


class Program(NamedTuple):
    cost: Callable
    """Of NumPy or jax.numpy, the point and the problem's target."""
    margins: Callable
    """At least 0 where the point is feasible."""


WEIGHTS = np.arange(1.0, 6.0)
PROGRAMS = {
    "a coupled cost in a ball": Program(
        lambda xp, x, target: (
            xp.sum(WEIGHTS * xp.sqrt(1 + (x - target) ** 2)) + xp.sum((x[1:] - x[:-1]) ** 2)
        ),
        lambda xp, x: 0.5 - xp.sum(x**2),
    ),
    "a quadratic in a ball and above a bowl": Program(
        lambda xp, x, target: xp.sum(WEIGHTS * (x - target) ** 2),
        lambda xp, x: xp.stack([1 - xp.sum(x**2), 0.5 + x[0] - x[1] ** 2]),
    ),
}
ORIGIN = np.zeros(5)


def our_solve(program: Program, target: jax.Array, **keywords: Any) -> jax.Array:
    cost, margins = (functools.partial(f, jnp) for f in program)
    limit = {"type": "ineq", "fun": margins}
    return qn.solve(cost, key=0, x0=ORIGIN, args=(target,), constraints=limit, **keywords).x


def slsqp(program: Program, tol: float, target: np.ndarray) -> np.ndarray:
    cost, margins = (functools.partial(f, np) for f in program)
    limit = {"type": "ineq", "fun": margins}
    return optimize.minimize(cost, ORIGIN, (target,), "SLSQP", constraints=limit, tol=tol).x


def constrained(options: Namespace) -> None:
    """Solved is feasible within 1e-4, with all but 0.1% of the start's gap closed."""
    count = options.count or sized(1000, 4)
    targets = np.random.default_rng(0).normal(size=(count, len(ORIGIN)))
    for title, program in chosen(PROGRAMS, options):
        settings = [{"tol": TOL}, {"max_evals": 250}, {}]
        rows = our_rows(functools.partial(our_solve, program), settings, options)
        for tol in (1e-6, TOL):  # The first is its default.
            rows[f"SLSQP in a loop, tol={tol}"] = looped, functools.partial(slsqp, program, tol)
        results, cost = measured(rows, options, targets), functools.partial(program.cost, np)
        goals = [
            0.999 * cost(slsqp(program, 1e-10, t), t) + 0.001 * cost(ORIGIN, t) for t in targets
        ]
        print_header(f"{count:,} problems: {title}", *TIMING, "× the faster loop", "Solved")
        for name, (answers, rate, first_call) in results.items():
            solved = sum(
                cost(x, target) <= goal and np.min(program.margins(np, x)) >= -1e-4
                for x, target, goal in zip(answers, targets, goals, strict=False)
            )
            times = ratio(rate / fastest(results, "SLSQP"))
            print_row(name, first_call, f"{rate:,.0f}", times, f"{solved:,} of {len(answers):,}")
