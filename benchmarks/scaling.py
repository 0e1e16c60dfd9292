"""How time grows with the work, the peak memory of large runs, and the cost of starting up."""

import functools
import os
import statistics
import subprocess
import sys

import jax
import timing
from arguments import TINY, new_parser, sized
from timing import Size

METHODS = sized(["global", "adaptive"], ["global"])

PEAK = """
import resource, jax, timing
jax.config.update("jax_enable_x64", True)
timing.minimize(timing.{size!r}, {method!r})
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
"""

START_UP = """
import time
began = time.perf_counter()
import qnstop_jax
qnstop_jax.minimize
imported = time.perf_counter()
import jax, timing
jax.config.update("jax_enable_x64", True)
times = [imported]
for seed in (0, 1):
    timing.minimize(timing.{size!r}, {method!r}, seed=seed)
    times.append(time.perf_counter())
print(imported - began, times[1] - times[0], times[2] - times[1])
"""


def in_new_process(program: str, size: Size, method: str) -> list[float]:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": str(TINY)}
    command = [sys.executable, "-c", program.format(size=size, method=method)]
    output = subprocess.check_output(command, cwd=os.path.dirname(__file__) or ".", env=environment)
    return list(map(float, output.split()))


def growth() -> None:
    timing.print_header("method", "p", "time for 10 × the starts", "time for 10 × the iterations")
    for method in METHODS:
        for size in sized([Size(10, 17, 256, 30), Size(57, 100, 8, 30)], timing.SIZES):
            sizes = [
                size,
                size._replace(starts=10 * size.starts),
                size._replace(iterations=10 * size.iterations),
            ]
            runs = {str(s): functools.partial(timing.minimize, s, method) for s in sizes}
            base, *larger = timing.rates(runs, repeats=3).values()
            timing.print_row(method, size.p, *(f"{10 * base / rate:.1f}" for rate in larger))


def memory() -> None:
    timing.print_header("method", "p", "starts", "peak GB")
    many, wide = Size(10, 17, 100_000, 10), Size(1000, 0, 1, 20)
    cases = [("global", many), ("adaptive", many), ("adaptive", wide)]
    for method, size in sized(cases, [("global", timing.SIZES[0])]):
        (peak,) = in_new_process(PEAK, size, method)
        timing.print_row(method, size.p, f"{size.starts:,}", f"{peak:.2f}")


def start_up() -> None:
    timing.print_header("method", "p", "import, s", "first call, s", "second call, s")
    for method in METHODS:
        for size in timing.SIZES:
            trials = [
                in_new_process(START_UP, size._replace(iterations=1), method)
                for _ in range(sized(3, 1))
            ]
            medians = (f"{statistics.median(column):.2f}" for column in zip(*trials, strict=True))
            timing.print_row(method, size.p, *medians)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, memory, start_up)}
    parser = new_parser(__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; the default is all")
    names = parser.parse_args().parts or parts
    jax.config.update("jax_enable_x64", True)
    print(timing.describe_machine())
    for name in names:
        parts[name]()
