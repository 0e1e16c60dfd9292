"""The box that a search stays in, as the user states it."""

import dataclasses
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from qnstop_jax.arrays import is_traced
from qnstop_jax.space.choices import Choice
from qnstop_jax.space.key_order import key_order, with_key_order
from qnstop_jax.space.labels import aligned, axis_labels, is_frame, refuse_masked

TWO_ARRAYS_HINT = (
    "For a list of lower limits and a list of upper ones, use qn.Bounds(lower, upper)."
)
_CHOICE_HINT = "For one of several values, use qn.Choice([...])."


@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    """Lower and upper limits of the variables, both included.

    `lower` and `upper` are arrays, scalars that broadcast against `x0`, or pytrees; with pytrees,
    the objective receives the same pytree. None or infinity leaves a side open, and a variable
    whose limits are equal is pinned. `log` searches on a logarithmic scale and `integer` allows
    whole numbers only; each is one flag for all variables, or a mask shaped like them.
    """

    lower: PyTree[ArrayLike]
    upper: PyTree[ArrayLike]
    log: PyTree[ArrayLike] = False
    integer: PyTree[ArrayLike] = False


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """What `Real` and `Integer` share. It stands wherever a (low, high) pair does."""

    low: ArrayLike | None
    high: ArrayLike | None
    log: bool = False


class Real(Variable):
    """A variable from `low` to `high`, both included, or an array of them if the limits are arrays.

    `log` searches it on a logarithmic scale.
    """


class Integer(Variable):
    """A whole number from `low` to `high`, both included, or an array of them.

    Under its own name in a dict, it reaches a host objective and `result.x` as an int, or as an
    int64 array. In a list it is a whole-valued float of the vector, and under JAX a float too,
    unless the objective uses it as an index.
    `log` searches it on a logarithmic scale.
    """


@runtime_checkable
class SciPyBounds(Protocol):
    @property
    def lb(self) -> ArrayLike: ...
    @property
    def ub(self) -> ArrayLike: ...


_Entry: TypeAlias = Variable | Choice | Sequence[ArrayLike | None] | ArrayLike
# A type checker gives a list or a dict that mixes pairs and variables entries of type object.
BoundsLike: TypeAlias = (
    Bounds | SciPyBounds | _Entry | Iterable[_Entry] | list[object] | Mapping[Any, object]
)


