"""Fits from residuals, against SciPy and closed forms. Most share one compiled program."""

import copy
import json
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import qnstop_jax as qn
from qnstop_jax.cli import main

T = np.linspace(0, 5, 24)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=len(T))
X0 = [1.0, 1.0, 1.0]
ERRORS = np.linspace(0.02, 0.1, len(T))
CORRELATED = np.outer(ERRORS, ERRORS) * 0.6 ** np.abs(np.subtract.outer(T, T) / T[1])


def decay(t, a, b, c):
    return a * np.exp(-b * t) + c


def residuals(x, y=Y):
    return decay(T, *x) - y


def fit(fun=residuals, x0=X0, bounds=None, **options):
    return qn.least_squares(fun, x0, bounds, **{"max_evals": 150} | options)


def assert_matches(result, x, covariance, rtol=2e-3):
    np.testing.assert_allclose(result.x, x, rtol=1e-4)
    np.testing.assert_allclose(result.covariance, covariance, rtol=rtol)
    np.testing.assert_allclose(result.x_stderr, np.diag(covariance) ** 0.5, rtol=rtol)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.3, ERRORS, CORRELATED], ids=["none", "0d", "1d", "2d"])
def test_estimates_and_covariance_are_those_of_curve_fit(sigma, absolute):
    result = fit(sigma=sigma, absolute_sigma=absolute)
    assert_matches(result, *optimize.curve_fit(decay, T, Y, X0, sigma, absolute))
    a, b, _ = result.x
    slopes = np.column_stack([np.exp(-b * T), -a * T * np.exp(-b * T), np.ones_like(T)])
    np.testing.assert_allclose(result.jacobian, slopes, atol=1e-4)
    np.testing.assert_array_equal(result.residuals, residuals(result.x))


@pytest.mark.parametrize(
    "loss",
    [
        "huber",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("soft_l1", "cauchy", "arctan")),
    ],
)
def test_a_loss_means_what_it_does_in_scipy(loss):
    y = Y + 2 * (np.arange(len(T)) % 7 == 3)
    options = {"loss": loss, "f_scale": 0.1}
    result = fit(lambda x: residuals(x, y), [2, 1, 0.7], max_evals=300, **options)
    x, covariance = optimize.curve_fit(decay, T, y, [2.5, 1.3, 0.5], method="trf", **options)
    assert_matches(result, x, covariance, rtol=1e-2)
    cost = optimize.least_squares(residuals, x, args=(y,), **options).cost
    assert result.fun == pytest.approx(2 * cost, rel=1e-7)


@pytest.mark.parametrize("budget", [5, 12, 30, 61])
def test_the_error_bars_come_out_of_the_budget(budget):
    calls = []
    result = fit(lambda x: calls.append(x) or residuals(x), max_evals=budget)
    assert result.nfev == len(calls) <= budget
    assert result.fun == pytest.approx(np.sum(result.residuals**2))
    if budget >= 30:
        assert_matches(result, *optimize.curve_fit(decay, T, Y, X0))


def test_residuals_that_stay_large_converge_all_the_same():
    def jennrich(x):  # Gauss and Newton's method alone diverges at this minimum.
        i = np.arange(1, 11)
        return np.r_[2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1]), x[2] - 1, np.zeros(13)]

    assert fit(jennrich, [0.3, 0.4, 2], max_evals=90).fun == pytest.approx(124.362182, abs=1e-4)


def test_everything_has_the_users_structure_and_order(tmp_path, same):
    def named(x):
        flat = residuals([x["size"], *x["rest"]])
        return {"late": flat[4:].reshape(4, 5), "early": flat[:4]}

    x0, sigma = {"size": 1.0, "rest": np.ones(2)}, {"late": 0.1, "early": ERRORS[:4]}
    result = fit(named, x0, sigma=sigma)
    x, covariance = optimize.curve_fit(decay, T, Y, X0, np.r_[ERRORS[:4], [0.1] * 20])
    assert list(result.x_stderr) == list(result.covariance["rest"]) == ["size", "rest"]
    assert list(result.residuals) == list(result.jacobian) == ["late", "early"]
    np.testing.assert_allclose(result.covariance["size"]["rest"], covariance[0, 1:], rtol=1e-3)
    np.testing.assert_allclose(result.jacobian["late"]["rest"][..., 1], np.ones((4, 5)), rtol=1e-6)
    assert f"x['size']     {x[0]:.3f} ± {covariance[0, 0] ** 0.5:.3f}" in str(result)
    result.save(tmp_path / "fit.npz")
    assert same(qn.Result.load(tmp_path / "fit.npz"), result)
    late, early, correlations = result.plot(tmp_path / "fit.png").axes[:3]
    np.testing.assert_allclose(early.lines[1].get_ydata(), result.residuals["early"] / ERRORS[:4])
    np.testing.assert_allclose(
        [a.get_ydata() for a in late.lines[1:]], result.residuals["late"] * 10
    )
    expected = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert correlations.images[0].get_array()[0, 1] == pytest.approx(expected, abs=1e-3)


