"""A fit in words: each estimate with its error, or the reason why it has none."""

import enum
import math
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import PyTree

from qnstop_jax.arrays import namespace
from qnstop_jax.evaluation.structure import Structure
from qnstop_jax.results.protocols import ResultLike
from qnstop_jax.space.names import columns

# A longer list shows only this many entries.
MOST_ROWS = 30
MOST_NAMES = 5


class Note(enum.IntEnum):
    """What a variable's error does not tell by itself. Files store the numbers."""

    NONE = 0
    LOG = 1
    UNMEASURED = 2
    HAS_VALUE = 3
    NO_FREEDOM = 4
    BLURRED = 5


_REASONS = {
    Note.UNMEASURED: "its slopes could not be measured",
    Note.BLURRED: "its slopes could not be measured well, so its error may be far larger",
    Note.HAS_VALUE: "no error bar beside a value; use qn.intervals",
    Note.NO_FREEDOM: "too few residuals for an error bar",
}


class Estimate(NamedTuple):
    index: int  # type: ignore[assignment]
    """In a flat point."""
    name: str
    value: float
    error: float
    reason: str
    """Why it has no error bar or a doubtful one, or nothing."""
    is_log: bool


def flat(tree: PyTree) -> Any:
    xp = namespace(*(leaves := jax.tree.leaves(tree)))
    return xp.concatenate([xp.ravel(leaf) for leaf in leaves])


def names(structure: Structure) -> list[tuple[int, str]]:
    """Return each variable's index in a flat point, and its name, in the user's order."""
    numbered = structure.unravel(np.arange(structure.size), lambda leaf: leaf[None])
    structure = structure._replace(layout=structure.tree_layout(), keys=())
    return [(i := int(column[0]), structure.name(i, "x")) for _, column in columns(numbered)]


def matrix(tree: PyTree, outer: PyTree) -> np.ndarray:
    """Return a Jacobian or a covariance as a matrix, with the rows of a flat `outer`."""
    structure: Any = jax.tree.structure(outer)
    blocks = zip(structure.flatten_up_to(tree), jax.tree.leaves(outer), strict=True)
    return np.block(
        [[np.reshape(a, (np.size(like), -1)) for a in jax.tree.leaves(row)] for row, like in blocks]
    )


def estimates(fit: ResultLike) -> list[Estimate]:
    """Return the variables in the user's order."""
    structure, (values,) = Structure.of(fit.x, "x")
    errors = np.asarray(flat(fit.x_stderr))
    jacobian = matrix(fit.jacobian, fit.residuals)[np.isfinite(flat(fit.residuals))]
    is_measured = not np.isnan(errors).all() or np.isfinite(jacobian).all()
    reasons = np.select(
        [np.isfinite(errors), np.isinf(errors), np.isnan(jacobian).any(axis=0)],
        ["", "not determined by the data", "no slope was measured"],
        "on a bound" if is_measured else "no error bar",
    )
    notes = np.zeros(len(values), int) if fit._notes is None else np.asarray(fit._notes)
    texts = [_REASONS.get(Note(note), str(text)) for note, text in zip(notes, reasons, strict=True)]
    return [
        Estimate(i, name, values[i], errors[i], texts[i], notes[i] == Note.LOG)
        for i, name in names(structure)
    ]


def table(fit: ResultLike) -> str:
    """Return a line for each variable, or nothing if this is no fit."""
    if fit.x_stderr is None or not np.isfinite(fit.fun):
        return ""
    everything = estimates(fit)
    labels = {i: choice.labels for i, choice in cast(Any, fit)._layout.choice_at.items()}
    rows = [
        (one.name, labels[one.index][int(one.value)], "")
        if one.index in labels
        else (one.name, *_rounded(one))
        for one in everything[:MOST_ROWS]
    ]
    left, right = (max(len(row[i]) for row in rows) for i in (0, 1))
    lines = [f"{name:<{left}}  {value:>{right}} {error}" for name, value, error in rows]
    if len(everything) > MOST_ROWS:
        lines.append(f"and {len(everything) - MOST_ROWS} more")
    return "\n".join(lines)


def remarks(fit: ResultLike) -> list[str]:
    """Return sentences that name the variables without error bars, or the missing residuals."""
    if fit.residuals is None:
        return []
    if not np.isfinite(fit.fun):
        structure, values = Structure.of(fit.residuals, "residuals")[0], flat(fit.residuals)
        if np.isfinite(values).all():
            return ["The squares of the residuals overflow the type. Scale them, as by sigma."]
        return [missing_data(structure, ~np.isfinite(values))]
    groups: dict[str, list[str]] = {}
    for one in estimates(fit):
        groups.setdefault(one.reason, []).append(one.name)
    return [f"{_listed(names)}: {reason}." for reason, names in groups.items() if reason]


def missing_data(structure: Structure, missing: np.ndarray) -> str:
    places = np.flatnonzero(missing)
    listed = _listed([structure.name(i, "residuals") for i in places[: MOST_NAMES + 1]])
    which = "all are" if missing.all() else f"{listed} {'are' if len(places) > 1 else 'is'}"
    remedy = "" if missing.all() else ' If their data are missing, pass nan_policy="omit".'
    text = f"Of the residuals, which have {structure}, {which} NaN or infinite in every evaluation."
    return text + remedy


def measured(value: float, error: float) -> str:
    """Return a number, with its standard error if it has one."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    return f"{_to_its_error(value, error) if value else 0} ± {error:#.2g}".rstrip(".")


def _to_its_error(value: float, error: float) -> str:
    """Show an estimate to the place of its error's second digit."""
    digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    return f"{value:#.{min(max(digits, 2), 10)}g}".rstrip(".")


def _rounded(one: Estimate) -> tuple[str, str]:
    if not (0 < one.error < math.inf and one.value):
        return f"{one.value:.6g}", f"({one.reason})" if one.reason else f"± {one.error:.2g}"
    value, error = _to_its_error(one.value, one.error), f"± {one.error:#.2g}"
    # A log-scaled variable's error is one of its logarithm, which only a small one can pass for.
    if one.is_log and one.error > one.value / 4:
        factor = math.exp(min(one.error / one.value, 700))
        error = f"({one.value / factor:.2g} to {one.value * factor:.2g})"
    return value, error.rstrip(".") + f" ({one.reason})" * bool(one.reason)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:MOST_NAMES]) + " and more" * (len(names) > MOST_NAMES)
