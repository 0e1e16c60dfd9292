"""DIRECT (Jones, Perttunen and Stuckman, 1993) with pVTdirect's additions (Easterling et al.)."""

import dataclasses
import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from scipy.spatial.distance import cdist

from qnstop_jax.arrays import Arrays, nested, part
from qnstop_jax.linalg.shapes import HostPoints, HostValues, HostVector
from qnstop_jax.methods import penalties
from qnstop_jax.methods.direct.partition import Boxes, Partition
from qnstop_jax.methods.protocol import check_count, check_number, static
from qnstop_jax.methods.stateful import Lattice, SearchState, StatefulMethod
from qnstop_jax.status import Status
from qnstop_jax.stored_names import fields, stored, table

# The first center stays this far inside the cube, so that no side of it is squeezed to nothing.
MARGIN = 0.25
# Under noise, the answer is one of this many divided boxes with the lowest values.
FINALISTS = 64
# Without `epsilon`, the search is stalled after this many iterations for each variable in which it
# gained only a slight share of the values' spread. Refining the best point further is then wasted.
PATIENCE, SLIGHT_GAIN = 3, 1e-9
# Boxes must then promise this share of the spread, except in one iteration of each period, in case
# the smallest boxes have more to give after all.
STALLED_GAIN, LOCAL_PERIOD = 1e-2, 20
_STORED = table("center asked rounds best usual converged last_gain")
_STORED_BOXES = table("centers levels values")


@dataclasses.dataclass(frozen=True)
class Direct(StatefulMethod):
    """Divide every box that could hold the minimum. All points of an iteration are one batch.

    Args:
        epsilon: A box must promise to beat the best value by this fraction of it. More is more
            global. The default is 0 while the best value falls, and turns to large boxes when it
            stalls.
        aggressive: Divide the best box of every size: larger batches, for many workers.
        subdomains: Cut the box into this many equal parts, each with a search of its own.
        min_diameter: Stop when the best point's box is this small, as a fraction of the diagonal.
        min_improvement: Stop when an iteration lowers the best value, but by less than this
            fraction of it.
    """

    name: ClassVar[str] = "direct"

    epsilon: float | None = None
    aggressive: bool = static(False)
    subdomains: int = static(1)
    min_diameter: float = 0.0
    min_improvement: float = 0.0

    def __post_init__(self) -> None:
        for name in ("epsilon", "min_diameter", "min_improvement"):
            check_number(name, getattr(self, name), at_least=0)
        check_count("subdomains", self.subdomains)

    def begin(self, seed: np.ndarray, x0: HostVector, lattice: Lattice) -> "DirectState":
        return DirectState(self, x0, lattice.spacing)


