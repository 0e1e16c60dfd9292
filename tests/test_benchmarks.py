"""Every benchmark runs to its end at a tiny size. They need the bench extra."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
# Each script, and the arguments that it gets beside --tiny.
SCRIPTS = {
    "accelerators": "",
    "batches": "",
    "calibration.py": "--nist . --option seed=1",
    "choosing.py": "",
    "defaults.py": "",
    "direct.py": "",
    "first_answer.py": "",
    "fronts.py": "",
    "host.py": "",
    "likelihoods.py": "",
    "networks.py": "",
    "offsets.py": "",
    "papers.py": "",
    "pattern.py": "",
    "quality": "--nist . --profiles profiles.png",
    "rivals.py": "",
    "scaling.py": "",
    "slow.py": "",
    "speed.py": "",
    "staffing.py": "",
    "stages.py": "",
    "stochastic.py": "",
    "studies.py": "",
}
IMPORTED = {"arguments.py", "policies.py", "timing.py"}


def write_regression(path, seed):
    """Write made-up data in the layout of NIST's files, with SciPy's fit as the certified one."""

    def model(x, b1, b2):
        return b1 * (1 - np.exp(-b2 * x))

    x = np.arange(1.0, 11.0)
    y = model(x, 2, 0.5) + np.random.default_rng(seed).normal(0, 0.05, len(x))
    b, covariance = curve_fit(model, x, y)
    lines = [f"  b{i + 1} = 1 1.5 {b[i]} {covariance[i, i] ** 0.5}" for i in range(2)]
    lines.append(f"Residual Sum of Squares: {np.sum((model(x, *b) - y) ** 2)}")
    lines += [""] * (60 - len(lines)) + [f"{yi} {xi}" for yi, xi in zip(y, x, strict=True)]
    path.write_text("\n".join(lines))


@pytest.fixture
def run(tmp_path):
    for seed in range(2):
        write_regression(tmp_path / f"BoxBOD-like-{seed}.dat", seed)

    def start(script, arguments):
        command = [sys.executable, BENCHMARKS / script, "--tiny", *arguments.split()]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=500)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return start


def test_every_benchmark_is_listed():
    scripts = {path.name for path in BENCHMARKS.glob("*.py")}
    scripts |= {path.parent.name for path in BENCHMARKS.glob("*/__main__.py")}
    assert scripts == SCRIPTS.keys() | IMPORTED
    assert [name for name in IMPORTED if "__main__" in (BENCHMARKS / name).read_text()] == []


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS)
def test_benchmark_runs(run, script):
    assert any(character.isdigit() for character in run(script, SCRIPTS[script]))


@pytest.mark.slow
def test_the_launches_of_an_iteration_are_counted(run, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")  # Without its usual passes, XLA makes another program.
    row = run("accelerators", "--compile-for cpu --cases CMA-ES").splitlines()[-1].split("|")
    # On a CPU, a loop that splits the key comes before that of the search.
    kernels, calls = (int(cell.split("then")[-1]) for cell in row[-3:-1])
    # An iteration of CMA-ES has some dozens of kernels, and one eigendecomposition.
    assert 20 < kernels < 200 and calls == 1


@pytest.mark.slow
def test_quality_prints_the_difference_from_a_baseline(run, tmp_path):
    arguments = "--quick --suites scarce --first-instance 3 --keep runs --option method=pattern"
    printed = run("quality", f"{arguments} --optimizers adaptive evolution --record first.json")
    assert "baseline" not in printed  # The one in the repository is of other runs.
    record = json.loads((tmp_path / "first.json").read_text())
    ((row, figure),) = record["figures"]["scarce"].items()
    record["figures"]["scarce"][row] = lower = f"{float(figure.split()[0]) - 0.25:.3f}"
    (tmp_path / "first.json").write_text(json.dumps(record))
    printed = run("quality", f"{arguments} --jobs 1 --baseline first.json")
    assert f"| {row} | {figure} | {lower} | +0.25 |" in printed
