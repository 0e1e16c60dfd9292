"""The short names of the variables, for tables and figures."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from qnstop_jax.space.choices import Choice
from qnstop_jax.space.layout import Layout


def columns(points: PyTree) -> Iterator[tuple[str, np.ndarray]]:
    """Yield names such as x[0], rate or inner.w[1][2], with their columns, in the user's order."""
    for name, leaf in leaves(points, "x"):
        array = np.asarray(leaf)
        for index in np.ndindex(array.shape[1:]):
            yield (name or "x") + "".join(f"[{i}]" for i in index), array[:, *index]


def leaves(tree: PyTree, root: str = "", name: str = "") -> Iterator[tuple[str, PyTree]]:
    """Yield the named leaves in the user's order. A list at the top is called `root`."""
    if jax.tree_util.all_leaves([tree]):
        yield name, tree
        return
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda child: child is not tree)
    keyed = ((jax.tree_util.keystr(key, simple=True), child) for key, child in children)
    for key, child in tree.items() if isinstance(tree, Mapping) else keyed:
        listed = type(tree) in (list, tuple)
        step = f"{name or root}[{key}]" if listed else f"{name}.{key}" if name else str(key)
        yield from () if child is None else leaves(child, root, step)


def places(layout: Layout) -> dict[str, int]:
    """Return each variable's place in the flat vector."""
    numbered = layout.bare.coded.unravel(np.arange(layout.size)[None])
    return {name: int(column[0]) for name, column in columns(numbered)}


def choices(layout: Layout) -> dict[str, Choice]:
    found = layout.choice_at
    return {name: found[place] for name, place in places(layout).items() if place in found}
