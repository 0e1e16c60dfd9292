"""The methods of a comparison: what each is, and what it is called."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qnstop_jax.methods.protocol import Method
from qnstop_jax.methods.registry import as_method

RUN_OPTIONS = ("method", "starts", "polish", "max_iters", "common_random_numbers", "noisy", "dtype")
"""The arguments of `minimize` that may differ between the methods of one comparison."""


@dataclasses.dataclass(frozen=True)
class ComparedMethod:
    """A peer's function, or else the arguments that `minimize` gets, `method` among them."""

    label: str
    peer: Callable[..., Any] | None = None
    options: dict[str, Any] = dataclasses.field(default_factory=dict)


def as_compared_methods(methods: Any) -> list[ComparedMethod]:
    """Accept one method, a list of them, or a dict from labels to methods."""
    if isinstance(methods, Mapping):
        compared = [_compared_method(method, str(label)) for label, method in methods.items()]
    else:
        listed = methods if isinstance(methods, list | tuple) else [methods]
        compared = [_compared_method(method, None) for method in listed]
    check_names("methods", [method.label for method in compared], "pass a dict of labels")
    return compared


def check_names(what: str, names: list[Any], remedy: str) -> None:
    """Refuse an empty list, and a name that stands twice."""
    if not names:
        raise ValueError(f"{what} is empty")
    for index, name in enumerate(names):
        if name in names[:index]:
            raise ValueError(f"{name!r} stands twice in {what}; {remedy}")


def _compared_method(given: Any, label: str | None) -> ComparedMethod:
    if callable(given) and not hasattr(given, "ask"):
        name = getattr(getattr(given, "func", given), "__name__", type(given).__name__)
        return ComparedMethod(label or name, peer=given)
    options = dict(given) if isinstance(given, Mapping) else {"method": given}
    for name in options:
        if name not in RUN_OPTIONS:
            raise ValueError(f"a method's dict takes {', '.join(RUN_OPTIONS)}; got {name!r}")
    chosen = options.pop("method", "adaptive")
    method = as_method(chosen)
    return ComparedMethod(label or _label(chosen, options), options={**options, "method": method})


def _label(method: Any, options: dict[str, Any]) -> str:
    """Return the method's name, with the settings that differ from their defaults."""
    name = method if isinstance(method, str) else type(method).__name__
    if isinstance(method, Method):
        name = name if method.name == Method.name else method.name
        defaults: dict[str, Any] = {f.name: f.default for f in dataclasses.fields(method) if f.init}
        values = {key: getattr(method, key) for key in defaults}
        changed = {k: v for k, v in values.items() if not np.array_equal(v, defaults[k])}
        options = changed | options
    settings = ", ".join(f"{k}={getattr(v, '__name__', v)}" for k, v in options.items())
    return f"{name}({settings})" if settings else name
