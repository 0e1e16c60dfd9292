"""Where an objective runs, and what it may do."""

import functools
import math
import random
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import qnstop_jax as qn

BOX = [(-1, 2)] * 2
SHIFT = 0.0


def bowl(x):
    return ((x - 0.5) ** 2).sum()


def branching(x):
    return bowl(x) if x[0] > 0 else 5 - x[0]


def guarded(x):
    try:
        return bowl(jnp.asarray([float(v) for v in x]))
    except Exception:
        return 1e9


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.linalg.norm(x - 0.5),
        lambda x: scipy.optimize.rosen(x * 0 + 1) + bowl(x),
        lambda x: math.hypot(x[0] - 0.5, x[1] - 0.5),
        lambda x: float(bowl(x)),
        branching,
        guarded,
    ],
)
def test_python_code_runs_on_the_host_with_no_flag(fun, walk):
    result = qn.minimize(fun, BOX, [1, 1], method=walk, max_evals=300)
    assert (result.evaluation, result.noisy, result.x.dtype) == ("host", False, np.float64)
    np.testing.assert_allclose(result.x, 0.5, atol=0.01)


def test_a_subprocess_is_an_objective(walk):
    def simulator(x):
        code = f"print(({x[0]}) ** 2)"
        return float(subprocess.check_output([sys.executable, "-S", "-c", code]))

    result = qn.minimize(simulator, BOX, method=walk, max_evals=12)
    assert result.fun == pytest.approx(result.x[0] ** 2)


@pytest.mark.parametrize("x64", [False, True])
def test_jax_code_is_compiled_in_the_default_type(x64, walk):
    with jax.enable_x64(x64):
        result = qn.minimize(lambda x: jnp.sum(x**2), BOX, method=walk, max_evals=100)
    assert (result.evaluation, result.x.dtype) == ("jax", "float64" if x64 else "float32")


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (x**2).sum() + np.random.normal(),
        lambda x: jnp.sum(x**2) + random.random(),
        lambda x: jnp.sum(x**2) + np.random.default_rng().normal(size=2)[0],
    ],
)
def test_noise_that_a_trace_would_freeze_runs_on_the_host(fun, walk):
    result = qn.minimize(fun, BOX, method=walk, max_evals=100)
    assert result.evaluation == "host" and result.noisy and result.fun_stderr > 0
    with pytest.raises(ValueError, match="random numbers outside JAX"):
        qn.minimize(fun, BOX, evaluation="jax")


def test_evaluation_host_never_traces_and_survives_overwriting(walk):
    kinds = set()

    def vandal(x):
        kinds.add((type(x), x.dtype.name))
        value = bowl(x)
        x[:] = np.nan
        return value

    options = dict(method=walk, max_evals=100, evaluation="host")
    result = qn.minimize(vandal, BOX, [0, 0], callback=lambda r: r.x.fill(9), **options)
    assert kinds == {(np.ndarray, "float64")}
    np.testing.assert_array_equal(result.x, qn.minimize(bowl, BOX, [0, 0], **options).x)


@pytest.mark.parametrize("wrap", [int, np.array, np.atleast_1d, np.float32, jnp.asarray])
def test_any_single_number_is_accepted(wrap, walk):
    result = qn.minimize(lambda x: wrap(7), BOX, method=walk, max_evals=20, evaluation="host")
    assert result.fun == 7


@pytest.mark.parametrize("on_error", ["raise", "skip"])
@pytest.mark.parametrize(
    ("fun", "shown"),
    [(lambda x: None, "None"), (lambda x: x[0] + 1j, r"0.5\+1j"), (lambda x: x, r"shape \(2,\)")],
)
def test_any_other_return_value_is_shown(fun, shown, on_error, walk):
    with pytest.raises((TypeError, ValueError), match=f"one real number.*{shown}"):
        qn.minimize(fun, BOX, method=walk, on_error=on_error)


@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf])
def test_failed_values_never_win_in_a_jax_objective(failure):
    fun = lambda x, failure: jnp.where(x[0] > 1, failure, bowl(x))  # noqa: E731
    result = qn.minimize(fun, BOX, [1.5, 1.5], args=(failure,), max_evals=1000)
    assert result.success and 0 < result.nfailed < result.nfev / 2 and 0 <= result.fun < 1e-6


def test_an_exception_keeps_its_type_its_point_and_the_run_so_far(walk):
    values = []

    def breaks(x):
        if len(values) == 23:
            raise KeyError("no license")
        values.append(bowl(x))
        return values[-1]

    with pytest.raises(KeyError, match="no license") as caught:
        qn.minimize(breaks, BOX, [0, 0], method=walk)
    assert caught.traceback[-1].name == "breaks" and "x = array([" in caught.value.__notes__[0]
    partial = caught.value.partial_result
    assert (partial.nfev, partial.fun, partial.status) == (23, min(values), qn.Status.ERROR)
    assert not partial.success


def test_on_error_skip_counts_an_exception_as_a_failure(walk):
    result = qn.minimize(
        lambda x: math.sqrt(x[0]), BOX, method=walk, on_error="skip", max_evals=200
    )
    assert result.success and result.nfailed > 0 and result.x[0] >= 0


