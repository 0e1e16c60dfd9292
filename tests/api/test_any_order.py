"""Points that are asked for one by one, and told in any order."""

import copy
import threading
from concurrent import futures

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import rosen

import qnstop_jax as qn

BOX = [(-2, 2)] * 3


def bowl(x):
    return np.sum((x - 0.3) ** 2 * [1, 4, 9], axis=-1)


def drive(optimizer, fun, width=8, lose=0.0, written=lambda x: x):
    """Keep `width` points out, tell a random one at a time, and return all that were asked for."""
    rng, out, asked = np.random.default_rng(0), [], []
    while not optimizer.done:
        new = list(optimizer.ask(width - len(out)))
        out, asked = out + new, asked + new
        point = written(out.pop(rng.integers(len(out)))) if out else None
        if point is not None and rng.random() >= lose:
            optimizer.tell([fun(point)], points=[point])
    return np.array(asked)


@pytest.mark.parametrize(("method", "goal"), [("adaptive", 1e-8), ("pattern", 0.01)])
def test_any_order_converges_within_the_budget(method, goal):
    optimizer = qn.Optimizer(BOX, method=method, max_evals=150, log=True)
    asked, result = drive(optimizer, bowl), optimizer.result()
    assert result.success and result.fun < goal and not result.noisy
    assert len(asked) == result.nfev == len(result.evaluations) <= 150
    assert len(np.unique(asked, axis=0)) >= len(asked) - 6  # A few repeats look for noise.


@pytest.mark.slow
def test_points_that_never_come_back_do_not_stall_the_run():
    optimizer = qn.Optimizer(BOX, max_evals=400)
    drive(optimizer, rosen, lose=0.2)
    assert optimizer.result().fun < 1e-4 and 380 <= optimizer.result().nfev <= 400


def test_rounded_points_are_matched_and_taken_as_they_were_evaluated():
    optimizer = qn.Optimizer(BOX, max_evals=100)
    drive(optimizer, bowl, written=lambda x: np.array([float(f"{a:.4g}") for a in x]))
    result = optimizer.result()
    assert result.fun == bowl(result.x) < 1e-6 and not result.noisy and not len(optimizer.pending)


def test_noise_is_found_and_measured():
    rng, optimizer = np.random.default_rng(1), qn.Optimizer(BOX, max_evals=400)
    drive(optimizer, lambda x: bowl(x) + 0.1 * rng.normal())
    result = optimizer.result()
    assert result.noisy and bowl(result.x) < 0.05 and result.nfev <= 400
    assert abs(result.fun - bowl(result.x)) < 4 * result.fun_stderr


@pytest.mark.slow
def test_residuals_and_constraints_in_any_order():
    optimizer = qn.Optimizer(BOX, max_evals=200)
    drive(optimizer, lambda x: qn.Response(residuals=x - 1, inequalities=0.75 - x @ x))
    np.testing.assert_allclose(optimizer.result().x, [0.5] * 3, atol=1e-4)


def test_points_that_were_never_asked_for():
    optimizer, points = qn.Optimizer(BOX, max_evals=100), np.eye(3)
    optimizer.tell(bowl(points), points=pd.DataFrame(points, columns=["x0", "x1", "x2"]))
    optimizer.tell(-5, points=[9, 0, 0])
    optimizer.tell(-1, points=[0.1, 0.2, 0.3])
    result = optimizer.result()
    assert (result.nfev, result.fun, *result.x) == (5, -1, 0.1, 0.2, 0.3)


@pytest.mark.parametrize("budget", [150, 3000])
def test_batches_can_turn_into_single_points(budget):
    optimizer = qn.Optimizer(BOX, max_evals=budget, target=1e-9)
    for _ in range(5):
        optimizer.tell(rosen(optimizer.ask().T))
    before, batch = optimizer.result(), optimizer.ask()
    more = optimizer.ask(3)
    assert len(more) == 3 and len(optimizer.pending) == len(batch) + 3
    optimizer.tell(rosen(more.T))
    optimizer.tell(rosen(batch.T), points=batch)
    assert optimizer.result().nfev == before.nfev + len(batch) + 3
    drive(optimizer, rosen, width=2)
    assert optimizer.result().fun < before.fun / 100


