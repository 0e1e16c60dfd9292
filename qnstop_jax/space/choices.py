"""Variables that take one of several values. Flat points hold the value's index."""

import contextlib
import dataclasses
import functools
import math
import numbers
import reprlib
from collections.abc import Hashable, Iterable, Mapping, Set
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import PyTree

from qnstop_jax.arrays import AnyArray, is_traced
from qnstop_jax.space.key_order import key_order, with_key_order

INDEX = "index of a choice"
"""Marks an index in a trace, which shows whether the objective has used it."""


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """One of the `values`, which may be anything. `ordered` says that neighbors are alike.

    A host objective gets the value itself. A JAX objective gets it if all values are numbers, or
    arrays of one shape, and otherwise its index.
    """

    values: Iterable[Any]
    ordered: bool = False

    def __post_init__(self) -> None:
        given = self.values
        if isinstance(given, str | bytes | Set | Mapping) or not isinstance(given, Iterable):
            raise TypeError(f"a Choice needs a list of values, got {reprlib.repr(given)}")
        object.__setattr__(self, "values", tuple(given))
        if is_traced(self.values):
            raise TypeError("the values of a Choice cannot be traced; choose an index instead")
        if self.ordered not in (True, False):
            raise ValueError(f"ordered must be True or False, got {self.ordered!r}")
        if not len(self):
            raise ValueError("a Choice needs at least one value")
        plain = [_text(value) for value in self.values if np.isscalar(value)]
        if twice := [text for i, text in enumerate(plain) if text in plain[:i]]:
            raise ValueError(f"a Choice has the value {twice[0]} twice")

    def __len__(self) -> int:
        return len(self.labels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choice) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        """The values as logs, tables and plots show them. Equal texts get their index added."""
        texts = list(map(_text, self.values))
        return tuple(f"{t}#{i}" if texts.count(t) > 1 else t for i, t in enumerate(texts))

    @functools.cached_property
    def _numbers(self) -> np.ndarray | None:
        """The values as one array, if they are all numbers or arrays."""
        numeric = numbers.Real | np.bool_ | np.ndarray | jax.Array
        if all(isinstance(value, numeric) for value in self.values):
            with contextlib.suppress(ValueError):  # The shapes may differ.
                table = np.array([np.asarray(value) for value in self.values])
                return table if table.dtype.kind in "biuf" else None
        return None

    @functools.cached_property
    def _key(self) -> Hashable:
        table = self._numbers
        return self.labels, self.ordered, table is not None and (table.dtype, table.tobytes())

    @functools.cached_property
    def _objects(self) -> np.ndarray:
        return np.fromiter(self.values, object)


Choices: TypeAlias = tuple[tuple[tuple[int | None, Choice], ...], ...]
"""For each leaf of a point, the places of its choices. None is the place of a whole leaf."""


def decoded(coded: PyTree, choices: Choices, *, as_indices: bool = False) -> PyTree:
    """Return points with values in place of indices. `as_indices` keeps JAX's whole numbers int."""
    if not any(choices):
        return coded
    leaves, treedef = jax.tree.flatten(coded)
    leaves = [
        _decoded(leaf, dict(own), as_indices) for leaf, own in zip(leaves, choices, strict=True)
    ]
    return with_key_order(jax.tree.unflatten(treedef, leaves), key_order(coded))


def encoded(leaf: Any, own: Mapping[int | None, Choice], name: str) -> Any:
    """Undo `decoded` for one leaf, of one point or of several."""
    if None in own:
        return _indices(own[None], leaf, name)
    if not own:
        return leaf
    traced = is_traced(leaf) or isinstance(leaf, jax.Array)
    table: Any = jnp.asarray(leaf) if traced else np.array(leaf, object, ndmin=1)
    columns = (table[..., i] for i in range(table.shape[-1]))
    coded = [_indices(own[i], a, name) if i in own else a for i, a in enumerate(columns)]
    return jnp.stack(coded, -1, dtype=table.dtype) if traced else np.stack(coded, -1).astype(float)


