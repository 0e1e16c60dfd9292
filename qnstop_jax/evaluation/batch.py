"""Points that wait for their responses. Workers load this file, so it must not import JAX."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from qnstop_jax.evaluation.form import UNKNOWN, Form
from qnstop_jax.evaluation.response import FlatResponse

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, UInt32

    from qnstop_jax.arrays import AnyArray, Arrays

_STORED_PARTS = ("value", "gradient", "residuals", "inequalities", "equalities")


@dataclasses.dataclass
class Batch:
    """In NumPy, `response` and `done` are filled in place, so an exception loses nothing."""

    points: Float[AnyArray, "n P"]
    """Flat, and in the user's coordinates."""
    seeds: UInt32[AnyArray, "n 2"]
    """The words from which each evaluation's key or generator is made."""
    owners: Int[AnyArray, " n"]
    """The start that each point belongs to."""
    response: FlatResponse
    done: Bool[AnyArray, " n"]
    form: Form = UNKNOWN

    @classmethod
    def of(cls, points: AnyArray, seeds: AnyArray, owners: AnyArray, form: Form = UNKNOWN) -> Batch:
        count = len(points)
        return cls(points, seeds, owners, form.failed((count,)), np.zeros(count, bool), form)

    def adopt(self, form: Form | None) -> Batch:
        """Make room for responses of this form. Until one is known, all rows are failures."""
        if form is not None and not self.form.known:
            self.response, self.form = form.failed(self.done.shape), form
        elif form is not None and form.known:
            self.form.check(form)
        return self

    def fill(self, rows: np.ndarray | slice, response: FlatResponse, form: Form | None) -> None:
        """Enter responses. Those without a known `form` are failures."""
        if form is not None and form.known:
            for own, new in zip(self.adopt(form).response, response, strict=True):
                if own is not None:
                    own[rows] = new
        self.done[rows] = True

    def hand_over(self, other: Batch) -> Batch:
        """Fill the rows of `other` that this batch has evaluated, and return what is left of it."""
        own = {key: row for row, key in enumerate(self._keys())}
        pairs = {own[key]: row for row, key in enumerate(other._keys()) if key in own}
        given, taken = np.array(list(pairs), int), np.array(list(pairs.values()), int)
        other.fill(taken, self.rows(given).response, self.form)
        return self.rows(np.setdiff1d(np.arange(len(self.done)), given))

    def _keys(self) -> list[tuple[bytes, int]]:
        return list(zip(map(np.ndarray.tobytes, self.points), self.owners.tolist(), strict=True))

    def rows(self, which: AnyArray | slice) -> Batch:
        arrays = self.points[which], self.seeds[which], self.owners[which]
        return Batch(*arrays, self.response.map(lambda a: a[which]), self.done[which], self.form)

    @classmethod
    def joined(cls, batches: list[Batch]) -> Batch:
        form = max((batch.form for batch in batches), key=lambda form: form.known)
        first, *others = (batch.adopt(form).response for batch in batches)
        points, seeds, owners, done = (
            np.concatenate([getattr(batch, name) for batch in batches])
            for name in ("points", "seeds", "owners", "done")
        )
        response = first.map(lambda *parts: np.concatenate(parts), *others)
        return cls(points, seeds, owners, response, done, form)

    def arrays(self) -> Arrays:
        named = {"points": self.points, "seeds": self.seeds, "owners": self.owners}
        parts = dict(zip(_STORED_PARTS, self.response, strict=True)) | {"done": self.done}
        return {name: np.array(a) for name, a in (named | parts).items() if a is not None}

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray], form: Form) -> Batch:
        batch = cls.of(arrays["points"], arrays["seeds"], arrays["owners"], form)
        stored = FlatResponse(arrays["value"], *map(arrays.get, _STORED_PARTS[1:]))
        batch.fill(slice(None), stored, form if arrays["done"].any() else None)
        batch.done = arrays["done"]
        return batch
