"""Intervals against closed forms, and against profiles that SciPy computes."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import qnstop_jax as qn

pytestmark = pytest.mark.usefixtures("lenient")

T = np.linspace(0, 5, 24)
NOISE = np.random.default_rng(0).normal(size=len(T))
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.3 * NOISE
SAMPLE = 3 + 2 * NOISE[:10]
CHI2 = stats.chi2.ppf(0.95, 1)
BOUNDS = {"size": (0, 10), "rate": qn.Real(1e-3, 1e3, log=True), "floor": (None, None)}
START = dict.fromkeys(BOUNDS, 1.0)


def decay(x, y=Y, xp=np):
    return x["size"] * xp.exp(-x["rate"] * T) + x["floor"] - y


def line(x):
    return x[0] + x[1] * T + x[2] * T**2 - Y


def ends(found):
    return np.array([jax.tree.leaves(found.lower), jax.tree.leaves(found.upper)]).squeeze()


def assert_ends(found, expected, share=0.01):
    expected = np.asarray(expected)
    np.testing.assert_allclose(
        (ends(found) - expected) / np.ptp(expected, axis=0), 0, atol=share / 2
    )


def scipy_profile(fun, **options):
    """Return the ends for the variables of `decay`, in the sorted order of their names."""

    def misfit(place, value):
        def residuals(z):
            return fun(dict(zip(sorted(BOUNDS), np.insert(z, place, value), strict=True)))

        return optimize.least_squares(
            residuals, np.delete(best, place) if len(place) else [1] * 3, **options
        )

    def crossing(place, far):
        return optimize.brentq(lambda a: misfit([place], a).cost - limit, best[place], far)

    best, least = (getattr(misfit(np.zeros(0, int), []), name) for name in ("x", "cost"))
    limit = least * (1 + stats.f.ppf(0.95, 1, len(T) - 3) / (len(T) - 3))
    return [[crossing(i, best[i] * factor) for i in range(3)] for factor in (0.2, 2)]


def test_a_profile_is_that_of_scipy_in_the_structure_of_x(tmp_path):
    calls = []
    fit = qn.least_squares(decay, START, BOUNDS, max_evals=150)
    with ThreadPoolExecutor(2) as pool:
        found = qn.intervals(lambda x: calls.append(x) or decay(x), fit, BOUNDS, workers=pool)
    assert_ends(found, scipy_profile(decay))
    assert list(found.lower) == list(BOUNDS) and not found.message and len(calls) < 1500
    assert str(found).splitlines()[2].split() == [
        "x['rate']",
        *f"{fit.x['rate']:.3g}".split(),
        f"{found.lower['rate']:.3g}",
        "to",
        f"{found.upper['rate']:.3g}",
    ]
    axes = found.plot(tmp_path / "profiles.png").axes
    assert [ax.get_xscale() for ax in axes] == ["linear", "log", "linear"]
    assert axes[0].lines[1].get_ydata()[0] == pytest.approx(stats.f.ppf(0.95, 1, len(T) - 3))


def test_a_robust_loss_and_sigma_are_those_of_the_fit():
    options = {"sigma": 0.2 + T / 20, "loss": "soft_l1"}
    fit = qn.least_squares(decay, START, BOUNDS, max_evals=150, **options)
    expected = scipy_profile(lambda x: decay(x) / options["sigma"], loss="soft_l1")
    assert_ends(qn.intervals(decay, fit, BOUNDS, **options), expected)
    with pytest.raises(ValueError, match="same function and options"):
        qn.intervals(decay, fit, BOUNDS)


@pytest.mark.parametrize("absolute", [False, True])
def test_a_linear_model_gets_the_interval_of_student_or_of_gauss(absolute):
    options = {"sigma": 0.3, "absolute_sigma": absolute}
    fit = qn.least_squares(line, [1.0] * 3, max_evals=150, **options)
    x, covariance = optimize.curve_fit(lambda _, *x: line(x), T, 0 * T, [1] * 3, **options)
    errors = np.diag(covariance) ** 0.5 * stats.t.ppf(0.9, np.inf if absolute else len(T) - 3)
    assert_ends(qn.intervals(line, fit, level=0.8, **options), [x - errors, x + errors])


def normal(x, xp=np):
    return xp.sum((SAMPLE - x[0]) ** 2) / (2 * x[1] ** 2) + len(SAMPLE) * xp.log(x[1])


def normal_ends():
    count, mean, deviation = len(SAMPLE), SAMPLE.mean(), SAMPLE.std()
    half = deviation * np.sqrt(np.expm1(CHI2 / count))

    def excess(s):
        return count * (2 * np.log(s / deviation) + (deviation / s) ** 2 - 1) - CHI2

    low, high = optimize.brentq(excess, 0.1, deviation), optimize.brentq(excess, deviation, 50)
    return [[mean - half, low], [mean + half, high]]


@pytest.mark.parametrize(
    ("fun", "maximize"),
    [
        (normal, False),
        (lambda x: -normal(x), True),
        pytest.param(
            lambda x: qn.Response(20 * np.log(x[1]), residuals=(SAMPLE - x[0]) / x[1]),
            False,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_likelihood_gets_the_interval_of_its_ratio_test(fun, maximize):
    bounds = [(None, None), (0.01, None)]
    fit = qn.minimize(fun, bounds, [1.0, 1.0], max_evals=200, maximize=maximize)
    assert_ends(qn.intervals(fun, fit, bounds), normal_ends())


def test_one_variable_beside_an_integer_and_a_pinned_one():
    def poisson(x):
        return x["rate"] - 3 * np.log(x["rate"]) + (x["n"] - 2) ** 2

    bounds = {"rate": (1e-9, 100), "n": qn.Integer(0, 4), "fixed": (1, 1)}
    found = qn.intervals(poisson, qn.minimize(poisson, bounds, max_evals=200), bounds)
    for end in (found.lower["rate"], found.upper["rate"]):
        assert 2 * (end - 3 - 3 * np.log(end / 3)) == pytest.approx(CHI2, rel=0.01)
    assert np.isnan([found.lower["n"], found.upper["fixed"]]).all()


def test_an_end_is_open_at_a_bound_and_where_the_data_set_no_limit():
    bounds = BOUNDS | {"floor": (0.35, None)}
    found = qn.intervals(decay, qn.least_squares(decay, START, bounds, max_evals=150), bounds)
    assert found.lower["floor"] == 0.35 and found.lower_is_open["floor"]
    assert "(open below)" in str(found) and not any(found.upper_is_open.values())

    def at_once(x):  # The data fall within one step, so any fast rate explains them.
        return decay(x, 2 * (T == 0) + 0.3 * NOISE)

    bounds = BOUNDS | {"rate": (0, None)}
    found = qn.intervals(at_once, qn.least_squares(at_once, START, bounds, max_evals=150), bounds)
    assert found.upper["rate"] == np.inf and found.upper_is_open["rate"]
    assert 1 < found.lower["rate"] < 30


def test_a_profile_says_when_it_meets_a_better_optimum():
    best = qn.least_squares(line, [1.0] * 3, max_evals=150)
    x = best.x + best.x_stderr * [0.3, 0, 0]
    with pytest.warns(UserWarning, match="better optimum"):
        found = qn.intervals(line, dataclasses.replace(best, x=x, fun=np.sum(line(x) ** 2)))
    assert found.improved and np.sum(line(found.best_x) ** 2) < np.sum(line(x) ** 2)


@pytest.mark.slow
def test_a_constraint_ends_an_interval():
    options = {"constraints": {"type": "ineq", "fun": lambda x: 1.5 - x["rate"]}}
    fit = qn.least_squares(decay, START, BOUNDS, max_evals=150, **options)
    assert qn.intervals(decay, fit, BOUNDS, **options).upper["rate"] == pytest.approx(1.5, abs=2e-3)


@pytest.mark.slow
def test_profiles_of_a_batch_under_vmap_are_those_of_scipy():
    def one(y):
        fit = qn.least_squares(decay, START, BOUNDS, args=(y, jnp), tol=1e-5)
        return qn.intervals(decay, fit, BOUNDS, args=(y, jnp))

    data = np.stack([Y, Y - 0.4 * NOISE])
    found = jax.vmap(one)(jnp.asarray(data))
    for i, y in enumerate(data):
        expected = scipy_profile(lambda x, y=y: decay(x, y))
        assert_ends(jax.tree.map(lambda a, i=i: a[i], found), expected, 0.02)


@pytest.mark.slow
def test_the_bootstrap_of_a_linear_model_is_students_interval(tmp_path):
    def residuals(x):
        return x[0] + x[1] * jnp.asarray(T[:8]) - NOISE[:8]

    fit = qn.least_squares(residuals, [1.0, 1.0], tol=1e-6)
    found, errors = qn.intervals(residuals, fit, None, "bootstrap", draws=3999), fit.x_stderr
    assert_ends(found, fit.x + np.outer(stats.t.interval(0.95, 6), errors), 0.12)
    assert len(found.plot(tmp_path / "pairs.png").axes) == 3


@pytest.mark.slow
def test_the_bootstrap_of_a_likelihood_is_near_its_profile():
    def fun(x):
        return normal(x, jnp)

    bounds = [(None, None), (0.01, None)]
    fit = qn.minimize(fun, bounds, [1.0, 1.0], tol=1e-5)
    assert_ends(qn.intervals(fun, fit, bounds, "bootstrap", draws=999), normal_ends(), 0.4)


@pytest.mark.slow
def test_the_bootstrap_of_a_simulator_sees_that_its_errors_are_correlated():
    def walk(x, rng):
        return x[0] * np.arange(1, 25) + np.cumsum(rng.normal(size=24))

    def residuals(x, rng):
        return walk(x, rng) - data

    data = walk([2], np.random.default_rng(3))
    fit = qn.least_squares(residuals, None, [(0, 5)], max_evals=200)
    found = qn.intervals(residuals, fit, [(0, 5)], draws=39, cheap=True)
    assert found.method == "bootstrap" and found.lower < 2 < found.upper
    assert found.upper - found.lower > 3 * 3.92 * fit.x_stderr
    with pytest.raises(ValueError, match="bootstrap"):
        qn.intervals(residuals, fit, [(0, 5)], "profile")


@pytest.mark.slow
def test_a_simulator_with_one_output_for_each_variable_has_the_interval_of_its_own_scatter():
    def misses(x, rng):
        return x + [0.01, 0.3] * rng.normal(size=2) - 5

    bounds, options = [(0, 10)] * 2, {"cheap": True, "max_evals": 400}
    fit = qn.least_squares(misses, bounds=bounds, **options)
    found = qn.intervals(misses, fit, bounds, draws=99, **options)
    np.testing.assert_allclose((found.upper - found.lower) / 2, [0.0196, 0.588], rtol=0.4)
    assert (found.lower < 5).all() and (found.upper > 5).all()


@pytest.mark.slow
def test_the_bootstrap_takes_a_noisy_likelihood():
    def fun(x, rng):
        return np.sum((SAMPLE - x[0]) ** 2) / 8 + 0.05 * rng.normal()

    fit = qn.minimize(fun, [(0, 6)], max_evals=120)
    found = qn.intervals(fun, fit, [(0, 6)], draws=79, cheap=True)
    assert_ends(found, stats.norm.interval(0.95, SAMPLE.mean(), 2 / 10**0.5), 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "share below 1"),
        ({"method": "jackknife"}, "method must be one of"),
        ({"method": "bootstrap", "draws": 10}, "at least 39 draws"),
        ({"colour": 1}, "takes no colour"),
        ({"bounds": [(5, 6)] * 3}, "outside"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qn.intervals(line, qn.least_squares(line, [1.0] * 3, max_evals=150), **options)
