"""One start of a lockstep method, stepped by hand with NumPy objectives."""

import jax
import numpy as np
import pytest

from qnstop_jax.methods.protocol import Setting, in_setting

# The method is an argument, so tests that differ only in its numbers share these programs.
_init = jax.jit(lambda method, seed, x0: method.init(jax.random.key(seed), x0))
_ask = jax.jit(lambda method, state: method.ask(state))
_tell = jax.jit(lambda method, *told, **extras: method.tell(*told, **extras))


class ByHand:
    def __init__(self, method, x0, seed=0, **setting):
        self.method = in_setting(method, Setting(**setting))
        self.state = _init(self.method, seed, np.asarray(x0, float))

    @property
    def center(self):
        return np.asarray(self.state.center)

    @property
    def status(self):
        return int(self.method.status(self.state))

    def step(self, fun, **extras):
        """Run one iteration and return its points. `extras` are functions of a point too."""
        points, state = _ask(self.method, self.state)
        points = np.asarray(points)
        values = np.array([fun(x) for x in points], float)
        extras = {name: np.array([f(x) for x in points], float) for name, f in extras.items()}
        self.state = _tell(self.method, state, points, values, **extras)
        return points

    def run(self, fun, iterations, **extras):
        """Return the points of several iterations, one row a point."""
        return np.concatenate([self.step(fun, **extras) for _ in range(iterations)])

    def run_until(self, condition, fun, **extras):
        points = []
        while not condition(self.state):
            assert len(points) < 2000, "the condition never came true"
            points.append(self.step(fun, **extras))
        return np.concatenate(points)


@pytest.fixture
def by_hand():
    with jax.enable_x64():
        yield ByHand
