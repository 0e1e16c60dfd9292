"""Many small arrays as one for each type, since a compiled call pays for each of its arrays."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from qnstop_jax.arrays import AnyArray, is_key, namespace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree whose leaves share a first axis. `buffers` are (rows, columns) arrays."""

    buffers: list[AnyArray]
    layout: "_Layout" = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, treedef = jax.tree.flatten(tree)
        arrays = [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves]
        columns: dict[np.dtype, list[AnyArray]] = {array.dtype: [] for array in arrays}
        places = []
        for leaf, array in zip(leaves, arrays, strict=True):
            start, shape = sum(part.shape[1] for part in columns[array.dtype]), array.shape[1:]
            key_type = leaf.dtype if is_key(leaf) else None
            places.append((list(columns).index(array.dtype), start, shape, key_type))
            columns[array.dtype].append(array.reshape(len(array), math.prod(shape)))
        buffers = [namespace(*parts).concatenate(parts, axis=1) for parts in columns.values()]
        return cls(buffers, _layout(treedef, tuple(places)))

    def fetched(self) -> PyTree:
        """Return the pytree in NumPy."""
        return Packed(list(map(np.asarray, self.buffers)), self.layout).unpack()

    def unpack(self) -> PyTree:
        """Return the pytree. In NumPy, a key comes back as its words."""
        leaves = []
        for index, start, shape, key_type in self.layout.places:
            buffer = self.buffers[index]
            leaf = buffer[:, start : start + math.prod(shape)].reshape(len(buffer), *shape)
            if key_type is not None and not isinstance(leaf, np.ndarray):
                leaf = jax.random.wrap_key_data(leaf, dtype=key_type)
            leaves.append(leaf)
        return jax.tree.unflatten(self.layout.treedef, leaves)


@dataclasses.dataclass(frozen=True, eq=False)
class _Layout:
    treedef: PyTreeDef
    places: tuple[tuple[int, int, tuple[int, ...], Any], ...]
    """For each leaf its buffer, its first column, its shape, and its type if it is a key."""


# Equal layouts are one object, which a call compares at no cost.
_layout = functools.cache(_Layout)
