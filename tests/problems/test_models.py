"""The simulation models against second implementations that share nothing with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from qnstop_jax import problems
from qnstop_jax.problems import balance, tumor


def stepped_recurrence_times(rng, patients, step=0.1):
    """The paper's four assumptions as coin flips in small steps of time."""
    growth, systemic, detection, metastasis = tumor.TRUE_RATES
    burden = np.zeros(patients)  # Cells in the undetected tumors other than the primary.
    primary, first, times = np.ones(patients), np.full(patients, np.nan), []
    for month in np.arange(0, 1500, step):
        if not len(first):
            break
        primary, burden = primary * np.exp(growth * step), burden * np.exp(growth * step)
        burden += rng.poisson((systemic + metastasis * primary) * step)
        primary_found = rng.random(len(first)) < detection * primary * step
        other_found = rng.random(len(first)) < detection * burden * step
        second = (primary_found | other_found) & ~np.isnan(first)
        times.extend(month - first[second])
        first = np.where(np.isnan(first) & (primary_found | other_found), month, first)
        # A tumor found before the primary is all but surely the only other one of any size.
        primary, burden = primary * ~primary_found, burden * ~other_found
        primary, burden, first = primary[~second], burden[~second], first[~second]
    return times


def test_tumor_times_follow_the_papers_assumptions():
    rng = np.random.default_rng(0)
    ours = tumor.recurrence_times(tumor.TRUE_RATES, rng.exponential(size=(13, 20_000)))
    assert stats.ks_2samp(ours, stepped_recurrence_times(rng, 3000)).pvalue > 0.01


def test_tumor_distance_is_cramer_von_mises():
    observed = np.random.default_rng(0).uniform(0, 200, 50)
    simulated = tumor.recurrence_times(tumor.TRUE_RATES, tumor._fixed_draws(8192, seed=1))
    statistic = stats.cramervonmises(observed, stats.ecdf(simulated).cdf.evaluate).statistic
    value = problems.tumor_recurrence(observed).true_value(np.log10(tumor.TRUE_RATES))
    assert 50 * value + 1 / 600 == pytest.approx(statistic)


def test_tumor_data_fit_their_true_rates():
    problem = problems.tumor_recurrence()
    at_truth, at_start = problem.true_value([np.log10(tumor.TRUE_RATES), problem.x0])
    assert 116 * at_truth < 0.461 < 116 * at_start  # The test's 5% critical value.


@pytest.mark.parametrize("observed", [[], [1, -1], [[1, 2]], [np.nan]])
def test_tumor_refuses_bad_data(observed):
    with pytest.raises(ValueError, match="observed"):
        problems.tumor_recurrence(observed)


def test_robust_design_averages_to_its_closed_form():
    problem = problems.robust_design(samples=50_000)
    for x in ([-0.5, -0.5], [0.4, 0.4], [0.0, -0.4]):
        sampled = jax.jit(problem.fun)(np.array(x), jax.random.key(0))
        assert sampled == pytest.approx(problem.true_value(x), abs=0.01)
    line = problems.robust_design(1)
    assert line.true_value(np.linspace(-1, 1, 201)[:, None]).min() >= line.minimum - 1e-12


def centers_of_mass(lean):
    direction = jnp.stack([jnp.sin(lean), jnp.cos(lean)], axis=1)
    knee = 0.408 * direction[0]
    hip = knee + 0.402 * direction[1]
    return jnp.stack(
        [knee - 0.171 * direction[0], hip - 0.157 * direction[1], hip + 0.25 * direction[2]]
    )


def lagrangian(lean, rate, torques, platform):
    masses, inertias = np.array([5.39, 13.0, 37.3]), np.array([0.0584, 0.228, 2.07])
    places, velocities = jax.jvp(centers_of_mass, (lean,), (rate,))
    kinetic = (masses @ (velocities**2).sum(axis=1) + inertias @ rate**2) / 2
    joints = jnp.stack([-lean[0], lean[0] - lean[1], lean[1] - lean[2]])
    return kinetic - masses @ places @ jnp.stack([platform, 9.81]) + torques @ joints


def test_balance_obeys_lagranges_equations():
    @jax.jit
    def imbalance(lean, rate, torques, platform):
        acceleration = balance.lean_acceleration(lean, rate, torques, platform)

        def momentum(lean, rate):
            return jax.grad(lagrangian, 1)(lean, rate, torques, platform)

        change = jax.jvp(momentum, (lean, rate), (rate, acceleration))[1]
        return change - jax.grad(lagrangian)(lean, rate, torques, platform)

    lean, rate, torques = np.random.default_rng(0).normal(size=(3, 3))
    with jax.enable_x64():
        np.testing.assert_allclose(imbalance(lean, rate, 50 * torques, 2.0), 0, atol=1e-10)


def test_balance_activations_keep_their_limits():
    levels = np.asarray(balance.activations(jnp.asarray([1.0, -1.0] * 28 + [1.0])))
    assert np.abs(levels).max() <= 1
    steepest = np.abs(np.diff(levels, axis=0)).max() / balance._TIME_STEP
    assert steepest == pytest.approx(1 / 0.08, rel=1e-3)


def test_balance_torques():
    still, on = jnp.zeros(3), jnp.ones(3)
    printed = np.array([0.125 * 0.9699, 0.060 * 0.7643, 0.138 * 0.6095])
    isometric = 4 * 1.6 * 60 * 9.81 * 1.2 * printed
    for speed, share in [(0, 1), (20, 0), (8, 12 / 40), (-20, 1.5)]:
        torques = balance.active_torques(still, speed * on, on)
        np.testing.assert_allclose(torques, share * isometric, rtol=1e-5)
    # Ligaments push each joint back from either end of its range.
    assert np.all(np.diag(jax.vmap(balance.passive_torques)(np.diag([1.0, 2.5, 0.6]))) < 0)
    assert np.all(np.diag(jax.vmap(balance.passive_torques)(np.diag([-0.6, -0.2, -2.2]))) > 0)
