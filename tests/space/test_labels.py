"""Labels and masks, which a plain array would drop."""

import numpy as np
import pandas as pd
import pytest

import qnstop_jax as qn
from qnstop_jax.space.starts import box_and_points

LOW, HIGH = pd.Series({"w": 0.0, "h": 5.0}), pd.Series({"h": 9.0, "w": 1.0})
X0, STARTS = pd.Series({"h": 6.0, "w": 0.5}), pd.DataFrame({"h": [7, 8], "w": [0.1, 0.2]})
TABLE = pd.DataFrame({"low": [0, 5], "high": [1, 9]}, index=["w", "h"])
PAIRS = [(0, 1), (5, 9)]


@pytest.mark.parametrize("bounds", [qn.Bounds(LOW, HIGH), qn.Real(LOW, HIGH), TABLE])
def test_limits_and_points_are_matched_by_label(bounds):
    box, given = box_and_points(bounds, X0, STARTS)
    assert (box.lower.tolist(), box.upper.tolist()) == ([0, 5], [1, 9])
    assert given.tolist() == [[0.5, 6], [0.1, 7], [0.2, 8]]


def test_flags_are_matched_by_label():
    flags = pd.Series({"h": True, "w": False})
    box, _ = box_and_points(qn.Bounds(LOW, HIGH, flags, flags), None, None)
    assert box.log == box.integer == (False, True)


def test_the_first_labelled_argument_gives_the_order():
    box, given = box_and_points(qn.Bounds(0, HIGH), X0[::-1], None)
    assert box.upper.tolist() == [9, 1] and given.tolist() == [[6, 0.5]]
    assert box_and_points(qn.Bounds(0, 9), X0[::-1], STARTS)[1][1].tolist() == [0.1, 7]


def test_shuffled_numbers_are_labels_too():
    box, _ = box_and_points(qn.Bounds(pd.Series([0, 5]), pd.Series([9, 1], [1, 0])), None, None)
    assert box.upper.tolist() == [1, 9]


@pytest.mark.parametrize(
    ("bounds", "x0"),
    [
        (PAIRS, pd.Series([0.5, 6], ["z", "a"])),
        (PAIRS, pd.Series([0.5, 6], ["a", "a"])),
        (pd.DataFrame(PAIRS), pd.Series([0.5, 6], ["z", "a"])),
        (TABLE, pd.Series([0.5, 6])),
        (TABLE, [0.5, 6]),
    ],
)
def test_without_labels_on_both_sides_position_counts(bounds, x0):
    given = box_and_points(bounds, x0, pd.DataFrame([[0.1, 7]]))[1]
    assert given.tolist() == [[0.5, 6], [0.1, 7]]


def test_labels_are_matched_to_the_names_of_a_dict_at_any_depth():
    named = {"w": (0, 1), "h": (5, 9)}
    assert box_and_points(named, X0[::-1], STARTS)[1].tolist() == [[6, 0.5], [7, 0.1], [8, 0.2]]
    box, given = box_and_points({"a": named, "b": (LOW, HIGH)}, {"a": X0, "b": X0}, None)
    assert box.upper.tolist() == [9, 1, 1, 9] and given.tolist() == [[6, 0.5, 0.5, 6]]


def test_fun_gets_an_array_and_generated_starts_are_matched(walk):
    def fun(x):
        assert type(x) is np.ndarray
        return x.sum()

    options = dict(method=walk, max_iters=1, history="full", evaluation="host")
    result = qn.minimize(fun, TABLE, starts=qn.AdaptiveStarts(2, lambda _: X0), **options)
    assert result.history.center[0].tolist() == [[0.5, 7], [0.5, 6]]


def test_the_points_of_a_sensitivity_analysis_are_matched():
    w, h = np.random.default_rng(0).random((2, 12))
    found = qn.sensitivity(bounds=TABLE, points=pd.DataFrame({"h": 5 + h, "w": w}), values=w)
    np.testing.assert_array_equal(found.points, np.column_stack([w, 5 + h]))


@pytest.mark.parametrize(
    ("bounds", "x0", "starts", "cause"),
    [
        (qn.Bounds(LOW, HIGH.rename({"h": "d"})), None, None, r"upper.*lacks \['h'\].*\['d'\]"),
        (TABLE, X0[:1], None, r"x0.*lacks \['w'\]"),
        (TABLE, X0, STARTS.assign(cost=1), r"starts\[0\].*\['cost'\]"),
        ({"w": (0, 1), "d": (5, 9)}, X0, None, r"x0.*lacks \['d'\].*\['h'\]"),
        (TABLE.rename({"h": "w"}), None, None, r"duplicate labels: \['w'\]"),
        (TABLE, pd.concat([X0, X0[:1]]), None, r"x0 has duplicate labels: \['h'\]"),
    ],
)
def test_other_and_duplicate_labels_are_shown(bounds, x0, starts, cause):
    with pytest.raises(ValueError, match=cause):
        box_and_points(bounds, x0, starts)


MASKED = np.ma.array([0.5, 6], mask=[False, True])


@pytest.mark.parametrize(
    ("bounds", "x0", "starts"),
    [
        (np.ma.masked_equal(PAIRS, 9), None, None),
        ([(0, 1), MASKED], None, None),
        ({"a": (0, np.ma.masked)}, None, None),
        (qn.Bounds(0, MASKED), None, None),
        ([qn.Real(0, MASKED)], None, None),
        (PAIRS, MASKED, None),
        (PAIRS, [0.5, np.ma.masked], None),
        (PAIRS, None, MASKED[None]),
        (PAIRS, None, [[0, 5], MASKED]),
    ],
)
def test_a_masked_entry_is_refused(bounds, x0, starts):
    with pytest.raises(ValueError, match="is masked"):
        box_and_points(bounds, x0, starts)


def test_a_masked_array_that_hides_nothing_is_an_array():
    assert box_and_points(np.ma.array(PAIRS), np.ma.array([1, 6]), None)[1].tolist() == [[1, 6]]
