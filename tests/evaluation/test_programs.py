"""Programs as they are: their outputs by name, their files and their folders."""

import argparse
import json
import os
import random
import re
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qnstop_jax as qn
from qnstop_jax.cli import limits, main
from qnstop_jax.evaluation.programs import answers, fields, inputs

AMPLIFIER = Path(__file__).parents[2] / "examples" / "amplifier"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shell(script, *words, **options):
    return qn.Command(["sh", "-c", script, "sh", *words], **options)


def printing(content, **options):
    Path("said.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return qn.Command("cat said.txt", **options)([])


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_the_amplifier_is_sized_by_one_command():
    shutil.copytree(AMPLIFIER, ".", dirs_exist_ok=True)
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = ["sh", "size.sh", "--json", "--max-evals", "300"]
    ran = subprocess.run(command, env=os.environ | path, capture_output=True)
    assert ran.returncode == 0, ran.stderr
    result = json.loads(ran.stdout)
    assert result["constraints"]["name"] == ["gain>=60", "bandwidth>=1e+07", "peak<=1.05"]
    Path("best.cir").write_text(Path("amp.cir").read_text().format(**result["x"]))
    printed = subprocess.check_output(["ngspice", "-b", "best.cir"], text=True)
    found = {name: float(text) for name, text in re.findall(r"(?m)^(\w+) += +(\S+)$", printed)}
    assert found == result["extras"] and found["power"] == result["fun"]
    assert found["gain"] >= 60 and found["bandwidth"] >= 1e7 and found["peak"] <= 1.05
    # SciPy's COBYQA, run for each of the twelve capacitors, reaches 0.02562 at best.
    assert result["fun"] < 1.01 * 0.02562


def test_templates_files_and_a_results_file():
    Path("deck/lib").mkdir(parents=True)
    Path("deck/a.in").write_text("gain = {a}\n")
    Path("deck/b.in").write_text("gain = 0\nP[W] {b}\n")
    Path("deck/lib/models.lib").write_text("area: 1.5D1, done\n")
    fun = shell(
        "cat b.in $1 lib/models.lib > out.txt; echo finished",
        "{input}",
        template=["deck/a.in", "deck/b.in"],
        files="deck/lib",
        results="out.txt",
        outputs={"power": r"P\[W\] (\S+)", "gain": None, "area": None},
        response=lambda out: qn.Response(out["power"], inequalities={"gain": out["gain"] - 60}),
    )
    response = fun({"a": 62.5, "b": 0.25})
    assert response.value == 0.25 and response.inequalities == {"gain": 2.5}
    assert list(response.extras.items()) == [("power", 0.25), ("gain", 62.5), ("area", 15)]


def test_an_old_results_file_is_never_the_answer():
    Path("out.txt").write_text("1")
    with pytest.raises(RuntimeError, match=r"wrote no file out\.txt"):
        shell("true", "out.txt", results="out.txt")([])


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ("1.5".encode("utf-8-sig"), 1.5),
        ("done\r\n1.5\r\n".encode("utf-16"), 1.5),
        ('{ a note }\n{\n  "value": 1.5,\n  "extras": {\n    "inf": nan\n  }\n}\n', 1.5),
        ("[1] 1.5\n", 1.5),
        ("[1] NA\n", np.nan),
        ("NA", np.nan),
        ("ans =\n\n   1.5000e+03\n", 1500),
    ],
)
def test_answers_as_programs_print_them(content, value):
    answer = printing(content)
    np.testing.assert_equal(getattr(answer, "value", answer), value)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("ans =\n\n   1.0e+03 *\n\n    1.5000\n", {}, "common factor"),
        ("ans =\n\n   1.0e+03 *\n\n    2.5000\n    1.5000\n", {}, "common factor"),
        ("gain =\n\n   1.0e+03 *\n\n    1.5000\n", {"outputs": ["gain"]}, "common factor"),
        ("gain = 1,5", {"outputs": ["gain"]}, "'1,5' as the output 'gain', which is not a number"),
        ("gain = 1.5k", {"outputs": ["gain"]}, "not a number"),
        ("again = 1", {"outputs": ["gain"]}, "(?s)matches the output 'gain'.*these names: again"),
        ("1_000", {}, "where a number"),
        ("gain = 2\nbye", {}, r'(?s)ends with:\ngain = 2\nbye.*outputs=\["gain"\]'),
    ],
)
def test_what_is_no_answer_is_refused(content, options, message):
    with pytest.raises(RuntimeError, match=message):
        printing(content, **options)


