"""Points that wait for their responses. Workers load this file, so it must not import JAX."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qnstop_jax.evaluation.response import Response

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, UInt32

    from qnstop_jax.arrays import AnyArray, Arrays

_STORED_PARTS = ("value", "gradient", "residuals", "inequalities", "equalities")


class Batch(NamedTuple):
    """In NumPy, `response` and `done` are filled in place, so an exception loses nothing."""

    points: Float[AnyArray, "n P"]
    """Flat, and in the user's coordinates."""
    seeds: UInt32[AnyArray, "n 2"]
    """The words from which each evaluation's key or generator is made."""
    owners: Int[AnyArray, " n"]
    """The start that each point belongs to."""
    response: Response
    done: Bool[AnyArray, " n"]

    @classmethod
    def of(cls, points: AnyArray, seeds: AnyArray, owners: AnyArray, inequalities: int) -> Batch:
        blank = Response.failed((len(points),), inequalities)
        return cls(points, seeds, owners, blank, np.zeros(len(points), bool))

    def fill(self, rows: np.ndarray | slice, response: Response) -> None:
        for own, new in zip(self.response, response, strict=True):
            if own is not None:
                own[rows] = np.nan if new is None else new
        self.done[rows] = True

    def rows(self, which: AnyArray | slice) -> Batch:
        arrays = self.points[which], self.seeds[which], self.owners[which]
        return Batch(*arrays, self.response.map(lambda part: part[which]), self.done[which])

    @classmethod
    def joined(cls, batches: list[Batch]) -> Batch:
        points, seeds, owners, responses, done = zip(*batches, strict=True)
        response = Response.map(responses[0], lambda *parts: np.concatenate(parts), *responses[1:])
        return cls._make((*map(np.concatenate, (points, seeds, owners)), response, np.hstack(done)))

    def arrays(self) -> Arrays:
        named = {"points": self.points, "seeds": self.seeds, "owners": self.owners}
        parts = dict(zip(_STORED_PARTS, self.response, strict=True))
        return {
            k: np.array(a)
            for k, a in (named | parts | {"done": self.done}).items()
            if a is not None
        }

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray]) -> Batch:
        response = Response(arrays["value"], *map(arrays.get, _STORED_PARTS[1:]))
        return cls(arrays["points"], arrays["seeds"], arrays["owners"], response, arrays["done"])
