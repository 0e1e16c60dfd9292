"""Every example runs, and shows what it says that it shows."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("lenient")

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def test_every_example_has_a_test():
    # several_machines.py needs two processes, and is run by the tests of devices.
    names = {path.stem for path in EXAMPLES.glob("*.py")} - {"several_machines"}
    assert {f"test_{name}" for name in names} <= globals().keys()


def test_quick_start():
    result = run("quick_start")["result"]
    true_value = np.sum((result.x - np.array([1, 2, 3])) ** 2)
    assert true_value < 0.05
    assert abs(result.fun - true_value) < 4 * result.fun_stderr


@pytest.mark.slow
def test_tumor_model():
    found = run("tumor_model")
    # The Cramér-von Mises test does not reject the fit at the 5% level.
    assert 116 * found["problem"].true_value(found["result"].x) < 0.461


@pytest.mark.slow
def test_many_fits():
    np.testing.assert_allclose(run("many_fits")["covered"], 0.95, atol=0.015)


@pytest.mark.slow
def test_stat5():
    found = run("stat5")
    assert found["fit"].fun / 2 == pytest.approx(138.222, abs=0.002)
    assert found["found"].upper_is_open["import_homo"] and Path("stat5.png").exists()
    assert 0 < found["found"].lower["decay"] < 0.02698 < found["found"].upper["decay"] < 0.05


@pytest.mark.slow
def test_many_neurons(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["many_neurons.py", "40"])
    assert min(run("many_neurons")["covered"].values()) > 0.8 and Path("neurons.png").exists()


@pytest.mark.slow
def test_cart_control():
    found = run("cart_control")
    assert np.abs(found["forces"]).max() <= found["MOST_FORCE"]
    assert np.abs(found["states"][:, 0]).max() < found["TRACK"] + 0.01
    np.testing.assert_allclose(found["states"][-1], [found["GOAL"], 0, 0, 0], atol=0.05)


@pytest.mark.slow
def test_epidemic():
    found = run("epidemic")
    for name, true in found["TRUTH"].items():
        assert abs(found["fit"].x[name] - true) < 3 * found["fit"].x_stderr[name] < true
    assert Path("epidemic.png").exists()


@pytest.mark.slow
def test_welded_beam():
    result = run("welded_beam")["result"]
    assert result.fun == pytest.approx(1.724852, abs=1e-5)  # The best design that is known.
    assert result.constraints.active.tolist() == [True, True, True, False, True]


@pytest.mark.slow
def test_staffing():
    found, rng = run("staffing"), np.random.default_rng(1)
    for shift, agents in found["result"].x.items():
        rate = found["ARRIVALS"][shift]
        enough, fewer = (
            [found["mean_wait"](n, rate, rng) for _ in range(300)] for n in (agents, agents - 3)
        )
        assert np.mean(enough) < 0.11 < np.mean(fewer)


@pytest.mark.slow
def test_mutant_network():
    found = run("mutant_network")
    assert found["result"].x.shape == (149,)
    assert found["result"].fun >= found["matches"](found["guess"]) + 10


@pytest.mark.slow
def test_radius_and_gain():
    medians = np.asarray(run("radius_and_gain")["medians"])
    assert medians.min() < 0.1 * medians[0, 0]


@pytest.mark.slow
def test_kiefer_wolfowitz(capsys):
    run("kiefer_wolfowitz")
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    medians = {(row[0], float(row[1])): float(row[-2]) for row in rows}
    assert len(medians) == 8
    for name in ("Kiefer-Wolfowitz", "ellipsoids", "both"):
        assert medians[name, 0.001] < medians[name, 0.1] < 0.1  # The start's value is 11.25.


@pytest.mark.slow
def test_calibrate_ode():
    command = [sys.executable, EXAMPLES / "calibrate_ode.py"]
    printed = subprocess.run(
        command, capture_output=True, text=True, timeout=600, check=True
    ).stdout
    misfit, failed = re.match(r"misfit (\S+); (\d+) of", printed).groups()
    assert float(misfit) < 0.003  # The measurements' own error is 0.002.
    assert int(failed) > 0
    rates = re.findall(r"(\S+) \(true (\S+)\)", printed)
    assert len(rates) == printed.count("true") > 0
    for found, true in rates:
        assert float(found) == pytest.approx(float(true), rel=0.05)
    assert Path("calibration.npz").exists()


@pytest.mark.slow
def test_policy():
    # A pendulum that only hangs or swings gets about −1,200.
    assert run("policy")["result"].fun > -900 and Path("policy.png").exists()
