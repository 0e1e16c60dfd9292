"""Many small problems in one compiled call: fits, constrained problems and calibrations.

Compiled rows are in float32, and loops over SciPy in float64 on a sample of the problems.
"""

import functools
import re
import statistics
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from arguments import TINY, new_parser, sized
from scipy import optimize
from threadpoolctl import threadpool_limits
from timing import describe_machine, print_header, print_row

import qnstop_jax as qn

TOL = 1e-4
# Warm calls are repeated until there are this many, or until they have taken this many seconds.
REPEATS, PATIENCE = sized(5, 1), 5
SAMPLE = 500
OURS = "qnstop-jax"


class Timed(NamedTuple):
    answers: Any
    rate: float
    """Problems a second, when warm."""
    first_call: str = ""


def timed(run: Callable[[], Any], count: int) -> tuple[Any, float]:
    seconds: list[float] = []
    while len(seconds) < REPEATS and sum(seconds) < PATIENCE:
        began = time.perf_counter()
        answers = jax.block_until_ready(run())
        seconds.append(time.perf_counter() - began)
    return jax.tree.map(lambda a: np.asarray(a, float), answers), count / statistics.median(seconds)


def batched(solve: Callable, *problems: Any) -> Timed:
    """Solve all problems in one call of jit(vmap(solve))."""
    problems, began = jax.device_put(problems), time.perf_counter()
    program = jax.jit(jax.vmap(solve)).lower(*problems).compile()
    compiled = time.perf_counter()
    jax.block_until_ready(program(*problems))
    first_call = f"{time.perf_counter() - began:.1f} ({compiled - began:.1f})"
    return Timed(*timed(lambda: program(*problems), len(problems[0])), first_call)


def looped(solve: Callable, *problems: np.ndarray) -> Timed:
    """Solve the first few problems one after another."""
    sample = list(zip(*problems, strict=True))[:SAMPLE]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return Timed(*timed(lambda: np.array([solve(*one) for one in sample]), len(sample)))


# How to run a row, and the function that solves one problem.
Rows = dict[str, tuple[Callable[..., Timed], Callable]]


def our_rows(solve: Callable, settings: list[dict[str, Any]], options: Namespace) -> Rows:
    rows: Rows = {}
    for setting in sized(settings, settings[:1]):
        keywords = setting | options.ours
        label = ", ".join(f"{name}={value}" for name, value in keywords.items()) or "no options"
        rows[f"{OURS}, {label}"] = batched, functools.partial(solve, **keywords)
    return rows


def measured(rows: Rows, options: Namespace, *problems: Any) -> dict[str, Timed]:
    return {
        name: run(solve, *problems)
        for name, (run, solve) in rows.items()
        if options.only in (None, "ours" if name.startswith(OURS) else "peers")
        and re.search(options.rows, name)
    }


def chosen(models: Mapping[str, Any], options: Namespace) -> Iterator[tuple[str, Any]]:
    found = [(name, model) for name, model in models.items() if re.search(options.models, name)]
    yield from sized(found, found[:1])


def fastest(results: Mapping[str, Timed], start: str) -> float:
    """Return the best rate among the rows whose names start so, or NaN if there is none."""
    return max((t.rate for name, t in results.items() if name.startswith(start)), default=np.nan)


def ratio(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.3g}"


TIMING = "First call, s (tracing and compiling)", "A second"


class Curve(NamedTuple):
    formula: Callable
    """Of NumPy or jax.numpy, the times and the four parameters."""
    times: np.ndarray
    lower: list[float]
    upper: list[float]
    """The true parameters lie between these."""

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.formula(np, self.times, *x.T[..., None])


CURVES = {
    "Gaussian peak": Curve(
        lambda xp, t, height, at, width, floor: (
            height * xp.exp(-0.5 * ((t - at) / width) ** 2) + floor
        ),
        np.linspace(-2, 6, 64),
        [1, 1.3, 0.7, 0.2],
        [3, 2.7, 1.4, 1],
    ),
    "damped cosine": Curve(
        lambda xp, t, size, decay, frequency, phase: (
            size * xp.exp(-decay * t) * xp.cos(frequency * t + phase)
        ),
        np.linspace(0, 4, 56),
        [1, 0.3, 1.5, 0.3],
        [3, 0.8, 2.5, 1],
    ),
    "logistic": Curve(
        lambda xp, t, rise, middle, slope, floor: rise / (1 + xp.exp(slope * (middle - t))) + floor,
        np.linspace(0, 10, 48),
        [1, 4, 0.8, 0.2],
        [3, 6, 1.6, 1],
    ),
}


