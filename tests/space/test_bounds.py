"""Bounds and start points, as users write them."""

import collections

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import qnstop_jax as qn


class Recorded:
    def __init__(self, function=lambda x: np.sum((x - 0.4) ** 2)):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x)
        return float(self.function(x))


def run(fun, bounds, x0=None, **options):
    return qn.minimize(fun, bounds, x0, **{"evaluation": "host", "max_evals": 600} | options)


def test_a_pinned_variable_is_exact_and_costs_no_dimension():
    fun = Recorded()
    result = run(fun, [(0, 1), (3, 3), (-2, 2)])
    assert {x[1] for x in fun.points} == {3} and result.x[1] == 3
    free = run(lambda x: fun(np.insert(x, 1, 3)), [(0, 1), (-2, 2)])
    np.testing.assert_array_equal(result.x[::2], free.x)


@pytest.mark.parametrize(
    ("bounds", "x0"),
    [
        (((0, 1), (0, 2)), (1, 1)),
        (np.array([[0, 1], [0, 2]]), np.array([1, 1])),
        (jnp.array([[0, 1], [0, 2]]), jnp.array([1, 1])),
        (zip([0, 0], [1, 2], strict=True), [1, 1]),
        (scipy.optimize.Bounds([0, 0], [1, 2]), [1, 1]),
        (qn.Bounds(0, [1, 2]), [1, 1]),
    ],
)
def test_every_spelling_gives_the_run_of_floats(bounds, x0, walk):
    expected = run(Recorded(), [(0.0, 1.0), (0.0, 2.0)], [1.0, 1.0], method=walk, max_evals=60)
    np.testing.assert_array_equal(
        run(Recorded(), bounds, x0, method=walk, max_evals=60).x, expected.x
    )


def test_scalar_limits_broadcast_against_x0(walk):
    for bounds in (qn.Bounds(-1, 1), scipy.optimize.Bounds(-1, 1)):
        np.testing.assert_allclose(run(Recorded(), bounds, [0, 0], method=walk).x, 0.4, atol=1e-3)


@pytest.mark.parametrize("x0", [None, 1, [1]])
def test_one_variable(x0):
    np.testing.assert_allclose(run(Recorded(), [(0, 2)], x0).x, [0.4], atol=1e-5)


def test_x0_is_evaluated_as_given_on_a_bound_or_from_a_result():
    bounds, x0 = [(0.1, 0.7), (-1 / 3, 7.3)], [0.7, np.pi]
    for _ in range(2):
        fun = Recorded()
        result = run(fun, bounds, x0, max_evals=30)
        np.testing.assert_array_equal(fun.points[0], x0)
        x0 = result.x


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_no_point_is_outside_by_one_ulp(dtype):
    fun = Recorded(lambda x: x[0] - x[1])
    result = run(fun, [(0.1, 0.3)] * 2, dtype=dtype, max_evals=200)
    points = np.array([*fun.points, result.x], float)
    assert points.min() >= 0.1 and points.max() <= 0.3
    np.testing.assert_allclose(result.x, [0.1, 0.3], rtol=1e-6)
    assert run(fun, [(0.1, 0.3)] * 2, result.x, dtype=dtype, max_evals=20).success


def test_wild_scales_and_ten_decades_are_solved_like_a_unit_box():
    best = np.array([3e-8, 4e8])
    scaled = run(Recorded(lambda x: np.sum((x / best - 1) ** 2)), [(1e-9, 1e-7), (1e6, 1e9)])
    np.testing.assert_allclose(scaled.x, best, rtol=1e-5)
    best = np.array([2e-7, 30])
    logs = run(
        Recorded(lambda x: np.sum(np.log(x / best) ** 2)), qn.Bounds([1e-8] * 2, 100, log=True)
    )
    np.testing.assert_allclose(logs.x, best, rtol=1e-4)


def test_a_variable_that_float32_cannot_resolve_is_named():
    with pytest.raises(ValueError, match=r"x\[1\].*float32 cannot resolve.*float64"):
        qn.minimize(jnp.sum, [(0, 1), (1e6, 1e6 + 0.01)])


