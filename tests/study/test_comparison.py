"""The summaries of a comparison, on curves small enough to work out by hand."""

import csv

import numpy as np
import pytest

from qnstop_jax.problems import Problem
from qnstop_jax.study.comparison import Comparison, Trials, quartiles


def comparison_of(minimum, **curves):
    problem = Problem("line", sum, [(0, 1)], minimum=minimum)
    return Comparison(
        tuple(
            Trials(
                problem,
                method,
                seeds=np.array([3, 4]),
                x=np.zeros((2, 1)),
                nfev=np.array([100, 80]),
                evals=np.array([1, 10, 100]),
                curves=np.array(rows, float),
            )
            for method, rows in curves.items()
        )
    )


CURVES = {"fast": [[11, 1.5, 1], [11, 6, 1.5]], "slow": [[11, 11, 6], [11, 9, 1.5]]}


def test_gaps_are_measured_to_the_minimum_or_else_the_best_run():
    for minimum, gap in [(0, 6), (None, 5)]:
        comparison = comparison_of(minimum, **CURVES)
        assert comparison.progress("line", "slow", "gap")[0, -1] == gap
        assert comparison.progress("line", "slow", "relative-gap")[0, -1] == gap / (gap + 5)


def test_relative_gap_from_a_failing_start_uses_the_first_value_found():
    comparison = comparison_of(0, one=[[np.inf, 8, 2], [np.inf] * 3])
    expected = [[np.inf, 1, 0.25], [np.inf] * 3]
    np.testing.assert_array_equal(comparison.progress("line", "one", "relative-gap"), expected)


def test_data_profile():
    budgets, shares = comparison_of(1, **CURVES).data_profile(0.1)
    np.testing.assert_array_equal(budgets, [0.5, 5, 50])
    np.testing.assert_array_equal(shares["fast"], [0, 0.5, 1])
    np.testing.assert_array_equal(shares["slow"], [0, 0, 0.5])


def test_quartiles_are_numpys_and_allow_failed_runs():
    values = np.random.default_rng(0).normal(size=10)
    np.testing.assert_allclose(quartiles(values), np.percentile(values, [0, 25, 50, 75, 100]))
    failed = quartiles(np.array([1, 2, 3, np.inf]))
    np.testing.assert_array_equal(failed, [1, 1.75, 2.5, np.inf, np.inf])


def test_table():
    lines = str(comparison_of(1, **CURVES)).splitlines()
    assert lines[0] == "line: p = 1, 2 runs of 100 evaluations, minimum 1"
    assert lines[2].split() == ["fast", "1", "1.125", "1.25", "1.375", "1.5", "90"]


@pytest.mark.parametrize(("curves", "count", "nfev"), [(False, 4, "80"), (True, 12, "100")])
def test_csv_has_one_observation_a_row(tmp_path, curves, count, nfev):
    comparison_of(1, **CURVES).to_csv(tmp_path / "runs.csv", curves=curves)
    rows = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    assert len(rows) == count
    assert list(rows[-1]) == ["problem", "method", "seed", "nfev", "value", "gap", "relative_gap"]
    assert list(rows[-1].values()) == ["line", "slow", "4", nfev, "1.5", "0.5", "0.05"]


def test_unknown_names_list_the_known_ones():
    with pytest.raises(KeyError, match="'fast', 'slow'"):
        comparison_of(1, **CURVES)["line", "medium"]
