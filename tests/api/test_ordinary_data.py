"""Fits far from zero, in extreme units, and with the data that people have."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import qnstop_jax as qn

T = np.linspace(0, 5, 24)
NOISE = np.random.default_rng(0).normal(size=len(T))
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * NOISE
X0 = [1.0, 1.0, 1.0]
ERRORS = np.linspace(0.02, 0.1, len(T))
SEARCHES = pytest.mark.parametrize("cheap", [False, True], ids=["model", "designs"])
# Each model, with its true parameters.
MODELS = {
    "peak": (lambda b, xp: b[0] * xp.exp(-0.5 * ((T - b[1]) / b[2]) ** 2), [3, 2.5, 0.6]),
    "decay": (lambda b, xp: b[0] * xp.exp(-b[1] * T) + b[2], [2.5, 1.3, 0.5]),
    "wave": (lambda b, xp: b[0] * xp.sin(b[1] * (T - 2.5) + b[2]), [2, 1.5, 0.7]),
}


def decay(x, y=Y):
    return x[0] * np.exp(-x[1] * T) + x[2] - y


def fit(fun=decay, x0=X0, bounds=None, **options):
    return qn.least_squares(fun, x0, bounds, **{"max_evals": 150} | options)


def reference(fun, x0=X0):
    x, inverse, *_ = optimize.leastsq(fun, x0, full_output=True)
    return x, np.sqrt(np.diag(inverse) * np.sum(fun(x) ** 2) / (len(fun(x)) - len(x)))


def assert_is(x, errors, expected, share=0.02):
    np.testing.assert_array_less(np.abs(x - expected[0]), 3 * share * expected[1])
    np.testing.assert_allclose(errors, expected[1], rtol=share)


def disguises(name, count, offset, power):
    """Yield a start, and a shift and a unit for each variable and for the residuals."""
    rng = np.random.default_rng(1)
    for _ in range(count):
        shifts = rng.choice([-1, 0, 1], 3) * 10 ** rng.uniform(0, offset, 3)
        units = 10 ** rng.uniform(-power, power, 4)
        yield (MODELS[name][1] * rng.uniform(0.85, 1.15, 3) + shifts) * units[:3], shifts, units


@SEARCHES
@pytest.mark.parametrize("name", MODELS)
def test_shifts_and_units_change_neither_a_fit_nor_its_errors(name, cheap):
    model, truth = MODELS[name]
    data = model(truth, np) + 0.05 * NOISE
    expected = reference(lambda b: model(b, np) - data, truth)
    for x0, shifts, units in disguises(name, 10, offset=9, power=70):

        def residuals(x, shifts=shifts, units=units):
            with np.errstate(all="ignore"):
                return (model(x / units[:3] - shifts, np) - data) * units[3]

        result = fit(residuals, x0, cheap=cheap)
        assert_is(result.x / units[:3] - shifts, result.x_stderr / units[:3], expected)


def test_straight_variables_are_sized_after_a_curved_one_has_been():
    # All three first sizes are far too large, so at first none looks large beside another.
    shifts = np.array([1e7, 500, -1e4])
    result = fit(lambda x: decay(x - shifts), shifts + np.array([2.7, 1.2, 0.5]), max_evals=80)
    assert_is(result.x - shifts, result.x_stderr, reference(decay))


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_shifts_and_units_change_no_fit_of_a_batch_in_float32():
    model, truth = MODELS["peak"]
    data = model(truth, np) + 0.05 * NOISE
    x0, shifts, units = map(np.float32, zip(*disguises("peak", 60, 3, 12), strict=True))

    def one(x0, shifts, units):
        def residuals(x):
            return (model((x - shifts * units[:3]) / units[:3], jnp) - data) * units[3]

        return fit(residuals, x0, max_evals=300)

    found, expected = (
        jax.vmap(one)(x0, shifts, units),
        reference(lambda b: model(b, np) - data, truth),
    )
    for x, errors, shift, unit in zip(found.x, found.x_stderr, shifts, units[:, :3], strict=True):
        assert_is(np.float64(x) / unit - shift, errors / unit, expected, share=0.05)


@SEARCHES
@pytest.mark.parametrize("shift", [1e5, [1e5, 0], [3, -1e8]])
def test_a_shifted_valley_is_followed_from_its_values_alone(shift, cheap):
    x0 = np.add(shift, [-1.2, 1])
    result = qn.minimize(lambda x: optimize.rosen(x - shift), x0=x0, max_evals=400, cheap=cheap)
    assert result.fun < 1e-9


@SEARCHES
@pytest.mark.parametrize("unit", [1e-19, 1e20])
@pytest.mark.parametrize("bounds", [None, [(-1e25, 1e25)] * 3])
def test_an_answer_may_be_of_any_size_beside_the_start(unit, bounds, cheap):
    basis, data = np.vander(T, 3), 2 + 3 * T + T**2 + 0.05 * NOISE
    result = fit(lambda x: basis @ x - unit * data, X0, bounds, cheap=cheap)
    assert_is(result.x / unit, result.x_stderr / unit, reference(lambda x: basis @ x - data))


def test_a_tiny_answer_is_found_within_a_box_around_zero():
    result = fit(lambda x: np.resize(x, 24) - 2e-19, X0, [(-5, 5)] * 3)
    np.testing.assert_allclose(result.x, 2e-19, rtol=1e-6)


def test_a_line_over_a_day_of_unix_times_has_its_closed_form():
    times = 1.7e9 + np.linspace(0, 86400, 24)
    data = 3 + 1e-5 * (times - times[0]) + 0.1 * NOISE
    result = fit(lambda x: x[0] + x[1] * times - data, [1.0, 1.0], max_evals=300)
    line, covariance = np.polyfit(times - times.mean(), data, 1, cov=True)
    error = covariance[0, 0] ** 0.5
    assert abs(result.x[1] - line[0]) < error / 100
    np.testing.assert_allclose(result.x_stderr, [error * times.mean(), error], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_squares_beyond_the_range_of_float32_are_no_success():
    def scaled(unit):
        return fit(lambda x: unit * (x[0] * jnp.exp(-x[1] * T) + x[2] - Y))

    results = jax.vmap(scaled)(jnp.array([1e-20, 1e-12, 1e20]))
    assert results.success.tolist() == [False, True, False]
    assert results[0].status == qn.Status.UNDERFLOW and "float64" in results[0].message
    assert "overflow" in results[2].message


def test_a_slack_constraint_is_not_active_because_it_is_huge_elsewhere():
    limit = {"type": "ineq", "fun": lambda x: 10 - np.exp(x[1])}
    result = fit(decay, None, [(0, 50)] * 3, constraints=limit, max_evals=400)
    assert not result.constraints.active.any()
    assert_is(result.x, result.x_stderr, reference(decay))


@pytest.mark.parametrize("bounds", [([0, 1], [5, 10]), [[0, 1], [5, 10]], ((0, 1), (5, 10))])
def test_bounds_as_scipy_writes_them_draw_a_warning(bounds, walk):
    with pytest.warns(UserWarning, match=r"pair of one variable.*qn.Bounds\(lower, upper\)"):
        fit(lambda x: x - [3, 2], None, bounds, method=walk, max_evals=20)


@pytest.mark.parametrize("bounds", [([0, 1], [5, 10]), ([0, 0, 0], [5, 5, 5]), (0, [5, 5, 5])])
def test_an_error_about_such_bounds_names_ours(bounds):
    with pytest.raises(ValueError, match=r"qn.Bounds\(lower, upper\)"):
        fit(decay, [3.0, 2.0, 1.0][: len(bounds[1])], bounds)


def test_sigma_is_matched_by_label_also_after_a_resume(tmp_path):
    names = [f"run {i}" for i in range(len(T))]
    expected, sigma = reference(lambda x: decay(x) / ERRORS), pd.Series(ERRORS, names)[::-1]
    options = {"sigma": sigma, "checkpoint": tmp_path / "fit.npz"}
    for budget in (9, 150):
        result = fit(lambda x: pd.Series(decay(x), names), **options, max_evals=budget)
    assert_is(result.x, result.x_stderr, expected)
    matrix = pd.DataFrame(np.diag(sigma**2), sigma.index, sigma.index)
    for fun, given in (
        (lambda x: pd.Series(decay(x), names), matrix),
        (lambda x: dict(zip(names, decay(x), strict=True)), sigma),
        (lambda x: {"all": pd.Series(decay(x), names)}, {"all": sigma}),
    ):
        np.testing.assert_allclose(fit(fun, sigma=given).x, expected[0], rtol=1e-5)
    table = fit(lambda x: pd.DataFrame(map(decay, x), columns=names), sigma=sigma, vectorized=True)
    np.testing.assert_allclose(table.x, expected[0], rtol=1e-5)
    with pytest.raises(ValueError, match="in one order"):
        fit(lambda x: pd.Series(decay(x), names).sort_values(), sigma=sigma)
    with pytest.raises(ValueError, match="labels of sigma are not those of the residuals"):
        fit(lambda x: pd.Series(decay(x), names), sigma=sigma.rename(str.upper))


GAPS = np.isin(np.arange(len(T)), [3, 17])


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (np.where(GAPS, np.nan, Y), {"nan_policy": "omit"}),
        (np.ma.array(Y, mask=GAPS), {"nan_policy": "omit", "sigma": np.where(GAPS, np.nan, 1)}),
        (np.where(GAPS, np.nan, Y), {"nan_policy": "omit", "sigma": np.eye(len(T))}),
        (np.where(GAPS, 1e3, Y), {"sigma": np.where(GAPS, np.inf, 1)}),
    ],
)
def test_missing_data_count_for_nothing(data, options):
    calls = []
    result = fit(lambda x: calls.append(x) or decay(x, data), **options)
    assert_is(result.x, result.x_stderr, reference(lambda x: decay(x)[~GAPS]), share=1e-3)
    assert result.nfev == len(calls) <= 150
    np.testing.assert_array_equal(np.isnan(result.weighted_residuals), GAPS)


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_each_data_set_of_a_batch_omits_its_own_gaps():
    def one(data):
        return fit(lambda x: x[0] * jnp.exp(-x[1] * T) + x[2] - data, nan_policy="omit")

    gaps = np.stack([GAPS, GAPS[::-1], GAPS | True])
    results = jax.vmap(one)(jnp.where(gaps, jnp.nan, Y))
    for x, errors, own in zip(results.x[:2], results.x_stderr[:2], gaps[:2], strict=True):
        assert_is(x, errors, reference(lambda x, own=own: decay(x)[~own]))
    assert results[2].status == qn.Status.NO_FINITE_VALUE
    assert "x_stderr: all finite in 2\n" in str(results)


def test_missing_data_are_named_early():
    calls = []
    with pytest.raises(ValueError, match=r'residuals\[3\], residuals\[17\].*nan_policy="omit"'):
        fit(lambda x: calls.append(x) or decay(x, np.where(GAPS, np.nan, Y)), max_evals=3000)
    assert len(calls) <= 60


def test_residuals_that_are_nan_only_at_the_start_are_not_omitted_in_silence():
    with pytest.warns(UserWarning, match="2 residuals were left out"):
        fit(lambda x: np.where(GAPS & (x[0] < 2), np.nan, decay(x)), nan_policy="omit")


def test_sigma_broadcasts_and_a_complex_residual_counts_twice():
    rows = np.array([[0.02], [0.05], [0.1]])
    result = fit(lambda x: decay(x).reshape(3, 8), sigma=rows)
    assert_is(result.x, result.x_stderr, reference(lambda x: decay(x) / rows.repeat(8)))
    result = fit(lambda x: decay(x)[:12] + 1j * decay(x)[12:], sigma=ERRORS[:12])
    assert_is(result.x, result.x_stderr, reference(lambda x: decay(x) / np.tile(ERRORS[:12], 2)))
    assert result.residuals.shape == (2, 12)


def test_beside_a_value_that_varies_there_is_no_error_bar():
    result = qn.minimize(lambda x: qn.Response(x @ x, residuals=decay(x)), x0=X0, max_evals=150)
    assert np.isnan(result.x_stderr).all() and "qn.intervals" in result.message
    result = qn.minimize(lambda x: qn.Response(7.0, residuals=decay(x)), x0=X0, max_evals=150)
    assert_is(result.x, result.x_stderr, reference(decay))


def test_a_log_scaled_estimate_is_printed_with_an_interval_that_stays_positive():
    bounds = [(0, 9), qn.Real(1e-3, 1e3, log=True), (-9, 9)]
    result = fit(bounds=bounds, sigma=1.5, absolute_sigma=True)
    factor = np.exp(result.x_stderr[1] / result.x[1])
    assert f"({result.x[1] / factor:.2g} to {result.x[1] * factor:.2g})" in str(result)


@pytest.mark.parametrize("decimals", [3, 5])
@pytest.mark.parametrize("budget", [60, 150])
def test_points_that_are_rounded_in_ask_and_tell_still_give_error_bars(decimals, budget):
    optimizer, data = qn.Optimizer(x0=X0, max_evals=budget), Y - 0.05 * NOISE * (1 - 1e-3)
    while not optimizer.done:
        points = optimizer.ask().round(decimals)
        optimizer.tell(qn.Response(residuals=[decay(x, data) for x in points]), points)
    result, (_, errors) = optimizer.result(), reference(lambda x: decay(x, data))
    scale = (result.fun / np.sum(decay(reference(lambda x: decay(x, data))[0], data) ** 2)) ** 0.5
    np.testing.assert_allclose(result.x_stderr, scale * errors, rtol=0.03)


def test_scipy_is_told_of_success_only_once_a_descent_has_converged():
    def stop(x):
        raise StopIteration

    def run(callback=None, **options):
        given = {"method": qn.scipy_method, "callback": callback, "options": options}
        with warnings.catch_warnings(action="error"):
            return optimize.minimize(optimize.rosen, [-1.2, 1], **given)

    short, stopped, long = run(maxfev=10, disp=2), run(stop, maxfev=400), run(maxfev=400)
    assert (short.success, short.status) == (False, qn.Status.MAX_EVALS)
    assert (stopped.success, stopped.status) == (False, qn.Status.CALLBACK)
    assert (long.success, long.status) == (True, qn.Status.MAX_EVALS)


@pytest.mark.slow
def test_small_counts_get_error_bars_and_noise_never_passes_for_proof():
    def counts(x, rng):
        return rng.poisson(x[0] * 8 * np.exp(-x[1] * T / 3) + x[2] * 4)

    for seed in range(5):
        data = counts([2.5, 2, 0.5], np.random.default_rng(seed))
        options = {"bounds": [(0.1, 5)] * 3, "max_evals": 600, "seed": seed}
        result = fit(lambda x, rng, data=data: counts(x, rng) - data, **options)
        assert "not determined" not in result.message and np.isfinite(result.x_stderr[:2]).all()
    result = fit(lambda x, rng: counts([x[0], x[1], 0.5], rng) - data, **options)
    assert "x[2]: its slopes could not be measured" in result.message
