"""A Flax or Equinox model as the start: its float arrays are variables, and the rest is kept."""

import collections
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from qnstop_jax.arrays import is_key
from qnstop_jax.space.key_order import key_order, with_key_order


class Rest(NamedTuple):
    """All of a model but its variables."""

    treedef: PyTreeDef
    leaves: list[object]
    places: dict[str, int]
    """Of the variables among the leaves, by their paths."""
    order: Hashable
    wrapped: bool
    """Whether its arrays stand in nodes of their own."""

    @classmethod
    def of(cls, tree: PyTree, is_array: Callable[[object], bool]) -> "Rest | None":
        """Return None unless the tree is a model that holds more than its variables."""

        def is_leaf(node: object) -> bool:
            # Flax's NNX wraps each array in a node, which passes for an array itself.
            is_unwrapped = type(node) in (list, tuple) or jax.tree_util.all_leaves([node])
            return is_array(node) and is_unwrapped

        keyed, treedef = jax.tree.flatten_with_path(tree, is_leaf=is_leaf)
        leaves, plain = [leaf for _, leaf in keyed], _is_plain(treedef)
        if not any(_is_weights(leaf) and np.ndim(leaf) >= 1 + plain for leaf in leaves):
            return None
        # Among dicts, a float is a parameter. In a class it is a setting, such as a dropout rate.
        places = {
            jax.tree_util.keystr(path, simple=True, separator="."): place
            for place, (path, leaf) in enumerate(keyed)
            if _is_weights(leaf) or (plain and _are_floats(leaf))
        }
        wrapped = not all(map(is_leaf, jax.tree.leaves(tree, is_leaf=is_array)))
        more = wrapped or len(places) < len(leaves)
        return cls(treedef, leaves, places, key_order(tree), wrapped) if more else None

    @property
    def is_numeric(self) -> bool:
        """Whether it could be a plain tree of variables."""
        return not (self.wrapped or any(callable(leaf) or is_key(leaf) for leaf in self.leaves))

    def variables(self, tree: PyTree) -> dict[str, PyTree]:
        """Return the leaves of a tree like the model that stand where its variables do."""
        leaves = self.treedef.flatten_up_to(tree)
        return collections.OrderedDict((name, leaves[place]) for name, place in self.places.items())

    def around(self, variables: list[PyTree]) -> PyTree:
        """Return the model with other variables."""
        leaves = list(self.leaves)
        for place, new in zip(self.places.values(), variables, strict=True):
            # As a plain number, a single weight would be taken for a setting from then on.
            single = isinstance(new, np.generic) and _is_weights(leaves[place])
            leaves[place] = np.asarray(new) if single else new
        return with_key_order(self.treedef.unflatten(leaves), self.order)


def _is_weights(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _are_floats(leaf: object) -> bool:
    return any(isinstance(one, float | np.floating) for one in jax.tree.leaves(leaf))


def _is_plain(treedef: PyTreeDef) -> bool:
    node = treedef.node_data()
    own = node is None or issubclass(node[0], dict | list | tuple)
    return own and all(map(_is_plain, treedef.children()))