def test_a_response_of_a_json_object():
    response = printing('{"cost": 2, "note": "ok"}', response=lambda out: 3 * out["cost"])
    assert response.value == 6 and response.extras == {"cost": 2}
    with pytest.raises(ValueError, match="asks for 'costs', but the outputs are cost"):
        printing('{"cost": 2}', response=lambda out: out["costs"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": ["a", "b"]}, "several outputs need a response"),
        ({"outputs": {"a": "a = .*"}}, "one group around the number"),
        ({"outputs": {"a": "("}}, "of output 'a' is wrong"),
        ({"files": ["absent.lib"]}, "there is no file"),
        ({"results": "../out.txt"}, "all calls would share"),
    ],
)
def test_mistakes_in_the_options(options, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        qn.Command("echo {x}", **options)


def test_a_fit_takes_what_response_gives_for_residuals(walk):
    fun = qn.Command("echo a = {x}", outputs=["a"], response=lambda out: {"r": out["a"] - 0.3})
    fit = qn.least_squares(fun, bounds=[(0, 1)], method=walk, max_evals=60)
    assert fit.fun == pytest.approx((fit.x[0] - 0.3) ** 2) and fit.fun < 1e-3
    assert fit.extras == {"a": fit.x[0]}


def test_a_wrong_format_ends_a_run_that_skips_errors(walk):
    options = {"method": walk, "max_evals": 500, "on_error": "skip"}
    with pytest.raises(RuntimeError, match=r"(?s)first 5 calls.*cost is 0\.5") as caught:
        qn.minimize(qn.Command("echo cost is {x}"), [(0, 1)], [0.5], **options)
    assert caught.value.partial_result.nfev == 5
    with pytest.warns(UserWarning, match="(?s)every evaluation has failed.*no licence"):
        fun = shell("echo no licence >&2; exit 1", "{x}")
        qn.minimize(fun, [(0, 1)], **options | {"max_evals": 10})


def test_kept_folders_are_numbered_and_in_the_log(walk):
    fun = shell("echo $1; [ $1 != 0.5 ] || sleep 60", "{x}", folder="calls")
    options = {"method": walk, "max_evals": 10, "workers": 2, "timeout": 2, "log": "runs.csv"}
    qn.minimize(fun, [(0, 1)], [0.5], **options).save("result.npz")
    log = pd.read_csv("runs.csv")
    assert sorted(Path(name).name for name in log.folder) == [
        f"call-{i + 1:06}" for i in range(len(log))
    ]
    assert [float(Path(name, "stdout.txt").read_text()) for name in log.folder] == pytest.approx(
        [*log["x[0]"]]
    )
    assert log.failed.sum() == 1
    assert set(qn.Result.load("result.npz").evaluations.folder) == set(log.folder)


@pytest.mark.parametrize("rate", [-1.5e-05, -1e-300, -2.5e22, 1.5e-05, -3.0])
def test_a_negative_number_is_not_taken_for_a_flag(rate):
    (parser := argparse.ArgumentParser()).add_argument("--rate", type=float)
    assert parser.parse_args(["--rate", *fields.words("{rate}", {"rate": [rate]})]).rate == rate


def test_backslashes_stay_on_windows(monkeypatch):
    monkeypatch.setattr(inputs, "WINDOWS", True)
    words = inputs.split(r'C:\models\sim.exe "C:\my data\in.txt" {rate}')
    assert words == [r"C:\models\sim.exe", r"C:\my data\in.txt", "{rate}"]


def test_data_is_copied_whatever_its_mode():
    Path("out.dat").write_text("1")
    Path("out.dat").chmod(0o755)
    assert shell("echo 2 >> $1; cat $1", "out.dat")([]) == 12 and Path("out.dat").read_text() == "1"


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("gain >= 60", [("gain", 1, 60)]),
        ("1e3>v(out)", [("v(out)", -1, 1000)]),
        ("-1<=a<=2.5", [("a", 1, -1), ("a", -1, 2.5)]),
        ("a==0", [("a", 0, 0)]),
    ],
)
def test_limits(text, meant):
    assert limits.limits(text) == meant


