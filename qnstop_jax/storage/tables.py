"""A CSV file of evaluations, as we write it or as a spreadsheet has left it."""

import array
import codecs
import contextlib
import csv
import functools
import io
import itertools
import math
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from qnstop_jax.arrays import Arrays
from qnstop_jax.space import names
from qnstop_jax.space.choices import index
from qnstop_jax.space.layout import Layout
from qnstop_jax.storage import columns, headings, remarks
from qnstop_jax.storage.archive import Path
from qnstop_jax.storage.columns import Columns, MissingColumnError
from qnstop_jax.storage.numerals import Notation

# A log of a million evaluations in eight variables fits.
MOST_BYTES = 256 * 2**20
# The header has to be among this many lines.
MOST_TITLE_LINES = 100


class Table:
    """`header` is line number `first` of the text, which is 0 in a file that has none."""

    def __init__(self, path: Path, layout: Layout, most_bytes: float = MOST_BYTES) -> None:
        self._path, self._layout = path, layout
        self._chosen = functools.lru_cache(4096)(self._choose)
        self.text, self.encoding = _text_of(path, most_bytes)
        self.first, self.delimiter, self.header, self.columns = self._find_header()
        own, head, _, last = self.columns.numbers, *self.text.rpartition("\n")
        self._places = [place for part in own if part != "extras" for place in own[part]]
        self._choices = {own["points"][i]: choice for i, choice in layout.choice_at.items()}
        # A row of a log that a full disk or a crash has cut short. A typed one has no run.
        if {"run", "error"} <= self.columns.notes.keys():
            cells = _cells(last, self.delimiter)
            is_short = len(cells) < len(self.header) or last.count('"') % 2
            if is_short and "" not in cells[self.columns.notes["run"] :][:1]:
                self.text = f"{head}\n"
        self.notation = Notation(
            lambda: ((i, row[i]) for _, row in self.rows() for i in self._places), self.delimiter
        )
        commas = r'"[^",\n]*+,\d+[^",\n]*"' if self.delimiter == "," else r"\d,\d"
        has_marks = self.delimiter == ";" or re.search(rf"{commas}|\.\d{{3}}\.", self.text)
        self._is_plain = not has_marks

    def read(self) -> Arrays:
        """Return an (n, k) array for each entry of `columns.numbers`, and each note as n texts."""
        own, size, lines = self.columns.numbers, self._layout.size, list[int]()
        extras, numbers, strays = own.get("extras", []), array.array("d"), list[int]()
        others = {*range(len(self.header))} - {*self._places, *extras}
        texts, number = {place: list[str]() for place in sorted(others)}, self._number
        for line, cells in self.rows():
            if not any(cells) or (not cells[0].isdecimal() and self._is_total(cells[0])):
                continue
            try:
                row = [number(cells[place], place) for place in self._places]
                if not math.isfinite(sum(row[:size])):
                    raise ValueError
            except ValueError:
                if not remarks.is_remark(cells, self._places, self.header):
                    raise self._fault(line, cells) from None
                if remarks.may_head_a_table(cells, self._places, self.header, is_first=not lines):
                    strays.append(line)
                continue
            if strays:
                raise self._error(
                    strays[0],
                    "it may head another table. Split the file there, or begin a note with #",
                )
            numbers.extend(row + [self._extra(cells[place]) for place in extras])
            lines.append(line)
            for place, column in texts.items():
                column.append(cells[place])
        table = np.array(numbers).reshape(-1, len(self._places) + len(extras))
        if doubt := remarks.doubt(table[:, : len(self._places)], lines, texts, self._places):
            raise self._error(*doubt)
        order = {place: i for i, place in enumerate(self._places + extras)}
        rows = {part: table[:, [order[place] for place in places]] for part, places in own.items()}
        rows |= {note: np.array(texts[i], object) for note, i in self.columns.notes.items()}
        return columns.finished(rows, lambda row: f"{self._path}, line {lines[row]}")

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the number and the cells of each line below the header."""
        lines = itertools.islice(io.StringIO(self.text), self.first, None)
        reader, width, line = _reader(lines, self.delimiter), len(self.header), self.first
        try:
            for cells in reader:
                before, line = line, self.first + reader.line_num
                spans = (line > before + 1 or "\n" in "".join(cells[-1:])) and cells
                if spans and any("\n" in c and c.count(self.delimiter) >= width - 1 for c in cells):
                    raise self._error(before + 1, "its quotation mark is not closed on that line")
                is_odd = len(cells) > width or (self.delimiter == " " and len(cells) < width)
                if is_odd and any(map(remarks.is_numeric, cells)):
                    if len(cells) < width:
                        raise self._error(line, "a cell is missing. Between spaces, write NaN")
                    if any(map(str.strip, cells[width:])):
                        raise self._error(
                            line,
                            f"it has a cell in column {len(cells)}, beyond the {width} headings. "
                            "Give each column a heading, and put decimal commas in quotes",
                        )
                yield line, cells + [""] * (width - len(cells))
        except csv.Error as error:
            raise self._error(self.first + reader.line_num, str(error)) from None

    def _number(self, cell: str, place: int) -> float:
        if place in self._choices:
            return self._chosen(cell, place)
        if self._is_plain and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        return self.notation.number(cell, place)

    def _extra(self, cell: str) -> float:
        with contextlib.suppress(ValueError):  # Somebody may have added a column of notes.
            return self._number(cell, -1)
        return math.nan

    def _choose(self, cell: str, place: int) -> float:
        """Return the index of a choice, or -1 for what may be a label of an earlier problem."""
        if (found := index(self._choices[place], cell)) < 0:
            with contextlib.suppress(ValueError):
                found = index(self._choices[place], self.notation.number(cell, place))
        return found if found >= 0 or cell.strip() else math.nan

    def _is_total(self, cell: str) -> bool:
        return remarks.is_total(cell) and not (0 in self._choices and self._chosen(cell, 0) >= 0)

    def _fault(self, line: int, cells: list[str]) -> ValueError:
        for i, place in enumerate(self._places):
            try:
                if not math.isfinite(self._number(cells[place], place)) and i < self._layout.size:
                    kind = "value" if place in self._choices else "number"
                    raise ValueError(f"a variable needs a {kind}, and has {cells[place][:60]!r}")
            except ValueError as error:
                heading = f" ({self.header[place].strip()})" if self.first else ""
                cause = f"{error}, or delete the row if it is no evaluation"
                return self._error(f"{line}, column {place + 1}{heading}", cause)
        return self._error(line, "the variables are too large")

    def _error(self, line: object, cause: str) -> ValueError:
        return ValueError(f"{self._path}, line {line}: {cause}")

    def _find_header(self) -> tuple[int, str, list[str], Columns]:
        closest, cause, size = 0.0, "it has no header", self._layout.size
        lines = [*itertools.islice(io.StringIO(self.text[: 2**24]), MOST_TITLE_LINES)]
        for (number, line), delimiter in itertools.product(enumerate(lines, 1), ",;\t| "):
            cells = _cells(line.removeprefix("# "), delimiter)  # As `numpy.savetxt` writes it.
            below = next((text for text in lines[number:] if text.strip(f"{delimiter}\n")), "0")
            # A title may name the columns too, but has no row of numbers under it.
            if len(cells) < 2 or (delimiter == " " and not remarks.is_spaced_row(below)):
                continue
            # R's `write.table` gives the names of the rows no heading.
            if below.startswith('"') and delimiter != ",":
                cells = [""] * (len(_cells(below, delimiter)) == len(cells) + 1) + cells
            try:
                return number, delimiter, cells, columns.find(cells, self._layout)
            except MissingColumnError as error:
                # Of two lines that lack as much, the one with a full row below is the header.
                found = error.found + 0.5 * (below.count(delimiter) >= len(cells) - 1)
                if found > closest:
                    closest, cause = found, f"in line {number}, {error}"
            except ValueError as error:
                raise self._error(number, str(error)) from None
        # What `numpy.savetxt` writes: the entries of a vector, and then the value.
        for delimiter in "\t; ," if self._layout.is_vector and lines else "":
            cells = _cells(lines[0], delimiter)
            is_data = all(re.fullmatch(r"[-+\d.,eE]+|nan|inf", cell) for cell in cells)
            counts = [[*map(str, range(i, i + len(cells)))] for i in (0, 1)]  # As pandas heads it.
            if len(cells) == size + 1 and is_data and cells not in counts:
                plain = Columns({"points": [*range(size)], "value": [size]}, {}, {})
                return 0, delimiter, cells, plain
        wanted = ", ".join([*map(headings.of_variable, [*names.places(self._layout)][:8]), "value"])
        raise ValueError(f"{self._path} needs a header that names the columns {wanted}: {cause}")


def _text_of(path: Path, most_bytes: float) -> tuple[str, str]:
    """Return the text with plain line ends, and its encoding."""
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
    encoding = "utf-8-sig" if data.startswith(codecs.BOM_UTF8) else "utf-8"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-32" if data.startswith(codecs.BOM_UTF32_LE) else "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:  # A cut may have left half a character at the end.
        text = codecs.getincrementaldecoder(encoding)().decode(data)
    except UnicodeError:
        text, encoding = data.decode("cp1252", "replace"), "cp1252"
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\x1a"), encoding


def _reader(lines: Iterator[str], delimiter: str) -> Any:
    lines = (f"{line.strip()}\n" for line in lines) if delimiter == " " else lines
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells(line: str, delimiter: str) -> list[str]:
    with contextlib.suppress(csv.Error):
        return next(_reader(iter([line]), delimiter), [])
    return []
