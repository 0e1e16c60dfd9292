"""Bounds that have a second reading."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import qnstop_jax as qn

TWO_ARRAYS = np.array([0.0, 1.0]), np.array([2.0, 3.0])
START, LIMITS = "is a first point.*x0", r"qn.Bounds\(lower, upper\)"


def total(x):
    return float(np.sum(x))


@pytest.mark.parametrize(
    ("bounds", "other", "middle"),
    [
        ([0.0, 2.0], START, [1]),
        ((0, 2), START, [1]),
        (np.array([0.0, 2.0]), START, [1]),
        (TWO_ARRAYS, LIMITS, [0.5, 2.5]),
        (list(map(jnp.asarray, TWO_ARRAYS)), LIMITS, [0.5, 2.5]),
    ],
)
def test_the_reading_stays_and_a_warning_names_the_other(bounds, other, middle, walk):
    with pytest.warns(UserWarning, match=other):
        assert qn.Optimizer(bounds, method=walk).ask()[0].tolist() == middle


@pytest.mark.parametrize(
    "call",
    [
        lambda walk: qn.minimize(total, TWO_ARRAYS, method=walk, max_iters=1),
        lambda walk: qn.solve(total, [0, 2], jax.random.key(0), method=walk, max_iters=1),
        lambda walk: qn.sensitivity(total, TWO_ARRAYS, emulate=False, max_evals=32),
        lambda walk: qn.compare(qn.problems.Problem("sum", total, TWO_ARRAYS), [walk], 2, 20),
        lambda walk: scipy.optimize.minimize(
            total, [1, 2], (), qn.scipy_method, bounds=TWO_ARRAYS, options={"method": walk}
        ),
    ],
)
def test_a_call_warns_once_at_the_callers_line(call, walk):
    with pytest.warns(UserWarning) as caught:
        call(walk)
    assert [(w.filename, w.lineno) for w in caught] == [(__file__, call.__code__.co_firstlineno)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("bounds", "x0"),
    [
        ([(0, 1), (2, 3)], None),
        (([0, 1], [2, 3]), None),
        (np.array(TWO_ARRAYS), None),
        ([(0, 2)], None),
        ([0, 2], [1, 1, 1]),
        ([qn.Real(0, 1), qn.Real(2, 3)], None),
        (qn.Bounds(*TWO_ARRAYS), None),
    ],
)
def test_plain_spellings_draw_no_warning(bounds, x0, walk):
    qn.Optimizer(bounds, x0, method=walk)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("bounds", "x0", "other"),
    [
        ([2.0, 0.0], None, START),
        ([1.0, 1.0], None, START),
        ([1.0, 2.0, 3.0], None, START),
        ([1.0], None, START),
        ((np.array([1, 0]), np.array([2, 3])), None, LIMITS),
        (TWO_ARRAYS, [1.5, 1.5], LIMITS),
    ],
)
def test_a_refusal_names_the_other_reading(bounds, x0, other):
    with pytest.raises(ValueError, match=other):
        qn.minimize(total, bounds, x0)
