"""How the user's pytree of variables maps to one flat vector."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import numpy as np

from qnstop_jax.arrays import is_traced, namespace


@dataclasses.dataclass(frozen=True)
class Layout:
    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, lower: Any, upper: Any, x0: Any) -> "Layout":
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
        return cls(treedef, shapes if not _is_array(template) else (shapes[0] or (1,),))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_vector(self) -> bool:
        return self.treedef.num_nodes == 1 and len(self.shapes[0]) == 1

    def ravel(self, tree: Any, name: str, *, broadcast: bool = False) -> Any:
        """Return `tree` as a vector. With `broadcast`, a scalar stands for a whole array."""
        xp = jax.numpy if is_traced(tree) else np
        parts = []
        for leaf, shape in zip(_leaves(self.treedef, tree, name), self.shapes, strict=True):
            array = xp.asarray(leaf)
            if array.shape != shape and not (array.ndim == 0 and (broadcast or shape == (1,))):
                raise ValueError(
                    f"{name} has shape {array.shape} where the bounds have {shape}: {leaf!r}"
                )
            parts.append(xp.broadcast_to(array, shape).ravel())
        return xp.concatenate(parts)

    def unravel(self, flat: Any) -> Any:
        """Return the pytree for a vector. Leading axes of `flat` lead in every leaf."""
        if self.is_vector:
            return flat
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = namespace(flat).split(flat, ends[:-1], axis=-1)
        return self.treedef.unflatten(
            part.reshape(flat.shape[:-1] + shape)[()]
            for part, shape in zip(parts, self.shapes, strict=True)
        )

    def name(self, index: int) -> str:
        """Return a variable of the flat vector as the user would write it, such as x['k'][2]."""
        paths = jax.tree.leaves_with_path(self.treedef.unflatten(range(len(self.shapes))))
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            if index < math.prod(shape):
                place = [int(i) for i in np.unravel_index(index, shape)]
                return f"x{jax.tree_util.keystr(path)}{place or ''}"
            index -= math.prod(shape)
        raise IndexError(index)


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
