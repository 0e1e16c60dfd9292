"""The error bars of least_squares, and its cost for many residuals. quality has its answers."""

import itertools
import resource
import subprocess
import sys
import time
from argparse import Namespace
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from arguments import new_parser, sized
from threadpoolctl import threadpool_limits
from timing import describe_machine, print_header, print_row

import qnstop_jax as qn

sys.path.insert(0, str(Path(__file__).with_name("quality")))
import nist

TIMES = np.linspace(0, 8, 64)
PEAK_START = np.array([2.0, 4.0, 1.0, 0.5])


def certified(options: Namespace) -> None:
    print_header("NIST's fits", "Solved", "With all errors within 5% of NIST's")
    fits = [nist.read(path) for path in sorted(options.nist.glob("*.dat"))[: sized(None, 1)]]
    for boxed, factor in sized(itertools.product((True, False), (20, 100)), [(True, 20)]):
        close = []
        for fit, x0 in ((one, start) for one in fits for start in one.starts):
            bounds, budget = fit.bounds if boxed else None, factor * len(x0)
            ours = qn.least_squares(fit.residuals, x0, bounds, max_evals=budget, **options.ours)
            if ours.fun <= 1.001 * fit.least:
                close.append(np.all(np.abs(ours.x_stderr / fit.errors - 1) < 0.05))
        print_row(f"{'In a box' if boxed else 'No bounds'}, {factor}p", len(close), sum(close))


def peak(x: np.ndarray, xp: ModuleType = jnp) -> np.ndarray:
    return x[0] * xp.exp(-0.5 * ((TIMES - x[1]) / x[2]) ** 2) + x[3]


def peaks(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return true parameters and their data."""
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 3.3, 0.7, 0], [3, 4.7, 1.4, 1], (count, 4))
    return truth, peak(truth.T[..., None], np) + 0.05 * rng.normal(size=(count, len(TIMES)))


def coverage(options: Namespace) -> None:
    def fit(data: jax.Array) -> qn.Result:
        keywords = {"history": "none", "max_evals": 100} | options.ours
        return qn.least_squares(lambda x: peak(x) - data, PEAK_START, **keywords)

    truth, data = peaks(sized(1000, 4))
    fits = jax.jit(jax.vmap(fit))(data)
    print_header("95% intervals, float32", "Height", "Place", "Width", "Background")
    print_row("Cover", *(np.abs(fits.x - truth) < 1.96 * fits.x_stderr).mean(axis=0).round(3))


def size(_: Namespace) -> None:
    print_header("Residuals, 20 variables", "ms an evaluation", "Peak MB", "Largest error")
    for count in sized((1000, 10_000, 100_000), (30,)):
        subprocess.run([sys.executable, *sys.argv, "--residuals", str(count)], check=True)


def one_size(count: int, keywords: dict[str, Any]) -> None:
    p, keywords = sized(20, 2), {"max_evals": 120} | keywords
    basis = np.random.default_rng(0).normal(size=(count, p)) / 5
    truth = np.linspace(0.5, 1.5, p)
    data = np.tanh(basis @ truth)
    for _ in range(2):
        began = time.perf_counter()
        fit = qn.least_squares(lambda x: np.tanh(basis @ x) - data, np.ones(p), **keywords)
    each = 1000 * (time.perf_counter() - began) / fit.nfev
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000
    print_row(f"{count:,}", f"{each:.1f}", megabytes, f"{np.abs(fit.x - truth).max():.0e}")


def main() -> None:
    parts = {part.__name__: part for part in (certified, coverage, size)}
    parser = new_parser(__doc__, options=True)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--nist", type=Path, help="a folder with the .dat files of NIST's fits")
    parser.add_argument("--residuals", type=int, help="measure one size, in this process")
    options = parser.parse_args()
    if options.residuals:
        return one_size(options.residuals, options.ours)
    if not options.nist and "certified" in options.parts:
        parser.error("the part certified needs --nist")
    print(describe_machine())
    with threadpool_limits(1):
        for name in options.parts:
            parts[name](options)


if __name__ == "__main__":
    main()
