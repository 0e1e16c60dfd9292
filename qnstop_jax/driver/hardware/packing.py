"""Many small arrays as one for each type, since a compiled call pays for each of its arrays."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from qnstop_jax.arrays import AnyArray, is_key, namespace
from qnstop_jax.driver.hardware import devices


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree as a vector of each type. For a group, each has a row for every member."""

    buffers: list[AnyArray]
    layout: "_Layout" = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        """Pack one member, within a program."""
        leaves = jax.tree.leaves(tree)
        arrays = [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves]
        return cls._joined(tree, arrays, ())

    @classmethod
    def of_group(cls, tree: PyTree, mesh: Mesh | None) -> "Packed":
        """Pack all members by way of the host, which compiles nothing."""
        arrays = list(map(devices.fetch, jax.tree.leaves(tree)))
        return devices.put(mesh, cls._joined(tree, arrays, arrays[0].shape[:1]), split=True)

    @classmethod
    def _joined(cls, tree: PyTree, arrays: list[Any], rows: tuple[int, ...]) -> "Packed":
        leaves, treedef = jax.tree.flatten(tree)
        columns: dict[np.dtype, list[AnyArray]] = {array.dtype: [] for array in arrays}
        places = []
        for leaf, array in zip(leaves, arrays, strict=True):
            start = sum(part.shape[-1] for part in columns[array.dtype])
            shape, key_type = array.shape[len(rows) :], leaf.dtype if is_key(leaf) else None
            end = start + math.prod(shape)
            places.append((list(columns).index(array.dtype), start, end, shape, key_type))
            columns[array.dtype].append(array.reshape(*rows, end - start))
        buffers = [namespace(*parts).concatenate(parts, axis=-1) for parts in columns.values()]
        return cls(buffers, _layout(treedef, tuple(places)))

    def fetched(self) -> "Packed":
        return Packed(list(map(np.asarray, self.buffers)), self.layout)

    def unpack(self) -> PyTree:
        """Return the pytree: of one member within a program, and of a group in NumPy."""
        leaves: list[AnyArray] = []
        for index, start, end, shape, key_type in self.layout.places:
            buffer = self.buffers[index]
            leaf: Any
            if isinstance(buffer, np.ndarray):
                leaf = buffer[:, start:end].reshape(len(buffer), *shape)
            else:
                leaf = lax.slice(buffer, [start], [end]).reshape(shape)
            leaves.append(jax.random.wrap_key_data(leaf, dtype=key_type) if key_type else leaf)
        return self.layout.treedef.unflatten(leaves)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flat:
    """A pytree that has been taken apart once, and not anew in Python for each call."""

    leaves: list[AnyArray]
    treedef: PyTreeDef = dataclasses.field(metadata={"static": True})

    def tree(self) -> PyTree:
        return self.treedef.unflatten(self.leaves)


@dataclasses.dataclass(frozen=True, eq=False)
class _Layout:
    treedef: PyTreeDef
    places: tuple[tuple[int, int, int, tuple[int, ...], Any], ...]
    """For each leaf its buffer, its range of columns, its shape, and its type if it is a key."""


# Equal layouts are one object, which a call compares at no cost.
_layout = functools.cache(_Layout)
