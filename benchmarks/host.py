"""Python objectives: the gain from workers, our cost beside the peers', and what budgets do."""

import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent import futures
from pathlib import Path
from typing import Any

import cma
import numpy as np
import timing
from arguments import TINY, new_parser, sized
from numpy.typing import NDArray
from scipy import optimize

import qnstop_jax as qn

P = sized(10, 2)
BOUNDS, BUDGET = [(-5, 5)] * P, sized(3000, 100)
GOAL = 1e-8
NEW_PROCESS = """
import numpy as np, qnstop_jax as qn
print(qn.minimize(lambda x: float(np.sum((x - 1) ** 2)), [(-5, 5)] * {p}).nfev)
"""


def trivial(x: NDArray[np.float64]) -> float:
    return float(np.dot(x, x) + np.sin(20 * x[0]))


def run(fun: Any, max_evals: int, **options: Any) -> int:
    return qn.minimize(fun, BOUNDS, max_evals=max_evals, progress=False, **options).nfev


def processes() -> None:
    """The time includes starting the pool."""

    def busy(x: NDArray[np.float64]) -> float:
        end = time.process_time() + 0.02
        while time.process_time() < end:
            pass
        return trivial(x)

    runs = {
        str(n): functools.partial(run, busy, sized(800, 50), workers=n, batch_size=22)
        for n in (1, 2)
    }
    rates = timing.rates(runs, repeats=1)
    timing.print_row("20 ms of CPU, speed on two workers", f"{rates['2'] / rates['1']:.2f} × one")


def threads() -> None:
    for starts in sized((8, None), (None,)):
        busy_threads(starts)


def busy_threads(starts: int | None) -> None:
    slept: list[float] = []

    def sleepy(x: NDArray[np.float64], rng: np.random.Generator) -> float:
        slept.append(rng.uniform(0.01, 0.1))
        time.sleep(slept[-1])
        return trivial(x)

    with futures.ThreadPoolExecutor(16) as pool:
        options = {"starts": starts, "workers": pool, "batch_size": 22}
        run(sleepy, BUDGET, callback=lambda result: True, **options)  # This compiles.
        slept.clear()
        began = time.perf_counter()
        run(sleepy, BUDGET, **options)
        busy = sum(slept) / (16 * (time.perf_counter() - began))
    timing.print_row(f"10 to 100 ms of sleep, 16 threads, starts={starts}", f"{busy:.0%} busy")


def pycma(max_evals: int) -> int:
    options = {"verbose": -9, "seed": 1, "maxfevals": max_evals, "bounds": [-5, 5]}
    strategy = cma.CMAEvolutionStrategy(np.ones(P), 2.0, options)
    return strategy.optimize(trivial).countevals


def overhead() -> None:
    x = np.ones(P)
    runs = {
        "objective": lambda: len([trivial(x) for _ in range(20_000)]),
        "qnstop-jax": functools.partial(run, trivial, BUDGET),
        "qnstop-jax, cheap=True": functools.partial(run, trivial, BUDGET, cheap=True),
        "pycma": functools.partial(pycma, BUDGET),
    }
    bare, *costs = (1e6 / rate for rate in timing.rates(runs, repeats=5).values())
    for name, cost in zip(list(runs)[1:], costs, strict=True):
        timing.print_row(f"overhead of {name}, p = {P}", f"{cost - bare:.0f} µs an evaluation")


def scarce_overhead() -> None:
    """Rosenbrock's function keeps both busy, and its own time is taken off."""
    x0 = np.full(P, -1.0)

    def ours(budget: int) -> int:
        return qn.minimize(optimize.rosen, x0=x0, max_evals=budget, progress=False).nfev

    def cobyqa(budget: int) -> int:
        options = {"maxfev": budget}
        return optimize.minimize(optimize.rosen, x0, method="COBYQA", options=options).nfev

    for budget in sized((200, 1000), (40,)):
        runs = {
            "objective": lambda: len([optimize.rosen(x0) for _ in range(2000)]),
            "qnstop-jax": functools.partial(ours, budget),
            "COBYQA": functools.partial(cobyqa, budget),
        }
        bare, *costs = (1e6 / rate for rate in timing.rates(runs, repeats=3).values())
        for name, cost in zip(list(runs)[1:], costs, strict=True):
            case = f"overhead of {name}, p = {P}, {budget} evaluations"
            timing.print_row(case, f"{cost - bare:.0f} µs an evaluation")


def checkpoints() -> None:
    def saved() -> int:
        with tempfile.TemporaryDirectory() as folder:
            return plain(checkpoint=Path(folder) / "run.npz")

    plain = functools.partial(run, trivial, 10 * BUDGET, method="global")
    without, with_file = timing.rates({"plain": plain, "saved": saved}, repeats=5).values()
    timing.print_row(
        "a checkpoint, with a trivial objective", f"{without / with_file - 1:.1%} more time"
    )


def quadratic(p: int, condition: float) -> Any:
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(p, p)))[0]
    return lambda x: float(np.geomspace(1, condition, p) @ (rotation @ (x - 1)) ** 2)


def evaluations_needed(fun: Any, p: int, budget: int, seed: int) -> float:
    values: list[float] = []

    def counted(x: NDArray[np.float64]) -> float:
        values.append(fun(x))
        return values[-1]

    options = {"max_evals": budget, "target": GOAL, "evaluation": "host", "progress": False}
    x0 = np.random.default_rng(seed).uniform(-4, 4, p)
    qn.minimize(counted, [(-5, 5)] * p, x0, seed=seed, **options)
    hits = np.flatnonzero(np.less_equal(values, GOAL))
    return hits[0] + 1 if len(hits) else np.inf


def budgets() -> None:
    """The evaluations that a smooth problem takes should not depend on how many are allowed."""
    problems = {
        "rotated quadratic": (quadratic(5, 100), 5),
        "ill-conditioned quadratic": (quadratic(10, 1e6), 10),
        "Rosenbrock": (optimize.rosen, 5),
    }
    seeds = range(sized(5, 1))
    for name, (fun, p) in sized(problems, {"quadratic": (quadratic(P, 100), P)}).items():
        limits = {"100p": 100 * p, "250p": 250 * p, "250p + 1": 250 * p + 1, "1000p": 1000 * p}
        medians = {
            label: np.median([evaluations_needed(fun, p, budget, seed) for seed in seeds])
            for label, budget in limits.items()
        }
        cells = ", ".join(f"{median:.0f} of {label}" for label, median in medians.items())
        timing.print_row(f"median evaluations to {GOAL:g}, {name}, p = {p}", cells)


def new_process() -> None:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": str(TINY)}
    for p in sized((5, 10), (P,)):
        command, seconds = [sys.executable, "-c", NEW_PROCESS.format(p=p)], []
        for _ in range(sized(3, 1)):
            began = time.perf_counter()
            count = int(subprocess.check_output(command, env=environment))
            seconds.append(time.perf_counter() - began)
        case = f"a trivial objective with no options in a new process, p = {p}"
        timing.print_row(case, f"{statistics.median(seconds):.1f} s, {count:,} evaluations")


if __name__ == "__main__":
    every = processes, threads, overhead, scarce_overhead, checkpoints, budgets, new_process
    parts = {part.__name__: part for part in every}
    parser = new_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    names = parser.parse_args().parts
    print(timing.describe_machine())
    timing.print_header("case", "measured")
    for name in names:
        parts[name]()
