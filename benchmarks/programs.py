"""The size of the default's compiled iteration, and the wait for a first answer."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from typing import Any

import jax
import jax.numpy as jnp
import timing
from arguments import new_parser, sized
from evosax.algorithms import CMA_ES

import qnstop_jax as qn

P, ITERATIONS, REPEATS = sized((10, 500, 5), (2, 500, 1))
BASELINE = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
FIRST_ANSWER = (
    "import numpy as np, qnstop_jax as qn; "
    "qn.minimize(lambda x: np.sum((x - 1) ** 2 + np.sin(x)), "
    f"[(-5, 5)] * {sized(5, 2)}, max_evals={sized(500, 40)})"
)


def ours(key: jax.Array) -> jax.Array:
    return qn.solve(timing.rosenbrock, [(-5, 5)] * P, key, max_iters=ITERATIONS).x


def cma_es(key: jax.Array) -> jax.Array:
    strategy = CMA_ES(population_size=2 * P + 1, solution=jnp.zeros(P))
    settings = strategy.default_params

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        points, state = strategy.ask(key, state, settings)
        values = jax.vmap(timing.rosenbrock)(points)
        return strategy.tell(key, points, values, state, settings)[0], None

    first = strategy.init(key, jnp.zeros(P), settings)
    return jax.lax.scan(generation, first, jax.random.split(key, ITERATIONS))[0].best_solution


def operations_in_loop(text: str) -> int:
    """Count those in the largest loop of a StableHLO module, with each call written out."""
    bodies = dict(re.findall(r"func\.func \w+ @(\S+?)\((.*?)\n  \}", text, re.S))

    def count(code: str) -> int:
        calls = re.findall(r"\bcall @(\S+?)\(", code)
        own = re.findall(r'= "?stablehlo\.(?!constant)', code)
        return len(own) + sum(count(bodies[name]) for name in calls)

    return max(count(body) for _, body in re.findall(r"\n( +)\} do \{(.*?)\n\1\}", text, re.S))


def kernels_in_loop(text: str) -> int:
    """Count the fusions in the largest loop of a compiled module, its branches included."""
    bodies = dict(re.findall(r"\n%(\S+) \([^\n]*\{\n(.*?)\n\}", text, re.S))

    def count(name: str) -> int:
        lines = re.findall(r" (?:while|conditional|call)\(.*", bodies[name])
        inner = {found for line in lines for found in re.findall(r"%([\w.-]+)", line)}
        return bodies[name].count(" fusion(") + sum(map(count, inner & bodies.keys()))

    return max(map(count, re.findall(r"body=%([\w.-]+)", text)))


def seconds(code: str, **variables: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | variables)
    return time.perf_counter() - began


def main() -> None:
    new_parser(__doc__).parse_args()
    print(timing.describe_machine())
    timing.print_header("An iteration", "Operations, lowered for CUDA", "Fused kernels here")
    keys = jax.random.split(jax.random.key(0), 8)
    for name, search in (("qnstop-jax", ours), ("evosax's CMA-ES", cma_es)):
        ways = [("one", search, keys[0]), ("under vmap", jax.vmap(search), keys)]
        for label, run, key in sized(ways, ways[:1]):
            traced = jax.jit(run).trace(key)
            operations = operations_in_loop(traced.lower(lowering_platforms=("cuda",)).as_text())
            kernels = kernels_in_loop(traced.lower().compile().as_text())
            timing.print_row(f"{name}, {label}", f"{operations:,}", kernels)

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
