"""Problems as people state them: a start, loose or no bounds, few evaluations, glitches."""

import warnings
from concurrent import futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen

import qnstop_jax as qn

START = [-1.2, 1.0]
# Each of the default's two iterations, in two variables.
BUDGETS = pytest.mark.parametrize("max_evals", [400, 2000])


def recorded(fun):
    def watched(x):
        watched.points.append(np.array(x))
        return fun(x)

    watched.points = []
    return watched


@BUDGETS
@pytest.mark.parametrize("limit", [1e3, 1e6, 1e20, 1e308, np.inf])
def test_huge_bounds_cost_no_more_than_tight_ones(limit, max_evals):
    def needed(limit):
        options = {"max_evals": max_evals, "target": 1e-12}
        result = qn.minimize(rosen, [(-limit, limit)] * 2, START, **options)
        assert result.status == qn.Status.TARGET
        return result.nfev

    assert needed(limit) < 2 * needed(3)


@BUDGETS
@pytest.mark.slow
def test_float32_loses_no_precision_to_huge_bounds(max_evals):
    for limit in (1e4, 1e20, 1e300):
        options = {"max_evals": max_evals, "dtype": "float32"}
        result = qn.minimize(rosen, [(-limit, limit)] * 2, START, **options)
        np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize(
    "bounds",
    [
        None,
        [(None, 5), (0, None)],
        [(-np.inf, 5), (0, np.inf)],
        np.array([(None, 5), (0, None)]),
        qn.Bounds([None, 0], [5, None]),
        qn.Bounds(None, 5),
        scipy.optimize.Bounds(ub=5),
        [qn.Real(None, 5), (None, None)],
        (None, None),
    ],
)
def test_every_spelling_of_an_open_side(bounds):
    result = qn.minimize(rosen, bounds, START, max_evals=400)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@BUDGETS
def test_a_half_open_side_holds_and_is_reached_exactly(max_evals):
    fun = recorded(lambda x: (x[0] + 1) ** 2 + (x[1] - 9) ** 2)
    result = qn.minimize(fun, [(0.1, None), (None, 5.3)], [7, -40], max_evals=max_evals)
    assert result.x.tolist() == [0.1, 5.3]
    assert all(x[0] >= 0.1 and x[1] <= 5.3 for x in fun.points)


@BUDGETS
def test_a_minimum_far_beyond_the_start(max_evals):
    result = qn.minimize(lambda x: np.sum((x - [2000, -3000]) ** 2), x0=[2, 3], max_evals=max_evals)
    np.testing.assert_allclose(result.x, [2000, -3000], rtol=1e-8)


@BUDGETS
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "fun", [np.sum, lambda x: -np.sum(x**4), lambda x: x[1] ** 2 - np.exp(x[0])]
)
@pytest.mark.filterwarnings("error")
def test_a_function_with_no_lower_limit_says_so(fun, dtype, max_evals):
    result = qn.minimize(fun, x0=[1.0, 2.0], max_evals=max_evals, dtype=dtype)
    assert result.status == qn.Status.UNBOUNDED and not result.success
    assert np.isfinite(result.fun) and np.isfinite(result.x).all() and not result.nfailed


@pytest.mark.parametrize("max_evals", [30, 3000])
@pytest.mark.parametrize("bounds", [None, [(-1e6, 1e6)] * 3, [(0, 1e4), (0, 1), (-500, 500)]])
def test_first_steps_are_in_proportion_to_the_start_or_to_scale(bounds, max_evals):
    x0 = np.array([2500, 1e-4, 0])
    for scale, sizes in ((None, [2500, 1e-4, 1]), ([10, 1e-5, 50],) * 2):
        points = []
        optimizer = qn.Optimizer(bounds, x0, scale=scale, max_evals=max_evals)
        while len(points) < 4:
            points += list(batch := optimizer.ask())
            optimizer.tell(np.sum((batch - x0) ** 2, axis=1))
        shares = np.abs(np.array(points) - x0).max(axis=0) / sizes
        assert (shares > 0.02).all() and (shares < 0.5).all()


