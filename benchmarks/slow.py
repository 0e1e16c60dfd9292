"""Slow simulations: busy workers, answers with points pending, known points, the log and kills.

The tables `pending`, `known` and `guided` need the bench extra.
"""

import heapq
import itertools
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from arguments import new_parser, sized
from scipy.optimize import rosen

import qnstop_jax as qn
from qnstop_jax.study.profiles import TARGETS

WORKERS, VARIABLES = sized((16, 6), (4, 2))
# The any-order search was tuned on instance 3, and the use of known points on 1 and 2.
INSTANCES = sized((11, 12), (11,))
# The median of the log-normal durations, in seconds.
MEDIAN = sized(0.2, 0.001)
KILLS = sized(20, 1)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(VARIABLES, VARIABLES)))[0]
PROBLEMS = {
    "Rosenbrock": lambda x: rosen(0.4 * x),
    "ellipsoid": lambda x: np.logspace(0, 3, VARIABLES) @ (ROTATION @ (x - 1)) ** 2,
    "exponential": lambda x: np.sum(np.expm1(ROTATION @ x / 2) - ROTATION @ x / 2),
}
Function = Callable[[np.ndarray], float]


def sleeping(fun: Function, seed: int, workers: int, **options: Any) -> tuple[np.ndarray, float]:
    """Return the begin, end and value of each call, and the time from the first to the result."""
    rng, calls = np.random.default_rng(seed), []

    def slow(x: np.ndarray) -> float:
        began = time.perf_counter()
        # One worker's time is the sum of the durations, and need not be waited for.
        duration = MEDIAN * rng.lognormal()
        time.sleep(duration * (workers > 1))
        calls.append((began, time.perf_counter() + duration * (workers == 1), fun(x)))
        return calls[-1][2]

    x0, box = rng.uniform(-4, 4, VARIABLES), [(-5, 5)] * VARIABLES
    with ThreadPoolExecutor(workers) as pool:
        qn.minimize(slow, box, x0, seed=seed, workers=pool if workers > 1 else None, **options)
    table = np.array(calls)
    whole = time.perf_counter() - table[:, 0].min()
    return table, whole if workers > 1 else float(np.sum(table[:, 1] - table[:, 0]))


def busy() -> None:
    print(f"{WORKERS} threads, log-normal durations of median {MEDIAN} s; the share that is busy")
    modes = {"asynchronous": {"asynchronous": True}, "batches": {"batch_size": WORKERS}}
    for (name, options), budget in itertools.product(modes.items(), sized((600, 2000), (60,))):
        if name == "batches" and budget > 600:
            continue
        table, whole = sleeping(PROBLEMS["Rosenbrock"], 0, WORKERS, max_evals=budget, **options)
        (begins, ends, _), last = table.T, table[:, 0].max()
        supplied = np.sum(np.minimum(ends, last) - begins) / (last - begins.min())
        print(
            f"  {name}, {budget} evaluations: {supplied / WORKERS:.1%} until the last point goes "
            f"out, {np.sum(ends - begins) / whole / WORKERS:.1%} until the result"
        )


def sooner() -> None:
    print("Seconds until target=1e-4 is reached (and until the run returns): medians of 3 seeds")
    modes: dict[str, Any] = {
        "asynchronous": (WORKERS, {"asynchronous": True}),
        "batches": (WORKERS, {"batch_size": WORKERS}),
        "one worker": (1, {}),
    }
    for name, fun in PROBLEMS.items():
        times = {}
        for mode, (workers, options) in modes.items():
            options = options | {"target": 1e-4, "max_evals": sized(1500, 60), "noisy": False}
            runs = [sleeping(fun, seed, workers, **options) for seed in range(sized(3, 1))]
            reached = [
                whole
                if workers == 1
                else np.min(ends[values <= 1e-4], initial=np.inf) - begins.min()
                for (begins, ends, values), whole in ((run.T, whole) for run, whole in runs)
            ]
            times[mode] = f"{np.median(reached):.1f} ({np.median([t for _, t in runs]):.1f})"
        print(f"  {name}: " + ", ".join(f"{mode} {t}" for mode, t in times.items()), flush=True)


def bbob(dimension: int, instances: tuple[int, ...]) -> Iterator[tuple[Function, np.ndarray, int]]:
    """Yield each function less its minimum, with a start and a seed."""
    import cocoex

    for instance, number in itertools.product(instances, sized(range(1, 25), [1])):
        problem, seed = (
            cocoex.BareProblem("bbob", number, dimension, instance),
            100 * instance + number,
        )
        x0 = np.random.default_rng(seed).uniform(-4, 4, dimension)
        yield (lambda x, problem=problem: problem(x) - problem.best_value()), x0, seed


def score(gaps: list[float]) -> float:
    return float(np.mean(np.array(gaps)[:, None] <= TARGETS))