def test_save_and_load_keep_what_is_out(tmp_path):
    original = qn.Optimizer(BOX, max_evals=60)
    first, second = original.ask(5), original.ask(4)
    original.tell(bowl(first[::2]), points=first[::2])
    original.save(tmp_path / "state.npz")
    results = []
    for optimizer in (qn.Optimizer.load(tmp_path / "state.npz"), copy.deepcopy(original), original):
        np.testing.assert_array_equal(optimizer.pending, [*first[1::2], *second])
        optimizer.tell(bowl(second))
        optimizer.tell(bowl(first[1::2]), points=first[1::2])
        results.append(drive(optimizer, bowl).tolist())
    assert results[0] == results[1] == results[2]


def test_a_lost_point_is_given_up_across_saves(tmp_path):
    optimizer, path = qn.Optimizer(BOX, method="pattern", max_evals=10), tmp_path / "state.npz"
    optimizer.ask(1)
    for _ in range(9):
        optimizer.save(path)
        if not (optimizer := qn.Optimizer.load(path)).done:
            optimizer.tell(bowl(points := optimizer.ask(3)), points=points)
    assert optimizer.done and optimizer.result().nfev == 10


@pytest.mark.slow
def test_rounding_changes_neither_the_batches_nor_the_iterations():
    optimizer, sizes = qn.Optimizer(BOX, max_evals=3000, max_iters=4, noisy=False), []
    while not optimizer.done:
        sizes.append(len(points := optimizer.ask().round(6)))
        optimizer.tell(bowl(points), points=points)
    assert sizes == [7] * 4


def test_a_method_of_whole_batches_takes_them_in_parts_and_refuses_more(walk):
    parts, whole = (qn.Optimizer({"a": (0, 1), "b": (0, 5)}, method=walk) for _ in range(2))
    for _ in range(3):
        frame = pd.DataFrame(parts.ask()).round(6).iloc[::-1]
        for _, row in frame.iterrows():
            parts.tell(row.a + row.b, points=dict(row))
        whole.tell(sum(whole.ask().values()))
    assert parts.result().x == whole.result().x and parts.result().nfev == 15
    with pytest.raises(ValueError, match=r"'custom' has to wait.*\"adaptive\""):
        parts.ask(2)
    with pytest.raises(ValueError, match="'global' has to wait"):
        qn.minimize(bowl, BOX, method="global", asynchronous=True)


def test_a_slow_evaluation_holds_up_no_other(tmp_path):
    calls, released = [], threading.Event()

    def fun(x):
        calls.append(x)
        if len(calls) == 60:
            released.set()
        assert x is not calls[1 % len(calls)] or len(calls) == 1 or released.wait(100)
        return bowl(x)

    with futures.ThreadPoolExecutor(4) as pool:
        options = dict(workers=pool, asynchronous=True, checkpoint=tmp_path / "run.npz")
        early = qn.minimize(fun, BOX, max_evals=120, callback=lambda r: r.nfev > 70, **options)
        result = qn.minimize(fun, BOX, max_evals=120, **options)
    assert early.status == qn.Status.CALLBACK and early.nfev < result.nfev == len(calls) <= 120
    assert result.fun < 1e-8 and result.fun_stderr == 0


def test_a_frame_of_points_may_have_text_in_its_other_columns(walk):
    import pandas as pd

    optimizer = qn.Optimizer([(-1, 2)] * 2, method=walk)
    frame = pd.DataFrame(optimizer.ask(), columns=["x[0]", "x[1]"]).assign(value="to come")
    optimizer.tell(np.arange(len(frame)), points=frame)
    assert optimizer.result().x.tolist() == frame.iloc[0, :2].tolist()
