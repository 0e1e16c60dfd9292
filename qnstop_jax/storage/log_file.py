"""The CSV file that a run appends its evaluations to."""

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
from qnstop_jax.space import names
from qnstop_jax.space.choices import shown
from qnstop_jax.space.layout import Layout
from qnstop_jax.storage import archive, columns
from qnstop_jax.storage.tables import Table

# After an evaluation this long, its row is forced onto the disk.
SLOW_SECONDS = 1.0
LONGEST_ERROR = 1000


class LogFile:
    """It may hold other runs, and keeps the delimiter and the columns that it has."""

    def __init__(self, path: archive.Path, layout: Layout) -> None:
        self._path, self._layout = pathlib.Path(path).expanduser().absolute(), layout
        self._variables = {columns.title(name): i for name, i in names.places(layout).items()}
        self._integers = np.repeat(layout.integers, [np.prod(s, dtype=int) for s in layout.shapes])
        self._choices = layout.choice_at
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._path.open("ab").close()  # A path that cannot be written shows before any evaluation.
        self._last = time.monotonic()
        self.earlier = self._open()
        """What the file held, as `Table.read` has it."""

    def is_gone(self) -> bool:
        """Catch up with a file that somebody has saved or deleted, and say if it is now empty."""
        size, busy = self._size_on_disk(), time.monotonic() - self._last < SLOW_SECONDS
        # One that has only grown may be another run's log too, and is not read for every row.
        if size == self._size or (size > self._size and busy):
            return False
        return not self._open()

    def append(self, run: int, rows: Mapping[str, np.ndarray]) -> None:
        """Write the rows in one piece, so that a kill cannot cut one short."""
        widths = {part: rows[part].shape[1] for part in columns.PARTS if part in rows}
        numbers, notes = self._places
        narrow = any(len(numbers.get(part, ())) < width for part, width in widths.items())
        if narrow or len(notes) < len(columns.NOTES) or "value" not in numbers:
            self._widen(widths)
        count = len(rows["value"])
        cells: list[Iterable[str]] = [[""] * count] * self._width
        for part, places in self._places.numbers.items():
            table = rows[part].reshape(count, -1).T if part in rows else ()
            for i, (place, column) in enumerate(zip(places, table, strict=False)):
                cells[place] = (
                    self._variable(i, column) if part == "points" else self._texts(column)
                )
        texts = {
            "run": [str(run)] * count,
            "start": map(str, rows["start"].tolist()),
            "seconds": self._texts(rows["seconds"]),
            "failed": map(str, rows["failed"].tolist()),
            "error": [error and self._quoted(error) for error in rows["error"].tolist()],
        }
        for note, place in self._places.notes.items():
            cells[place] = texts[note]
        self._write("\n".join(map(self._delimiter.join, zip(*cells, strict=True))) + "\n")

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
        """Return one line that no spreadsheet takes for a formula, even if it splits at ';'."""
        text = re.sub(r"(^|; ?)(?=[=+\-@])", r"\1'", " ".join(text.split()))
        if len(text) > LONGEST_ERROR:
            text = f"{text[: LONGEST_ERROR // 2]} ... {text[-LONGEST_ERROR // 2 :]}"
        text = re.sub(r"[\x00-\x1f]", " ", text)
        return '"' + text.replace('"', '""') + '"' if re.search(r'[",;|]', text) else text

    def _write(self, text: str) -> None:
        with open(self._path, "ab") as file:
            file.write(text.encode(errors="replace"))
            if time.monotonic() - self._last >= SLOW_SECONDS:
                file.flush()
                os.fsync(file.fileno())
            self._size = file.tell()
        self._last = time.monotonic()

    def _size_on_disk(self) -> int:
        try:
            return self._path.stat().st_size
        except FileNotFoundError:
            return 0

    def _table(self) -> Table | None:
        if not self._size_on_disk():
            return None
        try:
            table = Table(self._path, self._layout, sys.maxsize)
            if not table.first or table.delimiter == " ":
                raise ValueError(f"{self._path} is not a CSV file with a header")
            # Rows that lack some of a log's variables would spoil it for its own problem.
            if table.header[:2] == list(columns.NOTES[:2]) and "value" in table.header:
                theirs = table.header[2 : table.header.index("value")]
                if len(theirs) > self._layout.size:
                    raise ValueError(f"{self._path} is a log of the variables {', '.join(theirs)}")
        except ValueError as error:
            error.add_note("The log is appended to that file. Choose another path, or move it.")
            raise
        return table

    def _open(self) -> Arrays:
        self._delimiter, self._commas, self._width = ",", False, 0
        self._places, self._size = columns.Columns({}, {}), self._size_on_disk()
        if (table := self._table()) is None:
            return {}
        rows, text = table.read(), table.whole_text
        self._delimiter, self._width = table.delimiter, len(table.header)
        self._places = table.columns
        self._commas = table.has_decimal_commas and table.delimiter != ","
        if not (table.is_utf8 and table.text.endswith("\n")):
            self._replace(text.removesuffix("\n") + "\n")
        return rows

    def _widen(self, widths: Mapping[str, int]) -> None:
        """Add the columns that the file lacks. A failure comes without the parts of a response."""
        self._open()  # Another run may have written since.
        table, (numbers, notes) = self._table(), self._places
        wanted = [note for note in columns.NOTES[:2] if note not in notes]
        wanted += [*self._variables] * (table is None) + ["value"] * ("value" not in numbers)
        for part, count in widths.items():
            wanted += columns.part_titles(part, count)[len(numbers.get(part, ())) :]
        wanted += [note for note in columns.NOTES[2:] if note not in notes]
        added, text = self._delimiter.join(map(self._quoted, wanted)), io.StringIO()
        if table is None:
            self._write(f"{added}\n")
        elif wanted:
            head = table.text.split("\n", table.first)[: table.first]
            text.write("\n".join(head) + f"{self._delimiter}{added}\n")
            rows = (cells[: self._width] + [""] * len(wanted) for _, cells in table.rows())
            csv.writer(text, delimiter=self._delimiter, lineterminator="\n").writerows(rows)
            self._replace(text.getvalue())
        self._open()

    def _replace(self, text: str) -> None:
        with archive.replacing(self._path) as file:
            file.write(text.encode())
        self._size = self._size_on_disk()
