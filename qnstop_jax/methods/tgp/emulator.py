"""A treed Gaussian process fitted to evaluated points, and its predictions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from qnstop_jax.linalg.shapes import HostPoints, HostValues
from qnstop_jax.methods.tgp import process
from qnstop_jax.methods.tgp import tree as trees
from qnstop_jax.methods.tgp.sampler import Chain
from qnstop_jax.methods.tgp.tree import Leaf, Tree


class Emulator(NamedTuple):
    """Trees from the posterior, and the data that they were drawn for."""

    samples: list[Tree]
    points: np.ndarray
    standardized: np.ndarray
    offset: float
    scale: float

    @property
    def values(self) -> HostValues:
        return self.offset + self.scale * self.standardized

    def mean(self, sites: HostPoints) -> HostValues:
        """Return the posterior mean at `sites`."""
        total = np.zeros(len(sites))
        for tree in self.samples:
            for fitted, rows in self._processes(tree, sites):
                total[rows] += fitted.mean(sites[rows])
        return self.offset + self.scale * total / len(self.samples)

    def marginals(self, sites: HostPoints) -> tuple[HostValues, HostValues]:
        """Return the mean and the standard deviation at `sites` under the last tree alone."""
        means, deviations = np.empty((2, len(sites)))
        for fitted, rows in self._processes(self.samples[-1], sites):
            means[rows], deviations[rows] = fitted.marginals(sites[rows])
        return self.offset + self.scale * means, self.scale * deviations

    def draw(self, rng: np.random.Generator, sites: HostPoints, each: int) -> np.ndarray:
        """Return joint draws of the response at `sites`, one a row and `each` for every tree."""
        draws = np.empty((len(self.samples), each, len(sites)))
        for block, tree in zip(draws, self.samples, strict=True):
            for fitted, rows in self._processes(tree, sites):
                block[:, rows] = fitted.draw(rng, sites[rows], each)
        return self.offset + self.scale * draws.reshape(-1, len(sites))

    def draw_path(self, rng: np.random.Generator, tree: Tree, sites: HostPoints) -> HostValues:
        """Return one joint draw under `tree`, at more sites than `draw` could afford."""
        path = np.empty(len(sites))
        for fitted, rows in self._processes(tree, sites):
            path[rows] = fitted.draw_path(rng, sites[rows])
        return self.offset + self.scale * path

    def _processes(
        self, tree: Tree, sites: HostPoints
    ) -> Iterator[tuple[process.Process, np.ndarray]]:
        """Yield the process of each leaf that holds some of `sites`, and the rows of those."""
        data, wanted = trees.partition(tree, self.points), trees.partition(tree, sites)
        for (_, leaf), own, rows in zip(trees.leaves(tree), data, wanted, strict=True):
            if len(rows):
                points, values = self.points[own], self.standardized[own]
                yield process.condition(leaf.parameters, points, values), rows


def stump(dimension: int) -> Tree:
    """Return the tree that a chain starts from when there is no earlier fit."""
    return Leaf(np.log(np.append(np.full(dimension, 0.5), 1e-3)))


def fit(
    rng: np.random.Generator,
    points: HostPoints,
    values: HostValues,
    *,
    burn_in: int,
    samples: int,
    thinning: int,
    noisy: bool = False,
    start: Tree | None = None,
    min_leaf: int | None = None,
) -> Emulator:
    """Sample the posterior, given points of the unit cube and their finite values.

    Taddy et al. give the nugget a gamma(1, 100) prior, and gamma(1, 1) if the values are `noisy`.
    """
    dimension = points.shape[1]
    offset = float(values.mean())
    # Dividing by the range first keeps the squares of huge or tiny values finite and nonzero.
    span = float(np.ptp(values))
    scale = span * float(np.std((values - offset) / span)) if span else 0.0
    standardized = (values - offset) / (scale or 1.0)
    chain = Chain(
        rng,
        start or stump(dimension),
        points,
        standardized,
        nugget_rate=1.0 if noisy else 100.0,
        min_leaf=min_leaf or max(10, dimension + 2),
    )
    visited = [chain.sweep() for _ in range(burn_in + samples * thinning)]
    kept = visited[burn_in + thinning - 1 :: thinning]
    return Emulator(kept, points, standardized, offset, scale)


def spread(points: HostPoints, first: int, most: int) -> np.ndarray:
    """Return the rows of at most `most` points, each the farthest from those before it."""
    if len(points) <= most:
        return np.arange(len(points))
    rows, gaps = [first], np.full(len(points), np.inf)
    while len(rows) < most:
        gaps = np.minimum(gaps, cdist(points[rows[-1:]], points, "sqeuclidean")[0])
        gaps[rows[-1]] = -1  # Below 0, so that a duplicate point is taken before this row again.
        rows.append(int(gaps.argmax()))
    return np.array(rows)
