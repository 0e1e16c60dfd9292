"""The answers and the speed of the device that is here."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from arguments import sized
from cases import TIMED, Case, bowl
from timing import print_header, print_row

import qnstop_jax as qn

# Rounding sends a search down another path, which may end elsewhere in a few of the problems.
LEAST_SHARE = 0.9


@contextlib.contextmanager
def placed(on_cpu: bool) -> Iterator[None]:
    os.environ["QNSTOP_FIXED_LOOPS"] = str(int(not on_cpu and jax.default_backend() == "cpu"))
    with jax.default_device(jax.devices("cpu" if on_cpu else None)[0]):
        yield


def prepared(pool: ThreadPoolExecutor, case: Case, count: int, on_cpu: bool) -> Future:
    """Trace here, and compile beside the other programs."""
    with placed(on_cpu):
        problems = jax.device_put(case.problems(count), jax.default_device.value)
        lowered = jax.jit(jax.vmap(case.solve)).lower(*problems)
    return pool.submit(lambda: functools.partial(lowered.compile(), *problems))


def timed(run: Callable[[], Any]) -> tuple[np.ndarray, float]:
    began = time.perf_counter()
    answers = jax.block_until_ready(run())
    seconds = time.perf_counter() - began
    return np.asarray(answers), seconds


def compare(name: str, found: list[np.ndarray], truth: np.ndarray, within: float) -> bool:
    """Print a row for the device's answers and the CPU's, and return whether they agree."""
    here, there = (np.mean(np.abs(x - truth).max(axis=1) <= within) for x in found)
    agrees = min(here, there) >= LEAST_SHARE
    difference = np.median(np.abs(found[0] - found[1]).max(axis=1))
    print_row(name, f"{here:.0%}", f"{there:.0%}", f"{difference:.1e}", "yes" if agrees else "NO")
    return bool(agrees)


def minimize_agrees(dtype: str) -> bool:
    """It runs in segments that Python drives, which no other case does."""
    truth, found = np.linspace(-0.2, 0.2, 5), []
    for on_cpu in (False, True):
        with placed(on_cpu):
            options = {"args": (truth,), "starts": sized(100, 2), "max_iters": 80, "dtype": dtype}
            found.append(qn.minimize(bowl, [(-5, 5)] * 5, progress=False, **options).starts.x)
    return compare(f"minimize, {dtype}", found, truth, 0.02)


def rates(runs: list[Future], counts: list[int], end: float) -> list[str]:
    """Return the problems a second. A count is left out unless it would surely end in time."""
    cells, each = [], 0.0
    for run, count in zip(runs, counts, strict=True):
        if time.monotonic() + count * each > end:
            cells.append("no time")
            continue
        try:
            seconds = timed(run.result())[1]
            # A first call also loads the program, which shows only in a short one.
            each = (timed(run.result())[1] if seconds < 3 else seconds) / count
            cells.append(f"{1 / each:,.0f}")
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            cells.append("no memory")
    return cells


def report(cases: Mapping[str, Case], counts: list[int], seconds: float) -> list[str]:
    """Print both tables, and return the names of the runs that are wrong."""
    end = time.monotonic() + seconds
    ours = {name: case for name, case in cases.items() if case.needs == "qnstop_jax"}
    print_header("Run", "Solved here", "Solved on the CPU", "Median difference", "Agree")
    with ThreadPoolExecutor() as pool:
        runs = {
            name: [prepared(pool, case, n, False) for n in counts[: None if name in TIMED else 1]]
            for name, case in cases.items()
        }
        references = {name: prepared(pool, case, counts[0], True) for name, case in ours.items()}
        types = sized(["float32", "float64"][: 1 + (jax.default_backend() != "tpu")], ["float32"])
        wrong = [f"minimize, {dtype}" for dtype in types if not minimize_agrees(dtype)]
    for name, case in ours.items():
        found = [timed(run.result())[0] for run in (runs[name][0], references[name])]
        if not compare(name, found, case.problems(counts[0])[1], case.within):
            wrong.append(name)

    print_header("Problems a second, of", *(f"{count:,}" for count in counts))
    left = [name for name in cases if name in TIMED]
    for place, name in enumerate(left):
        share = (end - time.monotonic()) / (len(left) - place)
        print_row(name, *rates(runs[name], counts, time.monotonic() + share))
    return wrong
