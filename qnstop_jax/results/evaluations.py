"""Every evaluation of a run."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from qnstop_jax.arrays import AnyArray, Arrays, namespace, nested, part
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.results.nodes import ordered_pytree
from qnstop_jax.space import names
from qnstop_jax.space.choices import Choices, decoded, shown
from qnstop_jax.space.key_order import key_order, with_key_order
from qnstop_jax.space.layout import Layout
from qnstop_jax.storage import columns, pytrees

if TYPE_CHECKING:
    import pandas as pd


@ordered_pytree(shaped=("x", "_indices"), static=("_choices",))
@dataclasses.dataclass(frozen=True, eq=False)
class Evaluations:
    """One row for each call of the objective."""

    x: PyTree
    """Like `result.x`, with a leading axis in every leaf."""
    value: Float[AnyArray, " n"]
    """The objective as it was returned, with any residuals' part. NaN after an error."""
    start: Int[AnyArray, " n"]
    """The start that asked for the point. Under jit or vmap, -1 marks a row that was not used."""
    seconds: Float[AnyArray, " n"]
    """NaN for a compiled objective, and for values that were told."""
    failed: Bool[AnyArray, " n"]
    error: np.ndarray | None = None
    """The text of the exception or the timeout, and else an empty one."""
    residuals: Float[AnyArray, "n m"] | None = None
    inequalities: Float[AnyArray, "n k"] | None = None
    """Those of `constraints=` first, as margins that are at least 0 where they hold."""
    equalities: Float[AnyArray, "n e"] | None = None
    _indices: PyTree = None
    _choices: Choices = ()
    """These two are as in `Result`."""

    @classmethod
    def of(cls, rows: Mapping[str, Any], layout: Layout) -> "Evaluations":
        others = {name: column for name, column in rows.items() if name != "points"}
        return cls(layout.bare.coded.unravel(rows["points"]), **others)

    def with_choices(self, choices: Choices) -> "Evaluations":
        x = decoded(self.x, choices)
        return dataclasses.replace(self, x=x, _indices=self.x, _choices=choices)

    @property
    def coded(self) -> PyTree:
        """`x` with each choice as its index."""
        return self._indices if self._choices else self.x

    @property
    def layout(self) -> Layout:
        """That of one point."""
        point = jax.tree.map(lambda leaf: np.empty(leaf.shape[1:]), self.coded)
        layout = Layout.with_leaves(with_key_order(point, key_order(self.coded)))[0]
        return dataclasses.replace(layout, choices=self._choices)

    def __len__(self) -> int:
        return np.shape(self.value)[-1]

    def __repr__(self) -> str:
        return f"Evaluations({len(self):,} rows)"

    def to_frame(self) -> "pd.DataFrame":
        """Return the table with the columns of the CSV file. It needs pandas."""
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("to_frame needs pandas: pip install 'qnstop-jax[pandas]'") from error
        named, choices = dict(names.columns(self.coded)), names.choices(self.layout)
        named |= {name: shown(choice, named[name]) for name, choice in choices.items()}
        variables = {columns.title(name): column for name, column in named.items()}
        table: dict[str, Any] = {"start": self.start, **variables, "value": self.value}
        for name in columns.PARTS:
            if (array := getattr(self, name)) is not None:
                table |= zip(columns.part_titles(name, array.shape[1]), array.T, strict=True)
        notes = {"seconds": self.seconds, "failed": self.failed, "error": self.error}
        return pd.DataFrame({k: np.asarray(a) for k, a in (table | notes).items() if a is not None})

    def rows(self) -> Arrays:
        """Undo `of`."""
        leaves = Layout.with_leaves(self.coded)[1]
        flat = [np.reshape(leaf, (len(self), math.prod(leaf.shape[1:]))) for leaf in leaves]
        return {"points": np.concatenate(flat, axis=1, dtype=float), **self._columns()}

    def _columns(self) -> Arrays:
        own = {k: a for k, a in vars(self).items() if k != "x" and not k.startswith("_")}
        return {k: np.asarray(a) for k, a in own.items() if a is not None}


def rows_of(points: AnyArray, response: FlatResponse, owners: AnyArray, sign: float) -> Arrays:
    """Return the columns that every log has, for values that are to be minimized."""
    xp = namespace(points, response.value)
    parts = {name: part for name in columns.PARTS if (part := getattr(response, name)) is not None}
    own = {"points": points, "value": sign * response.value, "start": xp.maximum(owners, 0)}
    return own | parts | {"failed": xp.asarray(response.failed)}


def pack(log: Evaluations, arrays: Arrays) -> dict[str, Any]:
    """Put the log into `arrays`, and return its part of the header."""
    own = {k: a for k, a in log._columns().items() if k != "error"}
    arrays |= nested("evaluations/columns", own)
    header: dict[str, Any] = {"x": pytrees.pack(log.coded, "evaluations/x", arrays), "errors": None}
    if log.error is not None:
        rows = np.flatnonzero(own["failed"])
        header["errors"] = [(int(row), log.error[row]) for row in rows if log.error[row]]
    return header


def unpack(header: Mapping[str, Any], arrays: Arrays) -> Evaluations:
    own: Any
    own, error = part("evaluations/columns", arrays), None
    if header["errors"] is not None:
        error = np.full(len(own["value"]), "", object)
        for row, text in header["errors"]:
            error[row] = text
    return Evaluations(pytrees.unpack(header["x"], arrays), error=error, **own)
