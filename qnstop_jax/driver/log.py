"""The record of a run's evaluations, in memory and perhaps in a file."""

import collections
import contextlib
import secrets
import threading
import time
from collections.abc import Iterator, Mapping

import numpy as np

from qnstop_jax.arrays import Arrays
from qnstop_jax.driver.interrupts import deferred
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import UNKNOWN
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.results.evaluations import Evaluations, rows_of
from qnstop_jax.results.growing import Growing
from qnstop_jax.space.layout import Layout
from qnstop_jax.storage import archive
from qnstop_jax.storage.log_file import LogFile
from qnstop_jax.warn import warn

# Evaluations that are faster than the first are written together, within the second.
FAST_SECONDS = 0.002
WRITE_SECONDS = 0.05


class Log:
    """`number` tells this run's rows from those of others in the file."""

    def __init__(self, layout: Layout, sign: float) -> None:
        # Jobs that share a file may begin at one moment, so this is not a count.
        self._layout, self._sign, self.number = layout, sign, 10**8 + secrets.randbelow(9 * 10**8)
        self._ahead = collections.Counter[bytes]()
        """The points that the file has and the memory lacks. They are not written again."""
        self._file: LogFile | None = None
        self._written, self._due, self._looked = 0, 0.0, 0.0
        self._unwritten: list[Arrays] = []
        """Rows that wait for a file which is busy, or for room on its disk."""
        self._failure: Exception | None = None
        self._form, self._writing = UNKNOWN, threading.Lock()
        self._open: tuple[Batch, np.ndarray, list[int]] | None = None
        self._rows = Growing(self._columns(Batch.at(np.zeros((0, layout.size)))))

    @property
    def has_file(self) -> bool:
        return self._file is not None

    def evaluations(self) -> Evaluations:
        self._catch_up(write=True)
        return Evaluations.of(self._rows.arrays(), self._layout, self._form)

    def restore(self, saved: Evaluations, number: int) -> None:
        rows = {"folder": np.full(len(saved), "", object)} | saved.rows()
        self._rows, self.number, self._form = Growing(rows), number, saved._form

    def attach(self, path: archive.Path) -> Arrays:
        """Append to a file from now on. Return the rows of this run that only the file has."""
        self._file, earlier = LogFile(path, self._layout), Arrays()
        with archive.unless_busy(path):
            earlier, self._titles = self._file.read()
        runs = _whole_numbers(earlier.get("run", np.zeros(len(earlier.get("points", ())), object)))
        own, kept = _rows(earlier, runs == self.number), self._rows.arrays()["points"]
        # A spreadsheet may have rounded the points, so their number has the last word.
        count = int(np.sum(runs == self.number))
        self._written = len(kept)
        if count > len(kept):
            counts = collections.Counter(map(np.ndarray.tobytes, kept))
            own = _rows(own, np.flatnonzero(_beyond(own["points"], counts))[len(kept) - count :])
            self._ahead.update(map(np.ndarray.tobytes, own["points"]))
            return own
        # Rows that are missing at the end were lost, and any others were deleted on purpose.
        if not count or np.allclose(kept[count - 1], own["points"][-1], atol=0):
            self._written = count
            self._write()
        return {}

    def as_batch(self, rows: Mapping[str, np.ndarray], blank: Batch) -> Batch:
        """Fill `blank` with rows from `attach`."""
        blank.owners, blank.errors = _whole_numbers(rows["start"]), rows["error"]
        blank.seconds = np.array([_seconds(text) for text in rows["seconds"]])
        blank.folders = rows.get("folder", blank.folders)
        blank.response.value[:] = self._sign * rows["value"][:, 0]
        blank.fill_parts({part: (titles, rows[part]) for part, titles in self._titles.items()})
        blank.done[:] = True
        return blank

    def add(self, finished: Batch) -> None:
        with deferred():
            self._rows.append(self._columns(finished))
            self._write()

    def write_ahead(self, finished: Batch) -> None:
        """Write rows from any thread, since the one that will `add` them may be compiling."""
        with self._writing, contextlib.suppress(OSError, ValueError):  # `add` tries again.
            if self._file is not None and len(finished.done) and self._file.is_as_left():
                rows = self._columns(finished) | {"points": np.asarray(finished.points, float)}
                self._file.append(self.number, rows, self._form)
                self._ahead.update(map(np.ndarray.tobytes, rows["points"]))

    @contextlib.contextmanager
    def following(self, batch: Batch) -> Iterator[None]:
        """Add the rows that get filled. In memory they end in the batch's order, for any timing."""
        order: list[int] = []
        self._open = batch, np.array(batch.done), order
        self._looked = time.monotonic()
        try:
            yield
        finally:
            self._catch_up(write=False)
            self._open = None
            if order != sorted(order):
                self._catch_up(write=True)  # The rows must be on their way before they move.
                self._rows.reorder_last(np.argsort(order))

    def update(self, workers: int) -> None:
        """Call this after each evaluation."""
        now, before = time.monotonic(), self._looked
        if self._file is not None and (
            now >= self._due or workers * (now - before) >= FAST_SECONDS
        ):
            self._catch_up(write=True)
            now = time.monotonic()
        self._looked = now

    def check(self) -> None:
        """Raise what has kept rows from the file. They are still in memory, and are tried again."""
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure

    def close(self) -> None:
        """Write the last rows, to a spare file if another program still holds the log."""
        self._catch_up(write=True)
        self.check()
        if self._file is not None and self._unwritten:
            spare = LogFile(archive.spare(self._file.path), self._layout)
            spare.read()
            while self._unwritten:
                spare.append(self.number, self._unwritten.pop(0), self._form)
            warn(f"another program holds {self._file.path}, so its last rows are in {spare.path}")

    def _catch_up(self, *, write: bool) -> None:
        with deferred():
            if self._open is not None:
                batch, seen, order = self._open
                if len(rows := np.flatnonzero(batch.done > seen)):
                    seen[rows] = True
                    order += rows.tolist()
                    new = batch if len(rows) == len(seen) else batch.rows(rows)
                    self._rows.append(self._columns(new))
            if write:
                self._write()
                self._due = time.monotonic() + WRITE_SECONDS

    def _columns(self, batch: Batch) -> Arrays:
        # Until a response has shown its parts, their sizes are guesses.
        response = batch.response if batch.form.known else FlatResponse(batch.response.value)
        self._form = batch.form if batch.form.known and not self._form.known else self._form
        rows = rows_of(batch.points, response, batch.owners, self._sign)
        return rows | {"seconds": batch.seconds, "error": batch.errors, "folder": batch.folders}

    def _write(self) -> None:
        """No fault of the file is raised here, where it would keep a response from the search."""
        if self._file is None or not (self._written < len(self._rows) or self._unwritten):
            return
        with self._writing:
            self._queue()
            try:
                with archive.unless_busy(self._file.path):
                    if self._file.is_gone():
                        self._written, self._unwritten, self._ahead = 0, [], collections.Counter()
                        self._queue()
                    while self._unwritten:
                        self._file.append(self.number, self._unwritten[0], self._form)
                        del self._unwritten[0]
                    self._failure = None
            except (OSError, ValueError) as error:
                error.add_note(f"The log {self._file.path} could not be written.")
                self._failure = error

    def _queue(self) -> None:
        rows, self._written = self._rows.arrays(self._written), len(self._rows)
        # Either index makes a copy, as it must, since the rows in memory may move.
        points = rows["points"]
        new = _beyond(points, self._ahead) if self._ahead else np.arange(len(points))
        self._ahead = +self._ahead
        if len((rows := _rows(rows, new))["points"]):
            self._unwritten.append(rows)


def _rows(table: Arrays, which: np.ndarray) -> Arrays:
    return {name: column[which] for name, column in table.items()}


def _beyond(points: np.ndarray, counts: collections.Counter[bytes]) -> np.ndarray:
    """Return which points the `counts` do not cover, and take the others off them."""
    beyond = np.ones(len(points), bool)
    for row, key in enumerate(map(np.ndarray.tobytes, points)):
        if counts[key]:
            beyond[row], counts[key] = False, counts[key] - 1
    return beyond


def _seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        return float(text.replace(",", "."))
    return np.nan


def _whole_numbers(texts: np.ndarray) -> np.ndarray:
    """Return 0 for a cell that is none, as in a row that somebody has typed in."""
    return np.array([int(text) if str(text).strip().isdecimal() else 0 for text in texts], int)
