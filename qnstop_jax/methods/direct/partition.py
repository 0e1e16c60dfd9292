"""The boxes that DIRECT has cut a cube into, and the choice of those to cut next."""

import heapq
import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qnstop_jax.arrays import Arrays

# Later divisions crowd around the minima, so only this many show a typical value.
TYPICAL_DIVISIONS = 32


class Boxes(NamedTuple):
    """One row a box. Its side along an axis is 3 ** -level."""

    centers: np.ndarray
    levels: np.ndarray
    values: np.ndarray


class Partition:
    """Boxes in columns of equal size, each column a heap with the lowest value on top.

    Only divided boxes are stored in full. Any other box is a number, division * (2p + 1) + slot,
    where slot 0 is the middle piece and slots 2i + 1 and 2i + 2 lie below and above it on axis i.
    A million boxes in 57 variables then fit in a few hundred megabytes. Equal values go by that
    number, so the order never depends on how the evaluations were scheduled.
    """

    def __init__(self, finest: np.ndarray) -> None:
        """Start with the whole cube. Along axis i no box is cut beyond level `finest[i]`."""
        self.finest, self.dimension = finest, len(finest)
        # A box's depth, the sum of its levels, fixes its size: only longest sides are ever cut.
        self.columns: defaultdict[int, list[tuple[float, int, bool]]] = defaultdict(list)
        self.diameters = _diameters(finest)
        # Division 0 cuts nothing, and its middle piece is the cube.
        self.centers = [np.full(self.dimension, 0.5)]
        self.levels = [np.zeros(self.dimension, np.int8)]
        self.ranks = [np.full(self.dimension, self.dimension, np.int32)]
        """When each axis was cut in its division; p for one that was not."""
        self.means = [math.nan]
        """The mean of the values that each division added."""
        self.lowest, self.highest, self.best_depth = math.inf, -math.inf, 0

    def plant(self, value: float) -> None:
        """Take the value at the center of the cube."""
        self._add(np.array([0]), np.array([0]), np.array([value]), np.array([math.inf]))

    @property
    def spread(self) -> float:
        """How far the lowest value lies below a typical one of the first, largest boxes."""
        means = [mean for mean in self.means[:TYPICAL_DIVISIONS] if math.isfinite(mean)]
        return statistics.median_low(means) - self.lowest if means else 0.0

    def select(self, promise: float, aggressive: bool) -> Boxes:
        """Remove and return the potentially optimal boxes, the smallest first.

        Each could hold a value that is lower than the lowest by `promise`.
        """
        depths = sorted((depth for depth, heap in self.columns.items() if heap), reverse=True)
        if depths and not aggressive:
            # A column of failed boxes counts as the worst, so it is divided when it is the largest.
            tops = [min(self.columns[depth][0][0], self.highest) for depth in depths]
            goal = self.lowest - promise
            chosen = potentially_optimal(self.diameters[depths].tolist(), tops, goal)
            depths = [depths[index] for index in chosen]
        entries = [heapq.heappop(self.columns[depth]) for depth in depths]
        shape = (len(entries), self.dimension)
        boxes = Boxes(np.empty(shape), np.empty(shape, np.int8), np.empty(len(entries)))
        for row, (value, number, failed) in enumerate(entries):
            boxes.centers[row], boxes.levels[row] = self._box(number)
            boxes.values[row] = math.nan if failed else value
        return boxes

    def samples(self, boxes: Boxes) -> np.ndarray:
        """Return the points a third of a side below and above each center, on each longest side."""
        rows, axes = np.nonzero(self._longest(boxes.levels))
        thirds = 3.0 ** -(boxes.levels[rows, axes] + 1.0)
        points = np.repeat(boxes.centers[rows], 2, axis=0)
        points[0::2][np.arange(len(rows)), axes] -= thirds
        points[1::2][np.arange(len(rows)), axes] += thirds
        return points

    def divide(self, boxes: Boxes, values: np.ndarray) -> None:
        """Cut `boxes` in thirds, given the values at their `samples`.

        The axis with the lowest value goes first, so that the best points keep the largest boxes.
        """
        count, longest = len(boxes.values), self._longest(boxes.levels)
        pairs = np.full((count, self.dimension, 2), np.nan)
        pairs[longest] = values.reshape(-1, 2)
        merit = np.where(longest, np.fmin(np.fmin.reduce(pairs, axis=2), np.inf), np.nan)
        ranks = np.where(longest, merit.argsort(kind="stable").argsort(), self.dimension)

        def by_slot(middle: np.ndarray, sides: np.ndarray) -> np.ndarray:
            return np.column_stack([middle, np.repeat(sides, 2, axis=1)])

        pieces = np.column_stack([boxes.values, pairs.reshape(count, 2 * self.dimension)])
        rows, slots = np.nonzero(by_slot(np.ones(count, bool), longest))
        depths = boxes.levels.sum(axis=1)[:, None] + by_slot(longest.sum(axis=1), ranks + 1)
        # A failed box that borders on good ones may still hold the minimum.
        stand_ins = np.fmin(np.fmax.reduce(pieces, axis=1), np.inf)
        numbers = (len(self.centers) + rows) * pieces.shape[1] + slots
        self._add(numbers, depths[rows, slots], pieces[rows, slots], stand_ins[rows])
        self.centers.extend(boxes.centers)
        self.levels.extend(boxes.levels)
        self.ranks.extend(ranks.astype(np.int32))
        self.means.extend(pairs.mean(axis=2).mean(axis=1, where=longest))

    def arrays(self) -> Arrays:
        entries = [entry for heap in self.columns.values() for entry in heap]
        table = np.array(entries, dtype=[("value", float), ("number", np.int64), ("failed", bool)])
        sizes = [len(heap) for heap in self.columns.values()]
        return {
            "box_values": table["value"],
            "box_numbers": table["number"],
            "box_failed": table["failed"],
            "box_depths": np.repeat(np.array(list(self.columns), np.int32), sizes),
            "division_centers": np.array(self.centers),
            "division_levels": np.array(self.levels),
            "division_ranks": np.array(self.ranks),
            "division_means": np.array(self.means),
            "value_range": np.array([self.lowest, self.highest]),
            "best_depth": np.array(self.best_depth),
        }

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.columns.clear()
        self._push(*(arrays[f"box_{name}"] for name in ("depths", "values", "numbers", "failed")))
        self.centers, self.levels, self.ranks, self.means = (
            list(arrays[f"division_{name}"]) for name in ("centers", "levels", "ranks", "means")
        )
        self.lowest, self.highest = arrays["value_range"].tolist()
        self.best_depth = int(arrays["best_depth"])

    def _longest(self, levels: np.ndarray) -> np.ndarray:
        """Mark the longest of the sides that can still be cut."""
        free = levels < self.finest
        return free & (levels == levels.min(axis=1, where=free, initial=127, keepdims=True))

    def _box(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        division, slot = divmod(number, 2 * self.dimension + 1)
        center, levels, ranks = self.centers[division], self.levels[division], self.ranks[division]
        if slot == 0:
            return center, levels + (ranks < self.dimension)
        axis, above = divmod(slot - 1, 2)
        center = center.copy()
        center[axis] += (2 * above - 1) * 3.0 ** -(levels[axis] + 1.0)
        return center, levels + (ranks <= ranks[axis])

    def _add(
        self, numbers: np.ndarray, depths: np.ndarray, values: np.ndarray, stand_ins: np.ndarray
    ) -> None:
        failed = np.isnan(values)
        if not failed.all():
            best = np.nanargmin(values)
            if values[best] <= self.lowest:
                self.lowest, self.best_depth = float(values[best]), int(depths[best])
            self.highest = max(self.highest, float(np.nanmax(values)))
        keep = depths < self.finest.sum()
        values = np.where(failed, stand_ins, values)
        self._push(depths[keep], values[keep], numbers[keep], failed[keep])

    def _push(self, depths: np.ndarray, *fields: np.ndarray) -> None:
        entries = zip(*(field.tolist() for field in fields), strict=True)
        for depth, entry in zip(depths.tolist(), entries, strict=True):
            heapq.heappush(self.columns[depth], entry)


def potentially_optimal(sizes: list[float], values: list[float], goal: float) -> list[int]:
    """Return the boxes that have the lowest bound for some Lipschitz constant, and reach `goal`.

    `sizes` ascend. These boxes are the lower right part of the convex hull of (size, value).
    """

    def slope(first: int, second: int) -> float:
        return (values[second] - values[first]) / (sizes[second] - sizes[first])

    lowest = len(values) - 1 - values[::-1].index(min(values))
    hull: list[int] = []
    for index in range(lowest, len(values)):
        while len(hull) > 1 and slope(hull[-2], hull[-1]) > slope(hull[-1], index):
            hull.pop()
        hull.append(index)
    pairs = itertools.pairwise(hull)
    return [i for i, j in pairs if values[i] - slope(i, j) * sizes[i] <= goal] + hull[-1:]


def _diameters(finest: np.ndarray) -> np.ndarray:
    """Return the diameter of a box of each depth, as a fraction of the cube's."""
    squares = []
    for level in range(finest.max()):
        # An axis that is cut as finely as it can be adds nothing: there is no more to find on it.
        free = int((finest > level).sum())
        cut = np.arange(free)
        squares.append(9.0**-level * (free - cut + cut / 9))
    return np.sqrt(np.concatenate([*squares, [0.0]]) / len(finest))
