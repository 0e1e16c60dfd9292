"""Points that wait for their responses. Workers load this file, so it must not import JAX."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qnstop_jax.evaluation.form import UNKNOWN, Form, surest
from qnstop_jax.evaluation.response import PARTS, FlatResponse

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, UInt32

    from qnstop_jax.arrays import AnyArray, Arrays

_COLUMNS = ("points", "seeds", "owners", "done", "seconds", "errors", "folders")
_STORED_PARTS = ("value", "gradient", "residuals", "inequalities", "equalities", "extras")
_UNTIMED, _NO_TEXT = np.array([np.nan]), np.array([""], object)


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
    seconds: Float[np.ndarray, " n"]
    """NaN where no call was timed."""
    errors: np.ndarray
    """Why an evaluation failed, if that is known, and else an empty text."""
    folders: np.ndarray
    """Where a program's call has been kept, and else an empty text."""
    form: Form = UNKNOWN
    units: Float[np.ndarray, "n p"] | None = None
    """The points as their method named them, if it needs that to recognize their responses."""

    @classmethod
    def of(cls, points: AnyArray, seeds: AnyArray, owners: AnyArray, form: Form = UNKNOWN) -> Batch:
        count = len(points)
        notes = _UNTIMED.repeat(count), _NO_TEXT.repeat(count), _NO_TEXT.repeat(count)
        return cls(
            points, seeds, owners, form.failed((count,)), np.zeros(count, bool), *notes, form
        )

    @classmethod
    def at(cls, points: AnyArray, form: Form = UNKNOWN) -> Batch:
        """Return a batch of points that no start has asked for. They are the first start's."""
        count = len(points)
        return cls.of(points, np.zeros((count, 2), np.uint32), np.zeros(count, int), form)

    @classmethod
    def drawn(cls, points: AnyArray, rng: np.random.Generator) -> Batch:
        """As `at`, with seeds from a generator."""
        seeds = rng.integers(2**32, size=(len(points), 2), dtype=np.uint32)
        return cls.of(points, seeds, np.zeros(len(points), int))

    def blank(self, form: Form = UNKNOWN) -> Batch:
        """Return the same points without responses."""
        return Batch.of(self.points, self.seeds, self.owners, form)

    def adopt(self, form: Form | None) -> Batch:
        """Make room for responses of this form. Parts that were guessed right are kept."""
        if form is not None and not self.form.known:
            self.response, self.form = self.response.within(form.failed(self.done.shape)), form
        elif form is not None and form.known:
            self.form.check(form)
        return self

    def fill(self, rows: np.ndarray | slice, response: FlatResponse, form: Form | None) -> None:
        """Enter responses. Those without a known `form` are failures."""
        if form is not None and form.known:
            for own, new in zip(self.adopt(form).response, response, strict=True):
                if own is not None:
                    own[rows] = new
        elif self.form.known and self.response.extras is not None and response.extras is not None:
            self.response.extras[rows] = response.extras
        self.done[rows] = True

    def fail(self, rows: np.ndarray | slice, error: str, seconds: float = np.nan) -> None:
        self.done[rows], self.errors[rows], self.seconds[rows] = True, error, seconds

    def take(self, rows: np.ndarray | slice, finished: Batch) -> None:
        """Fill the rows with all that is known of the same points in another batch."""
        self.seconds[rows], self.errors[rows] = finished.seconds, finished.errors
        self.folders[rows] = finished.folders
        self.fill(rows, finished.response, finished.form)

    def fill_parts(self, parts: Mapping[str, tuple[list[str], np.ndarray]]) -> list[str]:
        """Fill all rows from tables with titled columns. Return the parts that these lack."""
        lacking = []
        for name in PARTS:
            if (own := getattr(self.response, name)) is not None:
                titles, table = parts.get(name, ([], own[:, :0]))
                places = np.array(self.form.places_among(titles, name, own.shape[1]))
                # Numbered columns can be told apart only if they are as many.
                is_unclear = len(places) != len(titles) and not self.form.structures[name].names
                if name != "extras" and (places.min() < 0 or is_unclear):
                    lacking.append(name)
                else:
                    own[:, places >= 0] = table[:, places[places >= 0]]
        return lacking

    def in_form(self, form: Form) -> tuple[Batch, list[str]]:
        """Return the finished rows with their columns matched by name, and the parts they lack."""
        new, titles = self.blank(form), self.form.flat_titles(self.response)
        new.response.value[:], new.done[:] = self.response.value, True
        return new, new.fill_parts(
            {k: (own, getattr(self.response, k)) for k, own in titles.items()}
        )

    def hand_over(self, other: Batch) -> Batch:
        """Fill the rows of `other` that this batch has evaluated, and return what is left of it."""
        places = other.places_of(self, among=~other.done)
        other.take(places[places >= 0], self.rows(places >= 0))
        return self.rows(places < 0)

    def places_of(self, other: Batch, among: AnyArray | None = None) -> np.ndarray:
        """Return a row of this batch for each point of `other`, none twice, or else -1."""
        free = collections.defaultdict(list)
        for row in reversed(range(len(self.done)) if among is None else np.flatnonzero(among)):
            free[self.points[row].tobytes()].append(row)
        rows = (free.get(point.tobytes()) for point in other.points)
        return np.array([found.pop() if found else -1 for found in rows], int)

    def rows(self, which: AnyArray | slice) -> Batch:
        own: dict[str, Any] = {name: getattr(self, name)[which] for name in _COLUMNS}
        own["units"] = None if self.units is None else self.units[which]
        return Batch(**own, response=self.response.map(lambda a: a[which]), form=self.form)

    @classmethod
    def joined(cls, batches: list[Batch]) -> Batch:
        form = surest(batch.form for batch in batches)
        first, *others = (batch.adopt(form).response for batch in batches)
        names = _COLUMNS + ("units",) * all(batch.units is not None for batch in batches)
        own = {name: np.concatenate([getattr(b, name) for b in batches]) for name in names}
        response = first.map(lambda *parts: np.concatenate(parts), *others)
        return cls(**own, response=response, form=form)

    def arrays(self) -> Arrays:
        named: dict[str, Any] = {"points": self.points, "seeds": self.seeds, "owners": self.owners}
        named |= {"done": self.done, "units": self.units}
        parts = dict(zip(_STORED_PARTS, self.response, strict=True))
        return {name: np.array(a) for name, a in (named | parts).items() if a is not None}

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray], form: Form) -> Batch:
        batch = cls.of(arrays["points"], arrays["seeds"], arrays["owners"], form)
        stored = FlatResponse(arrays["value"], *map(arrays.get, _STORED_PARTS[1:]))
        batch.response = stored.map(lambda part: np.array(part, float)).within(batch.response)
        batch.done, batch.units = arrays["done"], arrays.get("units")
        return batch


def point_keys(points: Any) -> list[bytes]:
    """Return a key for each point, for looking it up. Adding zero makes -0.0 and 0.0 the same."""
    return [point.tobytes() for point in np.asarray(points) + 0.0]