@pytest.mark.parametrize("max_evals", [100, 1000, None])
@pytest.mark.parametrize("seed", range(3))
def test_a_plane_ends_exactly_in_its_corner_within_100_calls(seed, max_evals):
    rng = np.random.default_rng(seed)
    slopes, bounds = rng.normal(size=10), np.sort(rng.normal(size=(10, 2)), axis=1)
    corner, x0 = np.where(slopes > 0, *bounds.T), rng.uniform(*bounds.T)
    fun = recorded(lambda x: slopes @ x)
    result = qn.minimize(fun, bounds, x0, max_evals=max_evals, callback=lambda r: r.nfev > 150)
    assert result.x.tolist() == corner.tolist()
    assert any((x == corner).all() for x in fun.points[:100])


@pytest.mark.slow
def test_steps_begin_with_the_eighth_of_thirty_evaluations():
    fun = recorded(lambda x: np.sum((x - 1) ** 2))
    result = qn.minimize(fun, x0=np.full(6, 3.0), max_evals=30)
    values = [np.sum((x - 1) ** 2) for x in fun.points]
    assert values[7] < min(values[:7]) and result.fun < 0.01 * values[0] and result.nfev <= 30


def test_a_tight_box_still_gets_a_global_search():
    def two_wells(x):
        return min(np.sum((x - 0.01) ** 2), np.sum((x + 300) ** 2) / 4 - 1)

    for max_evals in (400, 2000):
        assert qn.minimize(two_wells, [(-500, 500)] * 2, [0.02, 0], max_evals=max_evals).fun < -0.99


@pytest.mark.parametrize("max_evals", [1000, 5000])
@pytest.mark.parametrize("noise", [0, pytest.param(0.01, marks=pytest.mark.slow)])
def test_glitches_ruin_neither_the_search_nor_its_value(noise, max_evals):
    def bowl(x):
        return np.arange(1, 6) @ (x - 1) ** 2

    def fun(x, rng):
        return bowl(x) + noise * rng.normal() + (rng.random() < 0.1) * 300 * rng.normal()

    for seed in range(3):
        result = qn.minimize(fun, [(-5, 5)] * 5, np.full(5, -3), max_evals=max_evals, seed=seed)
        assert bowl(result.x) < 1e-8 + noise and abs(result.fun - bowl(result.x)) < 1e-8 + noise


@pytest.mark.slow
def test_a_rare_cost_of_one_sign_stays_in_the_mean():
    def fun(x, rng):
        return np.sum(x**2) + 0.01 * rng.normal() + 100 * (rng.random() < 0.1)

    result = qn.minimize(fun, [(-1, 2)] * 2, max_evals=8000)
    assert abs(result.fun - 10 - np.sum(result.x**2)) < 3 * result.fun_stderr < 9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("batch_size", "integer"),
    [
        (3, False),
        pytest.param(20, False, marks=pytest.mark.slow),
        pytest.param(1, True, marks=pytest.mark.slow),
        (20, True),
    ],
)
def test_batch_size_sets_the_points_of_an_iteration(batch_size, integer):
    bounds = qn.Bounds(-9, [9, 9], integer=[integer, False])
    options = {"batch_size": batch_size, "starts": 2, "noisy": False, "max_evals": 3000}
    optimizer, sizes = qn.Optimizer(bounds, **options), []
    while not optimizer.done:
        sizes.append(len(points := optimizer.ask()))
        optimizer.tell(np.sum((points - [3, 0.3]) ** 2, axis=1))
    assert set(sizes[:10]) == {2 * batch_size} and optimizer.result().fun < 1e-10


def test_with_max_iters_alone_an_iteration_is_a_whole_design():
    for limits in ({"max_iters": 3}, {"max_iters": 3, "max_evals": 100}):
        result = qn.minimize(rosen, x0=START, noisy=False, **limits)
        assert result.history.nfev[:, 0].tolist() == [5, 10, 15]


def test_idle_workers_draw_one_warning_and_change_nothing():
    with futures.ThreadPoolExecutor(3) as pool:
        with pytest.warns(UserWarning, match="batch_size=3") as caught:
            result = qn.minimize(rosen, x0=START, max_evals=40, workers=pool)
        assert len(caught) == 1 and result.fun == qn.minimize(rosen, x0=START, max_evals=40).fun
        with warnings.catch_warnings(action="error"):
            qn.minimize(rosen, x0=START, max_evals=40, workers=pool, batch_size=3)