@pytest.mark.parametrize("text", ["gain", "a>=b", "a=>1", "a>=1k", "a<1<b", "a>=nan", "2*a>=1"])
def test_a_limit_is_parsed_and_not_evaluated(text):
    with pytest.raises(argparse.ArgumentTypeError, match="an output and a number"):
        limits.limits(text)


def test_an_objective_and_limits_on_the_command_line(capsys):
    Path("a.in").write_text("{a}\n")
    Path("b.in").write_text("{b}\n")
    Path("model.awk").write_text(
        'NR == 1 {a = $1} END {printf "cost: %.15g\\nS %.15g\\nbye\\n", a * a + $1 * $1, a + $1}'
    )
    command = ["run", "--command", "awk -f model.awk a.in b.in", "--bounds", "a=-2:2,b=-2:2"]
    command += ["--template", "a.in", "--template", "b.in", "--outputs", r"sum=S (\S+)", "--json"]
    command += ["--objective", "cost", "--limit", "sum>=1", "--max-evals", "60", "--no-noisy"]
    assert main([*command, "--tol", "1e-9", "--constraint-tol", "1e-7"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["x"] == pytest.approx({"a": 0.5, "b": 0.5}, abs=1e-3)
    assert result["extras"] == pytest.approx({"cost": 0.5, "sum": 1}, abs=1e-5)


@pytest.mark.parametrize("budget", ["10.000", "10,000", "1.000.000"])
def test_a_budget_with_a_mark_for_thousands_is_refused(budget, capsys):
    with pytest.raises(SystemExit):
        main(["run", "sphere", "--max-evals", budget])
    assert "unclear: write 10000" in capsys.readouterr().err


@pytest.mark.timeout(120)
def test_fuzzed_answers_and_templates_are_read_or_refused():
    pieces = [
        *'{}[]":,.-+ \n\r\\eD1090',
        "nan",
        "gain",
        " = ",
        "1.0e+03 *",
        "{a}",
        "{a:",
        '"value"',
    ]
    outputs, rng = answers.patterns(["gain"]), random.Random(0)
    texts = ["".join(rng.choices(pieces, k=rng.randrange(12))) for _ in range(3000)]
    texts += [(a + b) * 20_000 + c for a in pieces for b, c in [("", ""), ("1", "}")]]
    texts += ['{"value":' + "[" * 100_000 + "}", "{a:999999999999}", "{a:.99999999f}"]

    def template(text):
        fields.check(fields.found_in([text, "{a}"]), {"a": 0.5}, {})
        return fields.filled(text, {"a": [0.5]})

    readers = (
        answers.last_answer,
        lambda text: answers.named(text, outputs),
        template,
        answers.advice,
    )
    tracemalloc.start()
    try:
        for text in texts:
            for read in readers:
                try:
                    assert isinstance(read(text), float | qn.Response | dict | str)
                except ValueError as error:
                    assert re.match("printed|the (field|command|program)", str(error)), text[:80]
        assert tracemalloc.get_traced_memory()[1] < 50 * 2**20
    finally:
        tracemalloc.stop()
