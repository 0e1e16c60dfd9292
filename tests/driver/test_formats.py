"""Files of every released format version open whole. The samples must never be written again.

`python tests/driver/test_formats.py` records those of a new version, or of a new method.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import qnstop_jax as qn
from qnstop_jax.driver.archive import FORMAT_VERSION
from qnstop_jax.methods.registry import METHODS

SAMPLES = Path(__file__).parents[1] / "data" / "formats"
BOX = [(-1, 2)] * 2
NAMED = qn.Bounds({"n": 1, "k": np.full(2, 1e-3)}, {"n": 9, "k": 10}, {"k": True}, {"n": True})


def bowl(x):
    return float(np.sum((x - 0.3) ** 2))


def noisy_named(x, rng):
    return -bowl(x["k"]) - (x["n"] - 4) ** 2 + rng.normal()


def search(fun, method, path):
    return qn.minimize(fun, BOX, [1.5, 1.5], method=method, max_evals=120, checkpoint=path)


def summary(result):
    arrays = {"starts.fun": result.starts.fun, **result.history.arrays()}
    sums = {name: float(np.nansum(array)) for name, array in arrays.items()}
    return {"fun": result.fun, "nfev": result.nfev, "status": int(result.status), **sums}


def files(pattern):
    paths = sorted(SAMPLES.glob(f"*/{pattern}.npz"))
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}-{p.stem}")


def test_this_version_has_a_sample_of_everything():
    names = {path.stem for path in (SAMPLES / str(FORMAT_VERSION)).glob("*.npz")}
    assert names == {"result", "optimizer", *(f"checkpoint-{name}" for name in METHODS)}


@files("*")
def test_a_sample_opens_as_the_result_that_was_saved(path):
    expected = json.loads(path.with_name("results.json").read_text())[path.stem]
    assert summary(qn.Result.load(path)) == pytest.approx(expected, rel=1e-12)


@files("result")
def test_a_saved_result_keeps_its_named_variables(path):
    result = qn.Result.load(path)
    assert result.x["n"] == 4 and result.starts.x["k"].shape == (2, 2)
    assert result.noisy and result.maximize and result.fun_stderr > 0


@files("checkpoint-*")
def test_a_sample_checkpoint_goes_on_from_where_it_was(path, tmp_path):
    before, calls = qn.Result.load(path), []
    method, copy = path.stem.removeprefix("checkpoint-"), shutil.copy(path, tmp_path)
    result = search(lambda x: calls.append(x) or bowl(x), method, copy)
    assert result.success and result.fun <= before.fun
    assert result.nfev == before.nfev + len(calls) > before.nfev


@files("optimizer")
def test_a_saved_optimizer_takes_the_values_that_it_was_waiting_for(path):
    optimizer = qn.Optimizer.load(path)
    optimizer.tell([5, 4, -1, 2, 3, 6])
    assert (optimizer.result().fun, optimizer.result().nit) == (-1, 2)


def record_checkpoint(method, path):
    calls = []

    def fun(x):
        if len(calls) == 47:
            raise KeyboardInterrupt
        return calls.append(x) or bowl(x)

    return search(fun, method, path)


def record_result(path):
    options = dict(maximize=True, starts=2, max_evals=600, history="full")
    result = qn.minimize(noisy_named, NAMED, **options)
    result.save(path)
    return result


def record_optimizer(path):
    optimizer = qn.Optimizer(BOX, method=qn.GlobalQNSTOP(gain=3), max_evals=60)
    optimizer.tell(list(map(bowl, optimizer.ask())))
    optimizer.ask()
    optimizer.save(path)
    return optimizer.result()


if __name__ == "__main__":
    folder = SAMPLES / str(FORMAT_VERSION)
    index = folder / "results.json"
    summaries = json.loads(index.read_text()) if index.exists() else {}
    recorders = {"result": record_result, "optimizer": record_optimizer}
    recorders |= {f"checkpoint-{m}": lambda p, m=m: record_checkpoint(m, p) for m in METHODS}
    for name in sorted(recorders.keys() - summaries.keys()):
        summaries[name] = summary(recorders[name](folder / f"{name}.npz"))
    index.write_text(json.dumps(summaries, indent=1) + "\n")
