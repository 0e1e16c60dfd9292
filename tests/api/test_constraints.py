"""The default method under constraints, against closed forms and SciPy.

Most cases have three variables, one inequality and one equality, and share one compiled program.
"""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import qnstop_jax as qn

X0 = [2.0, -1.0, 2.0]
# The lowest sum on the unit sphere, with x[0] at least 0.
BEST = np.array([0, -(0.5**0.5), -(0.5**0.5)])
FORMS = [{"type": "ineq", "fun": lambda x: x[0]}, NonlinearConstraint(lambda x: x @ x, 1, 1)]
SHARES = np.array([0.9, 0.5, -0.2, 0.1])
SIMPLEX = [(0, 1)] * 4


def total(x):
    return np.sum(x)


def respond(x):
    return qn.Response(total(x), inequalities=x[0], equalities=x @ x - 1)


def minimize(fun=total, constraints=FORMS, x0=X0, **options):
    return qn.minimize(fun, x0=x0, constraints=constraints, **{"max_evals": 100} | options)


def test_an_infeasible_start_ends_at_the_minimum_and_the_result_tells_each_constraint(
    tmp_path, same
):
    result = minimize()
    np.testing.assert_allclose(result.x, BEST, atol=1e-4)
    assert result.success and result.constraint_violation <= 1e-8
    shown = result.constraints
    assert shown.name == ("constraints[0]", "constraints[1]") and shown.active.all()
    np.testing.assert_allclose(shown.value, [result.x[0], result.x @ result.x], atol=1e-15)
    assert "constraints[1]  1 = 1 (active)" in str(result)
    assert result.history.violation[0, 0] == 8 and result.history.violation[-1, 0] == 0
    assert result.plot(tmp_path / "run.png").axes[1].lines[0].get_ydata()[0] == 8
    result.save(tmp_path / "run.npz")
    assert same(qn.Result.load(tmp_path / "run.npz"), result)


def test_the_bar_shows_the_violation(capsys):
    minimize(progress=True, max_evals=10)
    assert "violation" in capsys.readouterr().err


@pytest.mark.parametrize("seed", range(6))
def test_random_convex_problems_end_where_slsqp_does(seed):
    rng = np.random.default_rng(seed)
    root, target, normal = rng.normal(size=(3, 3)), 2 * rng.normal(size=3), rng.normal(size=3)
    constraints = [
        NonlinearConstraint(lambda x: np.sum(np.cosh(x)), -np.inf, 4),
        {"type": "eq", "fun": lambda x, level: normal @ x - level, "args": (0.1,)},
    ]

    def cost(x):
        return np.sum((root @ (x - target)) ** 2) + x @ x / 10

    expected = optimize.minimize(cost, np.zeros(3), constraints=constraints, tol=1e-14).fun
    assert minimize(cost, constraints, seed=seed, max_evals=150).fun == pytest.approx(
        expected, 1e-6
    )


def test_restarts_find_the_better_of_two_feasible_parts():
    constraints = [
        NonlinearConstraint(lambda x: x[0] ** 2, 1, np.inf),
        {"type": "eq", "fun": lambda x: x[1] - x[2]},
    ]
    result = minimize(
        lambda x: np.sum((x + 0.2) ** 2), constraints, bounds=[(-3, 3)] * 3, max_evals=800
    )
    # The constraints' tolerance is worth 1e-8 in the value, and so its root along them.
    np.testing.assert_allclose(result.x, [-1, -0.2, -0.2], atol=1e-4)


def test_every_entry_point_makes_the_same_run(tmp_path):
    expected, told = minimize(max_evals=40), []
    for constraints, answer in ((None, respond), (FORMS, total)):
        optimizer = qn.Optimizer(x0=X0, max_evals=40, constraints=constraints)
        while not optimizer.done:
            optimizer.save(tmp_path / "state.npz")
            optimizer = qn.Optimizer.load(tmp_path / "state.npz", constraints=constraints)
            optimizer.tell([answer(x) for x in optimizer.ask()])
        told.append(optimizer.result())
    with pytest.raises(ValueError, match="pass them again"):
        qn.Optimizer.load(tmp_path / "state.npz")
    with ThreadPoolExecutor(2) as threads, pytest.warns(UserWarning, match="work for 1"):
        pooled = minimize(respond, None, max_evals=40, workers=threads)
    options = {"constraints": FORMS, "method": qn.scipy_method, "options": {"maxfev": 40}}
    for result in (*told, pooled, optimize.minimize(total, X0, **options)):
        np.testing.assert_array_equal(result.x, expected.x)
    assert pooled.constraints.name == ("inequalities[0]", "equalities[0]")