def test_a_variable_on_a_bound_is_named_and_the_others_are_conditional_on_it():
    result = fit(bounds=[(0, 5), (0, 5), (0.6, 2)])
    _, covariance = optimize.curve_fit(lambda t, a, b: decay(t, a, b, 0.6), T, Y, X0[:2])
    assert result.x[2] == 0.6 and np.isnan(result.x_stderr[2])
    np.testing.assert_allclose(result.covariance[:2, :2], covariance, rtol=1e-2)
    assert "x[2]: on a bound" in result.message and "(on a bound)" in str(result)


@pytest.mark.parametrize(
    ("merged", "vague"),
    [(lambda x: x[0] * x[2], [0, 2]), (lambda x: x[0] + x[2], [0, 2]), (lambda x: x[0], [2])],
)
def test_what_the_data_cannot_determine_gets_no_error_bar(merged, vague):
    result = fit(lambda x: residuals([merged(x), x[1], 0.5]))
    _, covariance = optimize.curve_fit(lambda t, a, b: decay(t, a, b, 0.5), T, Y, X0[:2])
    assert np.flatnonzero(np.isinf(result.x_stderr)).tolist() == vague
    assert result.x_stderr[1] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-2)
    assert "x[2]: not determined" in result.message


@pytest.mark.slow
def test_fewer_residuals_than_variables_are_fitted_without_error_bars():
    result = fit(lambda x: x @ x - 9)
    assert result.fun < 1e-20 and not np.isfinite(result.x_stderr).any()


def test_a_response_gives_the_run_of_least_squares_through_every_entry_point(tmp_path):
    def respond(x):
        return qn.Response(residuals=residuals(x))

    optimizer, forms = qn.Optimizer(x0=X0, max_evals=40), (list, np.array)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.save(tmp_path / "state.npz")
        optimizer = copy.deepcopy(qn.Optimizer.load(tmp_path / "state.npz"))
        form = forms[optimizer.result().nfev % 2]
        optimizer.tell(qn.Response(residuals=form([residuals(x) for x in points])))
    listed = qn.Optimizer(x0=X0, max_evals=40)
    while not listed.done:
        listed.tell([respond(x) for x in listed.ask()])
    with ThreadPoolExecutor(2) as threads, pytest.warns(UserWarning, match="work for 1"):
        pooled = fit(max_evals=40, workers=threads)
    expected = fit(max_evals=40)
    for result in (
        optimizer.result(),
        listed.result(),
        pooled,
        qn.minimize(respond, x0=X0, max_evals=40),
        fit(lambda x: residuals(x.T[..., None]), max_evals=40, vectorized=True),
        optimize.minimize(respond, X0, method=qn.scipy_method, options={"maxfev": 40}),
    ):
        assert result.nfev == expected.nfev
        np.testing.assert_array_equal(result.x_stderr, expected.x_stderr)


def test_the_command_line_reports_error_bars(tmp_path, capsys):
    source = "import numpy as np, qnstop_jax as qn\n"
    source += "def f(x): return qn.Response(residuals=np.repeat(x, 8) - np.arange(24))"
    (tmp_path / "means.py").write_text(source)
    words = ["run", f"{tmp_path / 'means.py'}:f", "--x0", "1,1,1", "--max-evals", "60", "--json"]
    assert main(words) == 0
    printed = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(printed["x_stderr"], np.std(range(8), ddof=1) / 8**0.5, rtol=1e-4)


def test_a_value_is_added_and_a_batch_of_the_wrong_size_is_not_lost():
    calls = []

    def ridge(x):
        calls.append(x)
        return qn.Response(x @ x, residuals=np.repeat(x, 8) - 1)

    result = qn.minimize(ridge, x0=X0, max_evals=1000, target=8 / 3 + 1e-12)
    np.testing.assert_allclose(result.x, 8 / 9, rtol=1e-5)
    assert result.nfev == len(calls) < 60


@pytest.mark.parametrize("method", ["pattern", "walk"])
def test_other_methods_get_the_sum_of_squares(method, walk):
    options = {"bounds": [(0, 4)] * 3, "method": {"walk": walk}.get(method, method)}
    result = fit(**options, max_evals=1500)
    plain = qn.minimize(lambda x: np.sum(residuals(x) ** 2), x0=X0, **options, max_iters=10)
    np.testing.assert_allclose(result.history.best_value[:9], plain.history.best_value[:9])
    assert np.isfinite(result.x_stderr).all()


