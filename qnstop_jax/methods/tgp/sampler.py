"""Reversible-jump Markov chain Monte Carlo over trees and their leaves' parameters."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from qnstop_jax.methods.tgp import process
from qnstop_jax.methods.tgp import tree as trees
from qnstop_jax.methods.tgp.cuts import Cuts
from qnstop_jax.methods.tgp.tree import Leaf, Path, Split, Tree

T = TypeVar("T")
Proposal = tuple[Tree, float] | None
"""A tree and log q(back) - log q(forth); None if the move does not apply."""

# The standard deviation of a new leaf's log parameters about its sibling's.
SIBLING_SPREAD = 0.5


class Chain:
    """A chain whose stationary law is the posterior of the tree, given standardized values."""

    def __init__(
        self,
        rng: np.random.Generator,
        tree: Tree,
        points: np.ndarray,
        values: np.ndarray,
        *,
        nugget_rate: float,
        min_leaf: int,
    ) -> None:
        self.rng, self.points, self.values = rng, points, values
        self.nugget_rate, self.min_leaf = nugget_rate, min_leaf
        self.dimension = points.shape[1]
        self.tree = trees.trimmed(tree, points, min_leaf)
        self.cuts = Cuts(points, values)
        self._scores: dict[bytes, float] = {}

    def sweep(self) -> Tree:
        """Try one move of the tree and one of each leaf's parameters."""
        move = self._pick([self._grow, self._prune, self._change, self._swap_or_rotate])
        if proposal := move():
            tree, log_ratio = proposal
            if self._accepts(self._score(tree) - self._score(self.tree) + log_ratio):
                self.tree = tree
        members = trees.partition(self.tree, self.points)
        for (path, leaf), rows in zip(trees.leaves(self.tree), members, strict=True):
            moved, log_ratio = self._move_parameters(leaf)
            gain = self._leaf_score(moved, rows) - self._leaf_score(leaf, rows)
            if self._accepts(gain + log_ratio):
                self.tree = trees.replaced(self.tree, path, moved)
        return self.tree

    def _grow(self) -> Proposal:
        """Split a leaf. One child keeps its parameters and the other draws new ones."""
        path, leaf = self._pick(trees.leaves(self.tree))
        tree, log_ratio = self._recut_parent(self.tree, path)
        axis = int(self.rng.integers(self.dimension))
        low, high = trees.extent(tree, path, axis)
        if not low < high or not low < (cut := self.cuts.draw(self.rng, axis, low, high)) < high:
            return None
        new = self._draw_sibling(leaf)
        node = Split(axis, cut, *((leaf, new) if self.rng.random() < 0.5 else (new, leaf)))
        grown = trees.replaced(tree, path, node)
        return grown, log_ratio + self._log_growth_ratio(grown, path, node, leaf, new)

    def _prune(self) -> Proposal:
        """Join two leaves, keeping the parameters of either."""
        if isinstance(self.tree, Leaf):
            return None
        path, node, kept, lost = self._pick(_prunable(self.tree))
        if self.rng.random() < 0.5:
            kept, lost = lost, kept
        pruned, log_ratio = self._recut_parent(trees.replaced(self.tree, path, kept), path)
        return pruned, log_ratio - self._log_growth_ratio(self.tree, path, node, kept, lost)

    def _recut_parent(self, tree: Tree, path: Path) -> tuple[Tree, float]:
        """Half of the time, draw the cut above a leaf anew as that leaf is split or joined.

        Otherwise two cuts on either side of a jump could never become one cut at the jump.
        """
        if not path or self.rng.random() < 0.5:
            return tree, 0.0
        return self._recut(tree, path[:-1], dict(trees.splits(tree))[path[:-1]].axis)

    def _recut(self, tree: Tree, path: Path, axis: int) -> tuple[Tree, float]:
        node, cut = dict(trees.splits(tree))[path], self.cuts.draw(self.rng, axis)
        log_ratio = self.cuts.log_density(node.axis, node.cut) - self.cuts.log_density(axis, cut)
        return trees.replaced(tree, path, node._replace(axis=axis, cut=cut)), log_ratio

    def _change(self) -> Proposal:
        """Shift a cut, on any scale down to a thousandth of the cube, or draw its rule anew."""
        if isinstance(self.tree, Leaf):
            return None
        path, node = self._pick(trees.splits(self.tree))
        if self.rng.random() < 0.5:
            return self._recut(self.tree, path, int(self.rng.integers(self.dimension)))
        shift = self.rng.normal(0, 10 ** self.rng.uniform(-2.5, -0.5))
        return trees.replaced(self.tree, path, node._replace(cut=node.cut + shift)), 0.0

    def _swap_or_rotate(self) -> Proposal:
        """Exchange the rules of a split and its parent.

        On one axis that would leave a box empty, so there the pair is rotated instead.
        """
        inner = dict(trees.splits(self.tree))
        if len(inner) < 2:
            return None
        path = self._pick([path for path in inner if path])
        parent, child = inner[path[:-1]], inner[path]
        if parent.axis != child.axis:
            lowered = child._replace(axis=parent.axis, cut=parent.cut)
            raised = parent._replace(axis=child.axis, cut=child.cut)
            top = trees.replaced(raised, path[-1:], lowered)
        elif path[-1] == "left":
            top = child._replace(right=parent._replace(left=child.right))
        else:
            top = child._replace(left=parent._replace(right=child.left))
        return trees.replaced(self.tree, path[:-1], top), 0.0

    def _move_parameters(self, leaf: Leaf) -> tuple[Leaf, float]:
        """Move about two of the log parameters, by a random walk or to a draw from the prior."""
        size = self.dimension + 1
        chosen = self.rng.random(size) < 1 / size
        chosen[self.rng.integers(size)] = True
        if self.rng.random() < 0.15:
            # The prior of a range has two modes, which a walk seldom crosses.
            drawn = process.draw_prior(self.rng, self.dimension, self.nugget_rate)
            moved = Leaf(np.where(chosen, drawn, leaf.parameters))
            return moved, self._leaf_prior(leaf) - self._leaf_prior(moved)
        walk = self.rng.normal(0, 10 ** self.rng.uniform(-1, 0), size)
        walk[-1] *= 4  # The nugget ranges over ten decades.
        return Leaf(leaf.parameters + chosen * walk), 0.0

    def _draw_sibling(self, leaf: Leaf) -> Leaf:
        # The prior alone almost never offers the tiny nugget that smooth data call for.
        if self.rng.random() < 0.5:
            return Leaf(self.rng.normal(leaf.parameters, SIBLING_SPREAD))
        return Leaf(process.draw_prior(self.rng, self.dimension, self.nugget_rate))

    def _log_growth_ratio(
        self, grown: Tree, path: Path, node: Split, kept: Leaf, new: Leaf
    ) -> float:
        """Return log q(prune) - log q(grow) for the split of `grown` at `path`."""
        log_cut = self.cuts.log_density(node.axis, node.cut, *trees.extent(grown, path, node.axis))
        offsets = (new.parameters - kept.parameters) / SIBLING_SPREAD
        nearby = -0.5 * (offsets**2 + math.log(2 * math.pi * SIBLING_SPREAD**2)).sum()
        log_sibling = float(np.logaddexp(nearby, self._leaf_prior(new))) - math.log(2)
        choices = (len(trees.leaves(grown)) - 1) * self.dimension
        return math.log(choices / len(_prunable(grown))) - log_cut - log_sibling

    def _score(self, tree: Tree) -> float:
        """Return the log posterior density, up to a constant."""
        prior = trees.log_prior(tree, self.dimension)
        members = trees.partition(tree, self.points)
        too_small = len(members) > 1 and min(map(len, members)) < self.min_leaf
        if prior == -math.inf or too_small:
            return -math.inf
        pairs = zip(trees.leaves(tree), members, strict=True)
        return prior + sum(self._leaf_score(leaf, rows) for (_, leaf), rows in pairs)

    def _leaf_score(self, leaf: Leaf, rows: np.ndarray) -> float:
        # A move leaves most leaves as they were, and each score costs a factorization.
        key = leaf.parameters.tobytes() + rows.tobytes()
        if key not in self._scores:
            self._scores[key] = self._leaf_prior(leaf)
            if len(rows):
                fitted = process.condition(leaf.parameters, self.points[rows], self.values[rows])
                self._scores[key] += fitted.log_evidence
        return self._scores[key]

    def _leaf_prior(self, leaf: Leaf) -> float:
        return process.log_prior(leaf.parameters, self.nugget_rate)

    def _accepts(self, log_ratio: float) -> bool:
        return log_ratio > -self.rng.exponential()

    def _pick(self, choices: Sequence[T]) -> T:
        return choices[int(self.rng.integers(len(choices)))]


def _prunable(tree: Tree) -> list[tuple[Path, Split, Leaf, Leaf]]:
    """Return the path, the node and the children of each split into two leaves."""
    return [
        (path, node, node.left, node.right)
        for path, node in trees.splits(tree)
        if isinstance(node.left, Leaf) and isinstance(node.right, Leaf)
    ]
