"""The table of a run's evaluations, in memory and in its file."""

import csv
import pickle
import random
import subprocess
import time
from concurrent import futures

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qnstop_jax as qn

BOX = [(-1, 2)] * 2
# Before version 3, pandas reads some numbers to the wrong last bit.
EXACT = dict.fromkeys(["x[0]", "x[1]", "rate", "value", "seconds"], float)


def bowl(x):
    return float(np.sum((x - 0.3) ** 2))


def read(path):
    return pd.read_csv(path, converters=EXACT)


def test_an_infinite_violation_is_a_failure_in_the_count_and_in_the_log():
    margins = iter([-np.inf, np.nan, np.inf])
    result = qn.minimize(
        lambda x: qn.Response(np.sum(x**2), inequalities=[next(margins, 1.0), 1.0]),
        [(-1, 1)] * 2,
        method="surrogate",
        max_evals=30,
        log=True,
    )
    assert result.nfailed == 2 and np.flatnonzero(result.evaluations.failed).tolist() == [0, 1]


def test_the_log_has_every_call_and_survives_saving(walk, tmp_path):
    calls, bounds = [], {"rate": qn.Real(1e-3, 1, log=True), "n": qn.Integer(1, 9)}

    def fun(x):
        calls.append(x)
        if len(calls) % 7 == 0:
            raise KeyError("no license")
        return x["rate"] * x["n"]

    options = dict(method=walk, starts=2, max_evals=60, maximize=True, on_error="skip")
    result = qn.minimize(fun, bounds, log=tmp_path / "log.csv", **options)
    result.save(tmp_path / "result.npz")
    frame = result.evaluations.to_frame()
    assert frame[["rate", "n"]].to_dict("records") == calls and len(frame) == result.nfev
    assert list(frame) == ["start", "rate", "n", "value", "seconds", "failed", "error"]
    assert frame.groupby("start").size().tolist() == result.starts.nfev.tolist()
    assert frame.value.max() == result.fun and (frame.seconds > 0).all()
    assert frame.error[frame.failed].tolist() == ["KeyError: 'no license'"] * result.nfailed
    for copy in (qn.Result.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))):
        assert copy.evaluations.to_frame().equals(frame)
    written = read(tmp_path / "log.csv").fillna({"error": ""}).drop(columns="run")
    pd.testing.assert_frame_equal(written, frame, check_exact=True, check_dtype=False)


def test_a_compiled_run_is_logged_and_unchanged(walk):
    def fun(x):
        return qn.Response(residuals=jnp.sin(3 * x) - 0.5)

    plain, logged = (
        qn.minimize(fun, BOX, method=walk, starts=3, max_evals=200, log=log)
        for log in (False, True)
    )
    log = logged.evaluations
    assert plain.evaluations is None and (plain.fun, plain.nfev) == (logged.fun, len(log))
    np.testing.assert_allclose(log.residuals, np.sin(3 * log.x) - 0.5, atol=1e-6)


def test_the_order_does_not_depend_on_the_workers(walk):
    def fun(x):
        time.sleep(random.random() / 200)
        return bowl(x)

    with futures.ThreadPoolExecutor(4) as pool:
        first, second = (
            qn.minimize(fun, BOX, method=walk, max_evals=30, log=True, workers=workers).evaluations
            for workers in (None, pool)
        )
    np.testing.assert_array_equal(first.x, second.x)


def test_parts_that_come_after_failures_get_their_columns(walk, tmp_path):
    replies = iter([np.nan] * 6)

    def fun(x):
        return next(replies, qn.Response(residuals=x - 0.3))

    result = qn.minimize(fun, BOX, method=walk, max_evals=40, log=tmp_path / "log.csv")
    table = read(tmp_path / "log.csv")
    assert len(table) == result.nfev and table.failed.sum() == result.nfailed == 6
    np.testing.assert_allclose(table["residuals[1]"][6:], table["x[1]"][6:] - 0.3, atol=1e-14)


def test_texts_cannot_become_formulas(walk, tmp_path):
    def fun(x):
        raise type("=Error", (Exception,), {})('a;=cmd|"b"\n@c')

    bounds, path = {"=1+1": (0, 1), "value": (0, 1), "-a,b": (0, 1)}, tmp_path / "log.csv"
    for _ in range(2):
        qn.minimize(fun, bounds, method=walk, max_iters=1, on_error="skip", log=path)
    header, *rows = csv.reader(path.open())
    assert header[2:6] == ["'=1+1", "x.value", "'-a,b", "value"] and len(rows) >= 10
    assert {row[-1] for row in rows} == {"'=Error: a;'=cmd|\"b\" @c"}


def test_a_file_from_a_spreadsheet_is_continued_in_its_own_manner(walk, tmp_path):
    path = tmp_path / "log.csv"
    path.write_bytes("Série 1\r\nX1;Value;X0;Who\r\n0,5;7,25;1;Zoë".encode("cp1252"))
    result = qn.minimize(bowl, BOX, method=walk, max_iters=2, log=path)
    table = pd.read_csv(path, sep=";", decimal=",", skiprows=1)
    assert path.read_text().startswith("Série 1\n") and table.Who[0] == "Zoë"
    np.testing.assert_allclose(table[["X0", "X1"]][1:], result.evaluations.x, rtol=1e-14)


