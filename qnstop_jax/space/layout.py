"""How the user's pytree of variables maps to one flat vector."""

import dataclasses
import math
import numbers
from collections.abc import Hashable
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree, Shaped
from numpy.typing import ArrayLike

from qnstop_jax.arrays import AnyArray, is_traced, namespace
from qnstop_jax.space.choices import Choice, Choices, decoded, encoded
from qnstop_jax.space.key_order import key_order, with_key_order
from qnstop_jax.space.labels import Labels, aligned, as_dict, axis_labels, is_series, refuse_masked
from qnstop_jax.space.networks import Rest


@dataclasses.dataclass(frozen=True)
class Layout:
    """The leaves of a point. They stand in flat order, which has the keys of dicts sorted."""

    treedef: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    integers: tuple[bool, ...]
    """For each leaf, whether NumPy points have it as an int."""
    labels: tuple[tuple[Labels, ...], ...]
    """For each leaf, the labels that pandas gave its axes, if any."""
    order: Hashable
    """The user's order of the keys of dicts."""
    rest: Rest | None = dataclasses.field(default=None, compare=False)
    """What surrounds the leaves in a model. No compiled program depends on it."""
    choices: Choices = ()

    @classmethod
    def of(
        cls,
        lower: PyTree,
        upper: PyTree,
        x0: PyTree,
        as_int: PyTree[bool] = False,
        choices: PyTree = None,
    ) -> "Layout":
        """Return the layout that the limits imply. A scalar takes its shape from the others."""
        if choices and _is_scalar(lower):  # A choice alone is a vector of one.
            lower, as_int, choices = np.zeros(1), False, {0: choices[None]}
        given = {"lower": lower, "upper": upper, "x0": x0}
        template = next((tree for tree in given.values() if not _is_scalar(tree)), np.zeros(1))
        treedef = jax.tree.structure(template, is_leaf=_is_array)
        rows = list(zip(*(_leaves(treedef, t, name) for name, t in given.items()), strict=True))
        own = tuple(tuple((found or {}).items()) for found in _leaves(treedef, choices, "choices"))
        # The value of a choice says nothing of the variable's shape.
        rows = [(*row[:2], None) if found else row for row, found in zip(rows, own, strict=True)]
        shapes = tuple(next(filter(None, map(_shape, leaves)), ()) for leaves in rows)
        return cls(
            treedef,
            (shapes[0] or (1,),) if _is_array(template) else shapes,
            integers=tuple(_leaves(treedef, _filled(as_int, _skeleton(treedef)), "as_int")),
            labels=tuple(axis_labels(*leaves) for leaves in rows),
            order=key_order(template),
            choices=own if any(own) else (),
        )

    @classmethod
    def with_leaves(cls, tree: PyTree) -> tuple["Layout", list[PyTree]]:
        """Return the layout of one pytree, and its arrays."""
        leaves, treedef = jax.tree.flatten(tree, is_leaf=_is_array)
        shapes, count = tuple(map(_shape, leaves)), len(leaves)
        return cls(treedef, shapes, (False,) * count, ((),) * count, key_order(tree)), leaves

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def bare(self) -> "Layout":
        """The layout that gives a model's variables alone, in a dict by their paths."""
        return dataclasses.replace(self, rest=None)

    @property
    def coded(self) -> "Layout":
        """The layout that leaves each choice as its index."""
        return dataclasses.replace(self, choices=())

    @property
    def choice_at(self) -> dict[int, Choice]:
        """The choices by their places in the flat vector."""
        firsts = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        leaves = zip(firsts, self.choices, strict=False)
        return {first + (place or 0): choice for first, own in leaves for place, choice in own}

    @property
    def is_vector(self) -> bool:
        """Whether the user's points are vectors. Without choices they are the flat ones."""
        return self.treedef.num_nodes == 1 and len(self.shapes[0]) == 1 and not self.integers[0]

    @property
    def is_layered(self) -> bool:
        """Whether it is shaped as a network: several matrices, and a bias that fits one."""
        matrices = [shape for shape in self.shapes if len(shape) > 1]
        return len(matrices) > 1 and any((n,) in self.shapes for shape in matrices for n in shape)

    def ravel(self, tree: PyTree, name: str, *, broadcast: bool = False) -> Shaped[AnyArray, " P"]:
        """Return `tree` as a vector. It is a point, unless scalars `broadcast` to whole arrays."""
        xp = jax.numpy if is_traced(tree) else np
        parts: list[AnyArray] = []
        leaves = self.leaves_of(tree, name) if broadcast else self._coded_leaves(tree, name)
        for leaf, shape, labels in zip(leaves, self.shapes, self.labels, strict=True):
            array = xp.asarray(aligned(leaf, labels, name))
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

    def resembles(self, tree: PyTree) -> bool:
        """Return whether `tree` is one point, and not a number or a leaf of one."""
        if self.treedef.num_nodes == 1:
            return np.shape(tree) == self.shapes[0]
        return is_series(tree) or not _is_array(tree)

    def ravel_rows(self, tree: PyTree, name: str, xp: ModuleType = np) -> Any:
        """Undo `unravel` for points with a leading axis, which a single one may lack."""
        parts = []
        for leaf, shape in zip(self._coded_leaves(tree, name), self.shapes, strict=True):
            array = xp.asarray(leaf, float)
            column = shape == (1,) and array.ndim < 2
            if not (column or not array.size or shape in (array.shape, array.shape[1:])):
                raise ValueError(f"{name} has shape {array.shape} where one point has {shape}")
            parts.append(array.reshape(-1, math.prod(shape)))
        if len(counts := set(map(len, parts))) > 1:
            raise ValueError(f"the variables of {name} have different lengths: {sorted(counts)}")
        return xp.concatenate(parts, axis=1)

    def unravel(self, flat: Shaped[AnyArray, "*batch P"], *, as_indices: bool = False) -> PyTree:
        """Return the pytree for a vector. Leading axes of `flat` lead in every leaf.

        The `integers` are ints if `flat` is NumPy. In JAX they stay floats, unless `as_indices`.
        """
        if self.is_vector:
            return decoded(flat, self.choices)
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = namespace(flat).split(flat, ends[:-1], axis=-1)
        leaves = []
        for part, shape, integer in zip(parts, self.shapes, self.integers, strict=True):
            leaf = part.reshape(flat.shape[:-1] + shape)
            leaf = leaf.astype(int) if integer and as_indices else leaf
            leaves.append(_as_int(leaf) if integer and isinstance(leaf, np.ndarray) else leaf[()])
        return decoded(self.assemble(leaves), self.choices, as_indices=as_indices)

    def assemble(self, leaves: list[PyTree]) -> PyTree:
        if self.rest is not None:
            return self.rest.around(leaves)
        return with_key_order(self.treedef.unflatten(leaves), self.order)

    def mask(self, flags: PyTree, name: str) -> tuple[bool, ...]:
        """Return a flag for each variable. One flag may stand for a whole array or subtree."""
        filled = _filled(flags, _skeleton(self.treedef))
        return tuple(self.ravel(filled, name, broadcast=True).astype(bool).tolist())

    def name(self, index: int) -> str:
        """Return a variable of the flat vector as the user would write it, such as x['k'][2]."""
        paths = jax.tree.leaves_with_path(_skeleton(self.treedef))
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            if index < math.prod(shape):
                place = [int(i) for i in np.unravel_index(index, shape)]
                return f"x{jax.tree_util.keystr(path)}{place or ''}"
            index -= math.prod(shape)
        raise IndexError(index)

    def leaves_of(self, tree: PyTree, name: str) -> list[PyTree]:
        if not (self.rest is None or _is_scalar(tree) or jax.tree.structure(tree) == self.treedef):
            tree = self.rest.variables(tree)
        return _leaves(self.treedef, tree, name)

    def _coded_leaves(self, points: PyTree, name: str) -> list[PyTree]:
        leaves = self.leaves_of(points, name)
        if not self.choices:
            return leaves
        paths = (path for path, _ in jax.tree.leaves_with_path(_skeleton(self.treedef)))
        each = zip(leaves, self.choices, map(jax.tree_util.keystr, paths), strict=True)
        return [encoded(leaf, dict(own), name + path) for leaf, own, path in each]


