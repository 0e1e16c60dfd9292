"""Methods that a user wrote against the released protocol visit the points that they did.

`tests/data/release/own_methods.json` is what commit 4e5dc8f printed when it ran this file as a
script. It must never be written again.
"""

import dataclasses
import json
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn

RECORD = Path(__file__).parents[1] / "data" / "release" / "own_methods.json"
BOX, X0 = [(-1, 2), (-3, 3)], [1.5, 1.0]
CENTER, WEIGHTS = np.array([0.31, -0.73]), np.array([1.0, 0.37])
COMPASS = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])


class State(NamedTuple):
    key: jax.Array
    center: jax.Array
    radius: jax.Array


def moved(state, points, values):
    best = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
    return State(state.key, points[best], state.radius * jnp.where(best == 0, 0.5, 1))


@dataclasses.dataclass(frozen=True)
class BestOfBatch(qn.Method):
    """The method of the manual, which overrides nothing."""

    radius: float = 0.3
    size: int = qn.static(4)

    def init(self, key, x0):
        return State(key, x0, jnp.asarray(self.radius, x0.dtype))

    def ask(self, state):
        key, draw = jax.random.split(state.key)
        steps = jax.random.normal(draw, (self.size, len(state.center)), state.center.dtype)
        sites = jnp.clip(state.center + state.radius * steps, 0, 1)
        return jnp.vstack([state.center, sites]), state._replace(key=key)

    def tell(self, state, points, values):
        return moved(state, points, values)


class Duck:
    """A compass search that does not derive from `qn.Method`."""

    def init(self, key, x0):
        return State(key, x0, jnp.asarray(0.21, x0.dtype))

    def ask(self, state):
        return jnp.clip(state.center + state.radius * jnp.asarray(COMPASS), 0, 1), state

    def tell(self, state, points, values):
        return moved(state, points, values)


@dataclasses.dataclass(frozen=True)
class Compass(Duck, qn.Method):
    """It takes its step from the setting, chooses its starts, ends them, and has an estimate."""

    name = "compass"
    step: float = 0.9

    def init(self, key, x0):
        return State(key, x0, jnp.asarray(self.step / jnp.max(self.setting.widths), x0.dtype))

    def status(self, state):
        return jnp.where(state.radius < 0.03, int(qn.Status.MIN_RADIUS), 0)

    def estimate(self, state):
        return jnp.clip(state.center - state.radius / 4, 0, 1)

    def default_starts(self, dimension, max_evals):
        return dimension + 1


@dataclasses.dataclass(frozen=True)
class Descent(Duck, qn.Method):
    @property
    def needs_gradients(self):
        return True

    def tell(self, state, points, values, gradients):
        return state._replace(center=jnp.clip(points[0] - 0.02 * gradients[0], 0, 1))


@dataclasses.dataclass(frozen=True)
class Penalty(Duck, qn.Method):
    honors_constraints = True

    def tell(self, state, points, values, constraints):
        assert constraints.shape == (len(points), self.setting.constraints) == (5, 3)
        # Unequal weights make the path depend on the order of the columns.
        weights = jnp.asarray([1, 30, 100], values.dtype)
        return moved(state, points, values + jnp.maximum(-constraints, 0) @ weights)


@dataclasses.dataclass(frozen=True)
class Reporter(Duck, qn.Method):
    """It asks for points that spell out its setting."""

    def ask(self, state):
        setting, ones = self.setting, jnp.ones_like(state.center)
        flags = setting.noisy is False, setting.common_random_numbers, setting.differentiable
        rows = [setting.widths / 100, setting.steps, setting.max_evals / 100]
        rows.append(np.dot(flags, [0.1, 0.2, 0.4]).item())
        return jnp.stack([row * ones for row in rows]).astype(ones.dtype), state


def jax_bowl(x, center=CENTER):
    return jnp.sum(jnp.asarray(WEIGHTS) * (x - center) ** 2)


def numpy_bowl(x):
    return np.sum(WEIGHTS * (np.asarray(x) - CENTER) ** 2, axis=-1)


def limits(xp):
    return [
        {"type": "ineq", "fun": lambda x: xp.stack([x[0] - 0.7, x[1] + 0.2])},
        {"type": "ineq", "fun": lambda x: 2.9 - xp.sum(x)},
    ]


