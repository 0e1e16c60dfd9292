"""What a constrained run reports is true at its answer, also under noise and on awkward limits."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import qnstop_jax as qn
from qnstop_jax.driver.rules.feasibility import Feasibility
from qnstop_jax.evaluation.form import PLAIN

BOX, X0 = [(-3, 3)] * 3, [-1.2, 1, 0.5]


def bowl(x):
    return np.sum((x - [2, 1, -2]) ** 2)


def ball(limit):
    return NonlinearConstraint(lambda x: x @ x, -np.inf, limit)


@pytest.mark.parametrize("seed", range(30))
def test_each_report_holds_for_the_users_own_functions(seed):
    """Some of these problems are infeasible, and some budgets too small."""
    rng = np.random.default_rng(seed)
    center, normal, aim = rng.normal(size=(3, 3))
    units, squared = 10.0 ** rng.integers(-6, 7, 2), rng.uniform(-0.5, 6)

    def fun(x):
        return np.sum((x - aim) ** 2) + np.sin(x[0])

    def limits(x):
        return units * [squared - np.sum((x - center) ** 2), normal @ x - 0.3 * np.sin(x[1])]

    constraints = [{"type": "ineq", "fun": lambda x: limits(x)[0]}]
    constraints.append({"type": "eq", "fun": lambda x: limits(x)[1]})
    budget = int(rng.choice([12, 40, 150]))
    result = qn.minimize(fun, BOX, X0, constraints=constraints, max_evals=budget, seed=seed)
    true, shown = limits(result.x), result.constraints
    violations = np.array([max(-true[0], 0), abs(true[1])])
    assert result.fun == fun(result.x) and result.constraint_violation == violations.max()
    np.testing.assert_array_equal([shown.value, shown.violation], [true, violations])
    assert (violations[shown.satisfied] <= np.minimum(1e-8, 1e-6 * units)[shown.satisfied]).all()
    assert (violations[~shown.satisfied] > 1e-10 * np.minimum(units, 1)[~shown.satisfied]).all()
    assert result.success == shown.satisfied.all() == (result.status != qn.Status.INFEASIBLE)
    assert shown.active[1] == shown.satisfied[1]
    closeness = abs(true[0]) / units[0]
    assert closeness < 1e-4 if shown.active[0] else closeness > 1e-9 or not shown.satisfied[0]


def test_a_checkpoint_refuses_other_constraints_by_name(tmp_path):
    options = {"checkpoint": tmp_path / "run.npz", "max_evals": 40}
    qn.minimize(bowl, BOX, X0, constraints=ball(4), **options)
    for other in (ball(1), {"type": "ineq", "fun": lambda x: 1 - x @ x}):
        with pytest.raises(ValueError, match=r"another run: at its best point constraints\[0\]"):
            qn.minimize(bowl, BOX, X0, constraints=other, **options)
    result = qn.minimize(bowl, BOX, X0, constraints=ball(4), **options | {"max_evals": 80})
    assert result.fun == pytest.approx(1)


@pytest.mark.parametrize(("margin", "passes"), [(2.0**-22, True), (1e-6 * (1 - 1.1**2), False)])
def test_only_what_rounding_leaves_of_an_equality_passes(margin, passes):
    blank = Feasibility.of(PLAIN._replace(equalities=1), None, np.dtype("float32"))
    seen = np.abs(np.float32([[margin]]))
    assert (seen[0] <= blank.after(seen).allowances) == passes


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e3])
def test_the_units_of_an_equality_do_not_matter_in_float32(unit):
    sphere = {"type": "eq", "fun": lambda x: unit * (1 - x @ x)}
    result = qn.minimize(bowl, BOX, X0, constraints=sphere, dtype="float32", max_evals=150)
    assert result.success and result.x @ result.x == pytest.approx(1, abs=1e-3)
    assert result.fun == pytest.approx(4, abs=0.01)


def test_an_infinite_margin_is_satisfied_and_minus_infinity_fails():
    def simulate(x):
        margin = np.inf if x @ x < 0.5 else -np.inf if x[1] > 1.01 else 1 - x @ x
        return qn.Response(bowl(x), inequalities=margin)

    result = qn.minimize(simulate, BOX, X0, max_evals=200, log=True)
    failed = result.evaluations.x[:, 1] > 1.01
    assert result.success and result.fun == pytest.approx(4)
    assert result.nfailed == failed.sum() > 0 and (result.evaluations.failed == failed).all()
    free = qn.minimize(lambda x: qn.Response(bowl(x), inequalities=np.inf), BOX, X0, max_evals=60)
    assert free.fun < 1e-10 and free.constraints.satisfied.all() and not free.noisy


@pytest.mark.parametrize("seed", range(3))
def test_a_pole_beside_an_infeasible_start_does_not_mislead(seed):
    limit = NonlinearConstraint(lambda x: np.sum([4, 1, 0.25] / x), -np.inf, 0.01)
    options = {"constraints": limit, "max_evals": 300, "seed": seed}
    result = qn.minimize(lambda x: np.sum(x), [(1e-3, 1e5)] * 3, [1, 1, 1], **options)
    np.testing.assert_allclose(result.x, [700, 350, 175], rtol=1e-3)


def test_a_chain_of_exponentials():
    def simulate(x):
        return qn.Response(0.1 * x[2] - x[0], inequalities=x[1:] - np.exp(x[:2]))

    result = qn.minimize(simulate, [(0, 90), (0, 90), (0, 12)], [0, 1.1, 3.1], max_evals=300)
    assert result.fun == pytest.approx(0.0158355, abs=1e-6)  # As SLSQP finds.


@pytest.mark.slow
def test_sweeps_get_past_the_kinks_of_a_constraint():
    least = {"type": "ineq", "fun": lambda x: x.min() + 20}
    result = qn.minimize(lambda x: np.sum(x), x0=np.zeros(5), constraints=least, max_evals=5000)
    assert result.success and result.fun == pytest.approx(-100, abs=0.1)


def noisy_ball(x, rng):
    noise = rng.normal(0, 0.1, 2)
    return qn.Response(bowl(x) + noise[0], inequalities=1 - x @ x + noise[1])


def test_a_target_counts_only_where_the_constraints_hold():
    for seed in range(3):
        options = {"max_evals": 300, "seed": seed}
        assert qn.minimize(noisy_ball, BOX, X0, target=3, **options).status == qn.Status.MAX_EVALS
        result = qn.minimize(noisy_ball, BOX, X0, target=8, **options)
        assert result.status == qn.Status.TARGET and bowl(result.x) < 8 and result.nfev < 200


def test_the_margin_on_the_safe_side_shrinks_with_the_evidence():
    def simulate(x, rng):
        return qn.Response(x.sum(), inequalities=1 - np.sum([4, 1, 0.25] / x) + 0.05 * rng.normal())

    excess = []
    for budget, seed in [(300, 0), (300, 1), (3000, 0), (3000, 1)]:
        result = qn.minimize(simulate, [(0.5, 30)] * 3, max_evals=budget, seed=seed)
        assert result.success and np.sum([4, 1, 0.25] / result.x) <= 1
        excess.append(result.fun / 3.5**2 - 1)
    assert max(excess[2:]) < min(0.03, np.mean(excess[:2]))


def test_a_run_that_falls_back_says_so_in_its_message_and_its_plots(tmp_path):
    calls = []

    def simulate(x, rng):
        """After the search, the limit turns out to be much tighter."""
        calls.append(x)
        limit = 4 if len(calls) < 220 else 0.3
        return qn.Response(bowl(x), inequalities=limit - x @ x + 0.05 * rng.normal())

    result = qn.minimize(simulate, BOX, [0, 0, 0], max_evals=300)
    assert result.success and not result.x.any() and "fell back to x0" in result.message
    result.save(tmp_path / "result.npz")
    assert qn.Result.load(tmp_path / "result.npz").message == result.message
    progress, traces = result.plot(kind="progress"), result.plot()
    assert "fell back" in progress.get_suptitle() and "fell back" in traces.axes[0].get_title(
        "left"
    )
    assert "x[0] = 0" in [ax.get_title("left") for ax in progress.axes]
