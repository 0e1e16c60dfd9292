"""The parts and shapes of an objective's responses. Workers load this, so it imports no JAX."""

import math
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from qnstop_jax.evaluation.response import PARTS, BadValueError, FlatResponse, Response, as_values
from qnstop_jax.evaluation.structure import Structure

_NONE = Structure()


class Form(NamedTuple):
    """What each response of a run holds."""

    residuals: Structure = _NONE
    inequalities: int = 0
    equalities: int = 0
    has_value: bool = True
    """Whether the objective is more than its residuals."""
    known: bool = False
    """A Python objective's form is a guess until one of its calls has answered."""
    counts: tuple[int, ...] = ()
    """How many values each separate constraint gives."""
    own_inequalities: Structure = _NONE
    own_equalities: Structure = _NONE
    """Those of the `Response`, which follow the separate ones. Formats 1 and 2 lack these."""
    extras: Structure = _NONE

    @property
    def sizes(self) -> tuple[int, int, int]:
        """Of the parts that a method may use."""
        return self.residuals.size, self.inequalities, self.equalities

    @property
    def margins(self) -> int:
        return self.inequalities + self.equalities

    @property
    def structures(self) -> dict[str, Structure]:
        own = self.residuals, self.own_inequalities, self.own_equalities, self.extras
        return dict(zip(PARTS, own, strict=True))

    def titles(self, part: str, width: int) -> dict[str, int]:
        """Return the places of a part's numbers in the user's order, by titles such as
        inequalities[0] and inequalities.gain."""
        names = self.structures[part].names
        first = width - len(names)
        numbered = {f"{part}[{i}]": i for i in range(first)}
        return numbered | {f"{part}.{name}": first + place for name, place in names}

    def flat_titles(self, response: FlatResponse) -> dict[str, list[str]]:
        """Return those of the columns of each part that the response has."""
        tables = ((part, getattr(response, part)) for part in PARTS)
        own = {part: self.titles(part, a.shape[-1]) for part, a in tables if a is not None}
        return {part: sorted(titles, key=titles.__getitem__) for part, titles in own.items()}

    def places_among(self, titles: Sequence[str], part: str, width: int) -> list[int]:
        """Return which of a table's columns holds each number of a part, or -1.

        A numbered column stands for the number at its place, whatever that is called now.
        """
        theirs = {title: i for i, title in enumerate(titles)}
        own = sorted((place, title) for title, place in self.titles(part, width).items())
        return [theirs.get(title, theirs.get(f"{part}[{place}]", -1)) for place, title in own]

    def failed(self, shape: tuple[int, ...]) -> FlatResponse:
        """Return NaN in every part, for an array of points of this shape."""
        sizes = *self.sizes, self.extras.size
        parts = (np.full((*shape, size), np.nan) if size else None for size in sizes)
        return FlatResponse(np.full(shape, np.nan), None, *parts)

    def check(self, new: "Form") -> None:
        """Refuse a response of another form."""
        if new is self or new == self:
            return
        if str(new) != str(self):
            raise BadValueError(
                f"every response must have the same shapes, but after {self} came {new}. "
                "NaN marks an evaluation that has failed."
            )
        for (part, old), own in zip(self.structures.items(), new.structures.values(), strict=True):
            if old.names and own.names and old.described != own.described:
                raise BadValueError(
                    f"every response must have the same names, but after {part} "
                    f"{old.described} came some {own.described}"
                )
        if self.residuals.labels and new.residuals.labels not in ((), self.residuals.labels):
            raise BadValueError("the residuals must have the same labels, in one order, every time")

    def __str__(self) -> str:
        parts = {
            "a value": self.has_value,
            f"residuals of {self.residuals}": self.residuals.size,
            f"{self.inequalities} inequalities": self.inequalities,
            f"{self.equalities} equalities": self.equalities,
            f"extras {self.extras.described}": self.extras.size,
        }
        return " and ".join(text for text, present in parts.items() if present)


UNKNOWN, PLAIN = Form(), Form(known=True)


def surest(forms: Iterable[Form]) -> Form:
    """Return the first form that is known, or else the first."""
    return max(forms, key=lambda form: form.known)


def flattened(
    returned: object, rows: int | None, demand: str, xp: ModuleType = np, like: Form = UNKNOWN
) -> tuple[FlatResponse, Form | None]:
    """Return what an objective gave for so many `rows`, or for one point, with a row a point.

    Its value does not yet include the residuals. A bare failure has no form, and keeps its extras
    only if they are `like` the run's.
    """
    if not isinstance(returned, Response):
        value = as_values(returned, rows or 1, demand, xp)
        return FlatResponse(value), PLAIN if xp is not np or np.isfinite(value).any() else None
    structures, widths = [_NONE] * 4, [0] * 4
    tables: list[Any] = [None] * 4
    for i, name in enumerate(PARTS):
        if (part := getattr(returned, name)) is not None:
            structure, table = Structure.of(part, f"the {name}", rows, xp)
            if table.shape[1]:
                structures[i], tables[i], widths[i] = structure, table, table.shape[1]
            elif name == "residuals":
                raise BadValueError(f"there are no residuals: they have {structure}")
    residuals, above, equal, extras = structures
    if widths[3] and not (extras.keys or extras.names):
        raise BadValueError(f"extras need names, as in {{'area': area}}, but have {extras}")
    has_value = returned.value is not None or not widths[0]
    given = xp.zeros(rows or 1) if returned.value is None else returned.value
    value = as_values(given, rows or 1, "the value of a Response must be", xp)
    form = Form(residuals, widths[1], widths[2], has_value, True, (), above, equal, extras)
    response = FlatResponse(value, None, *tables)
    # One NaN, where there are usually many numbers, is the natural way to report a failure.
    if xp is not np or max(widths[:3]) > 1 or (not any(widths[:3]) and math.isfinite(value[0])):
        return response, form
    if not (response.failed | ~np.isfinite(np.ravel(tables[0] if widths[0] else 0))).all():
        return response, form
    is_like = extras.described == like.extras.described
    return response._replace(extras=tables[3] if is_like else None), None
