"""least_squares beside DFO-LS and SciPy: answers, error bars and size."""

import contextlib
import functools
import resource
import subprocess
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from arguments import new_parser, sized
from scipy import optimize
from threadpoolctl import threadpool_limits
from timing import describe_machine, print_header, print_row

import qnstop_jax as qn

sys.path.insert(0, str(Path(__file__).with_name("quality")))
import nist

Residuals = Callable[[np.ndarray], np.ndarray]
Bounds = list[tuple[float, float]] | None

# The method's constants were chosen on these.
TUNED_ON = {"Bennett5", "Eckerle4", "Hahn1", "Lanczos2", "Lanczos3", "MGH09", "MGH10", "MGH17"}
TUNED_ON |= {"Misra1a", "Nelson", "Rat43", "Thurber"}
SOLVED = 1.001
TIMES = np.linspace(0, 8, 64)
PEAK_START = np.array([2.0, 4.0, 1.0, 0.5])


class Spent(Exception):
    pass


def capped(
    peer: Callable, fun: Residuals, x0: np.ndarray, bounds: Bounds, budget: int, **options: bool
) -> np.ndarray:
    """Return a peer's answer, or its lowest point if it would pass the budget."""
    seen = []

    def counted(x: np.ndarray) -> np.ndarray:
        if len(seen) == budget:
            raise Spent
        residuals = np.clip(np.nan_to_num(fun(x), nan=1e50), -1e50, 1e50)
        seen.append((residuals @ residuals, np.array(x)))
        return residuals

    limits = None if bounds is None else tuple(np.transpose(bounds))
    with (
        contextlib.suppress(Spent, np.linalg.LinAlgError),
        warnings.catch_warnings(action="ignore"),
    ):
        return peer(counted, x0, limits, budget, **options)
    return min(seen, key=lambda pair: pair[0])[1]


def dfols(
    fun: Residuals, x0: np.ndarray, limits: tuple | None, budget: int, noisy: bool = False
) -> np.ndarray:
    """In the box if there is one, and else in units of the start."""
    import dfols

    np.random.seed(0)
    unit = np.abs(x0) if limits is None else 1
    options = {"scaling_within_bounds": limits is not None, "objfun_has_noise": noisy}
    options |= {"maxfun": budget, "rhoend": 1e-12, "do_logging": False}
    return unit * dfols.solve(lambda u: fun(unit * u), x0 / unit, bounds=limits, **options).x


def scipy(fun: Residuals, x0: np.ndarray, limits: tuple | None, budget: int) -> np.ndarray:
    options = {"x_scale": "jac", "max_nfev": budget, "ftol": 1e-15, "xtol": 1e-15, "gtol": None}
    return optimize.least_squares(fun, x0, bounds=limits or (-np.inf, np.inf), **options).x


def regressions(options: Namespace) -> list[nist.Regression]:
    return [nist.read(path) for path in sorted(options.nist.glob(options.files))[: sized(None, 1)]]


def certified(options: Namespace) -> None:
    fits, peers = regressions(options), {"DFO-LS": dfols, "SciPy": scipy} if options.peers else {}
    print_header("Solved: all (not tuned on)", "qnstop-jax", *peers, "Errors within 5%")
    for boxed, factor in sized([(True, 20), (True, 100), (False, 20), (False, 100)], [(True, 20)]):
        solved, errors = [], []
        for fit in fits:
            for x0 in fit.starts:
                bounds, budget = fit.bounds if boxed else None, factor * len(x0)
                ours = qn.least_squares(fit.residuals, x0, bounds, max_evals=budget, **options.ours)
                theirs = [capped(f, fit.residuals, x0, bounds, budget) for f in peers.values()]
                good = [fit.sum_of_squares(x) <= SOLVED * fit.least for x in (ours.x, *theirs)]
                solved.append([good, np.multiply(good, fit.name not in TUNED_ON)])
                errors += [np.all(np.abs(ours.x_stderr / fit.errors - 1) < 0.05)] * good[0]
        counts = (f"{every} ({fresh})" for every, fresh in np.sum(solved, axis=0).T)
        name = f"{'In a box' if boxed else 'No bounds'}, {factor}p"
        print_row(name, *counts, f"{sum(errors)} of {len(errors)}")


def noise(options: Namespace) -> None:
    def noisy(b: np.ndarray, fit: nist.Regression, rng: np.random.Generator) -> np.ndarray:
        with np.errstate(all="ignore"):
            return fit.model(b, fit.x) * (1 + 0.01 * rng.normal(size=len(fit.y))) - fit.y

    excess, names = [], ["qnstop-jax", *["DFO-LS"] * options.peers]
    for fit in regressions(options):
        for x0 in fit.starts:
            fun, budget = functools.partial(noisy, fit=fit), sized(200, 20) * len(x0)
            answers = [qn.least_squares(fun, x0, fit.bounds, max_evals=budget, **options.ours).x]
            if options.peers:
                fun = functools.partial(fun, rng=np.random.default_rng(0))
                answers.append(capped(dfols, fun, x0, fit.bounds, budget, noisy=True))
            excess.append([fit.sum_of_squares(x) / fit.least - 1 for x in answers])
    print_header("1% noise, 200p", *names)
    print_row("Median excess of the true misfit", *(f"{e:.2g}" for e in np.median(excess, axis=0)))
    print_row("Better in", *np.bincount(np.argmin(excess, axis=1), minlength=len(names)))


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
    parts = {part.__name__: part for part in (certified, noise, coverage, size)}
    parser = new_parser(__doc__, options=True)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--nist", type=Path, help="a folder with the .dat files of NIST's fits")
    parser.add_argument("--files", default="*.dat", help="a pattern for the ones to use")
    parser.add_argument("--no-peers", dest="peers", action="store_false")
    parser.add_argument("--residuals", type=int, help="measure one size, in this process")
    options = parser.parse_args()
    if options.residuals:
        return one_size(options.residuals, options.ours)
    if not options.nist and {"certified", "noise"} & set(options.parts):
        parser.error("the parts certified and noise need --nist")
    print(describe_machine())
    with threadpool_limits(1):  # On matrices this small, more threads only slow the peers down.
        for name in options.parts:
            parts[name](options)


if __name__ == "__main__":
    main()
