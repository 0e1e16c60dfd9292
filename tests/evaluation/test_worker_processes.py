"""What worker processes share with their parent, and how they end."""

import json
import multiprocessing
import os
import subprocess
import sys
from concurrent import futures

import jax
import loky
import pytest

import qnstop_jax as qn


@pytest.mark.slow
@pytest.mark.parametrize("own", [True, False])
def test_workers_have_the_parents_jax_settings(own, walk):
    def bits(x):
        import jax.numpy as jnp

        return 8.0 * jnp.ones(1).dtype.itemsize

    with jax.enable_x64(True), loky.ProcessPoolExecutor(1) as pool:
        options = {"method": walk, "max_evals": 7, "evaluation": "host"}
        assert qn.minimize(bits, [(0, 1)], workers=2 if own else pool, **options).fun == 64


@pytest.mark.slow
def test_workers_write_out_their_files_and_leave_json_alone(tmp_path):
    (tmp_path / "model.py").write_text(
        "import os\nnotes = open(f'{os.getpid()}.txt', 'w')\n"
        "def cost(x):\n    print('called')\n    os.write(1, b'in C')\n"
        "    notes.write('a row\\n')\n    return float(x[0])\n"
    )
    command = "run model.py:cost --bounds 0:1 --method pattern --max-evals 20 --workers 2 --json"
    printed = subprocess.check_output(
        [sys.executable, "-m", "qnstop_jax", *command.split()], cwd=tmp_path
    )
    rows = sum(path.read_text().count("\n") for path in tmp_path.glob("*.txt"))
    assert rows == json.loads(printed)["nfev"] > 0


@pytest.mark.slow
def test_a_reader_that_has_gone_is_no_error(tmp_path):
    (tmp_path / "model.py").write_text("cost = lambda x: float(x[0])")
    reader, writer = os.pipe()
    os.close(reader)
    command = "run model.py:cost --bounds 0:1 --method pattern --max-evals 20 --output run.npz"
    with open(writer, "wb") as pipe:
        words = [sys.executable, "-m", "qnstop_jax", *command.split()]
        ran = subprocess.run(words, cwd=tmp_path, stdout=pipe, stderr=subprocess.PIPE)
    assert not ran.stderr and qn.Result.load(tmp_path / "run.npz").success


@pytest.mark.parametrize("kind", ["loky", "standard"])
def test_a_death_in_the_users_pool_is_one_failure(kind, walk):
    def fun(x):
        return os._exit(3) if x[0] == 0.5 else float(os.environ["PREPARED"]) * x[0]

    pool = loky.ProcessPoolExecutor if kind == "loky" else futures.ProcessPoolExecutor
    context = {} if kind == "loky" else {"mp_context": multiprocessing.get_context("spawn")}
    prepare = {"initializer": exec, "initargs": ("import os; os.environ['PREPARED'] = '2'",)}
    with (
        pool(2, **context, **prepare) as workers,
        pytest.warns(UserWarning, match="broken the pool"),
    ):
        options = {"method": walk, "max_evals": 15, "on_error": "skip", "log": True}
        result = qn.minimize(fun, [(0, 1)], [0.5], workers=workers, **options)
    assert (result.evaluations.failed == (result.evaluations.x[:, 0] == 0.5)).all()
    assert result.success and result.fun == 2 * result.x[0]


def test_an_annotation_that_only_a_type_checker_can_resolve(walk):
    # Before Python 3.14 it has to be in quotes.
    name, space = "Unknown" if sys.version_info >= (3, 14) else "'Unknown'", {}
    exec(f"def fun(x: {name}, rng: {name}) -> {name}: return rng.normal()", space)
    assert qn.minimize(space["fun"], [(0, 1)], method=walk, max_evals=30).noisy
