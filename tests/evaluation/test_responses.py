"""What an objective or a constraint may give back: gaps, labels and margins."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import qnstop_jax as qn

BOX = [(-1, 2)] * 2


def masked_on_the_left(x):
    return np.ma.masked if x[0] < 0 else 1 + ((x - 0.5) ** 2).sum()


def masked_rows(x):
    return np.ma.masked_where(x[:, 0] < 0, 1 + x[:, 0])


@pytest.mark.parametrize(
    "run",
    [
        lambda fun, **options: qn.minimize(fun, BOX, **options),
        lambda fun, **options: qn.solve(fun, BOX, 0, **options),
        lambda fun, **options: jax.jit(lambda key: qn.solve(fun, BOX, key, **options))(0),
    ],
)
@pytest.mark.parametrize("fun", [masked_on_the_left, masked_rows])
def test_a_masked_value_is_a_failed_evaluation(fun, run, walk):
    result = run(fun, method=walk, max_evals=100, vectorized=fun is masked_rows)
    assert result.nfailed > 0 and result.x[0] >= 0 and result.fun >= 1


@pytest.mark.parametrize(
    "values",
    [
        [3, None, 1, 2, None],
        [3, np.ma.masked, 1, 2, np.nan],
        np.ma.masked_less([3, -5, 1, 2, 0], 1),
        pd.Series([3, None, 1, 2, None], dtype="Float64"),
        pd.Series([3, pd.NA, 1, 2, None], dtype=object),
    ],
)
def test_a_gap_in_what_is_told_is_a_failed_evaluation(values, walk):
    optimizer = qn.Optimizer(BOX, method=walk, max_iters=1, noisy=False)
    points = optimizer.ask()
    optimizer.tell(values)
    result = optimizer.result()
    assert (result.fun, result.nfailed, result.x.tolist()) == (1, 2, points[2].tolist())


def test_masked_data_stay_out_of_a_sum(walk):
    data = np.ma.masked_greater([0.5, 99.0], 10)
    fun = lambda x: ((x[0] - data) ** 2).sum()  # noqa: E731
    assert qn.solve(fun, [(0, 100)], 0, method=walk, max_evals=300).x[0] == pytest.approx(0.5, 0.1)


def test_a_series_with_a_shuffled_index_draws_a_warning(walk):
    optimizer = qn.Optimizer(BOX, method=walk)
    optimizer.ask()
    with pytest.warns(UserWarning, match="shuffled index"):
        optimizer.tell(pd.Series([1.0, 2, 3, 4, 5]).iloc[::-1])


@pytest.mark.parametrize("width", [1e-9, 1.0, 1e9])
def test_feasibility_does_not_depend_on_the_size_of_the_box(width):
    above_half = {"type": "ineq", "fun": lambda x: x[0] - width / 2}
    options = dict(method="surrogate", constraints=above_half, max_evals=150)
    result = qn.minimize(lambda x: float(x.sum() / width), [(0, width)] * 2, **options)
    assert result.success and 0.5 <= result.x[0] / width < 0.51
    out_of_reach = {"type": "ineq", "fun": lambda x: x[0] - 2 * width}
    options |= dict(constraints=out_of_reach)
    result = qn.minimize(lambda x: float(x.sum() / width), [(0, width)] * 2, **options)
    assert result.status == qn.Status.INFEASIBLE


@pytest.mark.parametrize("x0", [None, [1.5, 1.5]])
def test_a_constraint_is_called_only_where_the_objective_is_and_may_raise(x0):
    evaluated, constrained = [], []

    def fun(x):
        evaluated.append(tuple(x))
        return float(x.sum())

    def margin(x):
        constrained.append(tuple(x))
        if (x == 0.5).all():
            raise ZeroDivisionError
        return x[0]

    options = dict(method="surrogate", constraints={"type": "ineq", "fun": margin}, max_evals=100)
    result = qn.minimize(fun, BOX, x0, on_error="skip", **options)
    assert result.success and result.x[0] >= 0 and (result.nfailed > 0) == (x0 is None)
    assert set(constrained) == set(evaluated)


def test_keep_feasible_draws_a_warning():
    constraint = LinearConstraint([[1, 1]], 0, keep_feasible=True)
    with pytest.warns(UserWarning, match="keep_feasible=True is not honored"):
        qn.minimize(lambda x: 0.0, BOX, method="surrogate", constraints=constraint, max_evals=100)