def index(choice: Choice, value: Any) -> int:
    """Return the index of a value, or of its label as a table may have it, and else -1."""
    if own := [i for i, known in enumerate(choice.values) if known is value]:
        return own[0]
    text = _text(value).removeprefix("'")
    for spelled in (str, str.casefold):
        labels = [spelled(label.removeprefix("'")) for label in choice.labels]
        if labels.count(spelled(text)) == 1:
            return labels.index(spelled(text))
    if text in ("", "nan", "<NA>") and "None" in choice.labels:  # As pandas writes it.
        return choice.labels.index("None")
    gaps = [_gap(known, value) for known in choice.values]
    # A spreadsheet, or float32, may have rounded a number.
    return int(np.argmin(gaps)) if min(gaps) < 1e-6 else -1


def is_numeric(choice: Choice) -> bool:
    return choice._numbers is not None


def shown(choice: Choice, indices: Any) -> Any:
    """Return the values at these indices as a table has them: numbers, and else labels."""
    table = choice._numbers
    table = np.array(choice.labels, object) if table is None or table.ndim > 1 else table
    return table[np.asarray(indices).astype(int)]


def _decoded(leaf: Any, own: dict[int | None, Choice], as_indices: bool) -> Any:
    if None in own:
        return _values(own[None], leaf, as_indices)
    if not own:
        return leaf
    if isinstance(leaf, jax.Array):
        for place, choice in own.items():
            leaf = leaf.at[..., place].set(_values(choice, leaf[..., place]).astype(leaf.dtype))
        return leaf
    numeric = all(map(is_numeric, own.values()))
    table = leaf.astype(float if numeric else object)
    for place, choice in own.items():
        table[..., place, None] = choice._objects[leaf[..., place, None].astype(int)]
    return table


def _values(choice: Choice, indices: Any, as_indices: bool = False) -> Any:
    table = choice._numbers
    if not isinstance(indices, jax.Array):
        table = choice._objects if table is None or not np.ndim(indices) else table
        return table[np.asarray(indices).astype(int)]
    if table is None:
        return checkpoint_name(indices.astype(int), INDEX)
    whole = table.dtype == bool or (as_indices and table.dtype.kind in "iu")
    kind = None if whole else indices.dtype if indices.dtype.kind == "f" else float
    return jnp.asarray(table, kind)[indices.astype(int)]


def _indices(choice: Choice, given: Any, name: str) -> AnyArray:
    """Return the index of one value, or those of several."""
    table = choice._numbers
    if is_traced(given) or (isinstance(given, jax.Array) and table is None):
        if table is None:
            return given
        each = jnp.expand_dims(given, jnp.ndim(given) - table.ndim + 1)
        gaps = jnp.abs(each - table.astype(float)).sum(axis=tuple(range(1 - table.ndim, 0)))
        return jnp.argmin(gaps, axis=-1)
    given = given[()] if isinstance(given, np.ndarray) else given
    if (found := index(choice, given)) >= 0:
        return np.array(found)
    if isinstance(given, list | tuple) or np.ndim(given):
        return np.array([_indices(choice, one, name) for one in given])
    # A result of `solve` has the index.
    if table is None and isinstance(given, numbers.Real) and given in range(len(choice)):
        return np.array(given)
    known = reprlib.repr(list(choice.labels))
    raise ValueError(f"{name} has {given!r}, which is not one of its choices {known}")


def _gap(known: Any, value: Any) -> float:
    """Return the relative difference of two numbers or arrays, and infinity for anything else."""
    with contextlib.suppress(TypeError, ValueError), np.errstate(all="ignore"):
        a, b = np.asarray(known, float), np.asarray(value, float)
        if a.shape == b.shape and not isinstance(known, str):
            gap = np.max(np.where(a == b, 0, abs(a - b) / abs(a)), initial=0)
            return float(np.nan_to_num(gap, nan=math.inf))
    return math.inf


def _text(value: Any) -> str:
    if isinstance(value, np.generic | np.ndarray | jax.Array):
        value = value.tolist()
    text = value.__name__ if callable(value) and hasattr(value, "__name__") else str(value)
    text = text.removesuffix(".0") if isinstance(value, float) else " ".join(text.split())
    # An address differs from run to run, and the text of a large array is no label.
    return type(value).__name__ if " at 0x" in text or len(text) > 200 else text
