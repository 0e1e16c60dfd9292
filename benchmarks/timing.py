"""What the speed benchmarks share: the objective, the sizes, and warm timings."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from arguments import sized

import qnstop_jax as qn


class Size(NamedTuple):
    p: int
    sites: int
    starts: int
    iterations: int


SIZES = [
    Size(2, 5, 4096, 100),
    Size(10, 17, 512, 100),
    Size(57, 100, 16, 100),
    Size(149, 225, 4, 60),
]
SIZES = sized(SIZES, [Size(2, 5, 2, 3)])


def rosenbrock(x: jax.Array) -> jax.Array:
    """So cheap that the time is the optimizer's."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def minimize(size: Size, method: Any, **options: Any) -> int:
    """Run one call on [-5, 5]^p, and return its number of evaluations."""
    bounds = [(-5, 5)] * size.p
    options = {"starts": size.starts, "max_iters": size.iterations, "progress": False} | options
    return qn.minimize(rosenbrock, bounds, method=method, **options).nfev


def rates(runs: Mapping[str, Callable[[], int]], repeats: int) -> dict[str, float]:
    """Return each run's median evaluations a second. They take turns, after one call to compile."""
    measured: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(1 + sized(repeats, 1)):
        for name, run in runs.items():
            began = time.perf_counter()
            count = run()
            measured[name].append(count / (time.perf_counter() - began))
    return {name: statistics.median(values[1:]) for name, values in measured.items()}


def describe_machine() -> str:
    device = jax.devices()[0]
    return (
        f"{jax.device_count()} × {device.device_kind}, {os.cpu_count()} cores, "
        f"JAX {jax.__version__}, Python {platform.python_version()}"
    )


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print_row(*["---"] * len(names))
