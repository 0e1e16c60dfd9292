"""Ask and tell."""

import copy
import pickle

import numpy as np
import optax
import pytest

import qnstop_jax as qn

BOX = [(-1, 2)] * 2


def bowl(x):
    return np.sum((x - 0.3) ** 2, axis=-1)


@pytest.mark.slow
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
    for wrong in ([1.0], ["1"] * 5, points):
        with pytest.raises(ValueError, match="needs 5 real numbers"):
            optimizer.tell(wrong)
    optimizer.tell([3, np.nan, 1, 2, np.inf])
    assert optimizer.done and (optimizer.result().fun, optimizer.result().nfailed) == (1, 2)
    with pytest.raises(RuntimeError, match="done"):
        optimizer.ask()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("method", ["adaptive", "direct"])
def test_a_copy_goes_on_as_the_original_does(method, duplicate, same):
    original = qn.Optimizer(BOX, method=method, max_evals=60)
    original.tell(bowl(original.ask()))
    points = original.ask()
    results = []
    for optimizer in (duplicate(original), original):
        optimizer.tell(bowl(points))
        while not optimizer.done:
            optimizer.tell(bowl(optimizer.ask()))
        results.append(optimizer.result())
    assert same(*results) and same(duplicate(results[0]), results[0])
