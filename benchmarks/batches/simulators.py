"""Calibrations of stochastic simulators, beside evosax and the simulators alone."""

import functools
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from arguments import sized
from rows import TIMING, batched, chosen, fastest, measured, our_rows, ratio
from timing import print_header, print_row

import qnstop_jax as qn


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
