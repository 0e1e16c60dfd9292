"""How the user's pytree of variables maps to one flat vector."""

import dataclasses
import math
import numbers
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from qnstop_jax.arrays import is_traced, namespace
from qnstop_jax.space.key_order import key_order, with_key_order


@dataclasses.dataclass(frozen=True)
class Layout:
    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    integers: tuple[bool, ...]
    """For each leaf in flat order, whether NumPy points have it as an int."""
    order: Hashable = None
    """The user's order of the keys of dicts. The flat order has them sorted."""

    @classmethod
    def of(cls, lower: Any, upper: Any, x0: Any, as_int: Any = False) -> "Layout":
        """Return the layout that the limits imply. A scalar takes its shape from the others."""
        given = [tree for tree in (lower, upper, x0) if tree is not None]
        template = next((tree for tree in given if not _is_scalar(tree)), np.zeros(1))
        treedef = jax.tree.structure(template, is_leaf=_is_array)
        names = ("lower", "upper", "x0")
        columns = [_leaves(treedef, tree, name) for tree, name in zip(given, names, strict=False)]
        shapes = tuple(
            next((_shape(leaf) for leaf in leaves if _shape(leaf)), ())
            for leaves in zip(*columns, strict=True)
        )
        if _is_array(template):
            shapes = (shapes[0] or (1,),)
        integers = tuple(jax.tree.leaves(_filled(as_int, treedef.unflatten([False] * len(shapes)))))
        return cls(treedef, shapes, integers, key_order(template))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_vector(self) -> bool:
        """Whether the user's points are the flat vectors themselves."""
        return self.treedef.num_nodes == 1 and len(self.shapes[0]) == 1 and not self.integers[0]

    def ravel(self, tree: Any, name: str, *, broadcast: bool = False) -> Any:
        """Return `tree` as a vector. With `broadcast`, a scalar stands for a whole array."""
        xp = jax.numpy if is_traced(tree) else np
        parts: list[Any] = []
        for leaf, shape in zip(_leaves(self.treedef, tree, name), self.shapes, strict=True):
            array = xp.asarray(leaf)
            if array.dtype.kind in "US":
                try:
                    array = array.astype(float)  # YAML, for one, reads 1e-6 as text.
                except ValueError:
                    variable = self.name(sum(part.size for part in parts))
                    raise ValueError(f"{name} has {leaf!r} for {variable}, not numbers") from None
            if array.shape != shape and not (array.ndim == 0 and (broadcast or shape == (1,))):
                raise ValueError(
                    f"{name} has shape {array.shape} where the bounds have {shape}: {leaf!r}"
                )
            parts.append(xp.broadcast_to(array, shape).ravel())
        return xp.concatenate(parts)

    def unravel(self, flat: Any) -> Any:
        """Return the pytree for a vector. Leading axes of `flat` lead in every leaf.

        The `integers` are ints if `flat` is NumPy. JAX arrays stay floats, which have gradients.
        """
        if self.is_vector:
            return flat
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = namespace(flat).split(flat, ends[:-1], axis=-1)
        leaves = []
        for part, shape, integer in zip(parts, self.shapes, self.integers, strict=True):
            leaf = part.reshape(flat.shape[:-1] + shape)
            leaves.append(_as_int(leaf) if integer and isinstance(leaf, np.ndarray) else leaf[()])
        return with_key_order(self.treedef.unflatten(leaves), self.order)

    def mask(self, flags: Any, name: str) -> tuple[bool, ...]:
        """Return a flag for each variable. One flag may stand for a whole array or subtree."""
        filled = _filled(flags, self.treedef.unflatten([False] * len(self.shapes)))
        return tuple(self.ravel(filled, name, broadcast=True).astype(bool).tolist())

    def name(self, index: int) -> str:
        """Return a variable of the flat vector as the user would write it, such as x['k'][2]."""
        paths = jax.tree.leaves_with_path(self.treedef.unflatten(range(len(self.shapes))))
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            if index < math.prod(shape):
                place = [int(i) for i in np.unravel_index(index, shape)]
                return f"x{jax.tree_util.keystr(path)}{place or ''}"
            index -= math.prod(shape)
        raise IndexError(index)


def _as_int(leaf: np.ndarray) -> Any:
    if not np.isfinite(leaf).all():
        return leaf[()]  # No int stands for NaN.
    whole = np.rint(leaf).astype(np.int64)
    return whole if whole.ndim else int(whole)


def _filled(flags: Any, unflagged: Any) -> Any:
    """Return `flags` with the structure of `unflagged`, which supplies what a dict leaves out."""
    if isinstance(flags, dict) and isinstance(unflagged, dict):
        return unflagged | {key: _filled(flag, unflagged.get(key)) for key, flag in flags.items()}
    return jax.tree.map(lambda _: flags, unflagged) if _is_scalar(flags) else flags


def _leaves(treedef: Any, tree: Any, name: str) -> list[Any]:
    if _is_scalar(tree):
        return [tree] * treedef.num_leaves
    try:
        return treedef.flatten_up_to(tree)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must have the structure of the bounds: {error}") from None


def _is_scalar(value: Any) -> bool:
    return value is None or isinstance(value, numbers.Number) or getattr(value, "shape", 0) == ()


def _is_array(value: Any) -> bool:
    """Plain lists and tuples of numbers are arrays, not pytrees of scalars."""
    if type(value) in (list, tuple, range):
        return all(_is_scalar(v) or (type(v) in (list, tuple) and _is_array(v)) for v in value)
    return _is_scalar(value) or hasattr(value, "__array__")


def _shape(leaf: Any) -> tuple[int, ...]:
    return (jax.numpy.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)).shape
