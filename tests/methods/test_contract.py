"""What every registered method promises.

The objectives run on the host and have two variables, so most tests share one compiled ask and
tell for each method.
"""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn
from qnstop_jax.methods.registry import METHODS, method_class
from qnstop_jax.methods.stateful import StatefulMethod

LOCKSTEP = [name for name in METHODS if not issubclass(method_class(name), StatefulMethod)]
BOUNDS, START, MINIMIZER = [(0.1, 0.3), (-2.0, 2.0)], [0.27, 1.5], np.array([0.16, -0.5])
BUDGET = 137


def bowl(x):
    return float(np.sum(((x - MINIMIZER) / [0.02, 0.4]) ** 2))


class Recorded:
    """An objective that keeps every call."""

    def __init__(self, fun=bowl):
        self.fun, self.points, self.values = fun, [], []

    def __call__(self, x):
        value = self.fun(x)
        self.points.append(x.copy())
        self.values.append(value)
        return value


def minimize(fun, method, bounds=BOUNDS, x0=START, **options):
    options = {"max_evals": BUDGET, **options}
    return qn.minimize(fun, bounds, x0, method=method, evaluation="host", **options)


def assert_same(result, expected):
    np.testing.assert_array_equal(result.x, expected.x)
    for name in ("fun", "nfev", "nit", "nfailed", "status"):
        assert getattr(result, name) == getattr(expected, name), name


@pytest.fixture(scope="module", params=METHODS)
def method(request):
    return request.param


@pytest.fixture(scope="module")
def plain(method):
    """One run, and its calls, that the others are compared with."""
    calls = Recorded()
    return minimize(calls, method), calls


def test_the_budget_is_a_cap_and_nfev_is_the_true_count(plain):
    result, calls = plain
    assert BUDGET / 2 < len(calls.points) == result.nfev <= BUDGET


def test_max_iters_and_target_end_the_run(method):
    short = minimize(bowl, method, max_iters=3)
    assert (short.status, short.nit) == (qn.Status.MAX_ITERS, 3)
    reached = minimize(bowl, method, target=0.8 * bowl(START), max_evals=1000)
    assert reached.status == qn.Status.TARGET
    assert reached.fun <= 0.8 * bowl(START) and reached.nfev < 1000


def test_the_result_is_the_best_point_evaluated(method, plain, tmp_path):
    result, calls = plain
    assert result.fun == min(calls.values) == bowl(result.x) < bowl(START)
    again = f" {result.agreements} restarts found this answer again." * (result.agreements > 0)
    assert result.success and result.message == result.status.message + again
    assert (result.method, result.evaluation, result.noisy) == (method, "host", False)
    assert (result.nfailed, result.fun_stderr) == (0, 0)
    assert (result.starts.nfev.sum(), result.starts.fun.min()) == (result.nfev, result.fun)
    assert not (np.diff(result.history.best_value, axis=0) > 0).any()
    result.save(tmp_path / "result.npz")
    assert_same(qn.Result.load(tmp_path / "result.npz"), result)


def test_no_point_leaves_the_bounds_on_the_way_from_corner_to_corner(method):
    calls = Recorded(lambda x: float(x[1] - 20 * x[0]))
    result = minimize(calls, method, x0=[0.1, 2.0])
    lower, upper = np.transpose(BOUNDS)
    assert ((lower <= calls.points) & (calls.points <= upper)).all()
    assert result.fun < -2  # It falls from 0 to -8.


def test_a_seed_gives_one_result_on_any_workers(method, plain):
    # Pattern search follows the timing of its workers unless it is told to wait for a batch.
    if getattr(method_class(method)(), "asynchronous", False):
        method = method_class(method)(batch_size=4)
        plain = minimize(bowl, method), None
    calls = Recorded()
    with ThreadPoolExecutor(3) as pool:
        result = minimize(calls, method, workers=pool)
    assert_same(result, plain[0])
    assert len(calls.points) == result.nfev


def test_another_seed_gives_other_points_unless_the_method_is_deterministic(method, plain):
    calls = Recorded()
    minimize(calls, method, seed=1)
    same = np.array_equal(calls.points, plain[1].points)
    assert same == (method in ("direct", "pattern", "strong"))


def test_a_run_that_raised_resumes_from_its_checkpoint_and_repeats_nothing(method, plain, tmp_path):
    def breaks_once(x):
        if len(calls.points) == 60 and not broken:
            broken.append(x)
            raise OSError("the disk is full")
        return bowl(x)

    calls, broken = Recorded(breaks_once), []
    with pytest.raises(OSError, match="the disk is full") as caught:
        minimize(calls, method, checkpoint=tmp_path / "run.npz")
    assert caught.value.partial_result.nfev == 60
    assert_same(minimize(calls, method, checkpoint=tmp_path / "run.npz"), plain[0])
    np.testing.assert_array_equal(calls.points, plain[1].points)


