"""Points that wait for their responses."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclasses.dataclass(frozen=True)
class Batch:
    """An evaluator fills `responses` and `done` in place, so an exception loses nothing."""

    points: NDArray[Any]
    """(n, P), flat and in the user's coordinates."""
    seeds: NDArray[np.uint32]
    """(n, 2) words from which each evaluation's key or generator is made."""
    owners: NDArray[np.int64]
    """(n,) the start that each point belongs to."""
    responses: NDArray[np.float64]
    """(n, 1 + m): the value to minimize, then the margins of the m constraints."""
    done: NDArray[np.bool_]

    @classmethod
    def of(cls, points: Any, seeds: Any, owners: Any, width: int) -> "Batch":
        count = len(points)
        return cls(points, seeds, owners, np.full((count, width), np.nan), np.zeros(count, bool))

    @classmethod
    def restored(cls, arrays: Mapping[str, Any]) -> "Batch":
        return cls(*(arrays[field.name] for field in dataclasses.fields(cls)))

    def fill(self, rows: Any, responses: Any) -> None:
        self.responses[rows] = responses
        self.done[rows] = True

    def rows(self, which: Any) -> "Batch":
        return Batch(*(array[which] for array in vars(self).values()))

    @classmethod
    def joined(cls, batches: list["Batch"]) -> "Batch":
        columns = zip(*(vars(batch).values() for batch in batches), strict=True)
        return cls(*map(np.concatenate, columns))