def test_a_constraint_is_called_once_a_point_and_its_nan_is_a_failure():
    evaluated, constrained = [], []

    def margin(x):
        constrained.append(tuple(x))
        return np.nan if len(constrained) % 7 == 1 else x[0]

    constraints = [{"type": "ineq", "fun": margin}, FORMS[1]]
    result = minimize(lambda x: evaluated.append(tuple(x)) or total(x), constraints, max_evals=150)
    assert constrained == evaluated and result.nfailed == -(-result.nfev // 7)
    assert result.fun == pytest.approx(BEST.sum(), abs=1e-6)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_units_of_a_constraint_do_not_matter(factor):
    def scaled(x):
        return qn.Response(total(x), inequalities=factor * x[0], equalities=factor * (x @ x - 1))

    result = minimize(scaled, None)
    assert result.success and result.fun == pytest.approx(BEST.sum(), abs=1e-6)


def test_the_answer_is_the_best_point_within_a_given_tolerance():
    points = []
    result = minimize(lambda x: points.append(x) or total(x), constraint_tol=0.05)
    within = [total(x) for x in points if x[0] >= -0.05 and abs(x @ x - 1) <= 0.05]
    assert result.success and result.fun == min(within) and 0 < result.constraint_violation <= 0.05


def test_without_a_feasible_point_the_answer_violates_least_and_the_constraint_is_named():
    constraints = [FORMS[0], NonlinearConstraint(lambda x: np.sum((x - 1) ** 2), -2, -2)]
    result = minimize(constraints=constraints, max_evals=200)
    assert result.status == qn.Status.INFEASIBLE and "constraints[1]" in result.message
    assert result.constraint_violation == pytest.approx(2, abs=1e-3)


def test_a_flat_objective_asks_for_any_feasible_point():
    assert minimize(lambda x: np.float64(0)).success


@pytest.mark.parametrize("x0", [None, [0.9] * 4, [0, 0, 0, 1]])
def test_linear_constraints_hold_at_every_point_and_equalities_may_be_redundant(x0):
    points = []
    constraints = [
        LinearConstraint([[1, 1, 1, 1], [2e6] * 4], [1, 2e6], [1, 2e6]),
        LinearConstraint([[1, -1, 0, 0]], -0.5, 0.2, keep_feasible=True),
    ]

    def cost(x):
        points.append(x)
        return np.sum((x - SHARES) ** 2)

    result = minimize(cost, constraints, x0, bounds=SIMPLEX, history="full", max_evals=60)
    np.testing.assert_allclose(result.x, [0.6, 0.4, 0, 0], atol=1e-6)
    np.testing.assert_allclose(np.sum(points, axis=1), 1, atol=1e-14)
    assert max(x[0] - x[1] for x in points) <= 0.2 + 1e-14 and np.min(points) >= 0
    assert result.history.shape.shape[-2:] == (3, 3)
    np.testing.assert_allclose(result.constraints.value, [1, 2e6, 0.2])


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (
            LinearConstraint([[1, 1, 1]], 0),
            r"constraints\[0\] has a matrix of shape \(1, 3\), for 4",
        ),
        (LinearConstraint(np.ones(4), 5), r"contradictory: .* satisfies constraints\[0\]$"),
        (
            [LinearConstraint(np.eye(4)[:2], 0.6), LinearConstraint([1e-9, 0, 1e-9, 0], ub=5e-10)],
            r"satisfies constraints\[0\]\[0\] and constraints\[1\]$",
        ),
        (NonlinearConstraint(total, 2, 1), r"constraints\[0\] is contradictory"),
    ],
)
def test_bad_constraints_are_refused_by_name_before_any_evaluation(constraints, message):
    with pytest.raises(ValueError, match=message):
        qn.minimize(lambda x: pytest.fail("evaluated"), SIMPLEX, constraints=constraints)


