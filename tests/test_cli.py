"""The `qnstop` command, as a user types it."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest

import qnstop_jax as qn
from qnstop_jax.cli import main
from qnstop_jax.methods.registry import METHODS

MODEL = """
import math

def cost(x):
    return math.hypot(x[0] - 0.25, x[1] - 1) ** 2

def chatty(x):
    print("simulating")
    return cost(x)

def broken(x):
    return 1 / int(x[0] > 5)

def stay(fun, x0):
    fun(x0)
"""
COST = "my-model.py:cost --bounds=-1:1,-2:2"


@pytest.fixture
def qnstop(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "my-model.py").write_text(MODEL)

    def call(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def test_problems(qnstop):
    _, table, _ = qnstop("problems")
    assert [line.split()[0] for line in table.splitlines()[1:]] == qn.problems.names()
    listed = {row["name"]: row for row in json.loads(qnstop("problems --json")[1])}
    assert (listed["quadratic-dual"]["dimension"], listed["tumor"]["minimum"]) == (57, None)


def test_run_prints_saves_and_plots(qnstop, tmp_path):
    line = "run my-model.py:chatty --bounds -1:1,-2:2 --starts 2 --max-evals 4e2 --seed 3"
    status, out, err = qnstop(f"{line} --output r.npz --plot r.png --json --progress")
    printed, saved = json.loads(out), qn.Result.load("r.npz")
    assert status == 0
    assert "simulating" in err and "100%" in err
    np.testing.assert_allclose(printed["x"], [0.25, 1], atol=1e-3)
    assert (printed["fun"], printed["nfev"]) == (saved.fun, saved.nfev)
    assert len(saved.starts.fun) == 2
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


def test_run_resumes_from_its_checkpoint(qnstop):
    line = (
        "run my-model.py:chatty --bounds=-1:1x2 --method direct --max-evals 50 --checkpoint c.npz"
    )
    first, second = qnstop(f"{line} --json"), qnstop(f"{line} --json")
    assert first[1] == second[1]
    assert "simulating" in first[2] and "simulating" not in second[2]


@pytest.mark.parametrize("limits", ["", "--bounds -inf:9,-9:"])
def test_a_start_is_enough(qnstop, limits):
    line = f"run my-model.py:cost --x0 3,3 {limits} --scale 2 --batch-size 2 --max-evals 80 --json"
    result = json.loads(qnstop(line)[1])
    assert result["fun"] < 1e-10 and result["nit"] > 30


def test_log_and_integer_bounds(qnstop):
    _, out, _ = qnstop("run my-model.py:cost --bounds=1e-6:9:log,-4:4:int --method pattern --json")
    assert json.loads(out)["x"] == [pytest.approx(0.25, abs=0.01), 1]


def test_workers_in_a_process_of_its_own(qnstop):
    line = f"run {COST} --method direct --max-evals 60 --json"
    command = [sys.executable, "-m", "qnstop_jax", *line.split(), "--workers", "2"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    assert done.stdout == qnstop(line)[1]


def test_compare(qnstop, tmp_path):
    methods = "direct:epsilon=0.01 scipy.optimize:direct my-model.py:stay"
    outputs = "--output c.csv --plot c.png --profile p.svg"
    status, out, _ = qnstop(
        f"compare {COST} --methods {methods} --seeds 2 --max-evals 99 {outputs}"
    )
    assert status == 0
    assert [line.split()[0] for line in out.splitlines()[2:]] == methods.split()
    rows = csv.DictReader((tmp_path / "c.csv").read_text().splitlines())
    values = [float(row["value"]) for row in rows]
    assert values == pytest.approx([0] * 4 + [0.25**2 + 1] * 2, abs=0.01)
    assert (tmp_path / "c.png").exists() and (tmp_path / "p.svg").exists()


def test_a_run_without_an_answer_fails_with_valid_json(qnstop):
    line = "run my-model.py:broken --bounds=0:1 --method direct --max-evals 20 --skip-errors --json"
    status, out, _ = qnstop(line)
    assert (status, json.loads(out)["fun"], json.loads(out)["status"]) == (
        1,
        None,
        "no_finite_value",
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("run quadratic-duel", "did you mean 'quadratic-dual'"),
        ("run shubert --method newton", ", ".join(map(repr, METHODS))),
        ("run shubert --method global:radios=1", "radius"),
        ("run shubert --method global:radius=-1", "greater than 0"),
        ("run shubert --method scipy.optimize:direct", "init, ask and tell"),
        ("run shubert --max-evals 0.5", "whole number"),
        ("run shubert --x0 1,2,3", "2 variables"),
        ("run shubert --x0 1,20", "outside"),
        ("run shubert --output nowhere/r.npz", "not a writable folder"),
        ("run shubert --output r.npz --checkpoint r.npz", "named twice"),
        ("run shubert --plot r.txt", ".png"),
        ("run my-model.py", "my-model.py:cost"),
        ("run my-model.py:cost", "needs bounds"),
        ("run my-model.py:price --bounds=0:1", "nothing called 'price'"),
        ("run other.py:cost --bounds=0:1", "no file"),
        ("run my-model.py:cost --bounds=0,1", "LOW:HIGH"),
        ("run my-model.py:cost --bounds=1:0", "must not exceed"),
        ("run my-model.py:broken --bounds=0:1 --method direct", "my-model.py:12: division by zero"),
        ("compare shubert shubert", "twice"),
    ],
)
def test_a_mistake_gets_one_line(qnstop, line, message):
    status, out, err = qnstop(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_problems_constraints_reach_run_and_compare(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "walled.py").write_text(
        "from qnstop_jax.problems import Problem\n"
        "limit = {'type': 'ineq', 'fun': lambda x: x[0] - 1}\n"
        "it = Problem('it', lambda x: float(x[0]), [(0, 3)], [2], 1, constraints=limit)\n"
    )
    assert (
        main(["run", "walled.py:it", "--method", "surrogate", "--max-evals", "60", "--json"]) == 0
    )
    assert 1 - 1e-8 <= json.loads(capsys.readouterr().out)["fun"] < 1.1
    flags = "--methods SLSQP --seeds 1 --checkpoint study.npz --runtimes runtimes.png"
    assert main(["compare", "walled.py:it", *flags.split()]) == 0
    assert qn.Comparison.load("study.npz")["it", "SLSQP"].value[0] == pytest.approx(1)
    assert (tmp_path / "runtimes.png").stat().st_size


def test_help_does_not_wait_for_jax():
    code = "import sys, qnstop_jax.cli; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
