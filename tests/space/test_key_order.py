"""Dicts keep the order in which the user wrote them."""

import collections
import dataclasses
import pickle

import jax
import numpy as np
import pytest

import qnstop_jax as qn
from qnstop_jax.space.box import Box
from qnstop_jax.space.key_order import key_order, with_key_order

Pair = collections.namedtuple("Pair", "first second")
LOW, HIGH = {"width": 0, "height": 5}, {"width": 1, "height": 9}
PAIRS = {"width": (0, 1), "height": (5, 9)}


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Node:
    inside: dict


def test_the_order_is_restored_inside_every_kind_of_node():
    inner = {"z": 1, "a": 2}
    ordered, default = collections.OrderedDict(k=inner), collections.defaultdict(int, inner)
    tree = {"y": [inner, (None, inner)], "x": Pair(inner, Node(inner)), "w": (ordered, default)}
    rebuilt = jax.tree.map(lambda leaf: leaf, tree)
    assert repr(with_key_order(rebuilt, key_order(tree))) == repr(tree) != repr(rebuilt)


@pytest.mark.parametrize("tree", [np.ones(2), None, (), {"a": [1], "b": {"c": 2, "d": 3}}])
def test_sorted_trees_have_nothing_to_restore(tree):
    assert key_order(tree) is None and with_key_order(tree, None) is tree


@pytest.mark.parametrize("placeholder", [object(), None, (1, 2), {"q": 1, "p": 2}])
def test_anything_may_stand_for_a_leaf(placeholder):
    order = key_order({"b": 1, "a": {"d": 2, "c": 3}})
    tree = with_key_order({"a": {"c": placeholder, "d": 0}, "b": placeholder}, order)
    assert list(tree) == ["b", "a"] and list(tree["a"]) == ["d", "c"]
    assert tree["b"] is tree["a"]["c"] is placeholder
    assert with_key_order(placeholder, order) == placeholder


@pytest.mark.parametrize("evaluation", ["host", "jax"])
def test_fun_and_the_result_have_the_order_of_the_bounds(evaluation, walk):
    def fun(x):
        width, height = x.values()
        return (width - 0.3) ** 2 + (height - 7) ** 2

    result = qn.minimize(fun, PAIRS, method=walk, evaluation=evaluation, max_evals=500)
    assert list(result.x.values()) == pytest.approx([0.3, 7], abs=0.02)


@pytest.mark.parametrize(
    ("bounds", "options"),
    [
        (PAIRS, {"x0": {"height": 6, "width": 0}}),
        (qn.Bounds(LOW, HIGH), {}),
        (qn.Bounds(0, HIGH), {}),
        (qn.Bounds(0, 9), {"x0": LOW}),
        (qn.Bounds(0, 9), {"starts": {"width": np.ones(2), "height": np.ones(2)}}),
    ],
)
def test_every_spelling_gives_its_order(bounds, options, walk):
    assert list(qn.Optimizer(bounds, method=walk, **options).ask()) == ["width", "height"]


def test_the_flat_order_is_sorted_and_the_layout_survives_pickling():
    box = Box.of({"size": PAIRS, "age": (2, 3)})
    assert box.lower.tolist() == [2, 5, 0]
    layout = pickle.loads(pickle.dumps(box.layout))
    assert layout == box.layout and hash(layout) == hash(box.layout)
    point = layout.unravel(box.lower)
    assert list(point) == ["size", "age"] and list(point["size"].items()) == list(LOW.items())
