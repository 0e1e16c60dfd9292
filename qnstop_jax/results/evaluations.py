"""Every evaluation of a run."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from qnstop_jax.arrays import AnyArray, Arrays, namespace, nested, part
from qnstop_jax.evaluation.form import UNKNOWN, Form
from qnstop_jax.evaluation.response import PARTS, FlatResponse
from qnstop_jax.space import names
from qnstop_jax.space.choices import Choices, decoded, shown
from qnstop_jax.space.key_order import key_order, with_key_order
from qnstop_jax.space.layout import Layout
from qnstop_jax.space.nodes import ordered_pytree
from qnstop_jax.storage import forms, headings, pytrees

if TYPE_CHECKING:
    import pandas as pd

_FIELDS = {"extras": "_extras"}


@ordered_pytree(shaped=("x", "_indices"), static=("_choices", "_form"))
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
    folder: np.ndarray | None = None
    """Where each call of a `Command` has been kept, if it keeps them."""
    _extras: Float[AnyArray, "n extras"] | None = None
    _form: Form = UNKNOWN
    _indices: PyTree = None
    _choices: Choices = ()
    """These two are as in `Result`."""

    @classmethod
    def of(cls, rows: Mapping[str, Any], layout: Layout, form: Form = UNKNOWN) -> "Evaluations":
        others = {_FIELDS.get(k, k): column for k, column in rows.items() if k != "points"}
        if not any(others.get("folder", ())):
            others["folder"] = None
        return cls(layout.bare.coded.unravel(rows["points"]), **others, _form=form)

    @property
    def extras(self) -> PyTree:
        """Like `result.extras`, with a leading axis in every leaf."""
        if self._extras is None:
            return None
        xp, lead = namespace(self._extras), range(self._extras.ndim - 1)
        last = [axis - len(lead) for axis in lead]
        table = xp.moveaxis(self._extras, -1, 0)
        return self._form.extras.unravel(table, lambda leaf: xp.moveaxis(leaf, last, list(lead)))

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
        variables = {headings.of_variable(name): column for name, column in named.items()}
        table: dict[str, Any] = {"start": self.start, **variables, "value": self.value}
        for name, array in self._columns().items():
            titles = self._form.titles(name, array.shape[1]) if name in PARTS else {}
            table |= {headings.of_part(t, variables): array[:, i] for t, i in titles.items()}
        notes = {
            "folder": self.folder,
            "seconds": self.seconds,
            "failed": self.failed,
            "error": self.error,
        }
        return pd.DataFrame({k: np.asarray(a) for k, a in (table | notes).items() if a is not None})

    def rows(self) -> Arrays:
        """Undo `of`."""
        leaves = Layout.with_leaves(self.coded)[1]
        flat = [np.reshape(leaf, (len(self), math.prod(leaf.shape[1:]))) for leaf in leaves]
        return {"points": np.concatenate(flat, axis=1, dtype=float), **self._columns()}

    def _columns(self) -> Arrays:
        own = {k: a for k, a in vars(self).items() if k != "x" and not k.startswith("_")}
        own["extras"] = self._extras
        return {k: np.asarray(a) for k, a in own.items() if a is not None}


def rows_of(points: AnyArray, response: FlatResponse, owners: AnyArray, sign: float) -> Arrays:
    """Return the columns that every log has, for values that are to be minimized."""
    xp = namespace(points, response.value)
    parts = {name: part for name in PARTS if (part := getattr(response, name)) is not None}
    own = {"points": points, "value": sign * response.value, "start": xp.maximum(owners, 0)}
    return own | parts | {"failed": xp.asarray(response.failed)}


def pack(log: Evaluations, arrays: Arrays) -> dict[str, Any]:
    """Put the log into `arrays`, and return its part of the header."""
    own = {k: a for k, a in log._columns().items() if a.dtype != object}
    arrays |= nested("evaluations/columns", own)
    header: dict[str, Any] = {"x": pytrees.pack(log.coded, "evaluations/x", arrays), "errors": None}
    header["form"] = forms.pack(log._form, arrays, "evaluations/form")
    header["folders"] = None if log.folder is None else log.folder.tolist()
    if log.error is not None:
        rows = np.flatnonzero(own["failed"])
        header["errors"] = [(int(row), log.error[row]) for row in rows if log.error[row]]
    return header


def unpack(header: Mapping[str, Any], arrays: Arrays) -> Evaluations:
    own: Any
    own, error = (
        {_FIELDS.get(k, k): a for k, a in part("evaluations/columns", arrays).items()},
        None,
    )
    own |= {"_form": forms.unpack(header["form"], arrays)} if "form" in header else {}
    own |= {"folder": np.array(header["folders"], object)} if header.get("folders") else {}
    if header["errors"] is not None:
        error = np.full(len(own["value"]), "", object)
        for row, text in header["errors"]:
            error[row] = text
    return Evaluations(pytrees.unpack(header["x"], arrays), error=error, **own)