def with_pending(
    ask: Callable[[], Any], tell: Callable[[Any], float], budget: int, seed: int
) -> float:
    """Keep WORKERS points out on a simulated clock, and return the lowest value."""
    rng, now, values = np.random.default_rng(seed), 0.0, [np.inf]
    out: list[tuple[float, int, Any]] = []
    numbers = itertools.count()
    while len(values) <= budget:
        while (
            len(out) < WORKERS and len(values) + len(out) <= budget and (job := ask()) is not None
        ):
            heapq.heappush(out, (now + rng.lognormal(), next(numbers), job))
        if not out:
            break
        now, _, job = heapq.heappop(out)
        values.append(tell(job))
    return min(values)


def ours_pending(method: str, fun: Function, x0: np.ndarray, budget: int, seed: int) -> float:
    options = {"method": method, "max_evals": budget, "seed": seed, "noisy": False}
    optimizer = qn.Optimizer([(-5, 5)] * len(x0), x0, **options)

    def tell(x: np.ndarray) -> float:
        optimizer.tell(value := fun(x), points=x)
        return value

    return with_pending(
        lambda: None if optimizer.done else next(iter(optimizer.ask(1)), None), tell, budget, seed
    )


def optuna_pending(name: str, fun: Function, x0: np.ndarray, budget: int, seed: int) -> float:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space = {f"x{i}": optuna.distributions.FloatDistribution(-5, 5) for i in range(len(x0))}
    if name == "TPE":  # Optuna advises the constant liar when trials are pending.
        sampler = optuna.samplers.TPESampler(seed=seed, multivariate=True, constant_liar=True)
    else:
        size = WORKERS if name.endswith(str(WORKERS)) else None
        sampler = optuna.samplers.CmaEsSampler(seed=seed, popsize=size)
    study = optuna.create_study(sampler=sampler)
    study.enqueue_trial(dict(zip(space, x0, strict=True)))

    def tell(trial: Any) -> float:
        study.tell(trial, value := fun(np.array([trial.params[name] for name in space])))
        return value

    return with_pending(lambda: study.ask(space), tell, budget, seed)


def pending() -> None:
    print(
        f"bbob, p = {VARIABLES}, 100p evaluations, {WORKERS} pending: the share of targets reached"
    )
    entries = [(ours_pending, "adaptive"), (optuna_pending, "CMA-ES")]
    entries += [(optuna_pending, f"CMA-ES, population {WORKERS}"), (optuna_pending, "TPE")]
    for run, name in entries:
        cases = bbob(VARIABLES, INSTANCES[:1])
        gaps = [run(name, fun, x0, 100 * VARIABLES, seed) for fun, x0, seed in cases]
        print(f"  {name}: {score(gaps):.3f}", flush=True)


def known() -> None:
    print("bbob: the share of targets reached")
    for p in sized((2, 5, 10), (2,)):
        gaps = []
        for fun, x0, seed in bbob(p, INSTANCES):
            problem = {"fun": fun, "bounds": [(-5, 5)] * p, "x0": x0, "seed": seed}
            first = qn.minimize(**problem, max_evals=30 * p, log=True)
            second = qn.minimize(**problem, max_evals=30 * p, known=first)
            gaps.append([first.fun, second.fun, qn.minimize(**problem, max_evals=60 * p).fun])
        half, both, whole = map(score, np.transpose(gaps).tolist())
        print(
            f"  p = {p}: 30p {half:.3f}, 30p more {both:.3f}, 60p at once {whole:.3f}", flush=True
        )


def guided() -> None:
    print("bbob, p = 2 and 3, 50p evaluations: the share of targets reached, by kind of function")
    kinds = {"one basin": range(14), "many, with a trend": range(14, 19), "many": range(19, 24)}
    kinds = sized(kinds, {"one basin": range(1)})
    for method in ("adaptive", "tgp-pattern"):
        gaps = [
            [
                qn.minimize(
                    fun, [(-5, 5)] * p, x0, method=method, max_evals=sized(50, 15) * p, seed=seed
                ).fun
                for fun, x0, seed in bbob(p, (instance,))
            ]
            for p, instance in itertools.product(sized((2, 3), (2,)), INSTANCES)
        ]
        shares = {
            kind: score(np.array(gaps)[:, rows].ravel().tolist()) for kind, rows in kinds.items()
        }
        print(
            f"  {method}: " + ", ".join(f"{kind} {s:.2f}" for kind, s in shares.items()), flush=True
        )