def test_other_methods_refuse_what_they_cannot_honor(walk):
    with pytest.raises(ValueError, match="'surrogate' cannot honor equality constraints"):
        minimize(bounds=[(-3, 3)] * 3, method="surrogate")
    with pytest.raises(ValueError, match="cannot honor constraints") as caught:
        minimize(respond, None, bounds=[(-3, 3)] * 3, method=walk)
    assert caught.value.partial_result.nfev == 1


@pytest.mark.slow
def test_a_fit_under_an_equality_has_the_covariance_of_the_reduced_model():
    rng = np.random.default_rng(0)
    spectra = rng.random((30, 3))
    data = spectra @ [0.2, 0.3, 0.5] + 0.01 * rng.normal(size=30)
    x, reduced = optimize.curve_fit(lambda _, a, b: spectra @ [a, b, 1 - a - b], range(30), data)
    mapping = np.array([[1, 0], [0, 1], [-1, -1]])
    for whole in (LinearConstraint(np.ones(3), 1, 1), {"type": "eq", "fun": lambda x: x.sum() - 1}):
        fit = qn.least_squares(
            lambda x: spectra @ x - data, [1, 1, 1], constraints=whole, max_evals=150
        )
        np.testing.assert_allclose(fit.x[:2], x, atol=1e-6)
        np.testing.assert_allclose(fit.covariance, mapping @ reduced @ mapping.T, rtol=1e-3)


@pytest.mark.slow
def test_integers_end_on_the_best_feasible_lattice_point():
    bounds = qn.Bounds([0] * 3, [20] * 3, integer=[True, True, False])
    limit = NonlinearConstraint(lambda x: x[0] ** 2 + 2 * x[1] ** 2 + x[2], -np.inf, 150.5)
    result = qn.minimize(
        lambda x: -np.dot([3, 5, 0.1], x), bounds, constraints=limit, max_evals=600
    )
    rests = {(a, b): 150.5 - a**2 - 2 * b**2 for a in range(21) for b in range(21)}
    best = max(3 * a + 5 * b + 0.1 * min(rest, 20) for (a, b), rest in rests.items() if rest >= 0)
    assert result.fun == pytest.approx(-best, abs=1e-4)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 3, 4))]
)
def test_a_noisy_constraint_holds_in_expectation_under_an_exact_objective(seed):
    draws = np.random.default_rng(seed)  # The run has to find this noise for itself.

    def simulate(x):
        noise = 0.1 * draws.normal(size=2)
        return qn.Response(total(x), inequalities=1 - x @ x + noise[0], equalities=x[0] + noise[1])

    result = minimize(simulate, None, max_evals=1500, seed=seed)
    true = np.array([1 - result.x @ result.x, result.x[0]])
    assert result.success and result.noisy and result.fun < 0.95 * BEST.sum()
    assert true[0] > -0.01 and abs(true[1]) < 0.02
    np.testing.assert_allclose(result.constraints.stderr, 0.1 / 37**0.5, rtol=0.4)
    assert np.all(np.abs(result.constraints.value - true) < 4 * result.constraints.stderr)


@pytest.mark.slow
def test_a_batch_in_float32_projects_each_target_onto_its_own_ball():
    def project(target, radius):
        ball = {"type": "ineq", "fun": lambda x: radius**2 - x @ x}
        constraints = [ball, LinearConstraint(np.ones(3), 0, 0)]
        options = {"constraints": constraints, "max_evals": 60, "history": "none"}
        return qn.solve(lambda x: jnp.sum((x - target) ** 2), key=0, x0=X0, **options)

    targets, radii = np.random.default_rng(0).normal(size=(40, 3)), np.linspace(0.5, 2, 40)
    results = jax.jit(jax.vmap(project))(targets, radii)
    flat = targets - targets.mean(axis=1, keepdims=True)
    shares = radii / np.linalg.norm(flat, axis=1)
    np.testing.assert_allclose(results.x, flat * np.minimum(shares, 1)[:, None], atol=5e-3)
    np.testing.assert_array_equal(results.constraints.active[:, 0], shares < 1)
    assert results.success.all()
