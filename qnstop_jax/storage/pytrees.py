"""A pytree as arrays and a structure in JSON, so that loading it runs no code."""

import collections
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from qnstop_jax.arrays import Arrays


def pack(tree: PyTree, name: str, arrays: Arrays) -> object:
    """Put a pytree's leaves into `arrays`, and return its structure for the header."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        arrays[name] = np.asarray(tree)
        return {"type": "int", "array": name} if type(tree) is int else name
    children, _ = jax.tree.flatten_with_path(tree, is_leaf=lambda child: child is not tree)
    keys = [getattr(key, "key", None) for (key,), _ in children]
    if isinstance(tree, dict) and tree.keys() == set(keys):
        children, keys = [children[keys.index(key)] for key in tree], list(tree)
    packed = [pack(child, f"{name}/{i}", arrays) for i, (_, child) in enumerate(children)]
    if type(tree) in (list, tuple):
        return {"type": type(tree).__name__, "children": packed}
    if not all(isinstance(key, str | int | float) for key in keys):
        keys = [jax.tree_util.keystr(key, simple=True) for key, _ in children]
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return {"type": "namedtuple", "name": type(tree).__name__, "keys": keys, "children": packed}
    return {"type": "dict" if type(tree) is dict else "ordered", "keys": keys, "children": packed}


def unpack(structure: Any, arrays: Arrays) -> PyTree:
    """Undo `pack`. A class of the user's own comes back as a dict."""
    if structure is None or isinstance(structure, str):
        return structure and arrays[structure][()]
    if structure["type"] == "int":
        return int(arrays[structure["array"]])
    children = [unpack(child, arrays) for child in structure["children"]]
    if structure["type"] in ("list", "tuple"):
        return children if structure["type"] == "list" else tuple(children)
    if structure["type"] == "namedtuple":
        return _named_tuple(structure["name"], tuple(structure["keys"]), *children)
    kind = dict if structure["type"] == "dict" else collections.OrderedDict
    return kind(zip(structure["keys"], children, strict=True))


_classes: dict[tuple[str, tuple[str, ...]], Any] = {}


def _named_tuple(name: str, fields: tuple[str, ...], *values: object) -> object:
    """Return an instance that can be pickled, though no module has its class."""
    if (name, fields) not in _classes:
        _classes[name, fields] = collections.namedtuple(name, fields, rename=True)  # type: ignore[misc]
        _classes[name, fields].__reduce__ = lambda self: (_named_tuple, (name, fields, *self))
    return _classes[name, fields](*values)
