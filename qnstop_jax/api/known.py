"""From the forms in which users have earlier evaluations to one batch."""

import dataclasses
import os
import reprlib
from typing import Any, TypeAlias

import numpy as np

from qnstop_jax.api.given import allowed, as_points, enter, frame_rows, indexed, unknown_choices
from qnstop_jax.arrays import AnyArray, Arrays, is_traced
from qnstop_jax.driver.known import scores_of
from qnstop_jax.driver.rules.incumbent import best_of
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import Form
from qnstop_jax.evaluation.misfit import Misfit
from qnstop_jax.evaluation.response import PARTS, FlatResponse, Response
from qnstop_jax.evaluation.structure import Structure
from qnstop_jax.evaluation.task import Task
from qnstop_jax.results.evaluations import Evaluations
from qnstop_jax.results.result import Result
from qnstop_jax.space import names
from qnstop_jax.space.box import Box
from qnstop_jax.space.choices import shown
from qnstop_jax.space.labels import is_frame
from qnstop_jax.storage import archive
from qnstop_jax.storage.log_file import is_blank
from qnstop_jax.storage.tables import Table
from qnstop_jax.warn import warn

KnownLike: TypeAlias = Any
"""`(points, values)`, a `Result`, a DataFrame, the path of a file, or a list of these."""


def as_known(known: KnownLike, task: Task, box: Box, log: object = None) -> Batch | None:
    """Return the rows that lie within the bounds, if there are any. A `log` may not exist yet."""
    if known is None:
        return None
    if is_traced((known, box)):
        raise TypeError("known evaluations, and the bounds beside them, cannot be traced")
    several = isinstance(known, list | tuple) and all(map(_is_source, known))
    sources = [
        one
        for one in (known if several else [known])
        if not (is_same_file(one, log) and is_blank(one))
    ]
    batches = [_batch(source, task, box) for source in sources]
    batches = [batch for batch in batches if len(batch.done)]
    return _joined(batches) if batches else None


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
    if value.min() == np.inf:  # Each row may lack the columns of another run in the same log.
        filled = known.response.map(np.nan_to_num)._replace(value=known.response.value)
        value, violation = scores_of(dataclasses.replace(known, response=filled), box.dtype)
    return known.points[best_of(value, violation)][None] if value.min() < np.inf else given


def _is_source(given: object) -> bool:
    pair = isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[1])
    return pair or isinstance(given, str | os.PathLike | Result | Evaluations) or is_frame(given)


def is_same_file(source: object, log: object) -> bool:
    if not (isinstance(source, str | os.PathLike) and isinstance(log, str | os.PathLike)):
        return False
    return len({os.path.realpath(os.path.expanduser(name)) for name in (source, log)}) == 1


def _batch(source: Any, task: Task, box: Box) -> Batch:
    if isinstance(source, list | tuple) and len(source) == 2:
        batch, values = Batch.at(as_points(box.layout, source[0], "known")), source[1]
        # For a fit, a table holds residuals and a vector holds their sums of squares.
        summed = not isinstance(values, Response | dict) and np.ndim(np.array(values, object)) < 2
        weighting = None if summed else task.weighting
        bare = dataclasses.replace(task, constraints=(), weighting=weighting)
        enter(bare, batch, values, "known needs")
        points, response = batch.points, batch.response
        titles = batch.form.flat_titles(response)
    else:
        rows, titles = _rows(source, box)
        points, parts = rows["points"], {k: rows[k] for k in PARTS if k in rows}
        value = task.sign * rows.get("value", np.full(len(points), np.nan)).ravel()
        if "residuals" in parts:
            value = np.where(np.isnan(value), Misfit().total(parts["residuals"]), value)
        response = FlatResponse(np.where(rows["failed"], np.nan, value), **parts)

    if lacking := unknown_choices(box.layout, points):
        warn(f"known rows are left out, as their value of {lacking} is not one of its choices")
    points, inside = allowed(box, np.asarray(points))
    if len(points) and not inside.any():
        warn(f"none of the {len(points)} known points lies within the bounds, so none is used")
    elif len(outside := points[~inside & (points[:, [*box.layout.choice_at]] >= 0).all(axis=1)]):
        warn(
            f"{len(outside)} of the {len(points)} known points are left out, as they are outside "
            "the bounds, off an integer's values or against a linear constraint. The first is "
            + reprlib.repr(box.layout.coded.unravel(outside[0]))
        )
    points, response = points[inside], response.map(lambda part: part[inside].astype(float))
    named = {
        part: Structure.of_columns([t.partition(".")[2] for t in own if t.startswith(f"{part}.")])
        for part, own in (dict.fromkeys(PARTS, ()) | titles).items()
    }
    if task.constraints and len(points):
        response = _with_present_constraints(response, named, points, task)
    if len(points) and not np.isfinite(response.value).any():
        warn(f"all {len(points)} known evaluations have failed, or have no value")
    form, done = _form(response, named, task), np.ones(len(points), bool)
    return dataclasses.replace(Batch.at(points), response=response, form=form, done=done)


def _joined(batches: list[Batch]) -> Batch:
    """Return the rows of all sources in the columns of the first, with the extras of any."""
    extras = [*dict.fromkeys(name for batch in batches for name, _ in batch.form.extras.names)]
    form = batches[0].form._replace(extras=Structure.of_columns(extras))
    for i, batch in enumerate(batches):
        batches[i], lacking = batch.in_form(form)
        if lacking or batch.form.sizes != form.sizes:
            raise ValueError(
                f"the sources in known differ: one has {form}, and one {batch.form}, or other names"
            )
    return Batch.joined(batches)


def _with_present_constraints(
    old: FlatResponse, named: dict[str, Structure], points: AnyArray, task: Task
) -> FlatResponse:
    """Return the rows with new first margins, since `constraints=` may have been others."""
    new = task.constrained(old._replace(inequalities=None, equalities=None), Form(), points)[0]
    for name in ("inequalities", "equalities"):
        if (stored := getattr(old, name)) is not None:
            own = stored[:, :0] if getattr(new, name) is None else getattr(new, name)
            kept = stored[:, -named[name].size or own.shape[1] :]
            new = new._replace(**{name: np.hstack([own, kept])})
    return new


def _rows(source: Any, box: Box) -> tuple[Arrays, dict[str, list[str]]]:
    if isinstance(source, str | os.PathLike):
        if not archive.is_archive(source):
            table = Table(source, box.layout)
            return table.read(), table.columns.titles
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
        parts = FlatResponse(rows["value"], None, *map(rows.get, PARTS))
        return rows | {"points": indexed(box.layout, cells)}, source._form.flat_titles(parts)
    if not is_frame(source):
        raise TypeError(
            "known must be (points, values), a Result, a DataFrame or the path of a CSV file, got "
            f"{reprlib.repr(source)}"
        )
    return frame_rows(source, box.layout, "the known DataFrame")


def _form(response: FlatResponse, named: dict[str, Structure], task: Task) -> Form:
    """Return the form that the objective probably has."""
    count, above, equal = (0 if part is None else part.shape[1] for part in response[2:5])
    residuals, *others = named.values()
    form = Form(Structure(), above, equal, True, True, (), *others)
    if response.residuals is None:
        return form
    worked = np.isfinite(response.value)
    summed = np.allclose(response.value[worked], Misfit().total(response.residuals)[worked], atol=0)
    residuals = residuals if residuals.size == count else Structure(((count,),))
    return form._replace(residuals=residuals, has_value=not (summed or task.weighting))