def test_a_file_that_is_deleted_during_the_run_is_written_again(walk, tmp_path):
    path = tmp_path / "log.csv"
    options = dict(method=walk, max_iters=4, evaluation="host", log=path)
    result = qn.minimize(bowl, BOX, callback=lambda r: r.nit == 2 and path.unlink(), **options)
    np.testing.assert_array_equal(read(path)[["x[0]", "x[1]"]], result.evaluations.x)


def test_another_file_is_refused_and_left_alone(tmp_path):
    (path := tmp_path / "data.csv").write_text("a,b\n1,2\n")
    with pytest.raises(ValueError, match="needs a header"):
        qn.minimize(lambda x: 1 / 0, BOX, log=path)
    assert path.read_text() == "a,b\n1,2\n"


@pytest.mark.parametrize("method", ["walk", "pattern"])
def test_rows_after_the_last_checkpoint_are_not_paid_for_again(method, walk, tmp_path):
    calls, (saved, path) = [], (tmp_path / name for name in ("run.npz", "log.csv"))
    options = dict(method=walk if method == "walk" else method, max_evals=40, noisy=False)
    whole, old = qn.minimize(bowl, BOX, log=True, evaluation="host", **options), []

    def fun(x):
        calls.append(x)
        if len(calls) == 7:
            old.append(saved.read_bytes())
        if len(calls) == 19:
            raise SystemExit
        return bowl(x)

    with pytest.raises(SystemExit):
        qn.minimize(fun, BOX, log=path, checkpoint=saved, **options)
    saved.write_bytes(old[0])
    with path.open("a") as file:
        file.write(f"{read(path).run[0]},0,0.12")  # A full disk cuts a row short.
    result = qn.minimize(fun, BOX, log=path, checkpoint=saved, **options)
    assert len(calls) - 1 == result.nfev == whole.nfev
    for points in (read(path)[["x[0]", "x[1]"]], result.evaluations.x):
        np.testing.assert_array_equal(points, whole.evaluations.x)


def test_two_runs_share_a_file_and_each_takes_up_only_its_own_rows(walk, tmp_path):
    path, state = tmp_path / "log.csv", tmp_path / "state.npz"
    first, second = (qn.Optimizer(BOX, method=walk, log=path) for _ in range(2))
    points = first.ask()
    first.save(state)
    first.tell([1.0, 2.0], points=points[:2])
    second.tell(-np.ones(len(second.ask())))
    first = qn.Optimizer.load(state, method=walk, log=path)
    np.testing.assert_array_equal(first.pending, points[2:])
    first.tell([3.0, 4.0, 5.0])
    assert (first.result().nfev, first.result().fun) == (5, 1)
    assert read(path).value.tolist() == [1, 2, *[-1] * 5, 3, 4, 5]


def test_a_row_is_written_once_even_if_it_has_to_be_told_again(walk, tmp_path):
    path, state = tmp_path / "log.csv", tmp_path / "state.npz"
    optimizer = qn.Optimizer(BOX, method=walk, log=path)
    points = optimizer.ask()
    optimizer.save(state)
    optimizer.tell(qn.Response(residuals=points[:2]), points=points[:2])
    optimizer = qn.Optimizer.load(state, method=walk, log=path)
    for part in (points[2:], points[:2]):
        optimizer.tell(qn.Response(residuals=part), points=part)
    np.testing.assert_array_equal(read(path)[["x[0]", "x[1]"]], points)


@pytest.mark.slow
def test_a_killed_run_loses_only_the_calls_in_flight(script, tmp_path):
    command = script(
        """
        import time
        from concurrent.futures import ThreadPoolExecutor
        import qnstop_jax as qn

        def fun(x):
            time.sleep(0.05)
            with open("calls", "a") as calls:
                print(*x, file=calls)
            return float(abs(x - 0.3).sum())

        options = dict(method="pattern", max_evals=90, log="log.csv", checkpoint="run.npz")
        print(qn.minimize(fun, [(-1, 2)] * 4, workers=ThreadPoolExecutor(3), **options).nfev)
        """
    )
    calls = tmp_path / "calls"
    for count in (20, 50):
        with subprocess.Popen(command, cwd=tmp_path) as process:
            while not (calls.exists() and len(calls.read_text().splitlines()) >= count):
                assert process.poll() is None
                time.sleep(0.01)
            process.kill()
    nfev, table = int(subprocess.check_output(command, cwd=tmp_path)), read(tmp_path / "log.csv")
    assert nfev == len(table) == 90 >= len(calls.read_text().splitlines()) - 2 * 3
    assert not table.duplicated([f"x[{i}]" for i in range(4)]).any()
