"""A small change of the budget, the size or a limit makes no large change of the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn
from qnstop_jax.space.coordinates import following_start
from qnstop_jax.space.starts import box_and_points

BOX, START = [(-3, 3)] * 3, [-1.2, 1, 0.5]
BALL = {"type": "ineq", "fun": lambda x: 1 - x @ x}


def bowl(x):
    return np.sum((x - [2, 1, -2]) ** 2)


def smooth_problem(p, seed):
    """Return a rotated, stretched and slightly quartic bowl whose least value is 0."""
    rng = np.random.default_rng(seed)
    axes, best = np.linalg.qr(rng.normal(size=(p, p)))[0] * np.logspace(0, 1, p), rng.random(p)
    return lambda x: np.sum((z := (x - best) @ axes) ** 2 + z**4 / 100)


def needed(fun, p, **options):
    result = qn.minimize(fun, [(-3, 3)] * p, np.full(p, -1), target=1e-8, **options)
    assert result.status == qn.Status.TARGET
    return result.nfev


@pytest.mark.parametrize("seed", range(3))
def test_neither_the_budget_nor_a_limit_that_hardly_binds_changes_the_beginning(seed):
    fun, rng = smooth_problem(3, seed), np.random.default_rng(seed)
    budgets = [750, 751, None, *(10 ** rng.uniform(2.5, 4.5, 3)).round()]
    counts = [needed(fun, 3, max_evals=budget, seed=seed) for budget in budgets]
    counts += [needed(fun, 3, max_evals=300, max_iters=most, seed=seed) for most in (299, 300)]
    assert max(counts) <= 1.2 * min(counts)


@pytest.mark.slow
@pytest.mark.parametrize("p", [np.random.default_rng(0).integers(4, 16), 50])
def test_one_more_variable_costs_little_more(p):
    def left(p, limit):
        rng = np.random.default_rng(0)
        matrix, truth = rng.normal(size=(2 * p, p)) / p**0.5, rng.normal(size=p)

        def residuals(x):
            return matrix @ (x - truth) + 0.01 * np.sin(x[0] - truth[0])

        fit = qn.least_squares(residuals, np.ones(p), constraints=limit, max_evals=2 * p + 50)
        return fit.fun / np.sum(residuals(np.ones(p)) ** 2)

    for limit in (None, {"type": "ineq", "fun": lambda x: 1000 - x @ x}):
        assert max(left(p, limit), left(p + 1, limit)) < 1e-4


@pytest.mark.slow
def test_a_hundred_variables_are_fitted_with_little_more_than_one_design():
    assert qn.least_squares(lambda x: x - 1.5, np.ones(100), max_evals=140).fun < 1e-10


def test_integers_do_not_take_the_model_from_the_other_variables():
    bounds = {"a": (0, 1), "b": (0, 1), "k": qn.Integer(0, 3), "d": qn.Integer(0, 5)}

    def cost(x):
        return (x["a"] - 0.3) ** 2 + (x["b"] - 0.1) ** 2 + x["k"] + x["d"]

    result = qn.minimize(cost, bounds, max_evals=60)
    assert result.fun < 1e-6 and result.nfev >= 58


def test_a_smaller_radius_is_a_smaller_step():
    def first_step(radius):
        optimizer = qn.Optimizer([(-1e4, 1e4)] * 2, [1, 1], method=qn.AdaptiveQNSTOP(radius=radius))
        optimizer.tell(np.ones(len(optimizer.ask())))
        return np.abs(optimizer.ask() - 1).max()

    radii = np.array([0.001, 0.0249, 0.025, 0.0251, 0.1])
    np.testing.assert_allclose(list(map(first_step, radii)), 0.3 * radii / 0.025)


@pytest.mark.parametrize("limit", [None, BALL])
def test_a_failed_start_is_left_at_once(limit):
    def fun(x):
        return np.nan if x[0] < -2 else bowl(x)

    result = qn.minimize(fun, BOX, [-2.5, 1, 0.5], constraints=limit, max_evals=30)
    assert result.nfailed <= 4 and result.fun < (4.5 if limit else 0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_edge_of_a_failing_region_is_followed(seed):
    result = qn.minimize(
        lambda x: np.nan if x.sum() > 0 else bowl(x), BOX, START, max_evals=300, seed=seed
    )
    assert result.fun < 1 / 3 + 1e-3


@pytest.mark.slow
def test_the_default_polishes_under_a_constraint():
    options = {"method": "surrogate", "polish": "adaptive", "max_evals": 200}
    result = qn.minimize(np.sum, [(-2, 2)] * 2, constraints=BALL, **options)
    assert result.fun == pytest.approx(-(2**0.5), abs=1e-5)


def test_bounds_on_a_network_leave_its_first_steps_as_they_are():
    rng = np.random.default_rng(0)
    weights = {"in": rng.normal(size=(3, 16)) / 2, "bias": np.zeros(16), "out": rng.random((16, 1))}

    def steps(bounds):
        box = following_start(*box_and_points(bounds, weights, 1), None, float)
        return box.frame.scale * box.widths

    np.testing.assert_allclose(steps(qn.Bounds(-5, 5)), steps(None))


def test_cheap_turns_a_small_budget_into_whole_designs():
    def run(**options):
        def solve(key):
            return qn.solve(lambda x: jnp.sum((x - 0.3) ** 2), [(-1, 1)] * 15, key, **options)

        return len(jax.eval_shape(solve, jax.random.key(0)).history.iteration)

    assert run(max_evals=256, cheap=True) == run(max_iters=8) == 8
    assert run(max_evals=3101) == 100 and run(max_evals=256) == 255


def test_undeclared_noise_ends_the_model_leg_also_across_a_save(tmp_path):
    def run(saves):
        rng, asked = np.random.default_rng(0), []
        optimizer = qn.Optimizer([(0.01, 20)] * 3, x0=[8, 8, 8], max_evals=2000)
        while not optimizer.done:
            asked.append(points := optimizer.ask())
            optimizer.tell(np.sum(points * rng.exponential(size=points.shape) + 1 / points, axis=1))
            if len(asked) < saves:
                optimizer.save(tmp_path / "run.npz")
                optimizer = qn.Optimizer.load(tmp_path / "run.npz")
        return asked, optimizer.result().x

    asked, x = run(0)
    singles = [len(points) for points in asked].index(8)
    assert singles < 25 and (asked[singles][0] == 8).all()
    assert np.sum(x + 1 / x) < 6.3  # The least mean cost is 6.
    np.testing.assert_array_equal(run(30)[1], x)
