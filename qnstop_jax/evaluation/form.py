"""The parts and shapes of an objective's responses. Workers load this, so it imports no JAX."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qnstop_jax.evaluation.response import (
    BadValueError,
    FlatResponse,
    Response,
    as_numbers,
    as_values,
)

if TYPE_CHECKING:
    from jaxtyping import Float, PyTree

    from qnstop_jax.arrays import AnyArray
    from qnstop_jax.space.labels import Labels
    from qnstop_jax.space.layout import Layout


class Structure(NamedTuple):
    """How the numbers of an array or a pytree stand in one vector."""

    shapes: tuple[tuple[int, ...], ...] = ()
    layout: Layout | None = None
    """None for a plain array."""
    labels: tuple[tuple[Labels, ...], ...] = ()
    """If a `sigma` is to be matched by them: for each leaf, those of its axes in pandas."""

    @classmethod
    def of(
        cls, tree: PyTree, name: str, rows: int | None = None, xp: ModuleType = np
    ) -> tuple[Structure, Float[AnyArray, "rows size"]]:
        """Return the structure of one point's numbers, and a row of them for each point."""
        if rows is not None and isinstance(tree, list) and len(tree) == rows:
            structures, tables = zip(*(cls.of(row, name, None, xp) for row in tree), strict=True)
            if len(shapes := {str(structure) for structure in structures}) > 1:
                raise BadValueError(f"the points' {name} differ in shape: {sorted(shapes)}")
            return structures[0], xp.concatenate(tables)
        (layout, leaves), lead = with_leaves(tree), () if rows is None else (rows,)
        arrays = [as_numbers(leaf, name, xp, len(lead)) for leaf in leaves]
        own = tuple(array.shape[len(lead) :] for array in arrays)
        if any(array.shape[: len(lead)] != lead for array in arrays):
            found = cls(tuple(array.shape for array in arrays))
            raise BadValueError(f"{name} need one row for each of {rows} points, but have {found}")
        flat = [array.reshape(rows or 1, -1) for array in arrays] or [xp.zeros((rows or 1, 0))]
        layout = layout and dataclasses.replace(layout, shapes=own)
        return cls(own, layout), xp.concatenate(flat, axis=1)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unravel(self, table: AnyArray, each: Callable[[Any], PyTree] = lambda a: a[()]) -> PyTree:
        """Split the first axis into the leaves, and apply `each` to them."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        leaves = [each(table[a:b].reshape(shape + table.shape[1:])) for a, b, shape in parts]
        return self.layout.assemble(leaves) if self.layout else leaves[0]

    def name(self, index: int, root: str) -> str:
        if self.layout:
            return root + self.layout.name(index).removeprefix("x")
        return f"{root}{[int(i) for i in np.unravel_index(index, self.shapes[0])] or ''}"

    def __str__(self) -> str:
        return f"shape{'s' * (len(self.shapes) > 1)} {', '.join(map(str, self.shapes))}"


class Form(NamedTuple):
    """What each response of a run holds."""

    residuals: Structure = Structure()
    inequalities: int = 0
    equalities: int = 0
    has_value: bool = True
    """Whether the objective is more than its residuals."""
    known: bool = False
    """A Python objective's form is a guess until one of its calls has answered."""
    counts: tuple[int, ...] = ()
    """How many values each separate constraint gives."""

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.residuals.size, self.inequalities, self.equalities

    @property
    def margins(self) -> int:
        return self.inequalities + self.equalities

    def failed(self, shape: tuple[int, ...]) -> FlatResponse:
        """Return NaN in every part, for an array of points of this shape."""
        parts = (np.full((*shape, size), np.nan) if size else None for size in self.sizes)
        return FlatResponse(np.full(shape, np.nan), None, *parts)

    def check(self, new: Form) -> None:
        """Refuse a response of another form."""
        if new is not self and str(new) != str(self):
            raise BadValueError(
                f"every response must have the same shapes, but after {self} came {new}. "
                "NaN marks an evaluation that has failed."
            )
        if self.residuals.labels and new.residuals.labels not in ((), self.residuals.labels):
            raise BadValueError("the residuals must have the same labels, in one order, every time")

    def __str__(self) -> str:
        parts = {
            "a value": self.has_value,
            f"residuals of {self.residuals}": self.residuals.size,
            f"{self.inequalities} inequalities": self.inequalities,
            f"{self.equalities} equalities": self.equalities,
        }
        return " and ".join(text for text, present in parts.items() if present)


UNKNOWN, PLAIN = Form(), Form(known=True)


def surest(forms: Iterable[Form]) -> Form:
    """Return the first form that is known, or else the first."""
    return max(forms, key=lambda form: form.known)


def flattened(
    returned: object, rows: int | None, demand: str, xp: ModuleType = np
) -> tuple[FlatResponse, Form | None]:
    """Return what an objective gave for so many `rows`, or for one point, with a row a point.

    Its value does not yet include the residuals. A bare failure has no form.
    """
    if not isinstance(returned, Response):
        value = as_values(returned, rows or 1, demand, xp)
        return FlatResponse(value), PLAIN if xp is not np or np.isfinite(value).any() else None
    structures, tables = {}, {}
    for name in ("residuals", "inequalities", "equalities"):
        if (part := getattr(returned, name)) is not None:
            structure, table = Structure.of(part, f"the {name}", rows, xp)
            if structure.size:
                structures[name], tables[name] = structure, table
            elif name == "residuals":
                raise BadValueError(f"there are no residuals: they have {structure}")
    residuals = structures.pop("residuals", Structure())
    has_value = returned.value is not None or not residuals.size
    given = xp.zeros(rows or 1) if returned.value is None else returned.value
    value = as_values(given, rows or 1, "the value of a Response must be", xp)
    counts: dict[str, Any] = {name: structure.size for name, structure in structures.items()}
    form = Form(residuals, has_value=has_value, known=True)._replace(**counts)
    parts = {"value": value, **tables}.values()
    # One NaN, where there are usually many numbers, is the natural way to report a failure.
    bare = xp is np and all(a.ndim == 1 or a.shape[1] == 1 for a in parts) and residuals.size < 2
    response = FlatResponse(value, **tables)
    failed = bare and (response.failed | ~np.isfinite(np.ravel(tables.get("residuals", 0)))).all()
    return response, None if failed else form


def with_leaves(tree: PyTree) -> tuple[Layout | None, list[Any]]:
    if _is_array(tree):
        return None, [tree]
    from qnstop_jax.space.layout import Layout  # Only now does a worker need JAX.

    return Layout.with_leaves(tree)


def labels_of(leaf: Any) -> tuple[Labels, ...]:
    """Return those of a Series or a DataFrame, as numbers and texts that a file can hold."""
    axes = leaf.axes if hasattr(leaf, "iloc") else ()
    return tuple(tuple(a if isinstance(a, int) else str(a) for a in axis) for axis in axes)


def residual_labels(tree: PyTree, rows: int | None) -> tuple[tuple[Labels, ...], ...]:
    """Return those of each leaf of one point's residuals."""
    if rows is not None and isinstance(tree, list) and len(tree) == rows:
        return residual_labels(tree[0], None)
    return tuple(labels_of(leaf)[rows is not None :] for leaf in with_leaves(tree)[1])


def _is_array(tree: object) -> bool:
    if type(tree) in (list, tuple):
        return all(np.ndim(item) == 0 and _is_array(item) for item in tree)  # type: ignore[attr-defined]
    return tree is None or hasattr(tree, "__array__") or np.isscalar(tree)
