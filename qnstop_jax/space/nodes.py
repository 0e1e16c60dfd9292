"""Dataclasses as pytrees whose dicts keep the order of their keys, which JAX would sort."""

import dataclasses
from collections.abc import Callable, Collection, Hashable
from typing import Any, TypeVar

import jax
from jaxtyping import PyTree

from qnstop_jax.space.key_order import key_order, with_key_order

_Class = TypeVar("_Class", bound=type)


class _Alike(tuple[Hashable, ...]):
    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Alike)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return 0


def ordered_pytree(
    shaped: Collection[str], static: Collection[str] = (), *, any_order: bool = False
) -> Callable[[_Class], _Class]:
    """Register a dataclass. Its `shaped` fields may hold dicts, and `static` ones are no leaves.

    With `any_order`, instances that differ only in the order of their keys have one structure.
    """

    def register(cls: _Class) -> _Class:
        leaves = [field.name for field in dataclasses.fields(cls) if field.name not in static]

        def flatten(node: Any) -> tuple[list[tuple[object, PyTree]], Hashable]:
            facts = tuple((name, getattr(node, name)) for name in static)
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
            orders = (key_order(getattr(node, name)) for name in shaped)
            return children, (facts, (_Alike if any_order else tuple)(orders))

        def unflatten(fixed: Any, children: Any) -> Any:
            fields = dict(zip(leaves, children, strict=True)) | dict(fixed[0])
            orders = zip(shaped, fixed[1], strict=True)
            return cls(**fields | {name: with_key_order(fields[name], o) for name, o in orders})

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        return cls

    return register
