"""Very many variables, beside evosax's Sep-CMA-ES and OpenES. It needs the bench extra."""

import itertools
import resource
import time
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from arguments import new_parser, sized
from evosax.algorithms import Open_ES, Sep_CMA_ES
from jax.flatten_util import ravel_pytree
from policies import NETWORKS, TASKS, policy_search

import qnstop_jax as qn

EPISODES, POPULATION = sized(20_000, 256), sized(128, 8)
# Each peer's first standard deviation, and OpenES's rate for Adam.
SETTINGS = {
    "Sep-CMA-ES": [(0.1, 0.0), (0.3, 0.0), (1.0, 0.0)],
    "OpenES": [(0.05, 0.02), (0.1, 0.05), (0.3, 0.1)],
}
# An exact loss bears smaller ones.
FINE = {
    "Sep-CMA-ES": [(0.01, 0.0), (0.03, 0.0), (0.1, 0.0)],
    "OpenES": [(0.01, 0.003), (0.01, 0.01), (0.05, 0.02)],
}
REGRESSIONS = [(8, (64, 32), nn.gelu), (5, (24, 20), nn.silu)]


def peer(
    name: str, fun: Callable[..., Any], like: Any, size: int, budget: int
) -> Callable[..., Any]:
    """Return a whole run of a peer as one compiled program, which gives its last mean."""

    @jax.jit
    def run(x0: Any, key: jax.Array, deviation: float, rate: float) -> Any:
        if name == "OpenES":
            schedule = optax.constant_schedule(deviation)
            es = Open_ES(size, like, optimizer=optax.adam(rate), std_schedule=schedule)
            settings = es.default_params
        else:
            es = Sep_CMA_ES(size, like)
            settings = es.default_params.replace(std_init=deviation)

        def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
            asking, evaluating, telling = jax.random.split(key, 3)
            points, state = es.ask(asking, state, settings)
            values = jax.vmap(fun)(points, jax.random.split(evaluating, size))
            return es.tell(telling, points, values, state, settings)[0], None

        first = es.init(key, x0, settings)
        return es.get_mean(
            jax.lax.scan(generation, first, jax.random.split(key, budget // size))[0]
        )

    return run


def timed(run: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(run(*arguments)), time.perf_counter() - began


def policy(task: str, size: str, seeds: int) -> None:
    cost, first = policy_search(task, size)
    keys = jax.random.split(jax.random.key(99), sized(256, 2))
    judge = jax.jit(lambda weights: jax.vmap(cost, (None, 0))(weights, keys).mean())

    boxes = {"ours": None} | sized(
        {"ours within ±5": qn.Bounds(-5, 5)} if size != "large" else {}, {}
    )
    compare(task, boxes, cost, first, judge, seeds, SETTINGS)


def compare(
    title: str,
    boxes: dict[str, qn.Bounds | None],
    cost: Callable[..., Any],
    first: Callable[[int], Any],
    judge: Callable[[Any], Any],
    seeds: int,
    choices: dict[str, list[tuple[float, float]]],
) -> None:
    def ours(box: qn.Bounds | None, seed: int) -> Any:
        return qn.minimize(cost, box, first(seed), max_evals=EPISODES, seed=seed).x

    def median(runs: list[tuple[Any, float]]) -> float:
        return float(np.median([judge(x) for x, _ in runs]))

    outcomes = {k: [timed(ours, box, seed) for seed in range(seeds)] for k, box in boxes.items()}
    keyed = cost if choices is SETTINGS else lambda weights, key: cost(weights)
    for name, settings in choices.items():
        run = peer(name, keyed, first(0), POPULATION, EPISODES)
        tried = {
            setting: [timed(run, first(s), jax.random.key(s), *setting) for s in range(seeds)]
            for setting in settings
        }
        best = min(tried, key=lambda setting, tried=tried: median(tried[setting]))
        outcomes[f"{name} {best}"] = tried[best]
    print(
        f"{title}, {len(ravel_pytree(first(0))[0]):,} weights: median cost, and the least seconds"
    )
    for name, runs in outcomes.items():
        print(f"  {name}: {median(runs):.3g}, {min(t for _, t in runs):.1f} s", flush=True)


def regression(inputs: int, hidden: tuple[int, int], bend: Callable, seeds: int) -> None:
    """Fit a network to fixed data, so that there is no noise."""
    x = np.random.default_rng(0).normal(size=(64, inputs)).astype(np.float32)
    y = np.sin(x[:, :1] * x[:, 1:2]) + x[:, 2:3] ** 2
    network = nn.Sequential([nn.Dense(hidden[0]), bend, nn.Dense(hidden[1]), bend, nn.Dense(1)])

    def loss(weights: Any) -> jax.Array:
        return jnp.mean((network.apply(weights, x) - y) ** 2)

    def first(seed: int) -> Any:
        return network.init(jax.random.key(seed), x)

    compare("A regression", {"ours": None}, loss, first, loss, seeds, FINE)


def quadratic(p: int, budget: int, batch_size: int | None, peers: bool) -> None:
    lowest = jnp.asarray(np.random.default_rng(0).normal(size=p), jnp.float32)

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum((x - lowest) ** 2) + jnp.sum(jnp.diff(x - lowest) ** 2)

    def ours(evaluations: int) -> float:
        return qn.minimize(fun, x0=np.zeros(p), batch_size=batch_size, max_evals=evaluations).fun

    ours(budget if batch_size is None else 4 * batch_size)  # This compiles.
    (value, seconds), start = timed(ours, budget), float(fun(jnp.zeros(p)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"A coupled quadratic, p = {p:,}, {budget:,} evaluations: the share of f(x0) that is left"
    )
    print(f"  ours: {value / start:.3g}, {seconds:.1f} s, {peak:.2f} GB so far", flush=True)
    # The best step of an evolution strategy is in proportion to the distance over p.
    scale = (1e4 / p) ** 0.5
    tuned = {"Sep-CMA-ES": [(0.5 * scale, 0)], "OpenES": [(0.1, 0.05 * scale)]}
    for name, settings in tuned.items() if peers else ():
        run = peer(name, lambda x, key: fun(x), lowest, batch_size or POPULATION, budget)
        for factor, setting in itertools.product((0.5, 1, 2) if p <= 10**4 else (1,), settings):
            x, seconds = timed(run, 0 * lowest, jax.random.key(0), *np.multiply(factor, setting))
            shown = np.multiply(factor, setting).round(3).tolist()
            print(f"  {name} {shown}: {fun(x) / start:.3g}, {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("--sizes", nargs="*", type=int, default=sized([10**5, 10**4, 1000], [2000]))
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=sized(TASKS, TASKS[:1]))
    parser.add_argument(
        "--networks", nargs="*", choices=NETWORKS, default=sized([*NETWORKS], ["small"])
    )
    parser.add_argument("--seeds", type=int, default=sized(5, 1))
    parser.add_argument("--no-regressions", dest="regressions", action="store_false")
    arguments = parser.parse_args()
    for p in arguments.sizes:
        quadratic(p, sized(50_000, 1024), 256 if p > 1000 else None, peers=p > 1000)
    for network in sized(REGRESSIONS, REGRESSIONS[:1]) * arguments.regressions:
        regression(*network, arguments.seeds)
    for task, size in itertools.product(arguments.tasks, arguments.networks):
        policy(task, size, arguments.seeds)
