"""evosax's strategies as peers: compiled with a JAX objective, and else stepped from Python."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from qnstop_jax.evaluation.objective import precision
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.space.box import Box
from qnstop_jax.study.lockstep import Lane, Lockstep
from qnstop_jax.study.peers import steps
from qnstop_jax.study.peers.meter import Meter
from qnstop_jax.study.runs import group_size
from qnstop_jax.study.scoring import Trajectory, ranked, with_data
from qnstop_jax.study.trials import lows

# The mirror's corners are rounded over this many first steps, which is a twentieth of a side.
MARGIN = 0.25

Evaluate = Callable[[Array, Array], FlatResponse]
"""Maps (n, P) points and a key to their responses."""


class Generation(NamedTuple):
    violations: Any
    values: Any
    points: Any
    estimate: Any


class Strategy(NamedTuple):
    """A class or an instance of evosax's, with keywords for the class."""

    given: Any
    keywords: dict[str, Any]
    params: dict[str, Any]
    """Replace some of its default parameters."""

    def built(self, dimension: int) -> Any:
        strategy = self.given
        if isinstance(strategy, type):
            # The size that CMA-ES has by default, made even for the strategies that mirror.
            size = 2 * math.ceil((4 + int(3 * math.log(dimension))) / 2)
            usual = {"population_size": size, "solution": jnp.zeros(dimension)}
            strategy = strategy(**usual | self.keywords)
        if strategy.num_dims != dimension:
            raise ValueError(
                f"this {type(strategy).__name__} is for {strategy.num_dims} variables, and the "
                f"problem has {dimension}. Pass the class, which is built for each problem."
            )
        return strategy

    def lockstep(self, lane: Lane) -> Lockstep:
        scorer = lane.scorer
        with precision(np.dtype(float)):
            strategy = self.built(scorer.box.dimension)
            params = self._params(strategy)
        count = math.ceil(lane.budget / strategy.population_size)

        def search(data: list[Any], key: Array, x0: Array, target: Any) -> tuple[Generation]:
            objective: Any = scorer.functions.observed
            traced: Any = (with_data(objective, data) if data else objective).traced

            def evaluate(points: Array, key: Array) -> FlatResponse:
                return jax.vmap(traced)(points, jax.random.bits(key, (len(points), 2), np.uint32))

            run = _Run(strategy, params, scorer.box, x0, scorer.constraint_tol)
            keys, step = jax.random.split(key, count + 1), functools.partial(run.step, evaluate)
            state, first = run.begin(evaluate, keys[0])
            # Some strategies begin in float32 whatever they are given.
            after = jax.eval_shape(step, state, key)[0]
            state = jax.tree.map(
                lambda a, like: jax.lax.convert_element_type(a, like.dtype), state, after
            )
            rows = jax.lax.scan(step, state, keys[1 : count + 1 - len(first)])[1]
            return (jax.tree.map(lambda *parts: jnp.concatenate(parts), *first, rows),)

        return Lockstep(search, _as_trajectory, group_size(scorer.box.dimension, lane.budget))

    def step_by_step(self, built: dict[int, Any], meter: Meter) -> None:
        """`built` keeps the strategies by dimension, since evosax compiles for each instance."""
        lane, box = meter.lane, meter.scorer.box

        def evaluate(points: Array, key: Array) -> FlatResponse:
            with jax.enable_x64(was_x64):
                rows = [meter.respond(point) for point in np.asarray(points)]
            blank = meter.scorer.form.failed((1,))
            return blank.map(lambda _, *a: np.concatenate(a), *(r.within(blank) for r in rows))

        was_x64 = jax.enable_x64.value
        with precision(np.dtype(float)):
            if box.dimension not in built:
                built[box.dimension] = self.built(box.dimension)
            strategy, key = built[box.dimension], jax.random.key(lane.seed)
            run = _Run(strategy, self._params(strategy), box, lane.x0, meter.scorer.constraint_tol)
            state = run.begin(evaluate, key)[0]
            while True:  # The meter ends it.
                key, own = jax.random.split(key)
                state, generation = run.step(evaluate, state, own)
                meter.recommend(generation.estimate)

    def _params(self, strategy: Any) -> Any:
        return strategy.default_params.replace(**self.params)


