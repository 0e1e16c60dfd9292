"""Binary trees that cut the unit cube into boxes, each with its own process parameters."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# A node at a given depth is split with probability SPLIT_BASE / (1 + depth) ** SPLIT_POWER.
SPLIT_BASE, SPLIT_POWER = 0.5, 2.0


class Leaf(NamedTuple):
    parameters: np.ndarray


class Split(NamedTuple):
    """Points with `x[axis] <= cut` belong to `left`."""

    axis: int
    cut: float
    left: "Tree"
    right: "Tree"


Tree = Leaf | Split
Path = tuple[str, ...]
"""The way from the root to a node, as "left" and "right"."""


def nodes(tree: Tree, path: Path = ()) -> Iterator[tuple[Path, Tree]]:
    """Yield every node, each parent before its children."""
    yield path, tree
    if isinstance(tree, Split):
        yield from nodes(tree.left, (*path, "left"))
        yield from nodes(tree.right, (*path, "right"))


def leaves(tree: Tree) -> list[tuple[Path, Leaf]]:
    return [(path, node) for path, node in nodes(tree) if isinstance(node, Leaf)]


def splits(tree: Tree) -> list[tuple[Path, Split]]:
    return [(path, node) for path, node in nodes(tree) if isinstance(node, Split)]


def replaced(tree: Tree, path: Path, node: Tree) -> Tree:
    """Return `tree` with `node` at the end of `path`."""
    if not path:
        return node
    assert isinstance(tree, Split)
    if path[0] == "left":
        return tree._replace(left=replaced(tree.left, path[1:], node))
    return tree._replace(right=replaced(tree.right, path[1:], node))


def extent(tree: Tree, path: Path, axis: int) -> tuple[float, float]:
    """Return the limits along `axis` of the box at the end of `path`."""
    low, high = 0.0, 1.0
    for side in path:
        assert isinstance(tree, Split)
        if tree.axis == axis:
            low, high = (low, tree.cut) if side == "left" else (tree.cut, high)
        tree = getattr(tree, side)
    return low, high


def partition(tree: Tree, points: np.ndarray, rows: np.ndarray | None = None) -> list[np.ndarray]:
    """Return the rows of `points` in each leaf, in the order of `leaves`."""
    rows = np.arange(len(points)) if rows is None else rows
    if isinstance(tree, Leaf):
        return [rows]
    left = points[rows, tree.axis] <= tree.cut
    return partition(tree.left, points, rows[left]) + partition(tree.right, points, rows[~left])


def log_prior(tree: Tree, dimension: int) -> float:
    """The density of the tree's shape and cuts: any axis, and anywhere in the node's box."""
    total = 0.0
    for path, node in nodes(tree):
        chance = SPLIT_BASE / (1 + len(path)) ** SPLIT_POWER
        if isinstance(node, Leaf):
            total += math.log1p(-chance)
            continue
        low, high = extent(tree, path, node.axis)
        if not low < node.cut < high:
            return -math.inf
        total += math.log(chance / (dimension * (high - low)))
    return total


def trimmed(tree: Tree, points: np.ndarray, min_leaf: int) -> Tree:
    """Return `tree` without the splits that leave fewer than `min_leaf` of `points` on a side."""
    if isinstance(tree, Leaf):
        return tree
    left = points[:, tree.axis] <= tree.cut
    if min(left.sum(), (~left).sum()) < min_leaf:
        return trimmed(tree.left if left.sum() > (~left).sum() else tree.right, points, min_leaf)
    return tree._replace(
        left=trimmed(tree.left, points[left], min_leaf),
        right=trimmed(tree.right, points[~left], min_leaf),
    )


def to_array(tree: Tree) -> np.ndarray:
    """Return one row a node, for checkpoints: the axis and the cut, or -1 and the parameters."""
    table = np.zeros((len(list(nodes(tree))), 1 + len(leaves(tree)[0][1].parameters)))
    for row, (_, node) in zip(table, nodes(tree), strict=True):
        if isinstance(node, Leaf):
            row[0], row[1:] = -1, node.parameters
        else:
            row[:2] = node.axis, node.cut
    return table


def from_array(table: np.ndarray) -> Tree:
    rows = iter(table)

    def read() -> Tree:
        row = next(rows)
        return Leaf(row[1:]) if row[0] < 0 else Split(int(row[0]), float(row[1]), read(), read())

    return read()
