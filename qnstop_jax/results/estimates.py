"""A fit in words: each estimate with its error, or the reason why it has none."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from qnstop_jax.evaluation.form import Structure
from qnstop_jax.results.protocols import ResultLike
from qnstop_jax.space.names import columns

# A longer list shows only this many entries.
MOST_ROWS = 30
MOST_NAMES = 5


class Estimate(NamedTuple):
    index: int  # type: ignore[assignment]
    """In a flat point."""
    name: str
    value: float
    error: float
    reason: str
    """Why it has no error bar, or nothing."""


def flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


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
    errors, jacobian = flat(fit.x_stderr), matrix(fit.jacobian, fit.residuals)
    is_measured = not np.isnan(errors).all() or np.isfinite(jacobian).all()
    reasons = np.select(
        [np.isfinite(errors), np.isinf(errors), np.isnan(jacobian).any(axis=0)],
        ["", "not determined by the data", "no slope was measured"],
        "on a bound" if is_measured else "no error bar",
    )
    numbered = structure.unravel(np.arange(len(values)), lambda leaf: leaf[None])
    order = [int(column[0]) for _, column in columns(numbered)]
    return [
        Estimate(i, structure.name(i, "x"), values[i], errors[i], str(reasons[i])) for i in order
    ]


def table(fit: ResultLike) -> str:
    """Return a line for each variable, or nothing if this is no fit."""
    if fit.x_stderr is None or not np.isfinite(fit.fun):
        return ""
    everything = estimates(fit)
    rows = [(one.name, *_rounded(one)) for one in everything[:MOST_ROWS]]
    names, values = (max(len(row[i]) for row in rows) for i in (0, 1))
    lines = [f"{name:<{names}}  {value:>{values}} {error}" for name, value, error in rows]
    if len(everything) > MOST_ROWS:
        lines.append(f"and {len(everything) - MOST_ROWS} more")
    return "\n".join(lines)


def remarks(fit: ResultLike) -> list[str]:
    """Return sentences that name the variables without error bars, or the missing residuals."""
    if fit.residuals is None:
        return []
    if not np.isfinite(fit.fun):
        structure, (values,) = Structure.of(fit.residuals, "residuals")
        missing = np.flatnonzero(~np.isfinite(values))
        names = _listed([structure.name(i, "residuals") for i in missing[: MOST_NAMES + 1]])
        verb = "are" if len(missing) > 1 else "is"
        which = "all are" if len(missing) == len(values) else f"{names} {verb}"
        text = f"Of the residuals, which have {structure}, {which} NaN or infinite in every run."
        return [text, "Leave out the residuals of missing data."] if len(missing) else []
    groups: dict[str, list[str]] = {}
    for one in estimates(fit):
        groups.setdefault(one.reason, []).append(one.name)
    return [f"{_listed(names)}: {reason}." for reason, names in groups.items() if reason]


def _rounded(one: Estimate) -> tuple[str, str]:
    """Show two digits of the error, and the estimate to the same place."""
    if one.reason or not (one.error and one.value):
        return f"{one.value:.6g}", f"({one.reason})" if one.reason else f"± {one.error:.2g}"
    digits = 2 + math.floor(math.log10(abs(one.value))) - math.floor(math.log10(one.error))
    value, error = f"{one.value:#.{min(max(digits, 2), 10)}g}", f"± {one.error:#.2g}"
    return value.rstrip("."), error.rstrip(".")


def _listed(names: list[str]) -> str:
    return ", ".join(names[:MOST_NAMES]) + " and more" * (len(names) > MOST_NAMES)
