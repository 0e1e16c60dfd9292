"""The methods of a comparison: what each is, and what it is called."""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qnstop_jax.methods.protocol import Method, check_count
from qnstop_jax.methods.registry import as_method
from qnstop_jax.study.peers import functions
from qnstop_jax.study.peers.evosax import Strategy
from qnstop_jax.study.peers.meter import Meter
from qnstop_jax.study.peers.pycma import run_pycma

RUN_OPTIONS = (
    *("method", "starts", "polish", "max_iters", "common_random_numbers", "noisy", "dtype"),
    *("batch_size", "scale", "cheap", "tol"),
)
"""The arguments of `minimize` that may differ between the methods of one comparison."""


@dataclasses.dataclass(frozen=True)
class ComparedMethod:
    """A peer, or else the arguments that `minimize` gets, `method` among them."""

    label: str
    description: str
    """Its name and settings, whatever its label."""
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    peer: Callable[[Meter], object] | None = None
    strategy: Strategy | None = None
    """For a peer that can also be compiled."""


def as_compared_methods(methods: Any) -> list[ComparedMethod]:
    """Accept one method, a list of them, or a dict from labels to methods."""
    if isinstance(methods, Mapping):
        compared = [_compared_method(method) for method in methods.values()]
        labels = list(map(str, methods))
    else:
        listed = methods if isinstance(methods, list | tuple) else [methods]
        compared = [_compared_method(method) for method in listed]
        short = [method.label for method in compared]
        labels = [m.description if short.count(m.label) > 1 else m.label for m in compared]
    check_names("methods", labels, "pass a dict of labels")
    return [dataclasses.replace(m, label=label) for m, label in zip(compared, labels, strict=True)]


def check_names(what: str, names: list[Any], remedy: str) -> None:
    """Refuse an empty list, and a name that stands twice."""
    if not names:
        raise ValueError(f"{what} is empty")
    seen = set()
    for name in names:
        if name in seen:
            raise ValueError(f"{name!r} stands twice in {what}; {remedy}")
        seen.add(name)


def _compared_method(given: Any) -> ComparedMethod:
    options = dict(given) if isinstance(given, Mapping) else {"method": given}
    chosen = options.pop("method", "adaptive")
    if (peer := _as_peer(chosen, options)) is not None:
        return peer
    for name in options:
        if name not in RUN_OPTIONS:
            raise ValueError(f"a method's dict takes {', '.join(RUN_OPTIONS)}; got {name!r}")
    method, label = as_method(chosen), _label(chosen, options)
    return ComparedMethod(label, label, {**options, "method": method})


def _as_peer(given: Any, options: dict[str, Any]) -> ComparedMethod | None:
    """Return None for one of our methods. A peer's `options` are its own keywords."""
    bare, keywords = getattr(given, "func", given), getattr(given, "keywords", {}) | options
    name = bare if isinstance(bare, str) else getattr(bare, "__name__", type(bare).__name__)
    kinds = bare.__mro__ if isinstance(bare, type) else (bare, *type(bare).__mro__)
    packages = {str(getattr(kind, "__module__", name)).partition(".")[0] for kind in kinds}
    label, description = _with_settings(name, options), _with_settings(name, keywords)
    if "evosax" in packages:
        strategy = _as_strategy(bare, keywords)
        size = {} if isinstance(bare, type) else {"population_size": bare.population_size}
        stepped = functools.partial(strategy.step_by_step, {})
        return ComparedMethod(label, _with_settings(name, keywords | size), {}, stepped, strategy)
    if "cma" in packages:
        if not (callable(bare) or name == "cma"):
            raise TypeError(
                f"pass cma.fmin2 or the class, and not one {name}: each run needs its own"
            )
        return ComparedMethod(label, description, {}, functools.partial(run_pycma, name, keywords))
    options = dict(options)
    restarts = options.pop("restarts", 0)
    if isinstance(given, str) and given.lower() in functions.SCIPY_NAMES:
        function = functions.scipy_method(functions.SCIPY_NAMES[given.lower()], **options)
    elif callable(given) and not hasattr(given, "ask"):
        function = functools.partial(given, **options) if options else given
        if name == "least_squares" and "scipy" in packages:
            function = functions.scipy_least_squares(function)
    else:
        return None
    check_count("restarts", restarts, at_least=0)
    run = functools.partial(functions.run_function, function, restarts)
    return ComparedMethod(label, description, {}, run)


def _as_strategy(given: Any, keywords: dict[str, Any]) -> Strategy:
    own = {name: value for name, value in keywords.items() if name != "params"}
    if "restarts" in own or (own and not isinstance(given, type)):
        raise ValueError(f"this strategy of evosax's takes params, but not {', '.join(own)}")
    params = keywords.get("params", {})
    return Strategy(given, own, dict(params if isinstance(params, Mapping) else vars(params)))


def _label(method: Any, options: dict[str, Any]) -> str:
    """Return the method's name, with the settings that differ from their defaults."""
    name = method if isinstance(method, str) else type(method).__name__
    if isinstance(method, Method):
        name = name if method.name == Method.name else method.name
        defaults: dict[str, Any] = {f.name: f.default for f in dataclasses.fields(method) if f.init}
        values = {key: getattr(method, key) for key in defaults}
        changed = {k: v for k, v in values.items() if not np.array_equal(v, defaults[k])}
        options = changed | options
    return _with_settings(name, options)


def _with_settings(name: str, options: dict[str, Any]) -> str:
    settings = ", ".join(f"{k}={getattr(v, '__name__', v)}" for k, v in options.items())
    # An object's address differs from one process to the next.
    return f"{name}({re.sub(r' at 0x[0-9a-fA-F]+', '', settings)})" if settings else name
