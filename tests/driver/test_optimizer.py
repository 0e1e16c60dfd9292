"""Ask and tell, and the way in from SciPy."""

import numpy as np
import optax
import pytest
import scipy.optimize

import qnstop_jax as qn

BOX = [(-1, 2)] * 2


def bowl(x):
    return np.sum((x - 0.3) ** 2, axis=-1)


@pytest.mark.parametrize("options", [{}, dict(method="global", maximize=True, polish="global")])
def test_saving_at_every_step_gives_the_run_of_minimize(options, tmp_path):
    options = options | dict(x0=[1, 1], max_evals=80, seed=5)
    optimizer, path = qn.Optimizer(BOX, **options), tmp_path / "state"
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.save(path)
        optimizer = qn.Optimizer.load(path)
        optimizer.tell(bowl(points))
        optimizer.save(path)
        optimizer = qn.Optimizer.load(path)
    result, expected = optimizer.result(), qn.minimize(bowl, BOX, **options)
    assert (result.fun, result.nfev, result.status) == (
        expected.fun,
        expected.nfev,
        expected.status,
    )
    np.testing.assert_array_equal(result.history.center_value, expected.history.center_value)
    assert not qn.Optimizer.load(path, max_evals=200).done


def test_named_variables_and_noise(walk, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "state.npz"
    optimizer = qn.Optimizer({"a": (0, 1), "b": (0, 5)}, method=walk, starts=3, max_evals=300)
    optimizer.save(path)
    with pytest.raises(ValueError, match=r"RandomWalk.*again as method="):
        qn.Optimizer.load(path)
    optimizer = qn.Optimizer.load(path, method=walk)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.tell(points["a"] + points["b"] + 0.01 * rng.normal(size=len(points["a"])))
    result = optimizer.result()
    assert result.noisy and result.fun_stderr > 0 and result.x["a"] + result.x["b"] < 0.1


def test_a_schedule_has_to_be_passed_again(tmp_path):
    method = qn.GlobalQNSTOP(radius=optax.constant_schedule(0.1))
    qn.Optimizer(BOX, method=method).save(tmp_path / "state")
    with pytest.raises(ValueError, match="again as method="):
        qn.Optimizer.load(tmp_path / "state")
    assert qn.Optimizer.load(tmp_path / "state", method=method).ask().shape == (6, 2)


def test_misuse_is_named_and_harmless(walk):
    optimizer = qn.Optimizer(BOX, method=walk, max_iters=1, noisy=False)
    assert optimizer.result().status == qn.Status.RUNNING
    with pytest.raises(RuntimeError, match="call ask first"):
        optimizer.tell([1.0] * 5)
    points = optimizer.ask().copy()
    optimizer.ask().fill(0)
    np.testing.assert_array_equal(optimizer.ask(), points)
    for wrong in ([1.0], [None] * 5, points):
        with pytest.raises(ValueError, match="needs 5 real numbers"):
            optimizer.tell(wrong)
    optimizer.tell([3, np.nan, 1, 2, np.inf])
    assert optimizer.done and (optimizer.result().fun, optimizer.result().nfailed) == (1, 2)
    with pytest.raises(RuntimeError, match="done"):
        optimizer.ask()


def test_scipy_minimize_takes_it_as_a_method():
    seen = []
    result = scipy.optimize.minimize(
        lambda x, shift: scipy.optimize.rosen(x - shift),
        [0, 0],
        args=(0.5,),
        method=qn.scipy_method,
        bounds=BOX,
        callback=seen.append,
        options={"maxfev": 1500, "seed": 3},
    )
    assert isinstance(result, scipy.optimize.OptimizeResult) and result.success
    assert result.nfev <= 1500 and len(seen) == result.nit and seen[0].shape == (2,)
    np.testing.assert_allclose(result.x, 1.5, atol=1e-3)


def test_scipy_conventions_for_stopping_and_missing_bounds():
    def stop(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    assert (
        scipy.optimize.minimize(bowl, [0, 0], method=qn.scipy_method, bounds=BOX, callback=stop).nit
        == 2
    )
    with pytest.raises(ValueError, match="pass bounds="):
        scipy.optimize.minimize(bowl, [0, 0], method=qn.scipy_method)
