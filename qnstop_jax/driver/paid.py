"""The responses that a run on a lattice has paid for. Without noise they serve a second time."""

from collections.abc import Mapping

import numpy as np

from qnstop_jax.arrays import Arrays
from qnstop_jax.evaluation.batch import Batch, point_keys
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.results.growing import Growing


class Paid:
    def __init__(self, saved: Mapping[str, np.ndarray] | None = None) -> None:
        self._rows = Growing(saved)
        self._places = {
            key: row for row, key in enumerate(point_keys((saved or {}).get("points", ())))
        }

    def arrays(self) -> Arrays:
        return self._rows.arrays()

    def add(self, batch: Batch) -> None:
        """Keep the first response of each point."""
        rows = []
        for row, key in enumerate(point_keys(batch.points) if batch.form.known else ()):
            if batch.done[row] and key not in self._places:
                self._places[key] = len(self._places)
                rows.append(row)
        parts = {k: a for k, a in batch.response._asdict().items() if a is not None}
        if rows:
            self._rows.append(
                {k: np.asarray(a[rows]) for k, a in (parts | {"points": batch.points}).items()}
            )

    def repeats(self, batch: Batch) -> np.ndarray:
        """Return which points have been paid for, or come earlier in the batch."""
        seen: dict[bytes, int] = {}
        keys = enumerate(point_keys(batch.points))
        return np.array(
            [key in self._places or seen.setdefault(key, i) < i for i, key in keys], bool
        )

    def fill(self, batch: Batch, wanted: np.ndarray) -> None:
        """Mark the `wanted` rows as done, with their responses as far as those have come."""
        places = np.array([self._places.get(key, -1) for key in point_keys(batch.points)], int)
        rows, kept = np.flatnonzero(wanted & (places >= 0)), self._rows.arrays()
        if len(rows):
            stored = FlatResponse._make(map(kept.get, FlatResponse._fields))
            batch.fill(rows, stored.map(lambda part: part[places[rows]]), batch.form)
        batch.done[wanted] = True
