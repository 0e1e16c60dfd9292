"""Where a front has gaps, and the single objective whose minimum lies in one."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

# In units of a gap. A softer maximum is easier to model, and this one still has its minimum inside
# a gap that is as concave as a quarter of a circle.
SOFTNESS = 1 / 3


class Goal(NamedTuple):
    """A soft maximum of the objectives, measured from `center` in `units`.

    Unlike a weighted sum, it has its minimum inside a gap where the front is concave.
    """

    center: Float[np.ndarray, " m"]
    units: Float[np.ndarray, " m"]
    softness: float = np.inf
    """At infinity it is the weighted sum."""

    def __call__(self, values: Float[np.ndarray, "n m"]) -> Float[np.ndarray, " n"]:
        with np.errstate(invalid="ignore"):
            scaled = (values - self.center) / self.units
            if self.softness == np.inf:
                return scaled.sum(axis=1)
            return self.softness * np.logaddexp.reduce(scaled / self.softness, axis=1)


class Gaps(NamedTuple):
    """Pairs of neighbors on a front."""

    ends: Int[np.ndarray, "k 2"]
    sides: Float[np.ndarray, "k m"]
    """Of the box around the cell that the pair is the longest edge of."""

    @classmethod
    def of(cls, values: Float[np.ndarray, "n m"]) -> "Gaps":
        """Triangulate the front as it looks from the ideal point's direction."""
        from scipy.linalg import null_space
        from scipy.spatial import Delaunay

        (count, size), scaled = values.shape, (values - values.min(axis=0)) / spans(values)
        if size == 2:
            cells = np.array([*itertools.pairwise(np.argsort(values[:, 0]))], int).reshape(-1, 2)
        elif count > size + 1:
            cells = Delaunay(scaled @ null_space(np.ones((1, size))), qhull_options="QJ").simplices
        else:
            cells = np.array([*itertools.combinations(range(count), 2)], int).reshape(-1, 2)
        edges = cells[:, [*itertools.combinations(range(cells.shape[1]), 2)]]
        lengths = np.linalg.norm(scaled[edges[..., 0]] - scaled[edges[..., 1]], axis=-1)
        # A cell that is flat in one objective still has some room in it.
        sides = np.ptp(scaled[cells], axis=1)
        sides = np.maximum(sides, (size > 2) * sides.max(axis=1, keepdims=True, initial=0) / 4)
        order = np.argsort(-sides.prod(axis=1), kind="stable")
        ends = np.sort(edges[np.arange(len(cells)), lengths.argmax(axis=1)])[order]
        first = np.sort(np.unique(ends, axis=0, return_index=True)[1])
        return cls(ends[first], sides[order[first]] * spans(values))

    def widest(self, tries: Int[np.ndarray, " k"], count: int) -> Int[np.ndarray, " count"]:
        """Rank by volume, which no unit changes. One that has resisted may be a true break."""
        logs = np.log(np.maximum(self.sides, np.finfo(float).tiny)).sum(axis=1)
        return np.argsort(np.log(4) * tries - logs, kind="stable")[:count]


def spans(values: Float[np.ndarray, "n m"]) -> Float[np.ndarray, " m"]:
    widths = np.ptp(values, axis=0) if len(values) else np.ones(values.shape[1])
    return np.where(widths > 0, widths, 1)


def end_goals(front: Float[np.ndarray, "n m"], others: float) -> list[Goal]:
    """Return a goal for each objective, and for all but each one. The `others` have this weight."""
    alone = np.eye(front.shape[1], dtype=bool)
    chosen = alone if len(alone) == 2 else [*alone, *~alone]
    center = front.min(axis=0) if len(front) else np.zeros(len(alone))
    with np.errstate(divide="ignore"):
        return [Goal(center, spans(front) / np.where(own, 1, others)) for own in chosen]


def skeleton(front: Float[np.ndarray, "n m"], goals: list[Goal], marks: list[np.ndarray]) -> Any:
    """Return the rows that are best for a goal or nearest to a mark.

    Gaps are measured between these, since a search leaves many lesser points along its way.
    """
    from scipy.spatial import KDTree

    rows, units = {goal(front).argmin() for goal in goals}, spans(front)
    if marks:
        rows.update(KDTree(front / units).query(np.vstack(marks) / units)[1])
    return np.array(sorted(rows)) if len(rows) > 1 else np.arange(len(front))


def gap_goals(front: Float[np.ndarray, "n m"], earlier: list[Goal], count: int) -> list[Goal]:
    """Return goals in the widest gaps between the best points of the earlier ones."""
    anchors = front[skeleton(front, earlier, [])]
    gaps, before = Gaps.of(anchors), np.array([goal.center for goal in earlier])
    centers = anchors[gaps.ends].mean(axis=1)
    tries = (abs(before - centers[:, None]) < gaps.sides[:, None] / 4).all(axis=2).sum(axis=1)
    return [Goal(centers[i], gaps.sides[i], SOFTNESS) for i in gaps.widest(tries, count)]