@dataclasses.dataclass(frozen=True)
class _Run:
    """The strategy's origin is the start, and its unit the first step, so its usual σ = 1 fits."""

    strategy: Any
    params: Any
    box: Box
    x0: Any
    constraint_tol: float

    def begin(self, evaluate: Evaluate, key: Array) -> tuple[Any, list[Generation]]:
        strategy, keys = self.strategy, jax.random.split(key, 3)
        if hasattr(strategy, "get_mean"):
            mean = self._shaped(jnp.zeros((1, self.box.dimension)))
            return strategy.init(keys[0], jax.tree.map(lambda a: a[0], mean), self.params), []
        # A population begins with the start and with points from all over the box.
        low, high = self._limits()
        low, high = (jnp.where(jnp.isfinite(a), a, side) for a, side in ((low, -1), (high, 1)))
        shape = strategy.population_size, self.box.dimension
        offsets = jax.random.uniform(keys[1], shape, float, low, high).at[0].set(0)
        fitness, generation = self._measure(evaluate, offsets, keys[2])
        state = strategy.init(keys[0], self._shaped(offsets), fitness, self.params)
        return state, [jax.tree.map(lambda a: a[None], generation._replace(estimate=self.x0))]

    def step(self, evaluate: Evaluate, state: Any, key: Array) -> tuple[Any, Generation]:
        strategy, keys = self.strategy, jax.random.split(key, 3)
        population, state = strategy.ask(keys[0], state, self.params)
        offsets = jax.vmap(lambda one: ravel_pytree(one)[0])(population)
        fitness, generation = self._measure(evaluate, offsets, keys[1])
        state = strategy.tell(keys[2], population, fitness, state, self.params)[0]
        answer = getattr(strategy, "get_mean", None) or strategy.get_best_solution
        return state, generation._replace(estimate=self._points(ravel_pytree(answer(state))[0]))

    def _measure(self, evaluate: Evaluate, offsets: Array, key: Array) -> tuple[Array, Generation]:
        points = self._points(offsets)
        violations, values = ranked(evaluate(points, key), self.constraint_tol)
        return _fitness(violations, values), Generation(violations, values, points, None)

    def _points(self, offsets: Any) -> Any:
        origin, unit = steps.coordinates(self.box, self.x0), steps.first_steps(self.box, self.x0)
        return steps.points(self.box, origin + unit * _folded(offsets, *self._limits()))

    def _limits(self) -> tuple[Any, ...]:
        origin, unit = steps.coordinates(self.box, self.x0), steps.first_steps(self.box, self.x0)
        return tuple((self.box.select(end) - origin) / unit for end in self.box.ends())

    def _shaped(self, offsets: Array) -> Any:
        like = jax.tree.map(lambda a: jnp.asarray(a, offsets.dtype), self.strategy.solution)
        return jax.vmap(ravel_pytree(like)[1])(offsets)


@jax.jit
def _folded(offsets: Array, low: Array, high: Array) -> Array:
    """evosax knows no bounds, so space is mirrored at them, smoothly, as pycma does it.

    Clipping would leave plateaus outside the box, on which a strategy gets lost.
    """
    first, last = low - MARGIN, high + MARGIN
    waves = last - abs((offsets - first) % (2 * (last - first)) - (last - first))
    x = jnp.where(offsets < first, 2 * first - offsets, jnp.minimum(offsets, 2 * last - offsets))
    x = jnp.where((x < first) | (x > last), waves, x)
    x = jnp.where(x < low + MARGIN, low + (x - first) ** 2 / (4 * MARGIN), x)
    return jnp.where(x > high - MARGIN, high - (x - last) ** 2 / (4 * MARGIN), x)


@jax.jit
def _fitness(violations: Array, values: Array) -> Array:
    """Put infeasible points after the others, by their violation (Deb, 2000), then failures."""
    feasible, worked = violations == 0, violations < jnp.inf
    worst = jnp.where(feasible.any(), jnp.max(values, where=feasible, initial=-jnp.inf), 0)
    fitness = jnp.where(feasible, values, worst + violations)
    last = jnp.max(fitness, where=worked, initial=-jnp.inf)
    return jnp.where(worked, fitness, jnp.where(worked.any(), last + abs(last) + 1, 1e30))


def _as_trajectory(lane: Lane, rows: Generation) -> Trajectory:
    size = rows.values.shape[1]
    if lane.scorer.noisy:
        estimates = np.r_[[lane.x0], rows.estimate[: lane.budget // size]]
        return Trajectory(estimates[-1], lane.budget, size * np.arange(len(estimates)), estimates)
    violations, values = (a.ravel()[: lane.budget] for a in rows[:2])
    judged = np.where(violations == 0, values, np.inf)
    nfev = int(np.argmax(np.r_[judged[:-1] <= lane.target, True])) + 1
    best = np.argmin((judged if judged.min() < np.inf else violations)[:nfev])
    spent, trail = lows(np.arange(1, nfev + 1), judged[:nfev]).T
    return Trajectory(rows.points[divmod(best, size)], nfev, spent, trail)