@pytest.mark.parametrize("failure", [np.nan, -np.inf])
def test_the_search_leaves_a_failing_region_that_holds_the_start(method, failure):
    calls = Recorded(lambda x: failure if x[0] > 0.25 else bowl(x))
    result = minimize(calls, method, max_evals=300)
    assert result.success
    assert result.nfailed == np.sum(~np.isfinite(calls.values)) > 0
    assert result.fun == bowl(result.x) < 0.1 * bowl(START)


def test_a_penalty_in_one_call_of_twenty_does_not_stop_the_search(method):
    calls = Recorded(lambda x: 1e20 if len(calls.points) % 20 == 7 else bowl(x))
    assert bowl(minimize(calls, method, max_evals=300).x) < 0.1 * bowl(START)


def test_failure_everywhere_is_reported(method):
    result = minimize(lambda x: np.nan, method, max_evals=40)
    assert (result.success, result.status) == (False, qn.Status.NO_FINITE_VALUE)
    assert result.nfailed == result.nfev


def test_a_constant_gives_finite_points(method):
    calls = Recorded(lambda x: 7.0)
    assert minimize(calls, method, max_evals=60).fun == 7
    assert np.isfinite(calls.points).all()


@pytest.mark.parametrize("scale", [1.0, 1e-12, 1e12])
def test_the_defaults_solve_a_small_ill_scaled_quadratic(method, scale, request):
    if scale < 1 and method == "global":
        reason = "the global mode starts from a Hessian of 1 in the objective's units"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))

    def ill_scaled(x):
        return scale * float(((x[0] - 3e-8) / 1e-8) ** 2 + 100 * ((x[1] - 4e8) / 1e8) ** 2)

    x0 = np.array([9e-8, 8e8])
    # The target only saves time: it is met within the default budget or not at all.
    goal = 1e-4 * ill_scaled(x0)
    result = minimize(
        ill_scaled, method, [(1e-9, 1e-7), (1e6, 1e9)], x0, max_evals=None, target=goal
    )
    assert result.fun <= goal


def test_an_integer_variable_is_whole_and_does_not_stall_the_search(method):
    calls = Recorded(lambda x: float((x[0] - 13.2) ** 2 + 30 * (x[1] - 0.5) ** 2))
    bounds = qn.Bounds([0, -2], [20, 2], integer=[True, False])
    result = minimize(calls, method, bounds, [2, -1.5], max_evals=2000, target=0.1)
    assert not (np.array(calls.points)[:, 0] % 1).any()
    assert result.x[0] == 13 and result.fun <= 0.1


def test_constraints_are_honored_or_refused_by_name(method):
    limit = {"type": "ineq", "fun": lambda x: x[1]}
    if method_class(method).honors_constraints:
        np.testing.assert_allclose(
            minimize(bowl, method, constraints=limit).x, [0.16, 0], atol=1e-4
        )
    else:
        with pytest.raises(ValueError, match=f"'{method}' cannot honor constraints"):
            minimize(bowl, method, constraints=limit)


@pytest.mark.parametrize("name", LOCKSTEP)
@pytest.mark.slow
def test_noisy_float32_solves_run_under_jit_and_vmap_and_fail_alone(name):
    # The global mode is the paper's mode for objectives without noise.
    sigma = 0 if name == "global" else 0.01

    def noisy(x, goal, key):
        return jnp.sum((x - goal) ** 2) + sigma * jax.random.normal(key)

    def solve(goal):
        options = {"x0": jnp.ones(2), "method": name, "max_evals": 1500, "history": "none"}
        return qn.solve(
            noisy, [(-2, 2)] * 2, jax.random.key(0), args=(goal,), noisy=sigma > 0, **options
        )

    goals = np.array([[-0.5, 0.3], [np.nan, 0], [0.2, -0.6], [-0.5, 0.3]], np.float32)
    results = jax.device_get(jax.jit(jax.vmap(solve))(goals))
    assert results.x.dtype == np.float32 and (results.nfev <= 1500).all()
    np.testing.assert_array_equal(results.success, [True, False, True, True])
    np.testing.assert_array_equal(results.x[0], results.x[3])
    assert (np.sum((results.x - goals) ** 2, axis=1)[results.success] < 0.05).all()
