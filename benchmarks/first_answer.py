"""The wait for a first answer in a new process."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

import timing
from arguments import new_parser, sized

REPEATS = sized(5, 1)
BASELINE = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
FIRST_ANSWER = (
    "import numpy as np, qnstop_jax as qn; "
    "qn.minimize(lambda x: np.sum((x - 1) ** 2 + np.sin(x)), "
    f"[(-5, 5)] * {sized(5, 2)}, max_evals={sized(500, 40)})"
)


def seconds(code: str, **variables: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | variables)
    return time.perf_counter() - began


def main() -> None:
    new_parser(__doc__).parse_args()
    print(timing.describe_machine())
    timing.print_header("A new process", "Seconds", "× JAX alone")
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder}
        seconds(FIRST_ANSWER, **cache)
        rounds = [
            (seconds(BASELINE), seconds(FIRST_ANSWER), seconds(FIRST_ANSWER, **cache))
            for _ in range(REPEATS)
        ]
    medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
    for name, median in zip(("JAX alone", "qnstop-jax", "with JAX's cache"), medians, strict=True):
        timing.print_row(name, f"{median:.1f}", f"{median / medians[0]:.2f}")


if __name__ == "__main__":
    main()