@pytest.mark.parametrize("stop", [1, 2, 20, 57])
def test_an_interrupted_fit_resumes_to_the_same_result(stop, tmp_path, same):
    calls = []

    def interrupted(x):
        calls.append(x)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return residuals(x)

    options = {"max_evals": 60, "sigma": ERRORS, "checkpoint": tmp_path / "fit.npz"}
    assert fit(interrupted, **options).status == qn.Status.INTERRUPTED
    assert same(fit(interrupted, **options), fit(interrupted, max_evals=60, sigma=ERRORS))
    with pytest.raises(ValueError, match="sigma and loss"):
        fit(interrupted, **options | {"sigma": 2 * ERRORS})


@pytest.mark.parametrize("failure", [np.nan, np.full(24, np.nan), np.r_[np.inf, np.zeros(23)]])
def test_nan_in_some_runs_is_a_failed_evaluation_even_at_the_start(failure):
    calls = []
    result = fit(
        lambda x: calls.append(x) or (residuals(x) if len(calls) % 9 not in (1, 2) else failure)
    )
    assert result.nfev == len(calls)
    assert result.nfailed == sum(count % 9 in (1, 2) for count in range(1, len(calls) + 1))
    assert result.fun < 1.01 * fit().fun


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (lambda x: residuals(x)[: 24 - (x[0] != 1)], {}, r"shape \(24,\) came .* shape \(23,\)"),
        (lambda x: np.nan * residuals(x), {}, r"shape \(24,\), all are NaN"),
        (lambda x: residuals(x, np.where(T[7] == T, np.nan, Y)), {}, r"residuals\[7\] is NaN"),
        (lambda x: residuals(x, np.ma.masked_equal(Y, Y[3])), {}, r"residuals\[3\] is NaN"),
        (residuals, {"sigma": np.ones(5)}, r"shape \(24,\): it has shape \(5,\)"),
        (residuals, {"sigma": np.ones((24, 24))}, "positive definite"),
        (residuals, {"sigma": 0 * ERRORS}, "sigma must be positive"),
        (residuals, {"loss": "l1"}, "loss must be one of"),
        (residuals, {"maximize": True}, "maximize"),
        (lambda x: None, {}, "must return residuals"),
        (lambda x: np.zeros(0), {}, "no residuals"),
        (lambda x: ["none"] * 24, {}, "must be real numbers"),
    ],
)
def test_bad_input_is_named(fun, options, message):
    with pytest.raises(ValueError, match=message):
        fit(fun, **options, max_evals=20, on_error="skip")


@pytest.mark.parametrize("common", [False, True])
@pytest.mark.slow
def test_noise_does_not_pull_a_fit_toward_where_it_is_quiet(common):
    def simulate(x, rng):  # The mean sum of squares is least at a size that is a third too small.
        return residuals(x) + 0.2 * x[0] * rng.normal(size=len(T))

    x, covariance = optimize.curve_fit(decay, T, Y, X0)
    result = fit(simulate, max_evals=3000, common_random_numbers=common)
    np.testing.assert_allclose(result.x, x, rtol=0.1)
    assert result.fun == pytest.approx(np.sum(result.residuals**2))
    assert abs(result.fun - np.sum(residuals(result.x) ** 2)) < 3 * result.fun_stderr
    scale = (result.fun / np.sum(residuals(x) ** 2)) ** 0.5
    np.testing.assert_allclose(result.x_stderr, scale * np.diag(covariance) ** 0.5, rtol=0.2)


@pytest.mark.slow
def test_a_batch_in_float32_has_the_error_bars_of_curve_fit_and_fails_alone():
    rng = np.random.default_rng(1)
    data, sigmas = Y + 0.05 * rng.normal(size=(300, len(T))), rng.uniform(1, 2, (300, len(T)))
    data[0, 5] = np.nan

    def one(y, sigma):
        return fit(lambda x: x[0] * jnp.exp(-x[1] * T) + x[2] - y, sigma=sigma, max_evals=50)

    results = jax.vmap(one)(data, sigmas)
    assert results.x.dtype == np.float32 and results.success[1:].all()
    assert "residuals[5] is NaN" in jax.tree.map(lambda array: array[0], results).message
    for i in range(1, 300, 10):
        x, covariance = optimize.curve_fit(decay, T, data[i], X0, sigmas[i])
        errors = np.diag(covariance) ** 0.5
        np.testing.assert_allclose(results.x_stderr[i], errors, rtol=0.02)
        assert np.all(np.abs(results.x[i] - x) < 0.05 * errors)
