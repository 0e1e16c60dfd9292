"""When the default stops, and which of equal answers it keeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog, rosen

import qnstop_jax as qn

START = [-1.2, 1.0]
TIMES = np.linspace(0, 8, 24)
SEARCHES = pytest.mark.parametrize("cheap", [False, True])


def peak(x, xp=np):
    return x[0] * xp.exp(-0.5 * ((TIMES - x[1]) / x[2]) ** 2)


@SEARCHES
def test_tol_ends_the_first_descent_with_no_more_than_that_to_gain(cheap):
    loose, tight = (qn.minimize(rosen, x0=START, tol=tol, cheap=cheap) for tol in (1e-2, 1e-9))
    assert loose.fun <= 1e-2 and tight.fun <= 1e-9 and loose.nfev < tight.nfev < 600
    assert loose.status == tight.status == qn.Status.CONVERGED and tight.agreements == 0


@SEARCHES
def test_tol_does_not_end_a_run_on_an_objective_that_is_merely_small(cheap):
    result = qn.minimize(lambda x: 1e-12 * rosen(x), x0=START, tol=1e-6, cheap=cheap)
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


MIXING = np.array([[1, 2], [3, -1]])
# A descent gets stuck on each of these: the objective, its start and its least value.
TRAPS = {
    "flat along each variable": (lambda x: (x[0] * x[1] - 1) ** 2, [0, 0], 0),
    "a saddle": (lambda x: x @ x - 3 * x[0] * x[1] + (x @ x) ** 2, [0, 0], -1 / 16),
    "failures all around": (lambda x: np.nan if x @ x > 1 else (x + 0.4) @ (x + 0.4), [0, 0], 0),
    "an edge": (lambda x: np.nan if x.sum() > 1 else (x - [2, 1]) @ (x - [2, 1]), [0, 0], 2),
    "kinks": (lambda x: np.abs(MIXING @ (x - 1.3)).max(), [-2, 1], 0),
}


@SEARCHES
@pytest.mark.parametrize("trap", TRAPS)
def test_tol_is_not_met_where_a_descent_is_only_stuck(trap, cheap):
    fun, x0, least = TRAPS[trap]
    for seed in range(3):
        result = qn.minimize(fun, [(-3, 3)] * 2, x0, tol=1e-4, cheap=cheap, seed=seed)
        assert result.fun < least + 1e-3


@pytest.mark.slow
@SEARCHES
def test_tol_is_not_met_by_a_fit_whose_parameters_switch_each_other_off(cheap):
    def residuals(x):
        return x[0] * np.tanh(x[1] * TIMES) + x[2] - 2 * np.tanh(0.7 * TIMES)

    assert qn.least_squares(residuals, [0, 0, 0], tol=1e-6, cheap=cheap).fun < 1e-6


@pytest.mark.slow
def test_tol_is_not_met_at_a_constrained_maximum():
    def on_circle(x):
        return qn.Response(x.sum(), equalities=2 - x @ x)

    assert qn.minimize(on_circle, x0=[1, 1], tol=1e-6, cheap=True).fun == pytest.approx(-2)


@pytest.mark.slow
def test_a_batch_of_least_deviations_converges_to_the_values_of_linear_programs():
    times, rng = np.linspace(0, 1, 30), np.random.default_rng(2)
    powers, data = np.vander(times, 3), 1 + 2 * times + rng.laplace(0, 0.1, (100, 30))
    rows, costs = np.c_[powers, np.eye(30), -np.eye(30)], np.arange(63) >= 3
    limits = [(None, None)] * 3 + [(0, None)] * 60
    least = [linprog(costs, A_eq=rows, b_eq=y, bounds=limits).fun for y in data]

    def fit(y):
        return qn.solve(lambda x: jnp.abs(powers @ x - y).sum(), [(-10, 10)] * 3, 0, tol=1e-4)

    fits = jax.jit(jax.vmap(fit))(data)
    converged = np.asarray(fits.code) == qn.Status.CONVERGED
    assert converged.mean() > 0.9 and np.all((fits.fun - np.array(least))[converged] < 1e-3)


def test_a_smaller_tol_continues_a_checkpoint(tmp_path):
    def flat(x):
        return np.sum((x - 0.3) ** 4)

    first, second = (
        qn.minimize(flat, x0=START, tol=tol, checkpoint=tmp_path / "run.npz")
        for tol in (0.1, 1e-12)
    )
    assert second.fun <= 1e-12 < first.fun and second.status == qn.Status.CONVERGED


@SEARCHES
@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_fit_keeps_the_first_of_two_mirror_images_and_ends_when_restarts_agree(noise, cheap):
    data = peak([2, 4, 1]) + noise * np.random.default_rng(0).normal(size=len(TIMES))
    fit = qn.least_squares(lambda x: peak(x) - data, [1.5, 3.5, 1.2], cheap=cheap, max_evals=6000)
    np.testing.assert_allclose(fit.x, [2, 4, 1], atol=1e-9 + 2 * noise)
    assert fit.status == qn.Status.CONVERGED and fit.agreements == 10 and "10 " in fit.message


@pytest.mark.slow
def test_no_fit_of_a_batch_trades_its_frequency_for_the_negative_one():
    def wave(x, xp=np):
        return x[0] * xp.exp(-x[1] * TIMES) * xp.cos(x[2] * TIMES)

    data = wave([2, 0.3, 1.5]) + 0.05 * np.random.default_rng(0).normal(size=(100, len(TIMES)))
    fits = jax.vmap(lambda y: qn.least_squares(lambda x: wave(x, jnp) - y, [1.5, 0.2, 1.4]))(data)
    np.testing.assert_allclose(fits.x[:, 2], 1.5, atol=0.1)


def test_a_simulator_that_prints_seven_digits_is_not_polished_beyond_them():
    points = []

    def printed(x):
        points.append(x)
        return float(f"{5 + rosen(x) / 100:.7g}")

    result = qn.minimize(printed, [(-3, 3)] * 2, START, max_evals=300)
    gaps = np.abs(np.array(points)[:, None] - points).max(axis=2) + np.triu(np.ones(len(points)))
    assert result.fun < 5.00001 and np.sum(gaps.min(axis=1) < 1e-5) < 20