@pytest.mark.slow
@BUDGETS
def test_solve_takes_traced_starts_and_scales_without_bounds(max_evals):
    def fit(x0, truth):
        def misfit(x):
            return jnp.sum((x / truth - 1) ** 2)

        return qn.solve(misfit, key=0, x0=x0, scale=jnp.abs(x0), max_evals=max_evals).x

    truths = np.array([[3000, 2e-4], [-5, 1e7], [1e-9, 1]], np.float32)
    np.testing.assert_allclose(jax.jit(jax.vmap(fit))(0.3 * truths, truths), truths, rtol=1e-3)


def test_open_integer_and_log_variables():
    def fun(x):
        return (x["n"] - 700) ** 2 + np.log(x["rate"] / 1e5) ** 2

    bounds = {"rate": qn.Real(1e-3, None, log=True), "n": qn.Integer(1, None)}
    for x0 in ({"rate": 1.0, "n": 3}, None):
        result = qn.minimize(fun, bounds, x0)
        assert list(result.x) == ["rate", "n"] and result.x["n"] == 700
        assert result.x["rate"] == pytest.approx(1e5)


def test_scipy_and_a_polish_need_no_bounds():
    options = {"maxfev": 400, "scale": 2, "polish": "pattern"}
    result = scipy.optimize.minimize(rosen, START, method=qn.scipy_method, options=options)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_a_saved_run_keeps_its_scale_and_its_batches(tmp_path):
    def finish(optimizer, steps):
        for _ in range(steps):
            optimizer.tell([rosen(x) for x in optimizer.ask()])
        return optimizer

    first = finish(qn.Optimizer(x0=START, scale=[3, 0.5], max_evals=100), 20)
    first.save(tmp_path / "run.npz")
    second = qn.Optimizer.load(tmp_path / "run.npz")
    np.testing.assert_array_equal(finish(first, 20).ask(), finish(second, 20).ask())
    longer = finish(qn.Optimizer.load(tmp_path / "run.npz", max_evals=5000), 300)
    assert longer.result().nfev == 320 and longer.result().fun < 1e-12
    for other in ({"scale": 1}, {"scale": [3, 0.5], "batch_size": 2}):
        with pytest.raises(ValueError, match=list(other)[-1]):
            qn.minimize(rosen, x0=START, checkpoint=tmp_path / "run.npz", **other)


def test_a_saved_scale_stays_unrounded_for_an_integer(tmp_path):
    bounds, scale = {"n": qn.Integer(1, None), "a": (None, 0)}, {"n": 2.5, "a": 0.1}
    first = qn.Optimizer(bounds, {"n": 4, "a": -1}, scale=scale)
    first.save(tmp_path / "run.npz")
    np.testing.assert_array_equal(
        qn.Optimizer.load(tmp_path / "run.npz").ask()["a"], first.ask()["a"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "direct"}, r"x\[0\].*'direct'.*finite limits.*adaptive"),
        ({"method": "global", "bounds": [(-2, 2), (0, None)]}, r"x\[1\].*'global'"),
        ({"method": "spsa", "bounds": (-2, 2), "scale": 1}, "'spsa'.*no scale"),
        ({"method": "spsa", "bounds": (-2, 2), "batch_size": 4}, "'spsa'.*no batch_size"),
        ({"scale": [1, 0]}, r"scale must be positive.*x\[1\]"),
        ({"scale": [1, np.nan]}, "scale must be positive"),
        ({"scale": [1, 2, 3]}, "scale has shape"),
        ({"batch_size": 0}, "batch_size must be an integer"),
        ({"batch_size": 2.5}, "batch_size must be an integer"),
        ({"bounds": [(np.nan, 2), (0, 2)]}, r"x\[0\].*a limit must be a number"),
        ({"x0": [np.inf, 1]}, "x0 has inf"),
        ({"x0": None}, "give bounds, a first point x0, or both"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qn.minimize(rosen, **({"x0": START} | options))
