"""The choices of a run in a file, which holds no code: other objects come back as their labels."""

from typing import Any

import jax
import numpy as np

from qnstop_jax.space.choices import Choice, Choices


def pack(choices: Choices) -> list[Any]:
    def one(choice: Choice) -> list[Any]:
        pairs = zip(choice.values, choice.labels, strict=True)
        return [[_packed(value, label) for value, label in pairs], bool(choice.ordered)]

    return [[[place, *one(choice)] for place, choice in own] for own in choices]


def unpack(packed: list[Any] | None) -> Choices:
    return tuple(
        tuple((place, Choice(map(_unpacked, values), ordered)) for place, values, ordered in own)
        for own in packed or ()
    )


def _packed(value: Any, label: str) -> Any:
    try:
        return _as_data(value)
    except TypeError:
        return label


def _as_data(value: Any) -> Any:
    if isinstance(value, np.generic):
        return _as_data(value.item())
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biuf":
        return {"array": value.tolist(), "dtype": value.dtype.name}
    if type(value) in (list, tuple, dict):
        parts = value.items() if isinstance(value, dict) else value
        return {type(value).__name__: list(map(_as_data, parts))}
    if value is None or type(value) in (str, bool, int, float):
        return value
    raise TypeError(value)


def _unpacked(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    if "array" in data:
        return np.array(data["array"], data["dtype"])
    ((kind, parts),) = data.items()
    return {"list": list, "tuple": tuple, "dict": dict}[kind](map(_unpacked, parts))
