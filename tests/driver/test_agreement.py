"""Every entry point, compiled or on the host, makes the same run of the same options."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn

BOX = [(0, 4)] * 2
CELLS = 64


class Place(NamedTuple):
    key: jax.Array
    center: jax.Array
    stalled: jax.Array


@dataclasses.dataclass(frozen=True)
class GridWalk(qn.Method):
    """Its points are binary fractions, so that NumPy and XLA compute the same values from them."""

    patience: float = 1000

    def init(self, key, x0):
        return Place(key, jnp.round(x0 * CELLS) / CELLS, jnp.int32(0))

    def ask(self, state):
        key, draw = jax.random.split(state.key)
        steps = jax.random.randint(draw, (3, 2), -6, 7, jnp.int32).astype(state.center.dtype)
        sites = jnp.clip(state.center + steps / CELLS, 0, 1)
        return jnp.vstack([state.center, sites]), state._replace(key=key)

    def tell(self, state, points, values):
        best = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
        return Place(state.key, points[best], jnp.where(best == 0, state.stalled + 1, 0))

    def status(self, state):
        return jnp.where(state.stalled >= self.patience, qn.Status.CONVERGED, qn.Status.RUNNING)


def landscape(xp, x, sign, wall):
    return xp.where(x[0] > wall, xp.nan, sign * ((x - 1) ** 2).sum())


@jax.jit
def jolt(key):
    return jax.random.randint(key, (), -8, 9, jnp.int32).astype(jnp.float32) / 16


def exact(x, sign, wall):
    return landscape(jnp, x, sign, wall)


def noisy(x, sign, wall, key):
    return landscape(jnp, x, sign, wall) + jolt(key)


def draw_case(seed):
    """Return a JAX objective, the same in NumPy with the list of its calls, and options."""
    rng, calls = np.random.default_rng(seed), []

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def exact_on_host(x, sign, wall):
        calls.append((x.copy(), float(landscape(np, x, sign, wall))))
        return calls[-1][1]

    def noisy_on_host(x, sign, wall, key):
        calls.append((x.copy(), float(landscape(np, x, sign, wall)) + float(jolt(key))))
        return calls[-1][1]

    sign, has_noise = pick(1.0, -1.0), bool(seed % 2)
    options = pick(dict(max_evals=int(rng.integers(30, 400))), dict(max_iters=pick(2, 30))) | dict(
        method=GridWalk(pick(2, 1000)),
        starts=rng.integers(0, CELLS, (pick(1, 3), 2)) * 4 / CELLS,
        target=pick(None, sign * 0.25),
        maximize=sign < 0,
        noisy=has_noise,
        dtype="float32",
        history="full",
    )
    funs = (noisy, noisy_on_host) if has_noise else (exact, exact_on_host)
    return *funs, calls, (sign, pick(2.5, 9.0)), options


def assert_same_run(result, expected):
    for name in ("x", "nfev", "nfailed", "nit", "code", "noisy"):
        np.testing.assert_array_equal(getattr(result, name), getattr(expected, name), name)
    for name in ("x", "nfev", "nit", "status"):
        np.testing.assert_array_equal(getattr(result.starts, name), getattr(expected.starts, name))
    np.testing.assert_allclose(
        [result.fun, result.fun_stderr], [expected.fun, expected.fun_stderr], 1e-5, 1e-6
    )
    rows = len(expected.history.iteration)  # `solve` pads its history to the limit.
    for name in ("center", "best_site", "best_value", "nfev"):
        np.testing.assert_array_equal(
            getattr(result.history, name)[:rows], getattr(expected.history, name), name
        )


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 10))]
)
def test_all_entry_points_make_the_same_run(seed):
    in_jax, on_host, calls, args, options = draw_case(seed)
    expected = qn.minimize(on_host, BOX, seed=seed, args=args, evaluation="host", **options)
    points, values = map(np.array, zip(*calls, strict=True))
    assert expected.nfev == len(points) <= options.get("max_evals", np.inf)
    assert expected.nfailed == np.isnan(values).sum()

    compiled = qn.minimize(in_jax, BOX, seed=seed, args=args, **options)
    assert compiled.evaluation == "jax"
    assert_same_run(compiled, expected)
    assert_same_run(qn.solve(in_jax, BOX, seed, args=args, **options), expected)
    assert_same_run(qn.solve(on_host, BOX, seed, args=args, evaluation="host", **options), expected)

    optimizer, told = qn.Optimizer(BOX, seed=seed, **options), 0
    while not optimizer.done:
        asked = optimizer.ask()
        np.testing.assert_array_equal(asked, points[told : told + len(asked)])
        optimizer.tell(values[told : told + len(asked)])
        told += len(asked)
    assert_same_run(optimizer.result(), expected)


@pytest.mark.parametrize("seed", range(20, 26, 2))
def test_a_host_objective_under_jit_is_called_at_the_same_points(seed):
    _, on_host, calls, args, options = draw_case(seed)
    options |= dict(args=args, evaluation="host")
    expected = qn.minimize(on_host, BOX, seed=seed, **options)
    result = jax.jit(lambda key: qn.solve(on_host, BOX, key, **options))(jax.random.key(seed))
    assert_same_run(result, expected)
    np.testing.assert_array_equal(*np.split(np.array([x for x, _ in calls]), 2))


@pytest.mark.slow
def test_the_default_method_stops_at_a_noisy_target_in_solve_as_in_minimize():
    def fun(x, key):
        return jnp.sum((x - 1) ** 2) + 0.01 * jax.random.normal(key)

    options = dict(target=0.1, max_evals=2000)
    expected, result = qn.minimize(fun, BOX, seed=1, **options), qn.solve(fun, BOX, 1, **options)
    assert expected.status == result.code == qn.Status.TARGET and result.nfev == expected.nfev < 500
