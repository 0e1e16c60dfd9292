"""JAX sorts the keys of a dict whenever it rebuilds one. This puts the user's order back."""

import collections
from collections.abc import Hashable
from typing import NamedTuple

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from qnstop_jax.arrays import is_opaque

# An OrderedDict keeps its order by itself.
_SORTED_BY_JAX = (dict, collections.defaultdict)


class _Order(NamedTuple):
    keys: tuple[Hashable, ...] | None
    """None unless the node is a dict whose keys are not sorted."""
    children: tuple[Hashable, ...]
    """The order within each child, as JAX lists them."""


def key_order(tree: PyTree) -> Hashable:
    """Return the order of the keys of every dict in `tree`, or None if all are sorted."""
    if jax.tree_util.all_leaves([tree], is_opaque):
        return None
    children = tuple(map(key_order, _children(tree)[0]))
    keys = tuple(tree) if type(tree) in _SORTED_BY_JAX and list(tree) != sorted(tree) else None
    return _Order(keys, children) if keys or any(children) else None


def with_key_order(tree: PyTree, order: Hashable) -> PyTree:
    """Return `tree`, as JAX has rebuilt it, with the order that `key_order` found before."""
    if not isinstance(order, _Order) or jax.tree_util.all_leaves([tree]):
        return tree
    children, node = _children(tree)
    if len(children) != len(order.children):
        return tree  # A placeholder, such as None, stands for the whole node.
    tree = node.unflatten(map(with_key_order, children, order.children))
    if order.keys and type(tree) in _SORTED_BY_JAX and tree.keys() == set(order.keys):
        for key in order.keys:
            tree[key] = tree.pop(key)
    return tree


def _children(node: PyTree) -> tuple[list[PyTree], PyTreeDef]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)