def log() -> None:
    def spin(x: np.ndarray) -> float:
        end = time.perf_counter() + 100e-6
        value = x @ x
        while time.perf_counter() < end:
            pass
        return value

    def seconds(fun: Function, count: int, log: Any) -> float:
        options = {"method": "global", "evaluation": "host", "noisy": False, "progress": False}
        began = time.perf_counter()
        qn.minimize(fun, [(-1, 2)] * VARIABLES, starts=8, max_evals=count, log=log, **options)
        return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as folder:
        paths = (Path(folder, f"{i}.csv") for i in itertools.count())
        for kind in (False, True):
            seconds(spin, 1000, kind)
        count, repeats = sized((10_000, 7), (1000, 1))
        rounds = [
            [seconds(spin, count, k) for k in (False, True, next(paths))] for _ in range(repeats)
        ]
        bare, kept, written = np.min(rounds, axis=0) * 1e6 / count
        print(f"An objective of 100 µs takes {bare:.1f} µs a call in a run; with log=True")
        print(f"  {kept - bare:.1f} µs more, and with a file {written - bare:.1f} µs more")
        for count in sized((10**5, 10**6), (1000,)):
            took = seconds(np.sum, count, path := next(paths))
            tracemalloc.start()
            qn.minimize(
                lambda x: x.sum(),
                [(-1, 2)] * VARIABLES,
                method="global",
                starts=8,
                max_evals=count,
                log=True,
            )
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            began = time.perf_counter()
            qn.Optimizer([(-1, 2)] * VARIABLES, known=path)
            print(
                f"  {count:,} rows: {took:.1f} s, {path.stat().st_size / 1e6:.0f} MB on disk, at "
                f"most {peak / 1e6:.0f} MB in memory; read in {time.perf_counter() - began:.1f} s"
            )


def names() -> None:
    """What three named constraints and three extras add to a call that is written to a log."""

    def plain(x: np.ndarray) -> float:
        return float(x @ x) + 1e3 * float(x[0]) % 1  # Rough, so that the run uses its budget.

    def with_extras(x: np.ndarray) -> qn.Response:
        return qn.Response(plain(x), extras={"area": x[3], "mass": x[4], "heat": x[5]})

    def unnamed(x: np.ndarray) -> qn.Response:
        return qn.Response(plain(x), inequalities=x[:3])

    def named(x: np.ndarray) -> qn.Response:
        limits = {"gain": x[0], "bw": x[1], "swing": x[2]}
        extras = {"area": x[3], "mass": x[4], "heat": x[5]}
        return qn.Response(plain(x), inequalities=limits, extras=extras)

    def microseconds(fun: Any, log: Any) -> float:
        options = {"cheap": True, "evaluation": "host", "noisy": False, "progress": False}
        began = time.perf_counter()
        result = qn.minimize(fun, [(-1, 2)] * 6, starts=8, max_evals=count, log=log, **options)
        return (time.perf_counter() - began) * 1e6 / result.nfev

    count, repeats = sized((20_000, 6), (1000, 1))
    with tempfile.TemporaryDirectory() as folder:
        for fun in sized((plain, with_extras, unnamed, named), (with_extras,)):
            logs = ((False, Path(folder, f"{fun.__name__}{i}.csv")) for i in range(repeats))
            bare, written = np.min(
                [[microseconds(fun, log) for log in two] for two in logs], axis=0
            )
            print(f"{fun.__name__}: {bare:.1f} µs a call, and {written:.1f} µs with a file")


KILLED = """
import os, sys, time
from concurrent.futures import ThreadPoolExecutor
import numpy as np, qnstop_jax as qn
from scipy.optimize import rosen

def fun(x):
    time.sleep(0.05 * np.random.lognormal())
    os.write(calls, f"{time.time()} {x.tolist()}\\n".encode())
    return qn.Response(rosen(x), extras={"sum": x.sum()})

calls = os.open("calls", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
mode = {"asynchronous": True} if sys.argv[1] == "asynchronous" else {"batch_size": 4}
files = {"log": "log.csv", "checkpoint": "run.npz", "workers": ThreadPoolExecutor(4)}
p, budget = map(int, sys.argv[2:])
print(qn.minimize(fun, [(-2, 2)] * p, max_evals=budget, noisy=False, **mode, **files).nfev)
"""


def kills() -> None:
    rng = np.random.default_rng(0)
    for mode in ("asynchronous", "batches"):
        with tempfile.TemporaryDirectory() as folder:
            calls, path = Path(folder, "calls"), Path(folder, "log.csv")
            calls.touch()
            environment = {"JAX_COMPILATION_CACHE_DIR": f"{folder}/compiled"} | os.environ
            sizes = str(VARIABLES), str(sized(500, 60))
            command, lost = [sys.executable, "-c", KILLED, mode, *sizes], 0
            for _ in range(KILLS):
                before, size = path.read_text() if path.exists() else "", calls.stat().st_size
                with subprocess.Popen(command, cwd=folder, env=environment) as process:
                    while calls.stat().st_size == size and process.poll() is None:
                        time.sleep(0.01)
                    time.sleep(rng.uniform(0, 0.5))
                    process.kill()
                lost += not path.read_text().startswith(before)
            nfev = int(subprocess.check_output(command, cwd=folder, env=environment))
            # A method may ask for a point twice, but the two calls then differ in their seconds.
            rows = path.read_text().splitlines()[1:]
            print(
                f"{mode}, {KILLS} kills: nfev {nfev}, {len(rows)} rows, "
                f"{len(rows) - len(set(rows))} doubled, {lost} lost; "
                f"{len(calls.read_text().splitlines()) - len(rows)} calls had "
                f"returned without reaching the log, and {len(rows) - nfev} were made again"
            )


TABLES = {
    table.__name__: table for table in (busy, sooner, pending, known, guided, log, names, kills)
}

if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)}; the default is all")
    for name in parser.parse_args().tables or TABLES:
        TABLES[name]()
