"""The columns of a table of evaluations: their names, and how they are found in a user's table."""

import collections
import itertools
import re
import reprlib
from collections.abc import Sequence
from typing import NamedTuple

from qnstop_jax.space import names
from qnstop_jax.space.layout import Layout

PARTS = ("residuals", "inequalities", "equalities")
NOTES = ("run", "start", "seconds", "failed", "error")
_VALUE = ("value", "values", "fun", "objective", "f", "y", "cost", "loss")


class MissingColumnError(ValueError):
    """`found` says how many of the needed columns there are."""

    def __init__(self, message: str, found: int = 0) -> None:
        super().__init__(message)
        self.found = found


class Columns(NamedTuple):
    """Places in a header."""

    numbers: dict[str, list[int]]
    """Of "points" in flat order, and of the "value" and the other parts that the table has."""
    notes: dict[str, int]


def title(variable: str) -> str:
    """Return a variable's heading, which must not be that of another column."""
    key = _key(variable)
    is_fixed = len(key) == 1 and key[0] in (*PARTS, *NOTES, "value")
    is_numbered = len(key) > 1 and key[0] in PARTS and key[1].isdigit()
    return f"x.{variable}" if is_fixed or is_numbered else variable


def part_titles(part: str, count: int) -> list[str]:
    return [f"{part}[{i}]" for i in range(count)]


def find(header: Sequence[str], layout: Layout, *, values: bool = True) -> Columns:
    """Return the columns, whatever the case, the spacing and the order of their headings."""
    free = _Headings(header)
    variables = sorted(names.places(layout).items(), key=lambda item: item[1])
    beyond = f"x[{layout.size}]", f"x[{layout.size + 1}]"
    labels = layout.labels[0] if layout.is_vector else ()
    if layout.is_vector and not free.has("x[0]") and free.has(f"x[{layout.size}]"):
        variables = [(f"x[{place + 1}]", place) for _, place in variables]
    points = [
        free.take(title(name), name, f"x.{name}", *(str(axis[place]) for axis in labels))
        for name, place in variables
    ]
    if layout.is_vector and min(points) >= 0 and any(map(free.has, beyond)):
        raise ValueError(f"the table has more variables than the run, which has {layout.size}")
    numbers: dict[str, list[int]] = {}
    for part in PARTS:
        found = map(free.take, (f"{part}[{i}]" for i in itertools.count()))
        if places := list(itertools.takewhile(lambda place: place >= 0, found)):
            numbers[part] = places
    if (value := free.take("value")) < 0 and len(others := [*filter(free.has, _VALUE)]) == 1:
        value = free.take(*others)
    numbers |= {"value": [value]} if value >= 0 else {}
    notes = {note: place for note in NOTES if (place := free.take(note)) >= 0}
    answered = "value" in numbers or "residuals" in numbers or not values
    # The entries of a plain vector have no names, so any will do if there is no choice.
    if answered and layout.is_vector and not labels and max(points) < 0:
        points = free.left() if len(free.left()) == layout.size else points
    missing = [name for (name, _), place in zip(variables, points, strict=True) if place < 0]
    if missing := missing + ["value"] * (not answered):
        raise MissingColumnError(
            f"no column is headed {_short.repr(missing)[1:-1]}; "
            f"the headings are {_short.repr(list(header))[1:-1]}",
            layout.size + 1 - len(missing),
        )
    return Columns({"points": points, **numbers}, notes)


class _Headings:
    """Those that nothing has claimed yet."""

    def __init__(self, header: Sequence[str]) -> None:
        self._texts = [text.strip().removeprefix("'") for text in header]
        self._places = collections.defaultdict(list)
        for place, text in enumerate(self._texts):
            self._places[_key(text)].append(place)

    def has(self, name: str) -> bool:
        return bool(self._places.get(_key(name)))

    def take(self, *aliases: str) -> int:
        """Claim the column of the first name that has one, or return -1."""
        for name in filter(self.has, aliases):
            alike = self._places[_key(name)]
            place, *more = [place for place in alike if self._texts[place] == name] or alike
            if more:
                raise ValueError(
                    f"columns {place + 1} and {more[0] + 1} could both be {name!r}; rename one"
                )
            alike.remove(place)
            return place
        return -1

    def left(self) -> list[int]:
        named = (key for key in self._places if key and key[0] != "unnamed")
        return sorted(place for key in named for place in self._places[key])


def _key(name: str) -> tuple[str, ...]:
    """Return the words and numbers of a heading, without a unit in brackets at its end."""
    return tuple(re.findall(r"[^\W\d_]+|\d+", re.sub(r"\s+[(\[]\D.*[)\]]$", "", name.casefold())))


_short = reprlib.Repr()
_short.maxlist = 12