def our_fit(curve: Curve, data: jax.Array, x0: jax.Array, **keywords: Any) -> jax.Array:
    fit = qn.least_squares(lambda x: curve.formula(jnp, curve.times, *x) - data, x0, **keywords)
    return jnp.stack([fit.x, fit.x_stderr])


def curve_fit(curve: Curve, data: np.ndarray, x0: np.ndarray, **keywords: Any) -> np.ndarray:
    model = functools.partial(curve.formula, np)
    try:
        x, covariance = optimize.curve_fit(model, curve.times, data, x0, **keywords)
    except RuntimeError:  # It did not converge.
        return np.full((2, len(x0)), np.nan)
    return np.array([x, np.sqrt(covariance.diagonal())])


def levenberg_marquardt(curve: Curve, normal: bool, data: jax.Array, x0: jax.Array) -> jax.Array:
    """Under vmap all fits wait for the slowest, so it gets only the steps that most need."""
    import lineax
    import optimistix

    def residuals(x: jax.Array, _: None = None) -> jax.Array:
        return curve.formula(jnp, curve.times, *x) - data

    linear = lineax.Normal(lineax.Cholesky()) if normal else lineax.QR()
    solver = optimistix.LevenbergMarquardt(TOL, TOL, linear_solver=linear)
    x = optimistix.least_squares(residuals, solver, x0, max_steps=12, throw=False).value
    jacobian, variance = jax.jacfwd(residuals)(x), jnp.sum(residuals(x) ** 2) / (len(data) - len(x))
    return jnp.stack([x, jnp.sqrt(variance * jnp.linalg.inv(jacobian.T @ jacobian).diagonal())])


