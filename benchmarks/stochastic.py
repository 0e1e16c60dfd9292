"""How often the 95% intervals of a calibration hold the truth, for stochastic simulators.

`examples/many_neurons.py` does the same for one with small counts.

Each data set is one run of the simulator, at parameters drawn from the middle of the box.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from arguments import new_parser, sized
from timing import describe_machine, print_header, print_row

import qnstop_jax as qn


class Simulator(NamedTuple):
    run: Callable[[jax.Array, jax.Array], jax.Array]
    bounds: np.ndarray
    sigma: Callable[[jax.Array], jax.Array]
    """What a user might guess of the data's errors."""


TIMES = np.linspace(0, 4, 24)


def decay(x: jax.Array, key: jax.Array) -> jax.Array:
    mean = x[0] * jnp.exp(-x[1] * TIMES) + x[2]
    return mean * (1 + 0.1 * jax.random.normal(key, TIMES.shape))


def population(x: jax.Array, key: jax.Array) -> jax.Array:
    """Logistic growth with shocks that last, so that the 30 outputs are correlated."""
    rate, capacity = x

    def step(size: jax.Array, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
        size *= jnp.exp(rate * (1 - size / capacity) + 0.05 * shock)
        return size, size

    return jax.lax.scan(step, jnp.asarray(5.0), jax.random.normal(key, (30,)))[1]


SIMULATORS = {
    "Noisy decay": Simulator(decay, np.array([(0.5, 4), (0.2, 3), (0.2, 1.5)]), jnp.abs),
    "Population": Simulator(population, np.array([(0.1, 0.8), (50, 200)]), jnp.abs),
}


def main() -> None:
    parser = new_parser(__doc__, options=True)
    parser.add_argument("--count", type=int, default=sized(500, 2), help="data sets")
    parser.add_argument("--draws", type=int, default=39, help="of the bootstrap")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rows", nargs="+", default=sized(list(SIMULATORS), ["Noisy decay"]))
    options = parser.parse_args()
    print(describe_machine())
    names = "1.96 errors: finite", "cover", "Bootstrap: finite", "cover", "Seconds"
    print_header(f"{options.count} data sets", *names)
    for name in options.rows:
        model, rng = SIMULATORS[name], np.random.default_rng(options.seed)
        lower, upper = model.bounds.T
        truths = lower + (upper - lower) * rng.uniform(0.3, 0.7, (options.count, len(lower)))

        def calibrate(own: tuple[jax.Array, jax.Array], model: Simulator = model) -> jax.Array:
            observing, fitting, drawing = jax.random.split(own[1], 3)
            data, bounds = model.run(own[0], observing), model.bounds
            keywords = {"max_evals": sized(600, 100), "sigma": model.sigma(data)} | options.ours

            def residuals(x: jax.Array, key: jax.Array) -> jax.Array:
                return model.run(x, key) - data

            fit = qn.least_squares(residuals, None, bounds, seed=fitting, **keywords)
            found = qn.intervals(
                residuals, fit, bounds, seed=drawing, draws=options.draws, **keywords
            )
            margin = 1.96 * fit.x_stderr
            return jnp.array([[fit.x - margin, fit.x + margin], [found.lower, found.upper]])

        keys, began = jax.random.split(jax.random.key(options.seed), options.count), time.time()
        ends = np.asarray(jax.lax.map(calibrate, (truths, keys), batch_size=sized(10, 2)))
        finite = np.isfinite(ends).all(axis=(2, 3)).mean(axis=0)
        covered = ((ends[:, :, 0] <= truths[:, None]) & (truths[:, None] <= ends[:, :, 1])).mean(0)
        cells = [
            (f"{a:.1%}", " ".join(f"{c:.1%}" for c in b))
            for a, b in zip(finite, covered, strict=True)
        ]
        print_row(name, *cells[0], *cells[1], f"{time.time() - began:.0f}")


if __name__ == "__main__":
    main()
