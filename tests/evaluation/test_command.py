"""A program as the objective."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import qnstop_jax as qn
from qnstop_jax.cli import main

SOURCE = r"""
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int main(int count, char **words) {
    char *rest, text[64];
    double rate = atof(words[2]);
    long servers = strtol(words[4], &rest, 10);
    if (*rest || !fopen("scratch", "wx")) return 9;
    while (servers == 20) {}
    sprintf(text, "%.15E", pow(log10(rate) + 2, 2) + pow(servers - 7, 2) / 10);
    *strchr(text, 'E') = 'D';
    printf("warming up\n  %s  \n\n", text);
    return 0;
}
"""


def shell(script, *words, **options):
    return qn.Command(["sh", "-c", script, "sh", *words], **options)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_compiled_program_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "simulate.c").write_text(SOURCE)
    subprocess.run(["cc", "simulate.c", "-o", "simulate", "-lm"], check=True)
    (tmp_path / "old.csv").write_text("Servers;Rate;Value\n3;0,1;2,6\n")
    command = ["run", "--command", "./simulate --rate {rate} --servers {servers}", "--json"]
    command += ["--bounds", "rate=1e-6:1:log,servers=1:20:int", "--x0", "servers=20,rate=0.5"]
    command += ["--max-evals", "60", "--timeout", "1", "--log", "runs.csv", "--known", "old.csv"]
    assert main([*command, "--checkpoint", "run.npz"]) == 0
    result, log = json.loads(capsys.readouterr().out), pd.read_csv("runs.csv")
    assert result["x"] == {"rate": pytest.approx(0.01, rel=0.02), "servers": 7}
    assert len(log) == result["nfev"] and log.error[0].startswith("TimeoutError")
    assert main(["plot", "run.npz"]) == 0 and (tmp_path / "run.png").stat().st_size > 10_000


def test_a_failure_shows_the_command_and_the_end_of_its_stderr(capsys):
    command = "sh -c 'seq 100 >&2; exit 3' {rate}"
    assert main(["run", "--command", command, "--x0", "rate=0.5", "--method", "adaptive"]) == 2
    shown = capsys.readouterr().err
    assert "exit 3' 0.5` exited with status 3" in shown and shown.endswith("99\n100\n")
    assert "\n80\n" not in shown


@pytest.mark.parametrize(
    ("line", "value"),
    [("1.0D-3", 1e-3), ("-.5d+1", -5), ("0.25-101", 0.25e-101), ("7", 7), ("-nan", np.nan)],
)
def test_numbers(line, value):
    np.testing.assert_equal(shell(f'printf "x\\n{line}\\r\\n"')([]), value)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("echo done", "printed 'done' last, where a number"),
        ("true", "printed nothing"),
        ("echo 1; kill -11 $$", "signal 11"),
        ("""echo '{"value": 1, "inequality": 2}'""", "the keys of an answer are value, resid"),
    ],
)
def test_no_answer_is_an_error(script, message):
    with pytest.raises(RuntimeError, match=message):
        shell(script)([])


def test_json_gives_a_response():
    response = shell("""echo '{"residuals": ['$1', '$2'], "inequalities": nan}'""", "{x}")([1, 2.5])
    assert response.residuals == [1, 2.5] and np.isnan(response.inequalities)


def test_a_template_and_a_seed_in_a_folder_of_their_own(walk, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.json").write_text('{"k": [{k[0]}, {k[1]:.17e}], "n": {{n}}, "s": {seed}}')
    (tmp_path / "read it.sh").write_text("cut -d' ' -f2 $1 | tr -d '[,'")
    fun = qn.Command("sh 'read it.sh' {input}", template="model.json", folder="calls")
    result = qn.minimize(fun, {"k": ([0, 0], [1, 1])}, method=walk, max_evals=20, log=True)
    inputs = [path.read_text() for path in tmp_path.glob("calls/*/model.json")]
    filled = [json.loads(text.replace("{n}", "0")) for text in inputs]
    assert result.noisy and len({one["s"] for one in filled}) == result.nfev
    assert sorted(one["k"] for one in filled) == sorted(result.evaluations.x["k"].tolist())
    np.testing.assert_array_equal(result.evaluations.value, result.evaluations.x["k"][:, 0])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("./missing {rate}", "'./missing' was not found"),
        ("echo {rat}", r"no such variable. Did you mean \{rate\}"),
        ("echo 1", r"never see rate: write \{rate\}"),
        ("echo {rate} | tail", "no shell runs it"),
        ("echo '{rate}", "No closing quotation"),
    ],
)
def test_mistakes_are_named_before_any_call(command, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        qn.minimize(qn.Command(command), {"rate": (0, 1)})


def test_calls_do_not_share_a_file_that_the_command_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out.dat").write_text("1")
    fun = shell("echo $1 >> $2; cat $2", "{a:.3}", "out.dat")
    assert [fun({"a": a}) for a in (2.0, 3)] == [12, 13] and (
        tmp_path / "out.dat"
    ).read_text() == "1"


def test_words_are_not_given_to_a_shell():
    code = "import sys; print(len(sys.argv[1]))"
    assert qn.Command([sys.executable, "-c", code, "$HOME;{a}"])({"a": 1.0}) == 7