def gauss_newton(curve: Curve, data: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the minimizers next to the true parameters, with derivatives by complex steps."""
    for _ in range(10):
        jacobian = np.stack([curve.values(x + 1e-20j * e).imag * 1e20 for e in np.eye(4)], axis=-1)
        x = x + (np.linalg.pinv(jacobian) @ (data - curve.values(x))[..., None])[..., 0]
    return x


def fits(options: Namespace) -> None:
    """Each parameter starts 10 to 30% off. Solved is within 0.1% of the least sum of squares."""
    count = options.count or sized(10_000, 4)
    for title, curve in chosen(CURVES, options):
        rng = np.random.default_rng(0)
        truth = rng.uniform(curve.lower, curve.upper, (count, 4))
        data = curve.values(truth) + 0.05 * rng.normal(size=(count, len(curve.times)))
        x0 = truth * (1 + rng.choice([-1, 1], truth.shape) * rng.uniform(0.1, 0.3, truth.shape))
        loop, peer = functools.partial(curve_fit, curve), levenberg_marquardt
        rows = our_rows(functools.partial(our_fit, curve), [{"tol": TOL}, {}], options) | {
            "curve_fit in a loop": (looped, loop),
            f"curve_fit in a loop, ftol={TOL}": (looped, functools.partial(loop, ftol=TOL)),
            "Optimistix, QR": (batched, functools.partial(peer, curve, False)),
            "Optimistix, Cholesky": (batched, functools.partial(peer, curve, True)),
        }
        results = measured(rows, options, data, x0)
        points = {name: result.answers[:, 0] for name, result in results.items()}
        sums, least = {}, np.full(count, np.inf)
        for name, x in (points | {"": gauss_newton(curve, data, truth)}).items():
            sums[name] = np.sum((curve.values(x) - data[: len(x)]) ** 2, axis=1)
            least[: len(x)] = np.fmin(least[: len(x)], sums[name])
        columns = "× the faster loop", "× Optimistix", "Solved", "95% intervals cover"
        print_header(f"{count:,} fits: {title}", *TIMING, *columns)
        for name, (answers, rate, first_call) in results.items():
            n, (x, errors) = len(answers), answers.swapaxes(0, 1)
            ratios = (ratio(rate / fastest(results, s)) for s in ("curve_fit", "Optimistix"))
            solved = f"{np.sum(sums[name] <= 1.001 * least[:n]):,} of {n:,}"
            covered = np.mean(np.abs(x - truth[:n]) < 1.96 * errors)
            print_row(name, first_call, f"{rate:,.0f}", *ratios, solved, f"{covered:.3f}")


class Program(NamedTuple):
    cost: Callable
    """Of NumPy or jax.numpy, the point and the problem's target."""
    margins: Callable
    """At least 0 where the point is feasible."""


WEIGHTS = np.arange(1.0, 6.0)
PROGRAMS = {
    "a coupled cost in a ball": Program(
        lambda xp, x, target: (
            xp.sum(WEIGHTS * xp.sqrt(1 + (x - target) ** 2)) + xp.sum((x[1:] - x[:-1]) ** 2)
        ),
        lambda xp, x: 0.5 - xp.sum(x**2),
    ),
    "a quadratic in a ball and above a bowl": Program(
        lambda xp, x, target: xp.sum(WEIGHTS * (x - target) ** 2),
        lambda xp, x: xp.stack([1 - xp.sum(x**2), 0.5 + x[0] - x[1] ** 2]),
    ),
}
ORIGIN = np.zeros(5)


def our_solve(program: Program, target: jax.Array, **keywords: Any) -> jax.Array:
    cost, margins = (functools.partial(f, jnp) for f in program)
    limit = {"type": "ineq", "fun": margins}
    return qn.solve(cost, key=0, x0=ORIGIN, args=(target,), constraints=limit, **keywords).x


def slsqp(program: Program, tol: float, target: np.ndarray) -> np.ndarray:
    cost, margins = (functools.partial(f, np) for f in program)
    limit = {"type": "ineq", "fun": margins}
    return optimize.minimize(cost, ORIGIN, (target,), "SLSQP", constraints=limit, tol=tol).x


def constrained(options: Namespace) -> None:
    """Solved is feasible within 1e-4, with all but 0.1% of the start's gap closed."""
    count = options.count or sized(1000, 4)
    targets = np.random.default_rng(0).normal(size=(count, len(ORIGIN)))
    for title, program in chosen(PROGRAMS, options):
        settings = [{"tol": TOL}, {"max_evals": 250}, {}]
        rows = our_rows(functools.partial(our_solve, program), settings, options)
        for tol in (1e-6, TOL):  # The first is its default.
            rows[f"SLSQP in a loop, tol={tol}"] = looped, functools.partial(slsqp, program, tol)
        results, cost = measured(rows, options, targets), functools.partial(program.cost, np)
        goals = [
            0.999 * cost(slsqp(program, 1e-10, t), t) + 0.001 * cost(ORIGIN, t) for t in targets
        ]
        print_header(f"{count:,} problems: {title}", *TIMING, "× the faster loop", "Solved")
        for name, (answers, rate, first_call) in results.items():
            solved = sum(
                cost(x, target) <= goal and np.min(program.margins(np, x)) >= -1e-4
                for x, target, goal in zip(answers, targets, goals, strict=False)
            )
            times = ratio(rate / fastest(results, "SLSQP"))
            print_row(name, first_call, f"{rate:,.0f}", times, f"{solved:,} of {len(answers):,}")


class Simulator(NamedTuple):
    draw: Callable[[jax.Array, jax.Array], jax.Array]
    mean: Callable[[jax.Array], jax.Array]
    """The exact mean of the draws. It serves as the data, so the truth is the minimizer."""
    lower: np.ndarray
    upper: np.ndarray

    def at(self, unit: Any) -> Any:
        return self.lower + unit * (self.upper - self.lower)


STEPS, STEP, WINDOWS = 120, 0.05, 6
DECAY_TIMES = np.linspace(0, 4, 24)
BUDGET = sized(600, 60)


def summaries(levels: jax.Array, squared_changes: jax.Array) -> jax.Array:
    """Return the mean level and the variance rate in each window of a path."""
    return jnp.stack([levels, squared_changes / STEP]).reshape(2 * WINDOWS, -1).mean(axis=1)


def path(x: jax.Array, key: jax.Array) -> jax.Array:
    pull, rest, volatility = x

    def step(level: jax.Array, shock: jax.Array) -> tuple[jax.Array, Any]:
        change = pull * (rest - level) * STEP + volatility * STEP**0.5 * shock
        return level + change, (level, change**2)

    return summaries(*jax.lax.scan(step, jnp.zeros(()), jax.random.normal(key, (STEPS,)))[1])


def mean_path(x: jax.Array) -> jax.Array:
    pull, rest, volatility = x
    kept, shock = 1 - pull * STEP, volatility**2 * STEP
    left = kept ** jnp.arange(STEPS)
    variances = shock * (1 - left**2) / (1 - kept**2)
    return summaries(rest * (1 - left), (1 - kept) ** 2 * ((rest * left) ** 2 + variances) + shock)


def mean_decay(x: jax.Array) -> jax.Array:
    return x[0] * jnp.exp(-x[1] * DECAY_TIMES) + x[2]


def decay(x: jax.Array, key: jax.Array) -> jax.Array:
    return mean_decay(x) * (1 + 0.1 * jax.random.normal(key, DECAY_TIMES.shape))


SIMULATORS = {
    "a noisy decay": Simulator(decay, mean_decay, np.array([0.5, 0.2, 0]), np.array([4, 3, 1.5])),
    "an Ornstein-Uhlenbeck path": Simulator(
        path, mean_path, np.array([0.2, 0.5, 0.1]), np.array([3, 4, 1])
    ),
}


def our_calibration(model: Simulator, data: jax.Array, key: jax.Array, **keywords: Any) -> Any:
    def residuals(x: jax.Array, key: jax.Array) -> jax.Array:
        return model.draw(x, key) - data

    box = qn.Bounds(model.lower, model.upper)
    return qn.least_squares(residuals, model.at(0.5), box, seed=key, **keywords).x


def misfits(model: Simulator, data: jax.Array, units: jax.Array, key: jax.Array) -> jax.Array:
    draws = jax.vmap(model.draw)(model.at(units), jax.random.split(key, len(units)))
    return jnp.sum((draws - data) ** 2, axis=1)


def bare(model: Simulator, size: int, data: jax.Array, key: jax.Array) -> jax.Array:
    """Each batch depends on the last one's values, so that no work can be moved out of the loop."""

    def batch(units: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        return units + 1e-9 * misfits(model, data, units, key)[:, None], None

    first = jax.random.uniform(key, (size, 3))
    return jax.lax.scan(batch, first, jax.random.split(key, BUDGET // size))[0]


def cma_es(model: Simulator, size: int, data: jax.Array, key: jax.Array) -> jax.Array:
    """It sees only the sum of squares, whose mean includes the simulator's variance."""
    from evosax.algorithms import CMA_ES

    strategy = CMA_ES(population_size=size, solution=jnp.zeros(3))
    settings = strategy.default_params.replace(std_init=0.2)

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        asking, evaluating, telling = jax.random.split(key, 3)
        points, state = strategy.ask(asking, state, settings)
        units = jnp.clip(points, 0, 1)
        values = misfits(model, data, units, evaluating) + jnp.sum((points - units) ** 2, axis=1)
        return strategy.tell(telling, points, values, state, settings)[0], None

    first = strategy.init(key, jnp.full(3, 0.5), settings)
    last = jax.lax.scan(generation, first, jax.random.split(key, BUDGET // size))[0]
    return model.at(jnp.clip(last.mean, 0, 1))


def simulator(options: Namespace) -> None:
    """An error is the root mean square over the parameters, as a share of the box's sides."""
    count, alone = options.count or sized(500, 4), "The simulator alone"
    keys = jax.random.split(jax.random.key(0), count)
    for title, model in chosen(SIMULATORS, options):
        truth = model.at(np.random.default_rng(0).uniform(0.15, 0.85, (count, 3)))
        rows = our_rows(functools.partial(our_calibration, model), [{"max_evals": BUDGET}], options)
        for size in sized((10, 30), (10,)):
            rows[f"evosax, population {size}"] = batched, functools.partial(cma_es, model, size)
        data = jax.vmap(model.mean)(truth)
        results = measured(rows, options, data, keys)
        for size in sized((1, 10, 30), (10,)):
            solve = functools.partial(bare, model, size)
            results[f"{alone}, {size} at a time"] = batched(solve, data, keys)
        columns = "Time, × the simulator's least", "Median error", "90th percentile"
        print_header(f"{count:,} calibrations: {title}", *TIMING, *columns)
        for name, (answers, rate, first_call) in results.items():
            errors = ["", ""]
            if not name.startswith(alone):
                shares = (answers - truth) / (model.upper - model.lower)
                quantiles = np.quantile(np.sqrt(np.mean(shares**2, axis=1)), [0.5, 0.9])
                errors = [f"{q:.2g}" for q in quantiles]
            times = ratio(fastest(results, alone) / rate)
            print_row(name, first_call, f"{rate:,.0f}", times, *errors)


def main() -> None:
    parts = {part.__name__: part for part in (fits, constrained, simulator)}
    parser = new_parser(__doc__, options=True)
    add = parser.add_argument
    add("--parts", nargs="+", choices=parts, default=list(parts))
    add("--count", type=int, help="problems in a batch; by default 10,000, 1,000 and 500")
    add("--only", choices=("ours", "peers"))
    add("--models", default="", help="a regular expression for the tables to run")
    add("--rows", default="", help="a regular expression for the rows to run")
    options = parser.parse_args()
    # A first call has to compile, and must not find its program on the disk.
    jax.config.update("jax_enable_compilation_cache", TINY)
    print(describe_machine())
    for name in options.parts:
        print(f"\n{parts[name].__doc__}")
        parts[name](options)


if __name__ == "__main__":
    main()
