"""The CSV file that a run appends its evaluations to."""

import contextlib
import csv
import io
import os
import pathlib
import re
import sys
import time
from collections.abc import Iterable, Mapping

import numpy as np

from qnstop_jax.arrays import Arrays
from qnstop_jax.evaluation.form import Form
from qnstop_jax.evaluation.response import PARTS
from qnstop_jax.space import names
from qnstop_jax.space.choices import shown
from qnstop_jax.space.layout import Layout
from qnstop_jax.storage import archive, columns, headings
from qnstop_jax.storage.tables import Table

# After an evaluation this long, its row is forced onto the disk.
SLOW_SECONDS = 1.0
LONGEST_ERROR = 1000
_FIRST, _LAST = ("run", "start"), ("seconds", "failed", "error")


class LogFile:
    """It may hold other runs, and keeps the delimiter and the columns that it has."""

    def __init__(self, path: archive.Path, layout: Layout) -> None:
        self.path, self._layout = pathlib.Path(path).expanduser().absolute(), layout
        self._variables = [*map(headings.of_variable, names.places(layout))]
        self._integers = np.repeat(layout.integers, [np.prod(s, dtype=int) for s in layout.shapes])
        self._choices, self._last, self._size = layout.choice_at, time.monotonic(), -1
        self._plan: tuple[object, dict[str, list[int]]] | None = None
        """What the last rows had, and their columns."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with archive.unless_busy(self.path):  # A path that cannot be written shows at once.
            self.path.open("ab").close()

    def read(self) -> tuple[Arrays, dict[str, list[str]]]:
        """Return what the file holds, as `Table.read` has it, and the titles of its parts."""
        self._delimiter, self._commas, self._width, self._size = ",", False, 0, -1
        self._columns, self._plan = columns.Columns({}, {}, {}), None
        size, table = self._size_on_disk(), self._table()
        if table is not None:
            self._delimiter, self._width = table.delimiter, len(table.header)
            self._columns = table.columns
            self._commas = table.delimiter != "," and table.notation.has_decimal_commas
        rows, text = ({}, "") if table is None else (table.read(), table.text)
        # More UTF-8 can be appended only to whole rows of it.
        with archive.unless_busy(self.path):
            if size and not (table and table.encoding.startswith("utf-8") and self._ends_a_line()):
                self._replace(text and text.removesuffix("\n") + "\n", table)
            self._size = self._size_on_disk()
        return rows, self._columns.titles

    def is_as_left(self) -> bool:
        return self._size_on_disk() == self._size

    def is_gone(self) -> bool:
        """Catch up with a file that somebody has saved or deleted, and say if it is now empty."""
        size, busy = self._size_on_disk(), time.monotonic() - self._last < SLOW_SECONDS
        # One that has only grown may be another run's log too, and is not read for every row.
        if size == self._size or (size > self._size >= 0 and busy):
            return False
        return not self.read()[0]

    def append(self, run: int, rows: Mapping[str, np.ndarray], form: Form) -> None:
        """Write the rows in one piece, so that a kill cannot cut one short."""
        widths = {part: rows[part].shape[1] for part in PARTS if part in rows}
        shape = form, widths, any(rows["folder"])
        if self._plan is None or self._plan[0] != shape:
            self._widen(*shape)
            self._plan = shape, self._places(form, widths)
        count = len(rows["value"])
        cells: list[Iterable[str]] = [[""] * count] * self._width
        for part, places in self._plan[1].items():
            for i, (place, column) in enumerate(
                zip(places, rows[part].reshape(count, -1).T, strict=True)
            ):
                if place >= 0:
                    cells[place] = (
                        self._variable(i, column) if part == "points" else self._texts(column)
                    )
        texts = {
            "run": [str(run)] * count,
            "start": map(str, rows["start"].tolist()),
            "seconds": self._texts(rows["seconds"]),
            "failed": map(str, rows["failed"].tolist()),
            **{
                k: [text and self._quoted(text) for text in rows[k].tolist()]
                for k in ("folder", "error")
            },
        }
        for note, place in self._columns.notes.items():
            cells[place] = texts.get(note, cells[place])
        self._write("\n".join(map(self._delimiter.join, zip(*cells, strict=True))) + "\n")

    def _places(self, form: Form, widths: Mapping[str, int]) -> dict[str, list[int]]:
        """Return the column of each number, in flat order, or -1."""
        numbers, _, titles = self._columns
        places = {part: numbers.get(part, []) for part in ("points", "value")}
        for part, width in widths.items():
            own = [*numbers.get(part, ()), -1]
            places[part] = [own[i] for i in form.places_among(titles.get(part, ()), part, width)]
        return places

    def _variable(self, index: int, column: np.ndarray) -> Iterable[str]:
        if index not in self._choices:
            return self._texts(column.astype(np.int64) if self._integers[index] else column)
        values = shown(self._choices[index], column)
        return (
            self._texts(values)
            if values.dtype.kind in "iuf"
            else map(self._quoted, map(str, values))
        )

    def _texts(self, numbers: np.ndarray) -> Iterable[str]:
        """Return the shortest exact texts. orjson is several times as fast as `repr`."""
        import orjson  # Only a run that writes a log needs it.

        text = orjson.dumps(numbers.tolist()).decode()[1:-1]
        texts = map(repr, numbers.tolist()) if "null" in text else text.split(",")
        return (text.replace(".", ",") for text in texts) if self._commas else texts

    def _quoted(self, text: str) -> str:
        text = headings.as_text(re.sub(r"[\x00-\x1f]", " ", re.sub(r"\s*\n\s*", " ", text)).strip())
        if len(text) > LONGEST_ERROR:
            text = f"{text[: LONGEST_ERROR // 2]} ... {text[-LONGEST_ERROR // 2 :]}"
        return '"' + text.replace('"', '""') + '"' if re.search(r'[",;|]', text) else text

    def _write(self, text: str) -> None:
        """A write that fails half way, as on a full disk, is taken back."""
        data = text.encode(errors="replace")
        with open(self.path, "ab", buffering=0) as file:
            if self._size < 0:
                raise PermissionError(f"{self.path} ends in the middle of a row, and is in use")
            done = 0
            try:
                while done < len(data):
                    done += file.write(data[done:])
                if time.monotonic() - self._last >= SLOW_SECONDS:
                    os.fsync(file.fileno())
            except OSError:
                with contextlib.suppress(OSError):
                    file.truncate(file.tell() - done)
                raise
            self._size = file.tell()
        self._last = time.monotonic()

    def _size_on_disk(self) -> int:
        try:
            return self.path.stat().st_size
        except FileNotFoundError:
            return 0

    def _ends_a_line(self) -> bool:
        with open(self.path, "rb") as file:
            file.seek(-1, os.SEEK_END)
            return file.read() in (b"\n", b"\r")

    def _table(self) -> Table | None:
        if is_blank(self.path):
            return None
        try:
            table = Table(self.path, self._layout, sys.maxsize)
            if not table.first or table.delimiter == " ":
                raise ValueError(f"{self.path} is not a CSV file with a header")
            # Rows that lack some of a log's variables would spoil it for its own problem.
            if table.header[:2] == list(_FIRST) and "value" in table.header:
                theirs = table.header[2 : table.header.index("value")]
                if len(theirs) > self._layout.size:
                    raise ValueError(f"{self.path} is a log of the variables {', '.join(theirs)}")
        except ValueError as error:
            error.add_note("The log is appended to that file. Choose another path, or move it.")
            raise
        return table

    def _lacking(self, form: Form, widths: Mapping[str, int], folders: bool) -> list[str]:
        (numbers, notes, _), places = self._columns, self._places(form, widths)
        wanted = [note for note in _FIRST if note not in notes]
        wanted += self._variables * (not numbers) + ["value"] * ("value" not in numbers)
        for part, width in widths.items():
            new = (title for title, i in form.titles(part, width).items() if places[part][i] < 0)
            wanted += [headings.of_part(title, self._variables) for title in new]
        return wanted + [note for note in ("folder",) * folders + _LAST if note not in notes]

    def _widen(self, form: Form, widths: Mapping[str, int], folders: bool) -> None:
        """Add the columns that the file lacks. A failure comes without the parts of a response."""
        if not self._lacking(form, widths, folders):
            return
        self.read()  # Another run may have written since.
        table, wanted = self._table(), self._lacking(form, widths, folders)
        if table is None:
            self._write(self._delimiter.join(map(self._quoted, wanted)) + "\n")
        elif wanted:
            # The last column stays a text, so that a row which is cut within a number is short.
            at = self._width - len(_LAST) * (table.header[-len(_LAST) :] == list(_LAST))
            text = io.StringIO()
            text.writelines(
                f"{line}\n" for line in table.text.split("\n", table.first)[: table.first - 1]
            )
            writer = csv.writer(text, delimiter=self._delimiter, lineterminator="\n")
            writer.writerow(
                [*table.header[:at], *map(headings.as_text, wanted), *table.header[at:]]
            )
            blank = [""] * len(wanted)
            writer.writerows([*cells[:at], *blank, *cells[at:]] for _, cells in table.rows())
            self._replace(text.getvalue(), table)
        self.read()

    def _replace(self, text: str, old: Table | None) -> None:
        """A byte-order mark stays, since Excel knows UTF-8 only by that."""
        with archive.replacing(self.path) as file:
            file.write(
                text.encode(
                    "utf-8-sig" if old and old.encoding not in ("utf-8", "cp1252") else "utf-8"
                )
            )


def is_blank(path: archive.Path) -> bool:
    """Return whether a log does not exist yet, or has been cut within its header."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            line = file.readline()
    except FileNotFoundError:
        return True
    return not re.search(b"[\r\n]", line) and b"run,start,".startswith(line[:10])