class DirectState(SearchState):
    """Each half of an axis is stretched so that the cube's middle falls on the start."""

    def __init__(self, method: Direct, x0: HostVector, spacing: HostVector) -> None:
        self.method, self.center = method, x0
        self.middle = np.clip(self.center, MARGIN, 1 - MARGIN)
        self.corners, self.sides = _subdomains(len(x0), method.subdomains)
        # Boxes narrower than one integer, or than the objective's precision, hold nothing new.
        widest = 2 * np.maximum(self.middle, 1 - self.middle) * self.sides
        finest = np.ceil(np.log(widest / spacing) / math.log(3) - 1e-9).clip(0).astype(int)
        self.partitions = [Partition(levels) for levels in finest]
        self.chosen: list[Boxes] = []
        """The boxes that this iteration divides, for each subdomain; none in the first."""
        self.batch = self._first_batch()
        self.values = np.empty(len(self.batch))
        self.asked = self.told = self.rounds = self.last_gain = 0
        self.best, self.usual, self.converged = math.inf, 0.0, False
        self._estimate: tuple[list[int], np.ndarray | None] = ([], None)

    @property
    def iterations(self) -> int:
        return max(self.rounds - 1, 0)

    @property
    def status(self) -> Status:
        return Status.CONVERGED if self.converged else Status.RUNNING

    def ask(self, limit: int) -> HostPoints:
        points = self.batch[self.asked : self.asked + limit]
        self.asked += len(points)
        return points

    def tell(self, points: HostPoints, values: HostValues) -> None:
        self.values[self.told : self.told + len(values)] = values
        self.told += len(values)
        if self.told == len(self.batch):
            self._divide()
            aggressive = self.method.aggressive
            self.chosen = [p.select(self._required_gain(p), aggressive) for p in self.partitions]
            self._sample()
            self.asked = self.told = 0
            self.rounds += 1
            self.converged |= not len(self.batch)

    def estimate(self) -> HostVector:
        # Leaving out the last few divisions of a long search lets most calls reuse the answer.
        counts = [_leading_bits(len(partition.means)) for partition in self.partitions]
        if counts != self._estimate[0]:
            parts = list(zip(self._parts(), counts, strict=True))
            centers = np.vstack([self._placed(i, np.array(p.centers[:n])) for (i, p), n in parts])
            means = np.concatenate([p.means[:n] for (_, p), n in parts])
            self._estimate = counts, _lowest_neighborhood(centers, means)
        return self.center if self._estimate[1] is None else self._estimate[1]

    def arrays(self) -> Arrays:
        arrays = stored(self, _STORED)
        arrays["values"] = self.values[: self.told].copy()
        for index, partition in self._parts():
            arrays |= nested(f"subdomain{index}", partition.arrays())
        for index, boxes in enumerate(self.chosen):
            arrays |= nested(f"chosen{index}", stored(boxes, _STORED_BOXES))
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        vars(self).update(fields(arrays, _STORED), told=len(arrays["values"]))
        for index, partition in self._parts():
            partition.restore(part(f"subdomain{index}", arrays))
        if self.rounds:
            chosen = (fields(part(f"chosen{i}", arrays), _STORED_BOXES) for i, _ in self._parts())
            self.chosen = [Boxes(**boxes) for boxes in chosen]
            self._sample()
        self.values[: self.told] = arrays["values"]

    def _first_batch(self) -> HostPoints:
        """The start, unless it is one of them, and the centers of the subdomains."""
        centers = np.vstack([self._placed(i, np.array(p.centers)) for i, p in self._parts()])
        known = (centers == self.center).all(axis=1).any()
        return centers if known else np.vstack([self.center, centers])

    def _sample(self) -> None:
        blocks = [self._placed(i, p.samples(self.chosen[i])) for i, p in self._parts()]
        self.ends = np.cumsum([len(block) for block in blocks])
        self.batch = np.vstack(blocks)
        self.values = np.empty(len(self.batch))

    def _divide(self) -> None:
        self.usual = max(self.usual, float(penalties.usual_size(self.values)))
        values = penalties.without_penalties(self.values, self.usual)
        if not self.chosen:
            # The start may stand before the centers of the subdomains.
            for partition, value in zip(self.partitions[::-1], values[::-1], strict=False):
                partition.plant(value)
        else:
            blocks = np.split(values, self.ends[:-1])
            for partition, boxes, block in zip(self.partitions, self.chosen, blocks, strict=True):
                partition.divide(boxes, block)
        lowest = float(np.fmin.reduce(values))
        index, leader = min(self._parts(), key=lambda pair: pair[1].lowest)
        if lowest < self.best:
            if self.best - lowest > SLIGHT_GAIN * leader.spread:
                self.last_gain = self.rounds
            least = self.method.min_improvement * abs(self.best) if self.best < math.inf else 0
            self.converged = self.best - lowest < least
            self.best, self.center = lowest, self.batch[np.nanargmin(values)].copy()
        diameter = leader.diameters[leader.best_depth] * math.sqrt(np.mean(self.sides[index] ** 2))
        self.converged |= bool(self.method.min_diameter and diameter <= self.method.min_diameter)

    def _required_gain(self, partition: Partition) -> float:
        """Return by how much a box must be able to beat the lowest value, to be divided."""
        if self.method.epsilon is not None:
            return self.method.epsilon * abs(partition.lowest)
        idle = self.rounds - self.last_gain
        stalled = idle >= PATIENCE * partition.dimension and (idle + 1) % LOCAL_PERIOD
        return STALLED_GAIN * partition.spread if stalled else 0.0

    def _parts(self) -> list[tuple[int, Partition]]:
        return list(enumerate(self.partitions))

    def _placed(self, subdomain: int, points: HostPoints) -> HostPoints:
        """Map points of a subdomain's own cube to the unit cube."""
        offsets = self.sides[subdomain] * points + (self.corners[subdomain] - 0.5)
        return self.middle + offsets * np.where(offsets < 0, 2 * self.middle, 2 - 2 * self.middle)


def _leading_bits(count: int) -> int:
    """Round down, by at most a sixteenth."""
    shift = max(count.bit_length() - 5, 0)
    return count >> shift << shift


def _lowest_neighborhood(centers: HostPoints, means: HostValues) -> HostVector | None:
    """Return the center whose neighbors are lowest on average: one low value may be luck."""
    centers, means = centers[np.isfinite(means)], means[np.isfinite(means)]
    if not len(means):
        return None
    finalists, count = centers[means.argsort()[:FINALISTS]], math.isqrt(len(means))
    nearest = cdist(finalists, centers).argpartition(count - 1, axis=1)[:, :count]
    return finalists[means[nearest].mean(axis=1).argmin()]


def _subdomains(dimension: int, count: int) -> tuple[HostPoints, HostPoints]:
    """Return the low corners and the sides of `count` boxes of equal volume that fill the cube."""

    def split(corner: np.ndarray, sides: np.ndarray, parts: int) -> list[np.ndarray]:
        if parts == 1:
            return [np.array([corner, sides])]
        axis, lower = np.arange(dimension) == sides.argmax(), parts // 2
        cut = axis * sides * lower / parts
        below = split(corner, np.where(axis, cut, sides), lower)
        return below + split(corner + cut, sides - cut, parts - lower)

    boxes = np.array(split(np.zeros(dimension), np.ones(dimension), count))
    return boxes[:, 0], boxes[:, 1]
