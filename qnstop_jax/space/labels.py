"""What `np.asarray` would drop without a word: the labels of pandas, and the masks of NumPy."""

import reprlib
import sys
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import jax
import numpy as np
from jaxtyping import PyTree

if TYPE_CHECKING:
    import pandas as pd

Labels: TypeAlias = tuple[Hashable, ...]


def is_series(value: object) -> TypeGuard["pd.Series"]:
    # Whoever has a Series has imported pandas already.
    return isinstance(value, getattr(sys.modules.get("pandas"), "Series", ()))


def is_frame(value: object) -> TypeGuard["pd.DataFrame"]:
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def axis_labels(lower: object, upper: object, x0: object) -> tuple[Labels, ...]:
    """Return the labels of each axis of an array of variables, from the first that has some."""
    # Labels that repeat say nothing about the order. In a limit, `aligned` refuses them.
    usable = all(len(set(axis)) == len(axis) for axis in _axes(x0))
    given = [axes for axes in (_axes(lower), _axes(upper), _axes(x0) if usable else ()) if axes]
    return tuple(_first_named(axis) for axis in zip(*given, strict=False))


def aligned(value: PyTree, labels: tuple[Labels, ...], name: str) -> PyTree:
    """Return a Series or a DataFrame as an array in the order of `labels`, and others as given."""
    for axis, (own, wanted) in enumerate(zip(_axes(value), labels, strict=False)):
        # The numbers that pandas gives by default are labels only beside the same numbers.
        if set(own) == set(wanted) or not (_is_default(own) or _is_default(wanted)):
            value = np.take(np.asarray(value), _places(own, wanted, name), axis)
    return value


def as_dict(series: "pd.Series", keys: Iterable[Hashable], name: str) -> dict[Hashable, PyTree]:
    """Return the entries of a Series, which must have exactly these keys as its labels."""
    _places(tuple(series.index), tuple(keys), name)
    return dict(series.items())


def refuse_masked(tree: PyTree, name: str) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
            place = np.argwhere(np.ma.getmaskarray(leaf))[0].tolist()
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)}{place or ''} is masked, but it needs a value"
            )


def _axes(value: object) -> tuple[Labels, ...]:
    return tuple(map(tuple, value.axes)) if is_series(value) or is_frame(value) else ()


def _is_default(labels: Labels) -> bool:
    return labels == tuple(range(len(labels)))


def _first_named(candidates: Sequence[Labels]) -> Labels:
    named = (labels for labels in candidates if set(labels) != set(range(len(labels))))
    return next(named, candidates[0])


def _places(own: Labels, wanted: Labels, name: str) -> list[int]:
    places = {label: place for place, label in enumerate(own)}
    repeated = [label for place, label in enumerate(own) if places[label] != place]
    if repeated:
        raise ValueError(f"{name} has duplicate labels: {reprlib.repr(repeated)}")
    known = set(wanted)
    if places.keys() != known:
        missing = [label for label in wanted if label not in places]
        unknown = [label for label in own if label not in known]
        raise ValueError(
            f"the labels of {name} are not those of the variables: it lacks "
            f"{reprlib.repr(missing)} and has {reprlib.repr(unknown)} besides"
        )
    return [places[label] for label in wanted]