@dataclasses.dataclass(frozen=True, eq=False)
class ParsedBounds(Bounds):
    """The one form to which every spelling of bounds is brought."""

    as_int: PyTree[bool] = False
    """For each leaf, whether it is an `Integer`, which the user gets as an int."""
    choices: PyTree = None
    """For each leaf, a dict of its choices by their places, or None."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "lower", _replace_none(self.lower, -np.inf))
        object.__setattr__(self, "upper", _replace_none(self.upper, np.inf))


def as_bounds(bounds: BoundsLike | None) -> ParsedBounds:
    """Accept `Bounds`, SciPy's `Bounds`, or pairs and variables: alone, in a list or in a dict."""
    if isinstance(bounds, ParsedBounds):
        return bounds
    if bounds is None:
        return ParsedBounds(None, None)
    if isinstance(bounds, Bounds):
        return ParsedBounds(bounds.lower, bounds.upper, bounds.log, bounds.integer)
    if isinstance(bounds, SciPyBounds):
        # SciPy stores a scalar limit as an array of length one.
        limits = (np.ravel(a)[0] if np.shape(a) == (1,) else a for a in (bounds.lb, bounds.ub))
        return ParsedBounds(*limits)
    rows = list(bounds) if isinstance(bounds, Iterator) else bounds
    refuse_masked(rows, "bounds")
    if isinstance(rows, Mapping | Variable | Choice) or _lists_variables(rows):
        return _entry(rows, "")
    try:
        rows = _with_open_sides(rows)
        table = jnp.asarray(rows) if is_traced(rows) else np.asarray(rows, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.shape == (2,):
        return ParsedBounds(table[0], table[1])
    if table.ndim != 2 or table.shape[1] != 2:
        raise ValueError(
            f"bounds must be one (low, high) pair for each variable, got {reprlib.repr(bounds)}. "
            f"{_CHOICE_HINT if _has_text(rows) else TWO_ARRAYS_HINT}"
        )
    if is_frame(rows):
        return ParsedBounds(*(rows.iloc[:, side].astype(float) for side in (0, 1)))
    return ParsedBounds(table[:, 0], table[:, 1])


def _entry(entry: PyTree, path: str) -> ParsedBounds:
    """Return the bounds of what stands at `path`, such as ['rates'][2]."""
    if isinstance(entry, Mapping):
        parts = {key: vars(_entry(value, f"{path}[{key!r}]")) for key, value in entry.items()}
        names = [field.name for field in dataclasses.fields(ParsedBounds)]
        return ParsedBounds(*({key: part[name] for key, part in parts.items()} for name in names))
    if _lists_variables(entry):
        return _vector(entry, path)
    if isinstance(entry, Choice):
        return ParsedBounds(0, len(entry) - 1, integer=True, as_int=True, choices={None: entry})
    if isinstance(entry, Variable):
        refuse_masked(entry.low, f"bounds{path}.low")
        refuse_masked(entry.high, f"bounds{path}.high")
        if not (_is_numeric(entry.low) and _is_numeric(entry.high)):
            raise ValueError(f"variable x{path} is {entry}, but its limits must be numbers")
        if np.asarray(entry.log).dtype != bool:
            raise ValueError(f"variable x{path} is {entry}, but log must be True or False")
        shapes = {np.asarray(a).shape for a in (entry.low, entry.high) if not is_traced(a)}
        if len(shapes - {()}) > 1:
            raise ValueError(f"variable x{path} is {entry}, but its limits differ in shape")
        whole = isinstance(entry, Integer)
        return ParsedBounds(entry.low, entry.high, entry.log, integer=whole, as_int=whole)
    try:
        if not isinstance(entry, str | set) and len(entry) == 2 and not _has_text(entry):
            return ParsedBounds(*entry)
    except TypeError:
        pass
    raise ValueError(
        f"bounds{path} must be a (low, high) pair of numbers, a qn.Real or a qn.Integer, got "
        f"{entry!r}. {_CHOICE_HINT}"
    )


def _vector(entries: Sequence[PyTree], path: str) -> ParsedBounds:
    """Join the entries of a list into one vector, in which an array takes several places."""
    columns: list[list[Any]] = []
    choices = {}
    for i, entry in enumerate(entries):
        part = _entry(entry, f"{path}[{i}]")
        if isinstance(entry, Choice):
            if any(getattr(value, "ndim", 0) for value in entry.values):
                raise ValueError(f"bounds{path}[{i}] is a Choice of arrays, which needs a dict")
            choices[sum(len(column[0]) for column in columns)] = entry
        upper = aligned(part.upper, axis_labels(part.lower, part.upper, None), f"bounds{path}[{i}]")
        try:
            limits = [a if is_traced(a) else np.asarray(a, float) for a in (part.lower, upper)]
            xp = jnp if is_traced(limits) else np
            limits = xp.broadcast_arrays(*map(xp.asarray, limits))
            flags = [np.broadcast_to(flag, limits[0].shape) for flag in (part.log, part.integer)]
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds{path}[{i}] must have two numbers as limits, or two arrays of one shape, "
                f"got {entry!r}"
            ) from None
        columns.append([array.ravel() for array in (*limits, *flags)])
    fields = zip(*columns, strict=True)
    joined = ((jnp if is_traced(f) else np).concatenate(f) for f in fields)
    return dataclasses.replace(ParsedBounds(*joined), choices=choices)


def _with_open_sides(rows: Any) -> Any:
    """Return a pair, or rows of pairs, with infinity for None, which NumPy would read as NaN."""
    if isinstance(rows, np.ndarray) and rows.dtype == object:
        rows = rows.tolist()
    if not isinstance(rows, list | tuple):
        return rows
    if len(rows) == 2 and any(limit is None for limit in rows):
        return _replace_none(rows[0], -np.inf), _replace_none(rows[1], np.inf)
    return [_with_open_sides(row) for row in rows]


def _replace_none(limits: PyTree, infinity: float) -> PyTree:
    if isinstance(limits, np.ndarray) and limits.dtype == object:
        limits = limits.tolist()
    leaves, treedef = jax.tree.flatten(limits, is_leaf=lambda leaf: leaf is None)
    if not any(leaf is None for leaf in leaves):
        return limits
    filled = jax.tree.unflatten(treedef, [infinity if leaf is None else leaf for leaf in leaves])
    return with_key_order(filled, key_order(limits))


def _lists_variables(entries: object) -> bool:
    listed = entries if isinstance(entries, list | tuple) else ()
    return any(isinstance(entry, Variable | Choice) for entry in listed)


def _has_text(entry: object) -> bool:
    """Return whether there is text that is no number. YAML, for one, reads 1e-6 as text."""
    try:
        [float(leaf) for leaf in jax.tree.leaves(entry) if isinstance(leaf, str)]
    except ValueError:
        return True
    return False


def _is_numeric(limit: ArrayLike | None) -> bool:
    if is_traced(limit):
        return True
    try:
        return np.asarray(limit).dtype.kind not in "USc" and np.asarray(limit, float).size > 0
    except (TypeError, ValueError):
        return False
