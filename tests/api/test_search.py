"""The search as a pure state."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import qnstop_jax as qn

BOX = [(-2, 2)] * 2
KEY = jax.random.key(3)


def distance(x, a=0.5):
    return jnp.sum((x - a) ** 2)


def run(search, state, fun, iterations=None):
    def step(state, _):
        points, state = search.ask(state)
        return search.tell(state, points, jax.vmap(fun)(points)), None

    return jax.lax.scan(step, state, length=iterations or search.iterations)[0]


def answer(search, fun):
    return search.result(run(search, search.init(KEY), fun))


def test_it_evaluates_the_points_that_solve_does():
    problem = dict(x0=[1.0, -1.0], max_iters=6)
    log = qn.solve(distance, BOX, KEY, log=True, **problem).evaluations
    search, asked = qn.Search(BOX, **problem), []
    state = search.init(KEY)
    while not search.done(state):
        assert search.result(state).status == qn.Status.RUNNING
        points, state = search.ask(state)
        state = search.tell(state, points, [float(distance(x)) for x in points])
        asked.extend(points)
    np.testing.assert_allclose(asked, log.x[: 6 * search.batch_size], atol=1e-5)
    result = search.result(state)
    assert (result.status, result.nit, result.nfev) == (qn.Status.MAX_ITERS, 6, len(asked))
    assert result.fun == min(map(distance, asked)) == distance(result.x)


def test_a_batch_of_scans_with_traced_starts_and_names():
    search = qn.Search({"b": (-2, 2), "a": qn.Real(1e-3, 10, log=True)}, max_evals=300)

    def solve(key, a):
        state = search.init(key, {"a": 1.0, "b": -a})
        state = run(search, state, lambda x: jnp.log(x["a"] / a) ** 2 + (x["b"] - 3 * a) ** 2)
        return search.result(state)

    data = jnp.array([0.1, 0.5, 1.0])
    results = jax.jit(jax.vmap(solve))(jax.random.split(KEY, 3), data)
    assert results.success.all() and list(results.x) == ["b", "a"]
    np.testing.assert_allclose([results.x["a"], results.x["b"]], [data, [0.3, 1.5, 2]], atol=2e-3)


def test_residuals_and_constraints():
    def fun(x):
        return qn.Response(residuals=x - jnp.array([3.0, 4.0]), inequalities=1 - x @ x)

    result = answer(qn.Search(BOX, max_evals=200, like=fun(jnp.zeros(2))), fun)
    np.testing.assert_allclose([*result.x, result.fun], [0.6, 0.8, 16], atol=1e-3)
    assert result.success and result.constraints.active.all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options, right",
    [
        ({"constraints": NonlinearConstraint(lambda x: x @ x, 0, 0.08)}, 0.2),
        ({"constraints": LinearConstraint([[1, 1]], 2, 2)}, 1),
        ({"maximize": True, "x0": [-1.0, -1.0]}, -2),
        ({"cheap": False}, 0.5),
        ({"batch_size": 3}, 0.5),
        ({"tol": 1e-6}, 0.5),
        ({"method": "global", "max_evals": 3000}, 0.5),
    ],
)
def test_the_options_of_solve(options, right):
    search = qn.Search(BOX, **{"max_evals": 400} | options)
    state = run(search, search.init(KEY), distance)
    for result in map(search.result, (state, run(search, search.restart(state), distance))):
        np.testing.assert_allclose(result.x, right, atol=0.03)
        assert result.success and (result.status == qn.Status.CONVERGED or "tol" not in options)


@pytest.mark.slow
def test_under_noise_the_answer_is_no_lucky_draw():
    search = qn.Search(BOX, x0=[-1.0, -1.0], max_evals=3000, noisy=True)

    def step(state, key):
        points, state = search.ask(state)
        noise = 0.3 * jax.random.normal(key, (search.batch_size,))
        return search.tell(state, points, jax.vmap(distance)(points) + noise), None

    keys = jax.random.split(KEY, search.iterations)
    result = search.result(jax.lax.scan(step, search.init(KEY), keys)[0])
    assert result.noisy and distance(result.x) < 0.003 and result.fun > -0.3


@pytest.mark.slow
def test_a_restart_keeps_the_shape_and_forgets_the_values():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0] * np.logspace(0, 2, 8)
    search = qn.Search([(-2, 2)] * 8, max_evals=3000)

    def moved(x):
        return 1 + jnp.sum(((x - 0.6) @ turn) ** 2)

    learned = run(search, search.init(KEY), lambda x: jnp.sum(((x - 0.5) @ turn) ** 2))
    kept, fresh = search.restart(learned), search.init(KEY, search.result(learned).x)
    assert jax.tree.structure(kept) == jax.tree.structure(learned)
    kept, fresh = (search.result(run(search, state, moved, 8)) for state in (kept, fresh))
    assert kept.nit == 8 and 0 <= kept.fun - 1 < (fresh.fun - 1) / 30


@pytest.mark.slow
def test_a_model_is_asked_for_and_returned():
    net = eqx.nn.MLP(2, 1, 2, 1, key=KEY)
    search = qn.Search(x0=net, max_iters=9)
    state = search.init(KEY)
    for _ in range(9):
        nets, state = search.ask(state)
        state = search.tell(state, nets, eqx.filter_vmap(lambda m: m(jnp.ones(2))[0] ** 2)(nets))
    best = search.result(search.restart(state)).x
    assert abs(best(jnp.ones(2))[0]) < 0.01 * abs(net(jnp.ones(2))[0])


def test_changed_points_and_failures_count_as_told(walk):
    search = qn.Search(BOX, method=walk)
    points, state = search.ask(search.init(0))
    points = points.at[2].set(0.25)
    result = search.result(search.tell(state, points, jnp.array([3, jnp.nan, 1, 2, jnp.inf])))
    assert (result.x.tolist(), result.fun, result.nfailed) == ([0.25, 0.25], 1, 2)


def test_mistakes_are_named(walk):
    search = qn.Search(BOX, method=walk)
    points, state = search.ask(search.init(0))
    values = jnp.zeros(5)
    for error, text, mistake in [
        (ValueError, "like=", lambda: search.tell(state, points, qn.Response(residuals=points))),
        (ValueError, "5 real numbers", lambda: search.tell(state, points, values[:3])),
        (ValueError, "the 5 points", lambda: search.tell(state, points[:3], values[:3])),
        (TypeError, "a state from", lambda: search.ask((points, state))),
        (TypeError, "vmap", lambda: search.ask(jax.vmap(search.init)(jnp.arange(2)))),
        (ValueError, "outside", lambda: search.init(0, [0, 3])),
        (ValueError, "too few", lambda: qn.Search(BOX, method=walk, max_evals=4)),
        (TypeError, "on the host", lambda: qn.Search(BOX, method="pattern")),
    ]:
        with pytest.raises(error, match=text):
            mistake()
