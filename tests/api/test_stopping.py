"""When the default stops, and which of equal answers it keeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen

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
