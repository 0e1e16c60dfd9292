"""qn.Integer and qn.Real."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn
from qnstop_jax.space.box import Box

NAMED = {"servers": qn.Integer(1, 20), "rate": qn.Real(1e-6, 1, log=True), "lag": (0, 5)}


def cost(x):
    return (len(range(x["servers"])) - 7) ** 2 + np.log10(x["rate"] / 1e-3) ** 2 + x["lag"]


def test_a_named_integer_is_an_int_for_fun_and_in_the_result():
    result = qn.minimize(cost, NAMED, max_evals=600)
    assert type(result.x["servers"]) is int and result.x["servers"] == 7
    assert result.x["rate"] == pytest.approx(1e-3, rel=0.1) and cost(result.x) == result.fun
    assert result.starts.x["servers"].dtype == np.int64


def test_batches_and_arrays_of_integers_are_int64(walk):
    bounds = {"net": {"sizes": qn.Integer([1, 2], 9), "depth": qn.Integer(1, 4)}, "rate": (0, 1)}
    points = qn.Optimizer(bounds, method=walk).ask()
    assert {k: (a.dtype, a.shape[1:]) for k, a in points["net"].items()} == {
        "sizes": (np.int64, (2,)),
        "depth": (np.int64, ()),
    }
    assert points["rate"].dtype == np.float64


def test_in_a_list_an_integer_is_a_whole_float():
    box = Box.of([qn.Integer(0.5, 9), (0, 1), qn.Real([1, 2], 10, log=True)])
    assert (box.lower.tolist(), box.upper.tolist()) == ([1, 0, 1, 2], [9, 1, 10, 10])
    assert box.integer == (True, False, False, False) and box.log == (False, False, True, True)
    assert box.layout.is_vector
    inside = Box.of({"k": [qn.Integer(1, 9), (0, 1)]})
    assert inside.integer == (True, False) and inside.layout.integers == (False,)


@pytest.mark.slow
@pytest.mark.parametrize(("x0", "expected"), [(None, [3]), ([1, 9], [3, 3])])
def test_an_integer_alone_is_a_vector_of_ints(x0, expected):
    result = qn.minimize(lambda x: np.sum((x - 3.2) ** 2), qn.Integer(1, 9), x0, max_evals=200)
    assert result.x.dtype == np.int64 and result.x.tolist() == expected


def test_the_mask_and_jax_keep_floats_and_the_flags_can_be_restored():
    named = Box.of({"n": qn.Integer(1, 9), "a": (0, 1)}).layout
    masked = Box.of(qn.Bounds({"n": 1, "a": 0}, {"n": 9, "a": 1}, integer={"n": True})).layout
    assert isinstance(masked.unravel(np.array([0.5, 3]))["n"], float)
    assert named.unravel(jnp.array([0.5, 3]))["n"].dtype == jnp.float32
    assert dataclasses.replace(masked, integers=(False, True)) == named


@pytest.mark.parametrize(
    ("bounds", "fun"),
    [
        (lambda high: {"n": qn.Integer(1, high)}, lambda x: -x["n"]),
        (lambda high: {"n": qn.Integer(1, high)}, lambda x: -len(range(x["n"]))),
        (lambda high: [qn.Integer(1, high), (0, 1)], lambda x: -x[0]),
    ],
)
def test_limits_may_be_traced(bounds, fun, walk):
    def search(high):
        return qn.solve(fun, bounds(high), jax.random.key(0), method=walk, max_iters=20).fun

    assert jax.vmap(search)(jnp.array([3.5, 6])).tolist() == [-3, -6]


@pytest.mark.parametrize(
    ("variable", "cause"),
    [
        (qn.Integer(5, 1), "must not exceed"),
        (qn.Integer(0.2, 0.8), "no integer lies between"),
        (qn.Integer("1", 5), "limits must be numbers"),
        (qn.Real(0, "many"), "limits must be numbers"),
        (qn.Real(0, 1, log=True), "log=True needs both above 0"),
        (qn.Real(1, 2, "linear"), "log must be True or False"),
        (qn.Real(0, np.nan), "must be a number"),
        (qn.Real([0, 0], [1, 1, 1]), "shape"),
        (("low", "high"), "numbers"),
    ],
)
def test_a_bad_variable_is_named(variable, cause):
    with pytest.raises(ValueError, match=rf"\['a'\]\['n'\].*{cause}"):
        Box.of({"a": {"n": variable}})
    with pytest.raises(ValueError, match=rf"\[1\].*{cause}"):
        Box.of([qn.Real(0, 1), variable])
