"""The methods for expensive objectives: answers, sensitivity indices, model time and busy workers.

The answers and bbob tables need the bench extra.
"""

import dataclasses
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from arguments import new_parser, sized

import qnstop_jax as qn

SEEDS = range(sized(10, 1))
BUDGET = sized(400, 30)
# The target, the budget, and the evaluations of Taddy et al.'s own run (their Table 1).
GOALS = {"shubert": (-186.5, 400, 260), "rosenbrock": (1e-3, 600, 128)}
GOALS = sized(GOALS, {"shubert": (-186.5, BUDGET, 260)})
METHODS = ("tgp-pattern", "pattern", "direct", "adaptive")
ISHIGAMI_INDICES = np.array([[0.3139, 0.4424, 0.0], [0.5576, 0.4424, 0.2437]])
THREADS, SHORTEST_SLEEP = 8, sized(0.05, 0.001)


def study(problems: Any, seeds: Any, budget: int, target: Any) -> qn.Comparison:
    methods = {name: {"method": name, "noisy": False} for name in METHODS}
    methods["pycma"] = {"method": "cma", "restarts": 9}
    return qn.compare(problems, methods, seeds, budget, target=target)


def answers() -> None:
    for name, (target, budget, published) in GOALS.items():
        print(f"{name}: below {target:g} within {budget} evaluations; the paper took {published}")
        for trials in (comparison := study(name, SEEDS, budget, target)):
            needed = comparison.runtimes(trials.problem.name, trials.method, target, "value")[:, 0]
            needed, missed = needed[needed < np.inf], trials.value[needed == np.inf]
            print(
                f"  {trials.method:12} {len(needed):2} of {len(SEEDS)}"
                + (f", in a median of {np.median(needed):.0f} evaluations" if len(needed) else "")
                + (f"; the rest end at a median of {np.median(missed):.4g}" if len(missed) else "")
            )


def bbob() -> None:
    print("bbob, instance 7: the share of 51 targets reached, averaged over the 24 functions")
    for size, budget in sized([(2, 150), (5, 300), (10, 400)], [(2, BUDGET)]):
        starts = {f: np.random.default_rng(f).uniform(-4, 4, size) for f in range(1, sized(25, 2))}
        problems = [dataclasses.replace(qn.problems.bbob(f, size, 7), x0=starts[f]) for f in starts]
        shares = study(problems, 1, budget, lambda p: p.minimum + 1e-8).runtime_distribution()[1]
        means = ", ".join(f"{method} {share[-1]:.2f}" for method, share in shares.items())
        print(f"  p = {size}, {budget} evaluations: {means}")


def indices() -> None:
    def ishigami(x: np.ndarray) -> float:
        return np.sin(x[0]) + 7 * np.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * np.sin(x[0])

    print("Ishigami: the largest error among the six indices, over the seeds")
    for emulate, budget in sized(
        [(True, 50), (True, 100), (True, 200), (False, 320)], [(False, 64)]
    ):
        errors, covered = [], []
        for seed in SEEDS:
            options = {"max_evals": budget, "emulate": emulate, "seed": seed}
            found = qn.sensitivity(ishigami, [(-np.pi, np.pi)] * 3, **options)
            errors.append(np.abs([found.first_order, found.total] - ISHIGAMI_INDICES).max())
            low, high = np.stack([found.first_order_interval, found.total_interval], axis=1)
            covered.append((low <= ISHIGAMI_INDICES) & (high >= ISHIGAMI_INDICES))
        print(
            f"  emulate={emulate}, {budget} evaluations: median {np.median(errors):.3f}, worst "
            f"{max(errors):.3f}; 90% intervals cover {np.mean(covered):.0%}"
        )


def model_time() -> None:
    print(f"{BUDGET} evaluations of tgp-pattern, with an objective that costs next to nothing")
    options = {"method": qn.TGPPatternSearch(patience=400), "max_evals": BUDGET, "dtype": "float64"}
    for name in sized(["shubert", "rosenbrock", "rosenbrock-10"], ["shubert"]):
        problem, began = qn.problems.get(name), (time.perf_counter(), time.process_time())
        qn.minimize(problem.fun, problem.bounds, problem.x0, **options)
        wall, cpu = np.subtract((time.perf_counter(), time.process_time()), began)
        print(f"  {name:14} {wall:.1f} s, {cpu:.1f} s of CPU")


def busy_share(method: Any) -> float:
    """Return the share of the threads' time spent in the objective, from first call to last."""
    shubert, spans, rng = qn.problems.shubert(), [], np.random.default_rng(0)
    shubert.true_value(shubert.x0)  # This compiles.

    def fun(x: np.ndarray) -> float:
        began = time.perf_counter()
        time.sleep(SHORTEST_SLEEP * rng.uniform(1, 10))
        value = shubert.true_value(x)
        spans.append((began, time.perf_counter()))
        return value

    with ThreadPoolExecutor(THREADS) as pool:
        options = {"workers": pool, "max_evals": BUDGET, "noisy": False, "evaluation": "host"}
        qn.minimize(fun, shubert.bounds, shubert.x0, method=method, **options)
    return float(np.diff(spans).sum() / (THREADS * np.ptp(spans)))


def busy() -> None:
    print(f"{THREADS} threads, evaluations of {SHORTEST_SLEEP} to {10 * SHORTEST_SLEEP} s")
    methods = {
        "tgp-pattern": qn.TGPPatternSearch(patience=400),
        "pattern": "pattern",
        "tgp-pattern in batches": qn.TGPPatternSearch(patience=400, batch_size=THREADS),
    }
    for label, method in methods.items():
        print(f"  {label:24} {busy_share(method):.0%} busy")


TABLES: dict[str, Callable[[], None]] = {
    "answers": answers,
    "bbob": bbob,
    "indices": indices,
    "model-time": model_time,
    "busy": busy,
}

if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("table", choices=TABLES, nargs="?", help="the default is all of them")
    chosen = parser.parse_args().table
    for table in [chosen] if chosen else TABLES:
        TABLES[table]()