@pytest.mark.parametrize(
    ("bounds", "x0", "cause"),
    [
        ([(0, 1), (2, 1)], None, r"x\[1\] has the bounds \(2.0, 1.0\).*exceed"),
        ([(0, np.nan)], None, r"x\[0\].*nan.*finite"),
        ([(0, 1), (np.inf, np.inf)], None, r"x\[1\].*inf.*must be a number"),
        (qn.Bounds([1, 0], [2, 2], log=True), None, r"x\[1\].*\(0.0, 2.0\).*log"),
        (qn.Bounds([0.2], [0.8], integer=True), None, "no integer lies between"),
        ({"rate": (0, 1)}, {"rate": 1.5}, r"x\['rate'\].*x0 has 1.5"),
        ([(0, 1)] * 2, [0.5, np.nan], r"x\[1\].*x0 has nan"),
        ([(0, 1)] * 2, [0.5] * 3, r"x0 has shape \(3,\) where the bounds have \(2,\)"),
        (([0, 0, 0], [1, 1, 1]), None, r"qn.Bounds\(lower, upper\)"),
        (([0, 0], [1, 1]), None, r"pin every variable.*qn.Bounds\(lower, upper\)"),
        ("wide", [0.0], "bounds must be"),
    ],
)
def test_bad_bounds_are_refused_before_any_evaluation(bounds, x0, cause):
    fun = Recorded()
    with pytest.raises(ValueError, match=cause):
        qn.minimize(fun, bounds, x0)
    assert not fun.points


@pytest.mark.parametrize("method", ["adaptive", qn.GlobalQNSTOP(gain=3)])
def test_integer_variables_are_whole_and_do_not_stall(method):
    fun = Recorded(lambda x: (x[0] - 37) ** 2 + 100 * (x[1] - 0.4) ** 2)
    result = run(fun, qn.Bounds([0, 0], [100, 1], integer=[True, False]), [90, 0.9], method=method)
    assert all(x[0] == int(x[0]) for x in fun.points)
    assert result.x[0] == 37 and abs(result.x[1] - 0.4) < 0.02


@pytest.mark.parametrize("evaluation", ["host", "jax"])
def test_named_parameters_go_in_and_come_out(evaluation, walk, tmp_path):
    Pair = collections.namedtuple("Pair", "low high")

    def fun(x):
        return (x["rate"] - 0.3) ** 2 + ((x["pair"].high - 1) ** 2).sum() + x["pair"].low

    lower, upper = ({"rate": a, "pair": Pair(2.0, np.full(2, b))} for a, b in ((0, 0), (1, 2)))
    options = dict(method=walk, starts=3, evaluation=evaluation, max_evals=1500)
    result = qn.minimize(fun, qn.Bounds(lower, upper), **options)
    result.save(tmp_path / "named.npz")
    for seen in (result, qn.Result.load(tmp_path / "named.npz")):
        assert seen.x["rate"] == pytest.approx(0.3, abs=0.02) and seen.x["pair"].low == 2
        assert seen.starts.x["pair"].high.shape == (3, 2)
        assert fun(seen.x) == pytest.approx(seen.fun)


def test_a_count_of_starts_is_a_latin_hypercube_that_contains_x0(walk):
    options = dict(method=walk, starts=10, max_iters=1, history="full")
    origins = run(Recorded(), [(0, 10)] * 2, [3.3, 9.0], **options).history.center[0]
    np.testing.assert_array_equal(origins[0], [3.3, 9.0])
    np.testing.assert_array_equal(np.sort(origins.astype(int), axis=0).T, [range(10)] * 2)


def test_listed_starts_are_used_as_given(walk):
    starts = [[0.1, 0.2], [1.0, 0.0]]
    result = run(Recorded(), [(0, 1)] * 2, method=walk, starts=starts, max_iters=1, history="full")
    np.testing.assert_array_equal(result.history.center[0], starts)
    with pytest.raises(ValueError, match=r"starts\[1\] has 2"):
        run(Recorded(), [(0, 1)] * 2, starts=[[0, 0], [2, 0]])


def test_adaptive_starts_see_the_result_so_far(walk):
    seen = []

    def generate(result):
        seen.append(len(result.starts))
        return 1 - result.x / len(seen)

    options = dict(method=walk, starts=qn.AdaptiveStarts(3, generate), history="full")
    result = run(Recorded(), [(0, 1)] * 2, [0, 0], **options)
    assert seen == [1, 2] and result.nfev <= 600 and np.ptp(result.starts.nit) <= 1
    np.testing.assert_allclose(
        result.history.center[0], [[0, 0], [0.6, 0.6], [0.8, 0.8]], atol=0.01
    )