def test_a_changed_global_or_array_is_used(walk, monkeypatch):
    center = np.zeros(2)

    def fun(x):
        return jnp.sum((x - center - SHIFT) ** 2)

    for center[:], shift in ((0.0, 0.0), (1.0, 0.0), (1.0, -1.5)):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        result = qn.minimize(fun, BOX, method=walk, max_evals=400)
        np.testing.assert_allclose(result.x, center + shift, atol=0.02)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_vectorized_objective_gives_the_same_run(xp, walk):
    options = dict(method=walk, starts=2, max_evals=100)
    rows = qn.minimize(lambda x: xp.sum(x**2, axis=1), BOX, vectorized=True, **options)
    np.testing.assert_array_equal(rows.x, qn.minimize(lambda x: xp.sum(x**2), BOX, **options).x)


@pytest.mark.parametrize("common", [False, True])
def test_each_evaluation_gets_fresh_numbers_unless_they_are_common(common, walk):
    draws = []

    def fun(x, scale, rng):
        draws.append(rng.random())
        return scale * draws[-1]

    options = dict(method=walk, starts=2, max_iters=3, common_random_numbers=common)
    assert qn.minimize(fun, BOX, args=(2.0,), **options).noisy
    assert [len(set(draws[i : i + 10])) for i in (0, 10, 20)] == [1 if common else 10] * 3
    assert len(set(draws[:30])) == (3 if common else 30) and not set(draws[:30]) & set(draws[30:])
    history = qn.minimize(lambda x, key: jax.random.uniform(key), BOX, **options).history
    assert (history.center_value == history.best_site_value).all() == common


def test_a_generator_that_the_user_supplies_is_left_alone(walk):
    own, seen = np.random.default_rng(0), set()

    def fun(x, rng):
        seen.add(rng)
        return rng.random()

    assert qn.minimize(fun, BOX, args=(own,), method=walk, max_evals=20).noisy
    assert qn.minimize(functools.partial(fun, rng=own), BOX, method=walk, max_evals=20).noisy
    assert seen == {own}


def test_a_callable_object_in_numpy_is_never_traced(walk):
    class Model:
        def __init__(self):
            self.calls = 0

        def __call__(self, x):
            self.calls += 1
            return (x**2).sum()

    model = Model()
    assert qn.minimize(model, BOX, method=walk, max_evals=50).nfev == model.calls


@pytest.mark.parametrize("options", [{}, {"workers": 2}, {"max_evals": 50_000}])
def test_plain_arithmetic_keeps_float64_wherever_it_runs(options, walk):
    data = np.array([0.123, 0.456])
    fun, options = lambda x: ((x - data) ** 2).sum() + 1e6, {"max_evals": 400} | options
    result = qn.minimize(fun, BOX, method=walk, **options)
    assert result.evaluation == ("jax" if options["max_evals"] > 400 else "host")
    np.testing.assert_allclose(result.x, data, atol=1e-3)
    assert qn.solve(fun, BOX, 0, method=walk, max_evals=20).evaluation == "jax"


def test_workers_that_a_jax_objective_cannot_use_draw_a_warning(walk):
    with pytest.warns(UserWarning, match="workers are not used"):
        qn.minimize(jnp.sum, BOX, method=walk, max_evals=20, workers=2)


@pytest.mark.parametrize("run", [qn.minimize, functools.partial(qn.solve, key=0)])
def test_arithmetic_with_a_side_effect_is_never_traced(run, walk):
    seen, counts, calls = [], {"calls": 0}, 0

    def appends(x):
        seen.append(x)
        return bowl(x)

    def counts_in_a_dict(x):
        counts["calls"] += 1
        return bowl(x)

    def counts_in_a_variable(x):
        nonlocal calls
        calls += 1
        return bowl(x)

    options = dict(method=walk, max_evals=30_000, target=1e-3)
    funs = appends, counts_in_a_dict, counts_in_a_variable
    assert [run(fun, BOX, **options).nfev for fun in funs] == [len(seen), counts["calls"], calls]
    assert {type(x) for x in seen} == {np.ndarray}


def test_a_default_that_is_no_key_or_generator_is_left_alone(walk):
    def fun(x, key="price", rng=(0, 5)):
        return {"price": bowl(x)}[key] + rng[1]

    result = qn.minimize(fun, BOX, method=walk, max_evals=200)
    assert not result.noisy and result.fun == pytest.approx(5, abs=1e-3)


def test_nfev_is_the_true_count_when_a_host_objective_raises_under_jit(walk):
    values = []

    def breaks(x):
        if len(values) == 23:
            raise KeyError("no license")
        values.append(bowl(x))
        return values[-1]

    with pytest.warns(RuntimeWarning, match="no license"):
        result = jax.jit(lambda key: qn.solve(breaks, BOX, key, method=walk, max_evals=99))(0)
        assert (result.nfev, result.code) == (23, qn.Status.ERROR)
    assert result.fun == pytest.approx(min(values))


def test_a_class_whose_module_is_no_string_can_be_read():
    # Cython's function type has such a metaclass.
    class Meta(type):
        __module__ = property(lambda kind: "compiled")

    class Model(metaclass=Meta):
        def __call__(self, x):
            return float(np.sum(x**2))

    assert qn.minimize(Model(), BOX, method="pattern", max_evals=100).fun < 1e-3
