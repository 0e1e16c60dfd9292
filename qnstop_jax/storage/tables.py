"""A CSV file of evaluations, as we write it or as a spreadsheet has left it."""

import array
import codecs
import csv
import functools
import io
import itertools
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from qnstop_jax.arrays import Arrays
from qnstop_jax.space import names
from qnstop_jax.space.choices import Choice, index
from qnstop_jax.space.layout import Layout
from qnstop_jax.storage import columns
from qnstop_jax.storage.archive import Path
from qnstop_jax.storage.columns import Columns, MissingColumnError
from qnstop_jax.storage.numerals import Notation

# A log of a million evaluations in eight variables fits.
MOST_BYTES = 256 * 2**20
# The header has to be among this many lines.
MOST_TITLE_LINES = 100
_Number = Callable[[str, int], float]
_DELIMITERS = ",;\t| "
_SUMMARY = re.compile(r"\s*(grand |sub)?(totals?|sum|average|mean|median):?\s*", re.I)


class Table:
    """`header` is line number `first` of the text, which is 0 in a file that has none."""

    def __init__(self, path: Path, layout: Layout, most_bytes: float = MOST_BYTES) -> None:
        self._path, self._layout = path, layout
        self.text, self.is_utf8 = _text_of(path, most_bytes)
        self.first, self.delimiter, self.header, self.columns = self._find_header()
        self._notation: Notation | None = None

    @property
    def has_decimal_commas(self) -> bool:
        """It is known after `read`."""
        return self._notation is not None and self._notation.has_decimal_commas

    @property
    def whole_text(self) -> str:
        """Without a last row that a failing disk has cut short."""
        head, _, last = self.text.rpartition("\n")
        cells = _cells(last, self.delimiter)
        torn = self.header[0] == "run" and last[:1].isdigit() and len(cells) < len(self.header)
        return f"{head}\n" if torn else self.text

    def read(self) -> Arrays:
        """Return an (n, k) array for each entry of `columns.numbers`, and each note as n texts."""
        try:
            return self._read(lambda cell, _: float(cell))
        except _CellError:
            places = [*itertools.chain(*self.columns.numbers.values())]
            cells = ((place, cells[place]) for _, cells in self.rows() for place in places)
            self._notation = Notation(cells, self.delimiter)
            return self._read(self._notation.number)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the number and the cells of each line below the header."""
        lines = itertools.islice(io.StringIO(self.whole_text), self.first, None)
        reader, width = _reader(lines, self.delimiter), len(self.header)
        try:
            for cells in reader:
                if len(cells) > width and any(map(str.strip, cells[width:])):
                    raise csv.Error(
                        f"it has a cell in column {len(cells)}, beyond the {width} headings. "
                        "Decimal commas need quotes around them, or semicolons between them"
                    )
                if cells and "\n" in cells[-1] and cells[-1].count(self.delimiter) >= width - 1:
                    raise csv.Error("a quotation mark above it is never closed")
                yield self.first + reader.line_num, cells + [""] * (width - len(cells))
        except csv.Error as error:
            raise ValueError(
                f"{self._path}, line {self.first + reader.line_num}: {error}"
            ) from None

    def _read(self, number: _Number) -> Arrays:
        places, size = [*itertools.chain(*self.columns.numbers.values())], self._layout.size
        choices = {places[i]: choice for i, choice in self._layout.choice_at.items()}
        number = _with_labels(number, choices) if choices else number
        numbers, notes = array.array("d"), {note: list[str]() for note in self.columns.notes}
        for line, cells in self.rows():
            if _SUMMARY.fullmatch(cells[0]) and not (0 in choices and number(cells[0], 0) >= 0):
                continue
            try:
                row = [number(cells[place], place) for place in places]
                if not math.isfinite(sum(row[:size])):
                    raise ValueError
            except ValueError:
                if self._is_remark(cells, places):
                    continue
                raise self._fault(line, cells, places, number) from None
            numbers.extend(row)
            for note, texts in notes.items():
                texts.append(cells[self.columns.notes[note]])
        table = np.array(numbers).reshape(-1, len(places))
        ends = np.cumsum([len(own) for own in self.columns.numbers.values()])[:-1]
        parts = dict(zip(self.columns.numbers, np.split(table, ends, axis=1), strict=True))
        return parts | {note: np.array(texts, object) for note, texts in notes.items()}

    def _is_remark(self, cells: list[str], places: list[int]) -> bool:
        """Return whether a row is empty, has units or prose, or is the header again."""
        filled = [cells[place] for place in places if cells[place].strip()]
        prose = filled == cells[:1] and bool(re.search(r"[^\W\d]{2}", cells[0]))
        comment = bool(re.match(r"# |#[^\W\d][a-z]", cells[0])) and "" in map(
            cells.__getitem__, places
        )
        return prose or comment or cells == self.header or not re.search(r"\d", "".join(filled))

    def _fault(self, line: int, cells: list[str], places: list[int], number: _Number) -> ValueError:
        for i, place in enumerate(places):
            try:
                if not math.isfinite(number(cells[place], place)) and i < self._layout.size:
                    kind = "value" if i in self._layout.choice_at else "number"
                    raise ValueError(f"a variable needs a {kind}, and has {cells[place]!r}")
            except ValueError as error:
                heading = f" ({self.header[place].strip()})" if self.first else ""
                return _CellError(
                    f"{self._path}, line {line}, column {place + 1}{heading}: {error}"
                )
        return _CellError(f"{self._path}, line {line}: the variables are too large")

    def _find_header(self) -> tuple[int, str, list[str], Columns]:
        closest, size = MissingColumnError("it has no header"), self._layout.size
        lines = [*itertools.islice(io.StringIO(self.text[: 2**24]), MOST_TITLE_LINES)]
        for (number, line), delimiter in itertools.product(enumerate(lines, 1), _DELIMITERS):
            if delimiter not in line:
                continue
            cells = _cells(line.removeprefix("# "), delimiter)  # As `numpy.savetxt` writes it.
            try:
                found = columns.find(cells, self._layout)
            except MissingColumnError as error:
                if error.found > closest.found:
                    closest = MissingColumnError(f"in line {number}, {error}", error.found)
            except ValueError as error:
                raise ValueError(f"{self._path}, line {number}: {error}") from None
            else:
                # A title may name the columns too, but has no row of numbers under it.
                below = next((text for text in lines[number:] if text.strip(f"{delimiter}\n")), "0")
                if delimiter != " " or not re.search(r"[^\W\d]{4}|[,;\t]", below):
                    return number, delimiter, cells, found
        # What `numpy.savetxt` writes: the entries of a vector, and then the value.
        for delimiter in "\t; ," if self._layout.is_vector and lines else "":
            cells = _cells(lines[0], delimiter)
            if len(cells) == size + 1 and all(
                re.fullmatch(r"[-+\d.,eE]+|nan|inf", c) for c in cells
            ):
                return 0, delimiter, cells, Columns({"points": [*range(size)], "value": [size]}, {})
        wanted = ", ".join([*itertools.islice(names.places(self._layout), 8), "value"])
        raise ValueError(f"{self._path} needs a header that names the columns {wanted}: {closest}")


def _with_labels(number: _Number, choices: Mapping[int, Choice]) -> _Number:
    """Read a cell in the column of a choice as its index, or as -1 if it is none of the values."""

    @functools.lru_cache(4096)
    def chosen(cell: str, place: int) -> float:
        if (found := index(choices[place], cell)) >= 0:
            return found
        if not cell.strip():
            return math.nan
        # It may be a number in the file's notation, or a label of an earlier problem.
        numeric = re.fullmatch(r"[-+\d.,'\s]+([eEdD][-+]?\d+)?", cell) and re.search(r"\d", cell)
        return index(choices[place], number(cell, place)) if numeric else -1

    return lambda cell, place: (chosen if place in choices else number)(cell, place)


class _CellError(ValueError):
    """A cell is not a number in the notation that was tried."""


def _text_of(path: Path, most_bytes: float) -> tuple[str, bool]:
    """Return the text with plain line ends, and whether more UTF-8 can be appended to the file."""
    with open(os.path.expanduser(path), "rb") as file:
        size = os.fstat(file.fileno()).st_size
        data = b"" if size > most_bytes else file.read(int(most_bytes) + 1 if size == 0 else -1)
    if max(size, len(data)) > most_bytes:
        raise ValueError(
            f"{path} is larger than {most_bytes / 2**20:.0f} MB, the limit for a table of "
            "evaluations. Pass its best rows, or arrays."
        )
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive, and not text. Save it as CSV.")
    encodings = ["utf-8-sig", "cp1252", "latin-1"]
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings.insert(0, "utf-32" if data.startswith(codecs.BOM_UTF32_LE) else "utf-16")
    elif b"\0" in data[:2]:
        encodings.insert(0, "utf-16-le" if data[0] else "utf-16-be")
    for encoding in encodings:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\x1a")
        return text, encoding == "utf-8-sig"
    raise AssertionError("latin-1 decodes anything")


def _reader(lines: Iterator[str], delimiter: str) -> Any:
    lines = (f"{line.strip()}\n" for line in lines) if delimiter == " " else lines
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(_reader(iter([line]), delimiter), [])
    except csv.Error:
        return []
