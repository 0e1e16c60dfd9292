"""Every point that a search has sent out, so that none is evaluated twice."""

import math
from collections.abc import Mapping

import numpy as np

from qnstop_jax.arrays import Arrays

# Points that round to the same multiple of this are one point: x + s - s is not always x.
GRID = 2.0**-44


class Cache:
    """Points must be snapped to the lattice before they come here."""

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension
        self.points: list[np.ndarray] = []
        self.values: list[float] = []
        self.pending: dict[bytes, np.ndarray] = {}
        self._rows: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self.values) + len(self.pending)

    def __contains__(self, point: np.ndarray) -> bool:
        key = self._key(point)
        return key in self._rows or key in self.pending

    def value(self, point: np.ndarray) -> float:
        """Return the value at `point`; NaN if it failed or has not come back."""
        row = self._rows.get(self._key(point))
        return math.nan if row is None else self.values[row]

    def send(self, point: np.ndarray) -> None:
        self.pending[self._key(point)] = point

    def receive(self, point: np.ndarray, value: float) -> None:
        key = self._key(point)
        self.pending.pop(key, None)
        self._rows[key] = len(self.values)
        self.points.append(point)
        self.values.append(value)

    def arrays(self) -> Arrays:
        shape = (-1, self.dimension)
        return {
            "points": np.reshape(self.points, shape),
            "values": np.array(self.values, float),
            "pending": np.reshape(list(self.pending.values()), shape),
        }

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        for point, value in zip(arrays["points"], arrays["values"].tolist(), strict=True):
            self.receive(point, value)
        for point in arrays["pending"]:
            self.send(point)

    def _key(self, point: np.ndarray) -> bytes:
        return np.rint(point / GRID).astype(np.int64).tobytes()
