"""From the forms in which users have earlier evaluations to one batch."""

import dataclasses
import os
import reprlib
from typing import Any, TypeAlias

import numpy as np

from qnstop_jax.api.given import as_points, enter, frame_rows, indexed, unknown_choices
from qnstop_jax.arrays import AnyArray, Arrays, is_traced
from qnstop_jax.driver.known import scores_of
from qnstop_jax.driver.rules.incumbent import best_of
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import Form, Structure
from qnstop_jax.evaluation.misfit import Misfit
from qnstop_jax.evaluation.response import FlatResponse, Response
from qnstop_jax.evaluation.task import Task
from qnstop_jax.results.evaluations import Evaluations
from qnstop_jax.results.result import Result
from qnstop_jax.space import names
from qnstop_jax.space.box import Box
from qnstop_jax.space.choices import shown
from qnstop_jax.space.labels import is_frame
from qnstop_jax.storage import archive, columns
from qnstop_jax.storage.tables import Table
from qnstop_jax.warn import warn

KnownLike: TypeAlias = Any
"""`(points, values)`, a `Result`, a DataFrame, the path of a file, or a list of these."""
_YES = {"true", "yes", "y", "x", "1", "1.0", "wahr", "vrai", "verdadero", "vero"}


def as_known(known: KnownLike, task: Task, box: Box, log: object = None) -> Batch | None:
    """Return the rows that lie within the bounds, if there are any. A `log` may not exist yet."""
    if known is None:
        return None
    if is_traced((known, box)):
        raise TypeError("known evaluations, and the bounds beside them, cannot be traced")
    several = isinstance(known, list | tuple) and all(map(_is_source, known))
    sources = [one for one in (known if several else [known]) if not _is_new_log(one, log)]
    batches = [_batch(source, task, box) for source in sources]
    batches = [batch for batch in batches if len(batch.done)]
    return Batch.joined(batches) if batches else None


def as_resumed(known: KnownLike, saved: Batch | None, log: object) -> Batch | None:
    """Return the rows that a run began with. Their file may have grown, as the log does."""
    sources = known if isinstance(known, list) else [known] * (known is not None)
    if saved is None and not all(is_same_file(source, log) for source in sources):
        warn("known is ignored: the checkpoint's run began without it. Start another to use it.")
    return saved


def with_best_start(known: Batch | None, given: AnyArray, box: Box) -> AnyArray:
    """Return the start points, which are the best known one if the user named none."""
    if known is None or len(given):
        return given
    value, violation = scores_of(known, box.dtype)
    return known.points[best_of(value, violation)][None] if value.min() < np.inf else given


def _is_source(given: object) -> bool:
    pair = isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[1])
    return pair or isinstance(given, str | os.PathLike | Result | Evaluations) or is_frame(given)


def is_same_file(source: object, log: object) -> bool:
    if not (isinstance(source, str | os.PathLike) and isinstance(log, str | os.PathLike)):
        return False
    return len({os.path.realpath(os.path.expanduser(name)) for name in (source, log)}) == 1


def _is_new_log(source: Any, log: object) -> bool:
    path = os.path.expanduser(source) if is_same_file(source, log) else None
    return path is not None and not (os.path.exists(path) and os.path.getsize(path))


def _batch(source: Any, task: Task, box: Box) -> Batch:
    if isinstance(source, list | tuple) and len(source) == 2:
        batch, values = Batch.at(as_points(box.layout, source[0], "known")), source[1]
        # For a fit, a table holds residuals and a vector holds their sums of squares.
        summed = not isinstance(values, Response | dict) and np.ndim(np.array(values, object)) < 2
        weighting = None if summed else task.weighting
        bare = dataclasses.replace(task, constraints=(), weighting=weighting)
        enter(bare, batch, values, "known needs")
        points, response = batch.points, batch.response
    else:
        rows = _rows(source, box)
        points, parts = rows["points"], {k: rows[k] for k in columns.PARTS if k in rows}
        value = task.sign * rows.get("value", np.full(len(points), np.nan)).ravel()
        if "residuals" in parts:
            value = np.where(np.isnan(value), Misfit().total(parts["residuals"]), value)
        flags = rows.get("failed", [""] * len(value))
        failed = [str(flag).strip().lower() in _YES for flag in flags]
        response = FlatResponse(np.where(failed, np.nan, value), **parts)

    if lacking := unknown_choices(box.layout, points):
        warn(f"known rows are left out, as their value of {lacking} is not one of its choices")
    inside = box.holds(points)
    if not inside.any():
        warn(f"none of the {len(points)} known points lies within the bounds, so none is used")
    points, response = points[inside], response.map(lambda part: part[inside].astype(float))
    if task.constraints and len(points):
        response = _with_present_constraints(response, points, task)
    if len(points) and not np.isfinite(response.value).any():
        warn(f"all {len(points)} known evaluations have failed, or have no value")
    form, done = _form(response, task), np.ones(len(points), bool)
    return dataclasses.replace(Batch.at(points), response=response, form=form, done=done)


def _with_present_constraints(old: FlatResponse, points: AnyArray, task: Task) -> FlatResponse:
    """Return the rows with new first margins, since `constraints=` may have been others."""
    new = task.constrained(old._replace(inequalities=None, equalities=None), Form(), points)[0]
    for name in ("inequalities", "equalities"):
        if (stored := getattr(old, name)) is not None:
            own = stored[:, :0] if getattr(new, name) is None else getattr(new, name)
            new = new._replace(**{name: np.hstack([own, stored[:, own.shape[1] :]])})
    return new


def _rows(source: Any, box: Box) -> Arrays:
    if isinstance(source, str | os.PathLike):
        if not archive.is_archive(source):
            return Table(source, box.layout).read()
        source = Result.load(source)
    if isinstance(source, Result) and (source := source.evaluations) is None:
        raise ValueError("that result has no evaluations to pass as known: its run needs log=True")
    if isinstance(source, Evaluations):
        theirs, own = [name for name, _ in names.columns(source.coded)], names.places(box.layout)
        if set(theirs) != own.keys():
            raise ValueError(f"known has the variables {theirs}, and this run has {list(own)}")
        rows = {name: array[source.start >= 0] for name, array in source.rows().items()}
        # The earlier run may have had other choices, or the same in another order.
        cells = list(rows["points"].T)
        for place, choice in source.layout.choice_at.items():
            cells[place] = shown(choice, cells[place])
        return rows | {"points": indexed(box.layout, cells)}
    if not is_frame(source):
        raise TypeError(
            "known must be (points, values), a Result, a DataFrame or the path of a CSV file, got "
            f"{reprlib.repr(source)}"
        )
    return frame_rows(source, box.layout, "the known DataFrame")


def _form(response: FlatResponse, task: Task) -> Form:
    """Return the form that the objective probably has."""
    count, above, equal = (0 if part is None else part.shape[1] for part in response[2:])
    if response.residuals is None:
        return Form(Structure(), above, equal, known=True)
    worked = np.isfinite(response.value)
    summed = np.allclose(response.value[worked], Misfit().total(response.residuals)[worked], atol=0)
    return Form(Structure(((count,),)), above, equal, not (summed or task.weighting), known=True)
