"""Where the starts of a run begin."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeGuard

import jax
import numpy as np
from jaxtyping import Float, PyTree, UInt32
from numpy.typing import ArrayLike

from qnstop_jax.arrays import AnyArray, is_traced, namespace
from qnstop_jax.space.ambiguity import naming_other_reading
from qnstop_jax.space.bounds import Bounds, BoundsLike, as_bounds
from qnstop_jax.space.box import Box
from qnstop_jax.space.key_order import key_order, with_key_order
from qnstop_jax.space.labels import is_frame, is_series, refuse_masked
from qnstop_jax.space.layout import without_rest
from qnstop_jax.space.networks import Rest

PointLike: TypeAlias = ArrayLike | PyTree[ArrayLike]


@dataclasses.dataclass(frozen=True)
class AdaptiveStarts:
    """`count` starts that run one after another, each chosen in view of those before it.

    The first begins at `x0`, or in the middle of the box. `generate(result)` gets the result so
    far and returns the next start point. The starts share the budget evenly.
    """

    count: int
    generate: Callable[[Any], PointLike]  # It takes a Result, which lies in a layer above.

    def __post_init__(self) -> None:
        if not _is_count(self.count) or self.count < 1:
            raise ValueError(f"count must be a positive integer, got {self.count!r}")
        if not callable(self.generate):
            raise TypeError(f"generate must be a function of the result, got {self.generate!r}")


StartsLike: TypeAlias = (
    int | AdaptiveStarts | ArrayLike | Sequence[PointLike] | Mapping[Any, PyTree[ArrayLike]]
)


def box_and_points(
    bounds: BoundsLike | None, x0: PointLike | None, starts: StartsLike | None, fits: bool = False
) -> tuple[Box, Float[AnyArray, "k P"]]:
    """Return the checked box, and `x0` and the listed starts as (k, P) rows. `x0` counts once."""
    listed = listed_points(starts)
    example = listed[0] if x0 is None and len(listed) else x0
    if bounds is None and example is None:
        raise TypeError(
            "give bounds, a first point x0, or both: nothing else tells what the variables are"
        )
    with naming_other_reading(bounds, may_be_start=example is None, fits=fits):
        rest = None
        if not (bounds is None or isinstance(bounds, Bounds)):
            bounds = as_bounds(bounds)
        if not jax.tree.leaves(getattr(bounds, "choices", None)):  # Labels would pass for a model.
            example, rest = without_rest(example, bounded=bounds is not None)
        box = Box.of(bounds if rest is None else _of_variables(bounds, rest), example)
        box = dataclasses.replace(box, layout=dataclasses.replace(box.layout, rest=rest))
        rows = _checked_rows(box, listed)
        if x0 is not None:
            first = box.point(x0, "x0")
            if is_traced((first, rows)) or not (rows == first).all(axis=1).any():
                rows = namespace(first, rows).concatenate([first[None], rows])
    return box, rows


def _of_variables(bounds: BoundsLike | None, rest: Rest) -> BoundsLike | None:
    """Return the bounds with only the variables of any side or mask that is shaped as the model."""
    if type(bounds) is not Bounds:
        return bounds
    shaped = {k: v for k, v in vars(bounds).items() if jax.tree.structure(v) == rest.treedef}
    return dataclasses.replace(bounds, **{k: rest.variables(v) for k, v in shaped.items()})


def start_count(starts: StartsLike | None, given: Float[AnyArray, "k P"]) -> int | None:
    """Return how many starts were asked for, or None if the method is to choose."""
    if isinstance(starts, AdaptiveStarts):
        return starts.count
    return None if starts is None else int(starts) if _is_count(starts) else len(given)


def listed_points(starts: PyTree) -> Sequence[PointLike] | Float[AnyArray, "k P"]:
    """Return the points that `starts` lists, or none if it asks for a number of starts."""
    if starts is None or isinstance(starts, AdaptiveStarts) or (_is_count(starts) and starts >= 1):
        return []
    refuse_masked(starts, "starts")
    if type(starts) in (list, tuple):
        points = starts
    elif is_frame(starts):
        points = [row for _, row in starts.iterrows()]
    elif getattr(starts, "ndim", 0):
        points = starts if is_traced(starts) else np.asarray(starts)
    else:
        columns = jax.tree.map(lambda leaf: np.asarray(leaf) if is_series(leaf) else leaf, starts)
        leaves = jax.tree.leaves(columns)
        stacked = leaves and all(getattr(leaf, "ndim", 0) for leaf in leaves)
        count = len(leaves[0]) if stacked else 0
        rows = (jax.tree.map(lambda leaf, i=i: leaf[i], columns) for i in range(count))
        order = key_order(starts)
        points = [with_key_order(row, order) for row in rows]
    if not len(points):
        raise ValueError(
            "starts must be a positive integer, an (S, p) array, a list of points or "
            f"qn.AdaptiveStarts, got {starts!r}"
        )
    return points


def _checked_rows(box: Box, listed: Any) -> Float[AnyArray, "k P"]:
    if not len(listed):
        return np.empty((0, box.layout.size))
    is_table = not isinstance(listed, Sequence) and listed.shape[1:] == box.lower.shape
    if box.layout.is_vector and is_table and not box.layout.choices:
        # Checking row by row is slow, and only needed to name a point that lies outside.
        if is_traced((listed, box)):
            return listed
        if ((box.lower <= listed) & (listed <= box.upper) & np.isfinite(listed)).all():
            return listed.astype(float)
    rows = [box.point(point, f"starts[{i}]") for i, point in enumerate(listed)]
    return namespace(*rows).stack(rows)


def fill(
    box: Box, given: Float[AnyArray, "k P"], bits: UInt32[AnyArray, "S p 2"]
) -> Float[AnyArray, "S P"]:
    """Return (S, P) starts: the given ones, or a Latin hypercube that contains the one given.

    `bits` holds (S, p, 2) random uint32 words, for the order of the cells and the place in each.
    """
    xp, count = namespace(given, bits, box.lower), len(bits)
    given = box.snap(given)
    if len(given) == count:
        return given
    if count == 1:
        return box.to_user(box.corner + np.full((1, box.dimension), 0.5, box.dtype))
    cells = xp.argsort(bits[..., 0], axis=0, stable=True)
    if len(given):
        own = xp.clip((box.to_unit(given[0]) - box.corner) * count, 0, count - 1)
        cells = xp.where(cells == own.astype(cells.dtype), cells[0], cells)
    place = ((bits[..., 1] >> 16).astype(box.dtype) + 0.5) / 2**16
    drawn = box.to_user(box.corner + (cells.astype(box.dtype) + place) / count)
    return xp.concatenate([given, drawn[len(given) :]])


def _is_count(value: object) -> TypeGuard[int]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
