"""The answer under noise is an honest one."""

import functools

import jax
import numpy as np
import pytest

import qnstop_jax as qn

BOX = [(-2, 2)] * 2


def bowl(x):
    return ((x - 0.3) ** 2).sum()


def noisy_bowl(x, key):
    return bowl(x) + jax.random.normal(key)


@pytest.mark.slow
def test_two_standard_errors_cover_the_true_value():
    results = [qn.minimize(noisy_bowl, BOX, starts=2, max_evals=1100, seed=s) for s in range(200)]
    scores = np.array([(r.fun - bowl(r.x)) / r.fun_stderr for r in results])
    assert np.mean(np.abs(scores) <= 2) >= 0.9
    # A value that had taken part in the choice would lie low.
    assert abs(scores.mean()) < 3.5 / np.sqrt(200)


def test_fun_is_the_mean_of_the_last_evaluations_all_at_x(walk):
    calls = []

    def fun(x, rng):
        calls.append([*x, bowl(x) + rng.normal()])
        return calls[-1][-1]

    result = qn.minimize(fun, BOX, method=walk, starts=3, max_evals=400)
    last = np.array(calls[-24:])
    assert (last[:, :2] == result.x).all()
    assert result.fun == pytest.approx(last[:, 2].mean())
    assert result.fun_stderr == pytest.approx(last[:, 2].std(ddof=1) / np.sqrt(24))


def test_starts_are_ranked_on_fresh_evaluations_and_not_on_luck(walk):
    def fun(x, rng):
        return rng.normal(1, 3) if x[0] > 0 else rng.normal(0, 0.1)

    options = dict(method=type(walk)(1e-9), starts=[[1, 0], [-1, 0]], max_evals=4000)
    result = qn.minimize(fun, BOX, **options)
    assert result.history.best_value[-1].argmin() == 0 and result.x[0] < 0


def test_a_lucky_draw_does_not_reach_the_target(walk):
    rng = np.random.default_rng(0)
    result = qn.minimize(lambda x: rng.normal(), BOX, method=walk, target=-2, max_evals=500)
    assert result.history.best_value.min() < -2 and result.status == qn.Status.MAX_EVALS


def test_a_stray_penalty_is_not_taken_for_noise(walk):
    seen = []

    def fun(x):
        seen.append(x)
        return 1e20 if len(seen) > 20 else bowl(x)

    assert not qn.minimize(fun, BOX, method=walk, max_iters=4).noisy
    assert len(seen) > 20


def test_one_start_far_from_one_keeps_its_standard_error_in_float32(walk):
    for scale in (1e-25, 1e25):
        fun = lambda x, key, scale: scale * jax.random.normal(key)  # noqa: E731
        result = qn.solve(fun, BOX, 0, args=(scale,), method=walk, max_evals=400)
        assert float(result.fun_stderr) == pytest.approx(scale / np.sqrt(24), rel=0.5, abs=0)


def test_a_penalty_among_noisy_values_stays_out_of_the_mean(walk):
    def fun(x, rng):
        return 1e20 if rng.random() < 0.2 else rng.normal()

    assert abs(qn.minimize(fun, BOX, method=walk, starts=3, max_evals=400).fun) < 1


def test_noise_that_the_method_saw_counts_though_the_probe_missed_it():
    rng, calls = np.random.default_rng(0), []

    def fun(x):
        calls.append(x)
        return float(len(calls) < 100 and rng.random() < 0.5)

    assert qn.minimize(fun, BOX, max_evals=300).noisy


@pytest.mark.parametrize("noise", [0, 1])
def test_a_value_is_not_called_exact_before_noise_is_ruled_out(noise, walk):
    rng = np.random.default_rng(0)

    def fun(x):
        return bowl(x) + noise * rng.normal()

    def interrupt(result):
        if result.nit == 3:
            raise KeyboardInterrupt

    assert np.isnan(qn.minimize(fun, BOX, method=walk, callback=interrupt).fun_stderr)
    optimizer, errors = qn.Optimizer(BOX, method=walk, max_evals=100), []
    while not optimizer.done:
        optimizer.tell([fun(x) for x in optimizer.ask()])
        errors.append(optimizer.result().fun_stderr)
    assert np.isnan(errors[:10]).all() and (errors[-1] > 0 if noise else errors[-1] == 0)


@pytest.mark.parametrize("method", ["adaptive", "global"])
def test_a_deterministic_host_objective_in_float32_is_not_noisy(method):
    result = qn.minimize(lambda x: float(bowl(x)) + 0.1, BOX, method=method, dtype="float32")
    assert not result.noisy and result.fun_stderr == 0


@pytest.mark.parametrize("run", [qn.minimize, functools.partial(qn.solve, key=0)])
def test_a_run_that_wanders_off_returns_its_start(run, walk):
    class Uphill(type(walk)):
        def tell(self, state, points, values):
            return super().tell(state, points, -values)

    x0 = [0.25, 0.5]
    result = run(noisy_bowl, BOX, x0=x0, method=Uphill(), starts=5, max_evals=2000)
    assert result.x.tolist() == x0 and abs(result.fun - bowl(result.x)) < 4 * result.fun_stderr
