import numpy as np
import pytest

import qnstop_jax as qn

BOTH = ["pattern", qn.TGPPatternSearch(candidates=200)]


def logged(fun):
    def wrapper(x):
        wrapper.points.append(tuple(x.tolist()))
        return fun(x)

    wrapper.points = []
    return wrapper


def bowl(x):
    return float(np.sum([1, 30, 900][: len(x)] * (x - 0.3) ** 2))


def test_steps_that_fail_are_halved_in_turn_down_to_min_step():
    fun = logged(lambda x: float(abs(x - 0.5).sum()))
    result = qn.minimize(fun, [(0, 1)] * 2, method=qn.PatternSearch(step=0.25, min_step=0.1))
    moves = [(s * a, s * b) for s in (0.25, 0.125) for a, b in ((1, 0), (-1, 0), (0, 1), (0, -1))]
    np.testing.assert_array_equal(np.subtract(fun.points, 0.5), [(0, 0), *moves])
    assert result.status == qn.Status.CONVERGED


@pytest.mark.parametrize("batch_size", [None, 1, 6, 50])
def test_it_converges_and_evaluates_no_point_twice(batch_size):
    fun = logged(bowl)
    result = qn.minimize(fun, [(-1, 2)] * 3, method=qn.PatternSearch(batch_size=batch_size))
    assert result.status == qn.Status.CONVERGED
    np.testing.assert_allclose(result.x, 0.3, atol=1e-7)
    assert len(set(fun.points)) == len(fun.points) == result.nfev


def test_a_gain_within_min_decrease_is_no_reason_to_move():
    def farthest(min_decrease):
        method = qn.PatternSearch(step=0.125, min_decrease=min_decrease)
        return qn.minimize(lambda x: -float(x[0]), [(0, 1)], [0.0], method=method).x[0]

    assert (farthest(0.1), farthest(0.2)) == (1.0, 0.125)


@pytest.mark.parametrize("method", BOTH)
def test_floats_that_the_objective_cannot_tell_apart_are_one_point(method):
    fun = logged(lambda x: float(abs(x[0] - 1000.3)))
    options = {"dtype": "float32", "evaluation": "host", "max_evals": 80}
    result = qn.minimize(fun, [(1000, 1001)], method=method, **options)
    assert result.x[0] == np.float32(1000.3)
    assert len(set(fun.points)) == len(fun.points)


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("log", [False, True])
def test_integers_are_neither_repeated_nor_stalled_on(method, log):
    fun = logged(lambda x: float(abs(x - [2, 1, 3]).sum()))
    bounds = qn.Bounds([1, 1, 1], [2, 3, 4], integer=True, log=log)
    result = qn.minimize(fun, bounds, [1, 3, 1], method=method)
    assert (result.fun, result.status) == (0, qn.Status.CONVERGED)
    assert len(set(fun.points)) == len(fun.points) <= 24


@pytest.mark.parametrize("method", BOTH)
def test_it_leaves_a_start_that_is_deep_in_a_failing_region(method):
    def fun(x):
        return bowl(x) if x.max() < 0.5 else np.nan

    assert qn.minimize(fun, [(0, 1)] * 2, [1, 1], method=method, max_evals=150).fun < 1e-4


@pytest.mark.parametrize("method", BOTH)
def test_a_box_of_integers_that_all_fail_ends_the_run(method):
    bounds = qn.Bounds([0, 0], [2, 2], integer=True)
    result = qn.minimize(lambda x: float("nan"), bounds, method=method)
    assert (result.nfev, result.status) == (9, qn.Status.NO_FINITE_VALUE)


@pytest.mark.parametrize("kind", [qn.PatternSearch, qn.TGPPatternSearch])
@pytest.mark.parametrize("option", [{"step": 2}, {"min_step": 0}, {"batch_size": 1.5}])
def test_a_bad_option_is_named(kind, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        kind(**option)
