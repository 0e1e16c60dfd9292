"""Points and responses that the user hands in, as a batch."""

import decimal
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, PyTree

from qnstop_jax.arrays import AnyArray, Arrays
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.response import PARTS, Response, with_gaps_as_nan
from qnstop_jax.evaluation.task import Task
from qnstop_jax.space.box import Box
from qnstop_jax.space.choices import index
from qnstop_jax.space.labels import is_frame
from qnstop_jax.space.layout import Layout
from qnstop_jax.storage import columns

# No rounding moves a point by more than this share of the box, however few digits it leaves.
MOST_ROUNDING = 0.01


def as_points(layout: Layout, given: PyTree, name: str) -> Float[np.ndarray, "n P"]:
    """Accept what `Optimizer.ask` returns, a list of points, a DataFrame of them, or one point."""
    if is_frame(given):
        points = frame_rows(given, layout, name, values=False)[0]["points"]
    elif type(given) in (list, tuple) and all(map(layout.resembles, given)):
        points = np.reshape([layout.ravel(point, name) for point in given], (-1, layout.size))
    else:
        points = layout.ravel_rows(given, name)
    if not np.isfinite(points := points.astype(float)).all():
        row, place = np.argwhere(~np.isfinite(points))[0]
        raise ValueError(f"row {row} of {name} has {points[row, place]} for {layout.name(place)}")
    if lacking := unknown_choices(layout, points):
        raise ValueError(f"{name} has a value for {lacking} that is not one of its choices")
    return points


def indexed(layout: Layout, cells: list[Any]) -> Float[np.ndarray, "n P"]:
    """Return points from a column for each variable. A value that is no choice gets -1."""
    for place, choice in layout.choice_at.items():
        cells[place] = [index(choice, cell) for cell in cells[place]]
    return np.column_stack([with_gaps_as_nan(column) for column in cells]).astype(float)


def unknown_choices(layout: Layout, points: Float[AnyArray, "n P"]) -> str:
    """Name the choices for which a table has some value that is none of theirs."""
    return ", ".join(layout.name(i) for i in layout.choice_at if (points[:, i] < 0).any())


def frame_rows(
    frame: Any, layout: Layout, name: str, *, values: bool = True
) -> tuple[Arrays, dict[str, list[str]]]:
    """Return a DataFrame's columns by their roles, as `Table.read` does, and its parts' titles."""
    try:
        numbers, notes, titles = columns.find(list(map(str, frame.columns)), layout, values=values)
        numbers = numbers if values else {"points": numbers["points"]}
        points = indexed(layout, [frame.iloc[:, place] for place in numbers.pop("points")])
        tables = {part: frame.iloc[:, own] for part, own in numbers.items()}
        if "extras" in tables:  # Somebody may have added a column of notes.
            tables["extras"] = tables["extras"].apply(
                sys.modules["pandas"].to_numeric, errors="coerce"
            )
        rows = {part: table.to_numpy(float, na_value=np.nan) for part, table in tables.items()}
        rows["points"] = points
    except ValueError as error:
        raise ValueError(f"in {name}, {error}") from None
    rows |= {note: frame.iloc[:, place].to_numpy() for note, place in notes.items() if values}
    return columns.finished(rows, lambda row: f"{name}, row {frame.index[row]}"), titles


def enter(task: Task, batch: Batch, values: Any, demand: str) -> None:
    """Fill all rows from values, a `Response` with a row a point, or a list of responses."""
    count = len(batch.done)
    if isinstance(values, Sequence) and any(isinstance(one, Response) for one in values):
        if len(values) != count:
            raise ValueError(f"{demand} {count} responses, but got {len(values)}")
        for i, one in enumerate(values):
            task.enter(np.nan if one is None else one, batch, slice(i, i + 1), None, demand)
    elif count or np.size(values):
        alone = count == 1 and isinstance(values, Response) and _is_of_one_point(values)
        task.enter(values, batch, slice(None), None if alone else count, demand)


def originals(box: Box, pending: Batch, told: np.ndarray) -> np.ndarray:
    """Return for each point the one that is out and rounds to it, or else the point itself."""
    out, asked = pending.points, told.astype(box.dtype)
    places = pending.places_of(Batch.at(asked))
    free = np.setdiff1d(np.arange(len(out)), places)
    for row in np.flatnonzero(places < 0) if len(free) else ():
        # Up to the last decimal that is written, or to the precision of float32.
        last = _last_digits(told[row])
        near = (abs(out[free] - told[row]) <= np.maximum(last, 1e-6 * abs(told[row]))).all(axis=1)
        near &= (out[free] == told[row])[:, list(box.layout.choice_at)].all(axis=1)
        gaps = abs(box.to_unit(out[free]) - box.to_unit(box.snap(told[row]))).max(axis=1)
        if (near := near & (gaps <= MOST_ROUNDING)).any():
            best = np.argmin(np.where(near, gaps, np.inf))
            asked[row], free = out[free[best]], np.delete(free, best)
    return asked


def allowed(box: Box, points: Float[np.ndarray, "n P"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the points with their rounding undone, and which of them are then allowed."""
    inside, points = box.holds(points), points.copy()
    if len(rows := np.flatnonzero(~inside & np.isfinite(points).all(axis=1))):
        # A column is written to the last decimal that any of its first rows has.
        sample = np.nan_to_num(points[np.union1d(rows[:100], np.arange(len(points))[:100])])
        last = np.min([_last_digits(point) for point in sample], axis=0)
        own, moved = points[rows], np.asarray(box.admit(points[rows]), float)
        width = box.upper - box.lower
        size = np.where((width > 0) & (width < np.inf), width, abs(moved) + last)
        share = np.minimum(0.501 * last / size, MOST_ROUNDING) * ~np.array(box.integer)
        if box.linear is not None:  # One variable may make up for the rounding of all.
            share = share.sum(axis=1, keepdims=True) * (share > 0)
        near = (abs(moved - own) <= share * size).all(axis=1)
        points[rows[near]], inside[rows[near]] = moved[near], True
    return points, inside


def _last_digits(numbers: np.ndarray) -> list[float]:
    """Return the worth of each number's last written digit."""
    written = (decimal.Decimal(repr(number)).normalize() for number in numbers.tolist())
    return [10.0 ** int(number.as_tuple().exponent) for number in written]


def _is_of_one_point(response: Response) -> bool:
    """Return whether the parts lack the axis of points."""
    parts = Layout.with_leaves([*(getattr(response, part) for part in PARTS), {}])
    return any(np.shape(leaf)[:1] != (1,) for leaf in parts[1] if leaf is not None)
