"""Where the sampler proposes to cut: more often where neighboring points disagree.

A jump pays off only for a cut in the one gap between the points on its two sides, which a uniform
proposal seldom finds. The proposal's density enters the acceptance ratio, so the posterior is
unchanged.
"""

import numpy as np
from scipy.spatial.distance import cdist

NEIGHBORS = 4
# A gap is proposed in proportion to this power of the disagreement across it.
SHARPNESS = 8
UNIFORM_SHARE = 0.3


class Cuts:
    """For each axis, a density on [0, 1] that is constant between the points' coordinates."""

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        count, dimension = points.shape
        self.edges = np.vstack([np.zeros(dimension), np.sort(points, axis=0), np.ones(dimension)]).T
        widths = np.diff(self.edges)
        nearest = cdist(points, points).argsort(axis=1)[:, 1 : NEIGHBORS + 1]
        squares = (values[:, None] - values[nearest]) ** 2
        self.masses = UNIFORM_SHARE * widths
        for axis, ranks in enumerate(points.argsort(axis=0).argsort(axis=0).T):
            # Each pair adds its square to all gaps between its two points.
            changes = np.zeros(count + 1)
            np.add.at(changes, np.minimum(ranks[:, None], ranks[nearest]) + 1, squares)
            np.add.at(changes, np.maximum(ranks[:, None], ranks[nearest]) + 1, -squares)
            across = np.where(widths[axis] > 0, changes.cumsum(), 0).clip(0)
            weights = (across / across.max()) ** SHARPNESS if across.any() else widths[axis]
            self.masses[axis] += (1 - UNIFORM_SHARE) * weights / weights.sum()
        self._below = np.column_stack([np.zeros(dimension), self.masses.cumsum(axis=1)])

    def draw(self, rng: np.random.Generator, axis: int, low: float = 0, high: float = 1) -> float:
        """Draw a cut between `low` and `high`."""
        edges, below = self.edges[axis], self._below[axis]
        return float(np.interp(rng.uniform(*np.interp([low, high], edges, below)), below, edges))

    def log_density(self, axis: int, cut: float, low: float = 0, high: float = 1) -> float:
        edges = self.edges[axis]
        gap = max(int(np.searchsorted(edges, cut)) - 1, 0)
        start, end = np.interp([low, high], edges, self._below[axis])
        return float(np.log(self.masses[axis, gap] / (edges[gap + 1] - edges[gap]) / (end - start)))
