"""Each kind of run, as a function that solves one problem from its key and its true answer."""

import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from arguments import sized
from timing import rosenbrock

import qnstop_jax as qn

TIMES = np.linspace(0, 6, 48, dtype=np.float32)
USUAL = np.array([4, 0.6, 1.8, 0.5], np.float32)
DESIGNS = sized(450, 60)


class Case(NamedTuple):
    solve: Callable[[jax.Array, jax.Array], jax.Array]
    size: int
    """The number of variables. Each of the true answer's is between -0.2 and 0.2."""
    within: float
    """A problem is solved if no variable is farther from that answer."""
    needs: str = "qnstop_jax"

    @property
    def is_installed(self) -> bool:
        return importlib.util.find_spec(self.needs) is not None

    def problems(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(0)
        truth = rng.uniform(-0.2, 0.2, (count, self.size)).astype(np.float32)
        return rng.integers(2**32, size=(count, 2), dtype=np.uint32), truth


def valley(x: jax.Array, truth: jax.Array) -> jax.Array:
    return rosenbrock(x - truth + 1)


def bowl(x: jax.Array, truth: jax.Array) -> jax.Array:
    return jnp.sum(jnp.cumsum(x - truth) ** 2)


def noisy_bowl(x: jax.Array, truth: jax.Array, key: jax.Array) -> jax.Array:
    return bowl(x, truth) + 0.01 * jax.random.normal(key)


def ball(x: jax.Array, truth: jax.Array) -> qn.Response:
    """The plane touches the ball at the true answer."""
    return qn.Response(jnp.sum(x), inequalities=1 - jnp.mean((x - truth - 1) ** 2))


def misses(x: jax.Array, truth: jax.Array) -> jax.Array:
    def curve(change: jax.Array) -> jax.Array:
        size, decay, frequency, floor = USUAL * (1 + change)
        return size * jnp.exp(-decay * TIMES) * jnp.cos(frequency * TIMES) + floor

    return curve(x) - curve(truth)


def search(fun: Callable, **options: Any) -> Callable:
    def solve(key: jax.Array, truth: jax.Array) -> jax.Array:
        box = [(-5, 5)] * len(truth)
        start = jnp.full_like(truth, 0.7)
        return qn.solve(fun, box, key, start, args=(truth,), history="none", **options).x

    return solve


def fit(**options: Any) -> Callable:
    def solve(key: jax.Array, truth: jax.Array) -> jax.Array:
        given = {"args": (truth,), "seed": key, "scale": 0.3, "history": "none"}
        return qn.least_squares(misses, np.zeros(4), **given, **options).x

    return solve


def own_loop(key: jax.Array, truth: jax.Array) -> jax.Array:
    pure = qn.Search([(-5, 5)] * len(truth), max_iters=40)

    def step(state: Any, _: None) -> tuple[Any, None]:
        points, state = pure.ask(state)
        return pure.tell(state, points, jax.vmap(bowl, (0, None))(points, truth)), None

    return pure.result(jax.lax.scan(step, pure.init(key), length=pure.iterations)[0]).x


def derivative(key: jax.Array, truth: jax.Array) -> jax.Array:
    """The answer follows the truth, so this is the gradient of half its square."""
    return jax.grad(lambda truth: jnp.sum(fit(tol=1e-6)(key, truth) ** 2) / 2)(truth)


def cma_es(key: jax.Array, truth: jax.Array) -> jax.Array:
    from evosax.algorithms import CMA_ES

    strategy = CMA_ES(population_size=2 * len(truth) + 1, solution=truth)
    settings = strategy.default_params.replace(std_init=0.5)

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        points, state = strategy.ask(key, state, settings)
        values = jax.vmap(valley, (0, None))(points, truth)
        return strategy.tell(key, points, values, state, settings)[0], None

    first = strategy.init(key, jnp.full_like(truth, 0.7), settings)
    return jax.lax.scan(generation, first, jax.random.split(key, DESIGNS))[0].best_solution


def levenberg_marquardt(key: jax.Array, truth: jax.Array) -> jax.Array:
    import optimistix

    solver, start = optimistix.LevenbergMarquardt(1e-4, 1e-4), jnp.zeros(4)
    return optimistix.least_squares(misses, solver, start, truth, max_steps=20, throw=False).value


CASES = {
    "The default": Case(search(valley, max_evals=21 * DESIGNS), 10, 0.02),
    "evosax's CMA-ES": Case(cma_es, 10, 0.02, "evosax"),
    "A fit": Case(fit(tol=1e-6), 4, 0.001),
    "Optimistix's fit": Case(levenberg_marquardt, 4, 0.001, "optimistix"),
    "A constraint": Case(search(ball, tol=1e-5), 5, 0.02),
    "Noise": Case(search(noisy_bowl, max_evals=2000), 3, 0.1),
    "The global mode": Case(
        search(bowl, method=qn.GlobalQNSTOP(radius=0.01, gain=20.0), max_iters=DESIGNS), 10, 0.1
    ),
    "The model": Case(search(bowl, max_evals=100), 5, 0.02),
    "The model, a fit": Case(fit(max_evals=60), 4, 0.001),
    "The model, a constraint": Case(search(ball, max_evals=200), 5, 0.02),
    "A Search in a scan": Case(own_loop, 3, 0.02),
    "A derivative": Case(derivative, 4, 0.001),
}
TIMED = list(CASES)[:4]
"""Two of ours, each with its peer."""