def outcome(result):
    names = ("x", "fun", "nfev", "nit", "code", "constraint_violation", "method", "evaluation")
    found = {name: getattr(result, name) for name in names}
    found |= {f"starts.{n}": getattr(result.starts, n) for n in ("x", "nfev", "status")}
    return found | {"center_value": result.history.center_value}


def compiled(method, bounds=BOX, **options):
    return outcome(qn.minimize(jax_bowl, bounds, X0, method=method, seed=3, **options))


def on_host(method, bounds=BOX, **options):
    points = []

    def fun(x):
        points.append(np.array(x))
        return numpy_bowl(x)

    result = qn.minimize(fun, bounds, X0, method=method, seed=3, noisy=False, **options)
    return outcome(result) | {"points": points}


def batched(method, **options):
    def solve(key, center):
        return qn.solve(jax_bowl, BOX, key, X0, args=(center,), method=method, **options)

    keys = jax.random.split(jax.random.key(3))
    return outcome(jax.jit(jax.vmap(solve))(keys, jnp.asarray([CENTER, -CENTER])))


def asked(method, **options):
    optimizer, batches = qn.Optimizer(BOX, X0, method=method, seed=3, noisy=False, **options), []
    while not optimizer.done:
        batches.append(optimizer.ask())
        optimizer.tell(numpy_bowl(batches[-1]))
    sizes = [len(batch) for batch in batches]
    return outcome(optimizer.result()) | {"points": np.concatenate(batches), "sizes": sizes}


MIXED = qn.Bounds([-1, -3], [2, 3], integer=[False, True])
PROGRAMS = {
    "manual-jax": lambda: compiled(BestOfBatch(), starts=2, max_iters=4),
    "manual-host": lambda: on_host(BestOfBatch(), max_evals=23),
    "manual-solve": lambda: batched(BestOfBatch(), max_iters=4),
    "manual-optimizer": lambda: asked(BestOfBatch(), max_evals=23),
    "overrides-jax": lambda: compiled(Compass(), max_evals=300),
    "overrides-host": lambda: on_host(Compass(), max_iters=2),
    "overrides-solve": lambda: batched(Compass(), max_iters=12),
    "overrides-optimizer": lambda: asked(Compass(), max_iters=2),
    "gradients-jax": lambda: compiled(Descent(), max_iters=4),
    "gradients-maximize": lambda: compiled(Descent(), max_iters=4, maximize=True),
    "gradients-solve": lambda: batched(Descent(), max_iters=4),
    "constraints-jax": lambda: compiled(Penalty(), constraints=limits(jnp), max_iters=6),
    "constraints-host": lambda: on_host(Penalty(), constraints=limits(np), max_iters=6),
    "constraints-solve": lambda: batched(Penalty(), constraints=limits(jnp), max_iters=6),
    "duck-jax": lambda: compiled(Duck(), max_iters=4),
    "duck-solve": lambda: batched(Duck(), max_iters=4),
    "duck-optimizer": lambda: asked(Duck(), max_iters=4),
    "setting-jax": lambda: compiled(Reporter(), MIXED, max_evals=9),
    "setting-host": lambda: on_host(Reporter(), MIXED, max_evals=9),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_gives_what_the_release_gave(name):
    found = PROGRAMS[name]()
    for field, expected in json.loads(RECORD.read_text())[name].items():
        if isinstance(expected, str):
            assert found[field] == expected
        else:
            expected, actual = np.array(expected, float), np.array(found[field], float)
            np.testing.assert_allclose(actual, expected, 1e-5, 1e-5, err_msg=field, strict=True)


def as_json(value):
    """Return a value with seven decimals, and with null for NaN."""
    if not isinstance(value, str):
        value = np.asarray(value)
        value = (value.astype(float).round(7) if value.dtype.kind == "f" else value).tolist()
    return json.dumps(value).replace("NaN", "null")


if __name__ == "__main__":
    blocks = []
    for name, program in PROGRAMS.items():
        lines = [f'  "{field}": {as_json(value)}' for field, value in program().items()]
        blocks.append(f' "{name}": {{\n' + ",\n".join(lines) + "\n }")
    print("{\n" + ",\n".join(blocks) + "\n}")
