"""How the numbers of one part of a response stand in a vector, and what they are called.

Workers load this file, so it imports JAX only for a pytree that is not a plain dict.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qnstop_jax.evaluation.response import BadValueError, as_numbers

if TYPE_CHECKING:
    from jaxtyping import Float, PyTree

    from qnstop_jax.arrays import AnyArray
    from qnstop_jax.space.labels import Labels
    from qnstop_jax.space.layout import Layout

Places = tuple[tuple[str, int], ...]
"""Names in the user's order, each with its place in flat order."""


class Structure(NamedTuple):
    """Flat order has the keys of dicts sorted, as JAX has, so no search depends on their order."""

    shapes: tuple[tuple[int, ...], ...] = ()
    layout: Layout | None = None
    """None for an array, and for a plain dict of them."""
    labels: tuple[tuple[Labels, ...], ...] = ()
    """If a `sigma` is to be matched by them: for each leaf, those of its axes in pandas."""
    keys: Places = ()
    """The leaves of a plain dict."""

    @classmethod
    def of(
        cls, tree: PyTree, name: str, rows: int | None = None, xp: ModuleType = np
    ) -> tuple[Structure, Float[AnyArray, "rows size"]]:
        """Return the structure of one point's numbers, and a row of them for each point."""
        if rows is not None and isinstance(tree, list) and len(tree) == rows:
            structures, tables = zip(*(cls.of(row, name, None, xp) for row in tree), strict=True)
            if len(shapes := {structure.described for structure in structures}) > 1:
                raise BadValueError(f"the points' {name} differ in shape: {sorted(shapes)}")
            return structures[0], xp.concatenate(tables)
        keys: Places = ()
        lead = () if rows is None else (rows,)
        if type(tree) is dict and (plain := _of_keys(tuple(tree))):
            layout, leaves = None, [tree[key] for key in plain[1]]
            if rows is None and xp is np and _FLOATS.issuperset(map(type, leaves)):
                return plain[0], np.array([leaves])
            keys = plain[0].keys * all(map(_is_array, leaves))
        if not keys:
            layout, leaves = with_leaves(tree)
        arrays = [as_numbers(leaf, name, xp, len(lead)) for leaf in leaves]
        own = tuple(array.shape[len(lead) :] for array in arrays)
        if any(array.shape[: len(lead)] != lead for array in arrays):
            found = cls(tuple(array.shape for array in arrays))
            raise BadValueError(f"{name} need one row for each of {rows} points, but have {found}")
        flat = [array.reshape(rows or 1, -1) for array in arrays] or [xp.zeros((rows or 1, 0))]
        layout = layout and dataclasses.replace(layout, shapes=own)
        return cls(own, layout, (), keys), xp.concatenate(flat, axis=1)

    @classmethod
    def of_columns(cls, names: list[str]) -> Structure:
        return cls(((),) * len(names), keys=tuple(zip(names, range(len(names)), strict=True)))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def names(self) -> Places:
        """Such as gain, stress[2] or inner.w. An array or a list of them has none."""
        return _names(self) if self.keys or self.layout else ()

    @property
    def described(self) -> str:
        """The shapes and the names, in words that do not depend on the order of the keys."""
        keys = sorted(dict(self.keys) or {name.split("[")[0] for name, _ in self.names})
        shapes = f" of {self}" * (any(self.shapes) or not keys)
        return f"{' named ' * bool(keys)}{', '.join(keys)}{shapes}".lstrip()

    def unravel(self, table: AnyArray, each: Callable[[Any], PyTree] = lambda a: a[()]) -> PyTree:
        """Split the first axis into the leaves, and apply `each` to them."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        leaves = [each(table[a:b].reshape(shape + table.shape[1:])) for a, b, shape in parts]
        if self.keys:
            return {key: leaves[place] for key, place in self.keys}
        return self.layout.assemble(leaves) if self.layout else leaves[0]

    def tree_layout(self) -> Layout | None:
        return with_leaves(self.unravel(np.zeros(self.size)))[0] if self.keys else self.layout

    def name(self, index: int, root: str) -> str:
        """Return a number as the user would write it, such as residuals['k'][2]."""
        if layout := self.tree_layout():
            return root + layout.name(index).removeprefix("x")
        return f"{root}{[int(i) for i in np.unravel_index(index, self.shapes[0])] or ''}"

    def __str__(self) -> str:
        return f"shape{'s' * (len(self.shapes) > 1)} {', '.join(map(str, self.shapes))}"


_FLOATS = frozenset({float, np.float64})


@functools.lru_cache(64)
def _of_keys(keys: tuple[Any, ...]) -> tuple[Structure, list[str]] | None:
    """Return the structure of a dict of numbers and its keys in flat order, if those are texts."""
    if not (keys and all(isinstance(key, str) for key in keys)):
        return None
    places = {key: place for place, key in enumerate(sorted(keys))}
    return Structure(((),) * len(keys), keys=tuple((k, places[k]) for k in keys)), [*places]


@functools.lru_cache(64)
def _names(structure: Structure) -> Places:
    from qnstop_jax.space.names import columns

    numbered = structure.unravel(np.arange(structure.size), lambda leaf: leaf[None])
    if type(numbered) in (list, tuple):
        return ()
    return tuple((name, int(column[0])) for name, column in columns(numbered))


def with_leaves(tree: PyTree) -> tuple[Layout | None, list[Any]]:
    if _is_array(tree):
        return None, [tree]
    from qnstop_jax.space.layout import Layout

    return Layout.with_leaves(tree)


def labels_of(leaf: Any) -> tuple[Labels, ...]:
    """Return those of a Series or a DataFrame, as numbers and texts that a file can hold."""
    axes = leaf.axes if hasattr(leaf, "iloc") else ()
    return tuple(tuple(a if isinstance(a, int) else str(a) for a in axis) for axis in axes)


def residual_labels(tree: PyTree, rows: int | None) -> tuple[tuple[Labels, ...], ...]:
    """Return those of each leaf of one point's residuals."""
    if rows is not None and isinstance(tree, list) and len(tree) == rows:
        return residual_labels(tree[0], None)
    return tuple(labels_of(leaf)[rows is not None :] for leaf in with_leaves(tree)[1])


def _is_array(tree: object) -> bool:
    if type(tree) in (list, tuple):
        return all(np.ndim(item) == 0 and _is_array(item) for item in tree)  # type: ignore[attr-defined]
    return tree is None or hasattr(tree, "__array__") or np.isscalar(tree)
