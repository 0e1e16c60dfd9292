"""Methods by name, and the wrapper for a user's own object."""

import dataclasses
import pkgutil
from typing import Any, Protocol

import jax
from jax import Array

from qnstop_jax.methods.protocol import Method, check_choice

# Classes load on first use, so that a call imports only the method that it runs.
METHODS = {
    "adaptive": "adaptive:AdaptiveQNSTOP",
    "global": "qnstop.global_mode:GlobalQNSTOP",
    "stochastic": "qnstop.stochastic_mode:StochasticQNSTOP",
    "strong": "strong.method:STRONG",
    "spsa": "spsa:SPSA",
    "annealing": "annealing:Annealing",
    "surrogate": "surrogate.method:Surrogate",
    "interior-point": "interior_point:InteriorPoint",
    "direct": "direct.method:Direct",
    "pattern": "pattern.method:PatternSearch",
    "tgp-pattern": "tgp.method:TGPPatternSearch",
}


class AskAndTell(Protocol):
    """What a method of the user's own needs if it does not derive from `Method`."""

    def init(self, key: Array, x0: Array, /) -> Any: ...
    def ask(self, state: Any, /) -> tuple[Array, Any]: ...
    def tell(self, state: Any, points: Array, values: Array, /) -> Any: ...


MethodLike = str | Method | AskAndTell


def method_class(name: str) -> type[Method]:
    check_choice("method", name, METHODS)
    return pkgutil.resolve_name(f"qnstop_jax.methods.{METHODS[name]}")


def is_built_in(method: Method) -> bool:
    return method.name in METHODS and type(method) is method_class(method.name)


def as_method(method: MethodLike) -> Method:
    """Return the method that a name or an object stands for."""
    if isinstance(method, str):
        return method_class(method)()
    if isinstance(method, Method):
        return method
    if isinstance(method, type):
        raise TypeError(f"method must be an instance: pass {method.__name__}(), not the class")
    if not all(callable(getattr(method, name, None)) for name in ("init", "ask", "tell")):
        raise TypeError(
            f"method must be a name or an object with init, ask and tell, got {method!r}"
        )
    if jax.tree_util.all_leaves([method]):
        return Foreign(jax.tree_util.Partial(lambda: method))
    return Foreign(jax.tree_util.Partial(_identity, method))


@dataclasses.dataclass(frozen=True)
class Foreign(Method):
    """An object that has init, ask and tell but does not derive from `Method`."""

    unwrap: jax.tree_util.Partial
    """Returns the object. A pytree travels as its argument, anything else in its closure."""

    def init(self, key: Array, x0: Array) -> Any:
        return self.unwrap().init(key, x0)

    def ask(self, state: Any) -> tuple[Array, Any]:
        return self.unwrap().ask(state)

    def tell(self, state: Any, points: Array, values: Array) -> Any:
        return self.unwrap().tell(state, points, values)


def _identity(method: AskAndTell) -> AskAndTell:
    return method