def without_rest(tree: PyTree, *, bounded: bool = False) -> tuple[PyTree, Rest | None]:
    """Return a model's variables and the rest of it, or any other tree as it is.

    Within bounds all numbers are variables, unless a function, a key or a wrapper marks a model.
    """
    rest = Rest.of(tree, _is_array)
    if rest is None or (bounded and rest.is_numeric):
        return tree, None
    return rest.variables(tree), rest


def _as_int(leaf: np.ndarray) -> int | np.ndarray:
    if not np.isfinite(leaf).all():
        return leaf[()]  # No int stands for NaN.
    whole = np.rint(leaf).astype(np.int64)
    return whole if whole.ndim else int(whole)


def _skeleton(treedef: PyTreeDef) -> PyTree[bool]:
    return treedef.unflatten([False] * treedef.num_leaves)


def _filled(flags: PyTree, unflagged: PyTree[bool]) -> PyTree:
    """Return `flags` with the structure of `unflagged`, which supplies what a dict leaves out."""
    if isinstance(flags, dict) and isinstance(unflagged, dict):
        return unflagged | {key: _filled(flag, unflagged.get(key)) for key, flag in flags.items()}
    return jax.tree.map(lambda _: flags, unflagged) if _is_scalar(flags) else flags


def _leaves(treedef: PyTreeDef, tree: PyTree, name: str) -> list[PyTree]:
    refuse_masked(tree, name)
    if _is_scalar(tree):
        return [tree] * treedef.num_leaves
    if treedef.num_nodes > 1 and any(map(is_series, jax.tree.leaves(tree))):
        tree = _by_name(tree, _skeleton(treedef), name)
    try:
        return treedef.flatten_up_to(tree)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must have the structure of the bounds: {error}") from None


def _by_name(tree: PyTree, skeleton: PyTree[bool], name: str) -> PyTree:
    """Return `tree` with a dict for each Series that stands where the bounds have a dict."""
    if is_series(tree) and isinstance(skeleton, dict):
        return skeleton | as_dict(tree, skeleton, name)
    if isinstance(tree, dict) and isinstance(skeleton, dict):
        return tree | {k: _by_name(v, skeleton.get(k), f"{name}[{k!r}]") for k, v in tree.items()}
    return tree


def _is_scalar(value: object) -> bool:
    return value is None or isinstance(value, numbers.Number) or getattr(value, "shape", 0) == ()


def _is_array(value: PyTree) -> bool:
    """Plain lists and tuples of numbers are arrays, not pytrees of scalars."""
    if type(value) in (list, tuple, range):
        return all(_is_scalar(v) or (type(v) in (list, tuple) and _is_array(v)) for v in value)
    return _is_scalar(value) or hasattr(value, "__array__")


def _shape(leaf: ArrayLike) -> tuple[int, ...]:
    return (jax.numpy.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)).shape
