"""A log or a checkpoint that is cut, on a full disk, or open in another program."""

import builtins
import codecs
import errno
import io
import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import qnstop_jax as qn
from qnstop_jax.space.box import Box
from qnstop_jax.storage import log_file
from qnstop_jax.storage.log_file import LogFile

BOX = {"größe": (0, 1)}


def fun(x):
    if x["größe"] > 0.6:
        raise RuntimeError('"zu groß", it says')
    return qn.Response(x["größe"], extras={"area": 1 / 3 + x["größe"]})


@pytest.fixture
def run(walk, tmp_path):
    options = {"method": walk, "on_error": "skip", "log": tmp_path / "runs.csv", "noisy": False}
    return lambda fun=fun, **more: qn.minimize(fun, BOX, **options | {"max_evals": 11} | more)


def table(path):
    return pd.read_csv(path, converters={"value": float})


def test_a_cut_at_any_byte_loses_only_its_row(run, tmp_path):
    log, path = run().evaluations, tmp_path / "runs.csv"
    data, whole = path.read_bytes(), table(path)
    assert b'"' in data and whole.area.notna().any()
    last = {name: column[-1:] for name, column in log.rows().items()} | {"folder": np.array([""])}
    for size in range(len(data) + 1):
        path.write_bytes(data[:size])
        (file := LogFile(path, Box.of(BOX).layout)).read()
        file.append(whole.run[0], last, log._form)
        # A row that lacks only its line's end is whole.
        found, rows = table(path), max(data[:size].count(b"\n") - 1, 0)
        assert rows <= len(found) - 1 <= rows + 1, size
        meant = pd.concat([whole[: len(found) - 1], whole[-1:]])
        np.testing.assert_array_equal(*(own.iloc[:, :-1].to_numpy(float) for own in (found, meant)))


def test_a_run_resumes_after_a_cut_within_a_quoted_error(run, tmp_path):
    path, saved = tmp_path / "runs.csv", tmp_path / "run.npz"
    run(checkpoint=saved)
    path.write_bytes(path.read_bytes()[: path.read_bytes().rindex(b"it says")])
    result = run(checkpoint=saved, max_evals=30)
    np.testing.assert_array_equal(table(path).value, result.evaluations.value)


def test_a_full_disk_keeps_the_result_the_checkpoint_and_whole_rows(run, tmp_path, monkeypatch):
    class Small(io.FileIO):
        def write(self, data):
            if self.tell() >= 400:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data[: 400 - self.tell()])

    def opened(path, mode, **options):
        return Small(path, mode) if mode == "ab" else builtins.open(path, mode, **options)

    calls, saved = [], tmp_path / "run.npz"
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space") as caught:
        patch.setattr(log_file, "open", opened, raising=False)
        run(lambda x: calls.append(x) or fun(x), checkpoint=saved, max_evals=50)
    assert caught.value.partial_result.nfev == qn.Result.load(saved).nfev == len(calls)
    assert (tmp_path / "runs.csv").read_text().endswith("\n")
    result = run(checkpoint=saved, max_evals=60)
    np.testing.assert_array_equal(table(tmp_path / "runs.csv").value, result.evaluations.value)


@pytest.mark.parametrize("released", [True, False])
def test_files_that_are_open_elsewhere_on_windows(released, run, tmp_path, monkeypatch):
    calls, replace = [], os.replace

    def refuse(path):
        is_held = len(calls) > 2 and not (released and len(calls) > 8)
        if is_held and path.name in ("runs.csv", "run.npz"):
            raise PermissionError(errno.EACCES, "It is being used by another process")

    def opened(path, mode, **options):
        return (mode == "ab" and refuse(path)) or builtins.open(path, mode, **options)

    monkeypatch.setattr(log_file, "open", opened, raising=False)
    monkeypatch.setattr(os, "replace", lambda old, new: refuse(new) or replace(old, new))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = run(lambda x: calls.append(x) or fun(x), checkpoint=tmp_path / "run.npz")
    assert result.success and len(caught) == 2 * (not released)
    logs = sorted(tmp_path.glob("runs*.csv"), reverse=True)
    rows = pd.concat(table(path) for path in logs if path.stat().st_size)
    np.testing.assert_array_equal(rows.value, result.evaluations.value)
    assert max(qn.Result.load(path).nfev for path in tmp_path.glob("run*.npz")) == result.nfev


def test_a_result_reaches_the_log_while_the_search_is_busy(tmp_path):
    path, calls, seen = tmp_path / "runs.csv", [], []

    def slow(x):
        calls.append(time.sleep(0.05 * (1 + len(calls) % 3) * np.random.rand()))
        return x[0]

    def busy(result):
        time.sleep(0.5)
        seen.append((len(calls), len(table(path)), result.nfev))
        return len(seen) == 3

    with ThreadPoolExecutor(3) as workers:
        options = {"workers": workers, "log": path, "callback": busy, "max_evals": 99}
        result = qn.minimize(slow, [(0, 1)] * 3, method="pattern", asynchronous=True, **options)
    assert all(made == logged for made, logged, _ in seen) and any(a > b for a, _, b in seen)
    assert sorted(table(path).value) == sorted(result.evaluations.value)


def test_a_byte_order_mark_stays_when_the_log_gains_columns(run, tmp_path):
    (path := tmp_path / "runs.csv").write_text("größe,value\n0.5,0.5\n", encoding="utf-8-sig")
    result = run()
    assert path.read_bytes().startswith(codecs.BOM_UTF8) and len(table(path)) == 1 + result.nfev


def test_a_label_in_a_comparison_is_no_formula(walk, tmp_path):
    problem = qn.problems.Problem("=1+1", lambda x: float(x[0]), [(0, 1)])
    qn.compare([problem], {"@walk": walk}, seeds=1, max_evals=10).to_csv(tmp_path / "runs.csv")
    assert (tmp_path / "runs.csv").read_text().splitlines()[1].startswith("'=1+1,'@walk,")
