"""What the figures hold, read back from their lines."""

import dataclasses
import sys

import matplotlib.image
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import qnstop_jax as qn


def valley(x):
    return float(x[0] ** 2 + 5 * (x[1] - 2 * x[0]) ** 2)


PROBLEM = qn.problems.Problem("valley", valley, [(-2, 2), (-10, 10)], x0=[1, -3], minimum=0)


def run(**options):
    method = qn.GlobalQNSTOP(gain=3)
    return qn.minimize(valley, PROBLEM.bounds, PROBLEM.x0, method=method, max_iters=20, **options)


@pytest.fixture(scope="module")
def result():
    return run(starts=8, history="full")


def drawn(thing, **options):
    ax = Figure().add_subplot()
    thing.plot(ax=ax, **options)
    return ax, {line.get_label(): line.get_xydata() for line in ax.lines}


def test_traces_color_the_best_start_and_gray_the_rest(result):
    ax, lines = drawn(result)
    best, history = result.starts.fun.argmin(), result.history
    sites, centers = (lines[f"start {best} (best): {part}"] for part in ("best site", "center"))
    np.testing.assert_array_equal(sites[:, 1], history.best_site_value[:, best])
    np.testing.assert_array_equal(centers[:, 1], history.center_value[:, best])
    assert len(ax.collections[0].get_segments()) == 7
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize(("minimum", "scale"), [(-1e4, "linear"), (0.01, "symlog")])
def test_the_scale_suits_the_values(result, minimum, scale):
    assert drawn(result, minimum=minimum)[0].get_yscale() == scale


def test_each_ellipsoid_holds_the_best_site_of_its_iteration(result):
    ax, lines = drawn(result, kind="ellipsoids", problem=PROBLEM, start=0, count=200, resolution=9)
    np.testing.assert_array_equal(lines["centers"], result.history.center[:, 0])
    assert len(ax.lines) == 20 + 3
    for rim, site in zip(ax.lines, result.history.best_site[:, 0], strict=False):
        assert rim.get_path().contains_point(site)
    # The first is a ball of the unit cube, with a radius of a tenth of its diagonal.
    unit = (ax.lines[0].get_xydata() - PROBLEM.x0) / [4, 20]
    np.testing.assert_allclose(np.hypot(*unit.T), 0.1 * 2**0.5)


def test_comparison_plots(tmp_path):
    problems = [PROBLEM, dataclasses.replace(PROBLEM, name="other", minimum=None)]
    methods = {"annealing": optimize.dual_annealing, "evolution": optimize.differential_evolution}
    comparison = qn.compare(problems, methods, 3, 60)
    first, second = comparison.plot(tmp_path / "curves.png").axes
    assert (first.get_ylabel(), second.get_ylabel()) == ("gap", "value")
    median = np.median(comparison["valley", "evolution"].curves, axis=0)
    np.testing.assert_allclose(first.lines[1].get_ydata(), median)
    assert matplotlib.image.imread(tmp_path / "curves.png").std() > 0.05
    _, lines = drawn(comparison, kind="profile", tolerance=0.1)
    shares = comparison.data_profile(0.1)[1]
    assert np.ptp(shares["evolution"]) > 0
    np.testing.assert_array_equal(lines["evolution"][:, 1], shares["evolution"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "trace"}, "'traces'"),
        ({"starts": [8]}, "0 to 7"),
        ({"kind": "ellipsoids"}, "problem="),
        ({"kind": "ellipsoids", "problem": qn.problems.griewank(3)}, "two free variables"),
    ],
)
def test_bad_options(result, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        drawn(result, **options)


def test_a_missing_history_is_named():
    bare = qn.minimize(valley, PROBLEM.bounds, method="direct", max_evals=20, history="none")
    with pytest.raises(ValueError, match='history="values"'):
        drawn(bare)
    with pytest.raises(ValueError, match='history="full"'):
        drawn(bare, kind="ellipsoids", problem=PROBLEM)


def test_without_matplotlib_the_extra_is_named(result, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"qnstop-jax\[plot\]"):
        result.plot(tmp_path / "traces.png")


def test_the_plots_import_neither_matplotlib_nor_pandas_nor_a_layer_above(run_script):
    output = run_script(
        """
        import sys
        import qnstop_jax.results.plots
        unwanted = {"matplotlib", "pandas", "qnstop_jax.driver", "qnstop_jax.problems"}
        print(*unwanted & {*sys.modules})
        import qnstop_jax.study.plots
        print(*{"matplotlib", "qnstop_jax.study.comparison"} & {*sys.modules})
        """
    )
    assert not output.split()


def test_iterations_of_one_point_have_one_line_and_no_center(tmp_path):
    result = qn.minimize(lambda x: np.sum((x - 0.3) ** 2), [(-1, 1)] * 2, max_evals=20, log=True)
    (line,) = result.plot(tmp_path / "run.png").axes[0].get_lines()
    assert line.get_label() == "evaluated"
    np.testing.assert_allclose(line.get_ydata()[:4], result.evaluations.value[:4])


def test_the_progress_view_has_the_value_each_variable_the_radius_and_the_failures(tmp_path):
    def fun(x):
        return np.nan if x["b"] > 5 else valley([x["z"], x["b"]]) + 100

    options = dict(method="pattern", max_evals=80, checkpoint=tmp_path / "run.npz")
    result = qn.minimize(fun, {"z": (-2, 2), "b": (-10, 10)}, {"z": 1, "b": 3}, **options)
    figure = qn.Result.load(tmp_path / "run.npz").plot(tmp_path / "run.png", kind="progress")
    value, radius, failures, *variables = figure.axes
    assert value.get_yscale() == radius.get_yscale() == "log" and "distance" in value.get_ylabel()
    assert failures.lines[0].get_xydata()[-1].tolist() == [result.nfev, result.nfailed] != [80, 0]
    shown = {ax.get_title("left").split()[0]: ax.lines[0].get_ydata()[-1] for ax in variables}
    assert shown == result.x and list(shown) == ["z", "b"]
