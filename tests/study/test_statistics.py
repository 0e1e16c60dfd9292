"""A study's figures and tables, against values worked out by hand, SciPy's and COCO's."""

import numpy as np
import pytest
from scipy import stats

import qnstop_jax as qn
from qnstop_jax.problems import Problem
from qnstop_jax.study.trials import Trials

EVALS = np.array([1, 10, 100])


def study(curves, name="line"):
    """`curves` has each method's (problems, seeds, 3) values, with a minimum of 0."""
    return qn.Comparison(
        tuple(
            Trials(
                Problem(f"{name}{i + 1}", sum, [(0, 1)], minimum=0),
                method,
                *(np.arange(len(rows)), np.zeros((len(rows), 1)), np.full(len(rows), 100)),
                *(EVALS, np.array(rows, float)),
            )
            for method, each in curves.items()
            for i, rows in enumerate(each)
        )
    )


SMALL = study({"a": [[[10, 0.5, 0], [10, 6, 0.5]]], "b": [[[10, 10, 0.5], [10, 9, 6]]]})


def test_runtime_distribution():
    budgets, shares = SMALL.runtime_distribution([7, 0.1])
    assert budgets.tolist() == [1, 10, 100]
    assert (shares["a"].tolist(), shares["b"].tolist()) == ([0, 0.5, 0.75], [0, 0, 0.5])


def test_profiles_have_a_row_for_each_tolerance():
    assert SMALL.data_profile([1e-1, 1e-3])[1]["a"].tolist() == [[0, 0.5, 1], [0, 0, 0.5]]
    factors, shares = SMALL.performance_profile(0.1)
    assert (factors.tolist(), shares["a"].tolist(), shares["b"].tolist()) == (
        [1, 10],
        [1, 1],
        [0, 0.5],
    )


def test_methods_are_compared_on_the_runs_that_all_have_made():
    uneven = study({"a": [[[1, 0, 0]], [[1, 1, 1]]], "b": [[[1, 0, 0], [1, 1, 1]]]})
    assert [share[-1] for share in uneven.data_profile()[1].values()] == [1, 1]
    assert uneven.select(methods="a").data_profile()[1]["a"][-1] == 0.5


@pytest.mark.parametrize("shape", [(200, 1, 3), (1, 200, 3)])
def test_a_band_is_the_binomial_interval_over_problems_or_seeds(shape):
    curves = np.reshape([[1, 1, 0]] * 60 + [[1, 1, 1]] * 140, shape)
    band = study({"a": curves}).bands("profile", level=0.9)[1]["a"]
    np.testing.assert_allclose(
        band[:, -1], np.divide(stats.binom.interval(0.9, 200, 0.3), 200), atol=0.01
    )


def test_the_paired_tests_are_wilcoxons_with_holms_correction():
    rng = np.random.default_rng(0)
    base = np.exp(5 * rng.normal(size=(12, 1)))
    ends = {"ours": base, "less": base * np.exp(rng.normal(-1, 0.3, (12, 1)))}
    ends |= {"a_b|c": base * np.exp(rng.normal(0, 0.3, (12, 1))), "fails": base * np.inf}
    # The instances of one bbob function are pooled.
    comparison = study({k: a[..., None].repeat(3, 2) for k, a in ends.items()}, "bbob-f1-d2-i")
    tests = comparison.paired_tests()
    assert [(test.runs, test.verdict) for test in tests] == [(12, 0), (12, 1), (12, 0), (12, -1)]
    assert tests[1].p_value == pytest.approx(3 * 2 / 2**12)
    assert tests[2].p_value == pytest.approx(stats.wilcoxon(np.log(ends["a_b|c"] / base)[:, 0])[1])
    lines = comparison.to_markdown().splitlines()
    assert lines[0] == r"| problem | runs | ours | less | a_b\|c | fails |"
    assert lines[2].endswith("| inf (-) |") and "| 1 / 0 / 0 | 0 / 1 / 0 | 0 / 0 / 1 |" in lines[3]
    assert r"& a\_b$|$c & fails \\" in comparison.to_latex(reference="less")


def test_problems_with_one_run_each_are_tested_together():
    tests = study({"a": np.ones((8, 1, 3)), "b": np.arange(2, 26).reshape(8, 1, 3)}).paired_tests()
    assert [test.verdict for test in tests[:-1]] == [0] * 17
    assert tests[-1] == ("all problems", "b", 8, 14.5, 2 / 2**8, -1)


@pytest.mark.parametrize(
    ("kind", "options"), [("runtime", {}), ("performance", {"tolerance": 0.1})]
)
def test_a_figure_has_each_methods_steps_and_band(tmp_path, kind, options):
    (ax,) = SMALL.plot(tmp_path / "figure.png", kind=kind, **options).axes
    expected = SMALL.runtime_distribution() if kind == "runtime" else SMALL.performance_profile(0.1)
    np.testing.assert_array_equal(ax.lines[1].get_ydata()[: len(expected[0])], expected[1]["b"])
    assert len(ax.collections) == 2
    assert len(SMALL.plot(tmp_path / "two.png", kind="profile", tolerance=[0.1, 0.01]).axes) == 2


@pytest.mark.slow
def test_the_files_for_cocopp_agree_with_those_of_cocos_own_logger(tmp_path, monkeypatch):
    import cocoex

    monkeypatch.chdir(tmp_path)
    ours = qn.problems.bbob(1, 2, 3)
    points = ours.minimizer + np.c_[[0.5, 0.7, 0.1, 1e-3, 0.2]]
    suite = cocoex.Suite("bbob", "instances: 3", "dimensions: 2 function_indices: 1")
    theirs = suite[0]  # It reads from its suite, which must outlive it.
    theirs.observe_with(observer := cocoex.Observer("bbob", "result_folder: theirs"))
    for x in points:
        theirs(x)
    theirs.free()
    problem = Problem(ours.name, ours.fun, ours.bounds, points[0], ours.minimum)
    comparison = qn.compare(problem, {"a/b": lambda fun: [*map(fun, points)]}, 1, 10)
    folders = [*comparison.to_coco("ours"), observer.result_folder]
    own, other = (np.loadtxt(f"{f}/data_f1/bbobexp_f1_DIM2.dat", comments="%") for f in folders)
    np.testing.assert_allclose(own[:, :3], other[:, :3], rtol=1e-6)
    own, other = ((tmp_path / f / "bbobexp_f1.info").read_text().splitlines() for f in folders)
    assert own[-1] == other[-1]
    with pytest.raises(FileExistsError):
        comparison.to_coco("ours")
    with pytest.raises(ValueError, match="line1 is not one"):
        SMALL.to_coco("lines")
