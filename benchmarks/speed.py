"""Evaluations a second of warm `minimize` calls, beside evosax's CMA-ES and the Fortran.

It runs on JAX's default device, so the same command measures a GPU or a TPU.
"""

import argparse
import functools
import shlex
import subprocess
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import timing
from arguments import new_parser, sized
from evosax.algorithms import CMA_ES
from timing import Size

import qnstop_jax as qn

# The Fortran takes the same time for each start and iteration, so a share of them shows its rate.
FORTRAN_SHARE = 8
# The default method's budget for each start.
EVALS_PER_VARIABLE = 1000


def cma_es(size: Size) -> Callable[[], int]:
    """Return evosax's CMA-ES as one compiled scan under vmap, with a population of N + 1."""
    strategy = CMA_ES(population_size=size.sites + 1, solution=jnp.zeros(size.p))
    params = strategy.default_params.replace(std_init=2.0)

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        population, state = strategy.ask(key, state, params)
        values = jax.vmap(timing.rosenbrock)(population)
        return strategy.tell(key, population, values, state, params)[0], None

    @jax.jit
    @jax.vmap
    def search(key: jax.Array) -> jax.Array:
        mean = jax.random.uniform(key, (size.p,), minval=-5, maxval=5)
        keys = jax.random.split(key, size.iterations)
        return jax.lax.scan(generation, strategy.init(key, mean, params), keys)[0].best_fitness

    keys = jax.random.split(jax.random.key(0), size.starts)
    return lambda: search(keys).block_until_ready().size * size.iterations * (size.sites + 1)


def fortran(size: Size, command: str) -> int:
    size = size._replace(
        starts=max(2, size.starts // FORTRAN_SHARE),
        iterations=size.iterations // (1 + size.p // 20),
    )
    subprocess.run(shlex.split(command.format(**size._asdict())), check=True, capture_output=True)
    return size.starts * (size.iterations * (size.sites + 1) + 1)


def compare(size: Size, options: argparse.Namespace, dtype: str) -> None:
    published = functools.partial(qn.GlobalQNSTOP, design_size=size.sites, gain=5.0)
    methods = {
        "global": published(),
        "global, oversampling=5": published(oversampling=5),
    }
    runs = {name: functools.partial(timing.minimize, size, m) for name, m in methods.items()}
    budget = {"max_iters": None, "max_evals": EVALS_PER_VARIABLE * size.p * size.starts}
    runs["adaptive"] = functools.partial(timing.minimize, size, "adaptive", **budget)
    peers = {"evosax": cma_es(size)}
    if options.fortran and dtype == "float64":
        peers["Fortran"] = functools.partial(fortran, size, options.fortran)
    rates = timing.rates(runs | peers, options.repeats)
    for name, rate in rates.items():
        ratios = (f"{rate / rates[k]:.2f}" if k in rates else "" for k in ("evosax", "Fortran"))
        timing.print_row(*size[:3], dtype, name, f"{rate:,.0f}", *ratios)


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument(
        "--fortran",
        metavar="COMMAND",
        help="a command to time, with the fields {p}, {sites}, {starts} and {iterations}",
    )
    parser.add_argument("--p", type=int, nargs="+", default=[size.p for size in timing.SIZES])
    parser.add_argument("--dtype", nargs="+", default=sized(["float64", "float32"], ["float64"]))
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print(timing.describe_machine())
    timing.print_header("p", "N", "starts", "type", "run", "evals/s", "× evosax", "× Fortran")
    for dtype in options.dtype:
        with jax.enable_x64(dtype == "float64"):
            for size in timing.SIZES:
                if size.p in options.p:
                    compare(size, options, dtype)


if __name__ == "__main__":
    main()
