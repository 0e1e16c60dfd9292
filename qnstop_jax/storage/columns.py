"""Which column of a user's table holds what."""

import collections
import re
import reprlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qnstop_jax.arrays import Arrays
from qnstop_jax.space import names
from qnstop_jax.space.layout import Layout
from qnstop_jax.storage.headings import NOTES, key, of_variable

_VALUES = ("values", "fun", "objective", "f", "cost", "loss"), ("fval", "score", "result")
# A column that counts or labels the rows is not the value, though it is the only one left.
_LABELS = r"unnamed.*|id|i|n|nr|no|index|number|trial|run|start|iter.*|seed|name|label|date|state"
_LABELS += r"|status|failed|case|step|row|notes?|comments?|\d*"
_PART = re.compile(
    r"(residuals|inequalities|equalities|extras)(?:\.(?!\d+\.$)(.+)|[\s_.\[]*(\d{1,9})[.\]]?)", re.I
)
_YES = r"true|t|yes|y|x|1([.,]0+)?|ja|oui|s[iíì]m?|wahr|vrai|verdadero|vero|fail(ed)?"
_NO = r"|false|f|no|n|0([.,]0+)?|-|nein|nee|non|não|falsch|faux|falso|nan?|none|<na>|ok"
_FAILED, _UNFINISHED = r"(fail|error|crash|time.?out).*", r"pruned|running|waiting|pending"


class MissingColumnError(ValueError):
    found = 0
    """How many of the needed columns there are."""


class Columns(NamedTuple):
    numbers: dict[str, list[int]]
    """The places of "points" in flat order, and of the "value" and other parts that it has."""
    notes: dict[str, int]
    titles: dict[str, list[str]]
    """Of each part's columns, as in `Form.titles`. The numbered ones come first."""


def find(header: Sequence[str], layout: Layout, *, values: bool = True) -> Columns:
    """Return the columns, whatever the case, the spacing and the order of their headings."""
    free, size = _Headings(header), layout.size
    variables = sorted(names.places(layout), key=names.places(layout).__getitem__)
    labels = layout.labels[0] if layout.is_vector else ()
    if layout.is_vector and not free.has("x[0]") and free.has(f"x[{size}]"):
        variables = [f"x[{place + 1}]" for place in range(size)]
    points = [
        free.take(of_variable(v), v, f"x.{v}", f"params_{v}", *(str(axis[i]) for axis in labels))
        for i, v in enumerate(variables)
    ]
    if layout.is_vector and min(points) >= 0 and any(free.has(f"x[{size + i}]") for i in (0, 1)):
        raise ValueError(f"the table has more variables than the run, which has {size}")
    parts = collections.defaultdict[str, dict[str, int]](dict)
    found = [(m, i) for i, text in free.left().items() if (m := _PART.fullmatch(text))]
    for match, place in sorted(found, key=lambda pair: int(pair[0][3] or 10**9)):
        own = parts[part := match[1].lower()]
        own[f"{part}.{match[2]}" if match[2] else f"{part}[{len(own)}]"] = free.claim(place)
    left = [i for i, text in free.left().items() if not re.fullmatch(_LABELS, " ".join(key(text)))]
    # Beside an x or a z, a y is a coordinate.
    y = ("y",) * (not (free.has("z") or (free.has("x") and size > 1)))
    meant = next(filter(None, ([*filter(free.has, words)] for words in (*_VALUES, y))), [])
    value = free.take("value", *meant * (len(meant) == 1))
    if value < 0 and min(points) >= 0 and len(left) == 1 and "residuals" not in parts:
        value = free.claim(*left)
    notes = {note: place for note in NOTES if (place := free.take(note)) >= 0}
    answered = value >= 0 or "residuals" in parts or not values
    # The entries of a plain vector have no names, so any will do if there is no choice.
    if answered and layout.is_vector and not labels and max(points) < 0:
        left = [i for i in left if i in free.left()]
        points = [*map(free.claim, left)] if len(left) == size else points
    if {"seconds", "failed"} <= notes.keys():  # The other columns of a log are extras.
        parts["extras"] |= {f"extras.{text}": i for i, text in free.left().items() if text}
    missing = [name for name, place in zip(variables, points, strict=True) if place < 0]
    if missing := missing + ["value"] * (not answered):
        error = MissingColumnError(
            f"no column is headed {_short.repr(missing)[1:-1]}; the headings are "
            f"{_short.repr(list(header))[1:-1]}. Rename the ones that are meant"
        )
        error.found = size + 1 - len(missing)
        raise error
    numbers = {"points": points} | {part: [*own.values()] for part, own in parts.items() if own}
    titles = {part: [*own] for part, own in parts.items() if own}
    return Columns(numbers | ({"value": [value]} if value >= 0 else {}), notes, titles)


def finished(rows: Arrays, where: Callable[[int], str]) -> Arrays:
    """Return the rows with `failed` as booleans, and without those whose state is unfinished."""

    def says(note: str, pattern: str) -> np.ndarray:
        cells = [*map(str, rows.get(note, [""] * len(rows["points"])))]
        found = {cell: bool(re.fullmatch(pattern, cell.strip(), re.I)) for cell in set(cells)}
        return np.array([found[cell] for cell in cells], bool)

    failed = says("failed", _YES)
    for row in np.flatnonzero(~failed & ~says("failed", _NO)).tolist():
        flag = rows["failed"][row]
        raise ValueError(f"{where(row)}: {flag!r} under failed is unclear. Write true or false")
    failed |= says("state", _FAILED) | says("status", _FAILED)
    kept = ~(says("state", _UNFINISHED) | says("status", _UNFINISHED))
    return {name: column[kept] for name, column in (rows | {"failed": failed}).items()}


class _Headings:
    """Those that nothing has claimed yet."""

    def __init__(self, header: Sequence[str]) -> None:
        self._texts = {i: text.strip().removeprefix("'") for i, text in enumerate(header)}
        self._places = collections.defaultdict(list)
        for place, text in self._texts.items():
            self._places[key(text)].append(place)

    def has(self, name: str) -> bool:
        return bool(self._places.get(key(name)))

    def take(self, *aliases: str) -> int:
        """Claim the column of the first name that has one, or return -1."""
        for name in filter(self.has, aliases):
            alike = self._places[key(name)]
            place, *more = [place for place in alike if self._texts[place] == name] or alike
            if more:
                both = f"columns {place + 1} and {more[0] + 1}"
                raise ValueError(f"{both} could both be {name!r}; rename one")
            return self.claim(place)
        return -1

    def claim(self, place: int) -> int:
        self._places[key(self._texts.pop(place))].remove(place)
        return place

    def left(self) -> dict[int, str]:
        return dict(self._texts)


_short = reprlib.Repr()
_short.maxlist = 12
