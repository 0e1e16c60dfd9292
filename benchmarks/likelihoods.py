"""Profile intervals beside lmfit's, and Boehm's signalling model beside DFO-LS."""

import sys
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from arguments import new_parser, sized
from timing import describe_machine, print_header, print_row

import qnstop_jax as qn

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
sys.path.insert(0, str(Path(__file__).with_name("quality")))
import stat5
from peers import PEERS

T = np.linspace(0.1, 8, 40)
# Each model takes an array module, and has its true parameters and its noise.
MODELS: dict[str, tuple[Callable[[Any, ModuleType], Any], list[float], float]] = {
    "Decay": (lambda b, xp: b[0] * xp.exp(-b[1] * T) + b[2], [2.5, 0.8, 0.5], 0.2),
    "Peak": (lambda b, xp: b[0] * xp.exp(-(((T - b[1]) / b[2]) ** 2)) + b[3], [2, 4, 1.2, 1], 0.2),
    "Two decays": (
        lambda b, xp: b[0] * xp.exp(-b[1] * T) + b[2] * xp.exp(-b[3] * T),
        [3, 2, 2, 0.2],
        0.05,
    ),
}
LEAST, NOISE = 138.222, np.array([[3.8526], [6.5915], [3.1527]])


def fastest(run: Callable[[], object]) -> float:
    """Return the least of some times in milliseconds, after a first call."""
    times = []
    for _ in range(sized(11, 2)):
        began = time.perf_counter()
        jax.block_until_ready(run())
        times.append(1000 * (time.perf_counter() - began))
    return min(times[1:])


def profile_row(name: str) -> None:
    import lmfit

    model, truth, noise = MODELS[name]
    data = model(truth, np) + noise * np.random.default_rng(0).normal(size=len(T))
    start = lmfit.create_params(**{f"b{i}": b for i, b in enumerate(truth)})
    theirs = lmfit.Minimizer(lambda b: model([*b.valuesdict().values()], np) - data, start)
    their_fit = theirs.minimize()

    def residuals(b: jax.Array) -> jax.Array:
        return model(b, jnp) - data

    fit = qn.least_squares(residuals, truth, tol=1e-6)
    ours = jax.jit(lambda fit: qn.intervals(residuals, fit))
    found, rows = ours(fit), lmfit.conf_interval(theirs, their_fit, sigmas=[0.95]).values()
    lower, best, upper = np.array([[value for _, value in row] for row in rows]).T
    gap = np.abs([(found.lower - lower) / (best - lower), (found.upper - upper) / (upper - best)])
    runs = (
        lambda: lmfit.conf_interval(theirs, their_fit, sigmas=[0.95]),
        lambda: qn.intervals(residuals, fit),
        lambda: ours(fit),
    )
    print_row(name, f"{gap.max():.2%}", *(f"{fastest(run):.1f}" for run in runs))


def profiles(_: Namespace) -> None:
    print_header("95% profiles", "Largest difference", "lmfit, ms", "qn.intervals", "under jit")
    for name in list(MODELS)[: sized(None, 1)]:
        profile_row(name)


def boehm(options: Namespace) -> None:
    """The noise is fixed at its optimum. A start is solved within 0.1 of the least value."""

    def residuals(logs: np.ndarray) -> np.ndarray:
        simulated = stat5.simulate(dict(zip(stat5.RATES, 10**logs, strict=True)))
        return ((simulated - stat5.DATA) / NOISE).ravel()

    def excess(logs: np.ndarray) -> float:
        constant = len(stat5.TIMES) * np.sum(np.log(2 * np.pi * NOISE**2))
        return (np.sum(residuals(logs) ** 2) + constant) / 2 - LEAST

    bounds, budget, excesses = [(-5.0, 5.0)] * 6, sized(600, 30), []
    starts = np.random.default_rng(options.seed).uniform(-5, 5, (sized(20, 1), 6))
    for seed, x0 in enumerate(starts):
        ours = qn.least_squares(residuals, x0, bounds, max_evals=budget, seed=seed, **options.ours)
        problem = qn.problems.Problem(
            "Boehm", lambda x: qn.Response(residuals=residuals(x)), bounds, x0
        )
        theirs = (
            qn.compare(problem, PEERS["DFO-LS"], 1, budget).trials[0].x if options.peers else []
        )
        excesses.append(list(map(excess, [ours.x, *theirs])))
    print_header(f"Boehm, {len(starts)} random starts", "qnstop-jax", *["DFO-LS"] * options.peers)
    print_row("Solved", *np.sum(np.less(excesses, 0.1), axis=0))
    print_row("Median excess", *np.median(excesses, axis=0).round(2))


def main() -> None:
    parts = {part.__name__: part for part in (profiles, boehm)}
    parser = new_parser(__doc__, options=True)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seed", type=int, default=0, help="of the starts")
    parser.add_argument("--no-peers", dest="peers", action="store_false")
    options = parser.parse_args()
    print(describe_machine())
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
