"""A JAX objective as a traced program and its data.

Tracing is cheap and compiling is not. So every call traces anew, which picks up changed globals,
and the compiled code is cached under a fingerprint of the program, with its arrays as arguments.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from qnstop_jax.arrays import is_key, is_traced
from qnstop_jax.evaluation.constraints import margins
from qnstop_jax.evaluation.task import BadValueError, Task, checked_values
from qnstop_jax.methods import sampling


class Program:
    """A jaxpr that equals any other which computes the same."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self.numbers: list[bytes] = []
        """Digests of the constants that are written into the program."""
        self._key = (self._describe(jaxpr), tuple(self.numbers))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def _describe(self, value: Any) -> Any:
        if hasattr(value, "eqns"):
            return self._describe_jaxpr(value)
        if isinstance(value, list | tuple):
            return tuple(map(self._describe, value))
        try:
            hash(value)
        except TypeError:
            return object()  # What cannot be compared is never taken for the same.
        return value

    def _describe_jaxpr(self, value: Any) -> Any:
        jaxpr = getattr(value, "jaxpr", value)
        self.numbers.extend(map(_digest, getattr(value, "consts", ())))
        names: dict[Any, int] = {}

        def name(variable: Any) -> Any:
            if isinstance(variable, core.Literal):
                self.numbers.append(_digest(variable.val))
                return variable.aval
            return names.setdefault(variable, len(names)), variable.aval

        lines: list[Any] = [tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))]
        for equation in jaxpr.eqns:
            params = equation.params
            if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
                # The rules are new objects at each trace, and derivatives are already traced.
                params = {k: v for k, v in params.items() if hasattr(v, "eqns")}
            variables = tuple(map(name, [*equation.invars, *equation.outvars]))
            lines.append((equation.primitive, self._describe(sorted(params.items())), variables))
        return (*lines, tuple(map(name, jaxpr.outvars)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """Maps a flat point and two seed words to the value, the margins, and perhaps the gradient."""

    consts: list[Any]
    args: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Array, seed: Array) -> Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.consts, x, seed, *self.args)[0]

    def has_numbers_of(self, other: "Traced") -> bool:
        return self.program.numbers == other.program.numbers and all(
            a is b or is_traced(a) or _digest(a) == _digest(b)
            for a, b in zip(self.consts, other.consts, strict=False)
        )

    @property
    def ignores_point(self) -> bool:
        jaxpr = self.program.jaxpr
        derived = {id(jaxpr.invars[0])}
        for equation in jaxpr.eqns:
            if not derived.isdisjoint(map(id, equation.invars)):
                derived.update(map(id, equation.outvars))
        return id(jaxpr.outvars[0]) not in derived


def trace(task: Task, point: Any, *, gradient: bool = False) -> Traced:
    """Trace the objective, with the numbers in its `args` as data if it allows that."""
    leaves, treedef = jax.tree.flatten(task.args)
    lifted = [i for i, leaf in enumerate(leaves) if _is_data(leaf)]
    data = [_as_array(leaves[i]) for i in lifted]

    def response(x: Array, seed: Array, *data: Array) -> Array:
        replaced = dict(zip(lifted, data, strict=False))
        args = jax.tree.unflatten(treedef, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)])
        bound = dataclasses.replace(task, args=args) if data else task
        if not gradient:
            return _response(bound, x, seed)
        return _with_gradient(lambda x: _response(bound, x, seed), x)

    point = jax.ShapeDtypeStruct(point.shape, point.dtype)
    seed = jax.ShapeDtypeStruct((2,), np.uint32)
    try:
        closed = jax.make_jaxpr(response)(point, seed, *data)
    except Exception as error:
        if not data or isinstance(error, BadValueError):
            raise
        # The objective may branch on its arguments, or hand them to NumPy.
        closed, data = jax.make_jaxpr(response)(point, seed), []
    jaxpr = closed.jaxpr
    if hasattr(jaxpr, "with_consts"):
        # Newer JAX attaches the arrays to the program. While JAX's copy of a NumPy array lives,
        # later traces get that copy, and would miss a change in place.
        jaxpr = jaxpr.with_consts([0] * len(closed.consts))
    return Traced([_as_array(const) for const in closed.consts], data, Program(jaxpr))


def _response(task: Task, x: Array, seed: Array) -> Array:
    key = sampling.as_key(seed) if task.randomness else None
    value = checked_values(task.call(x[None] if task.vectorized else x, key), 1, jnp)
    parts = [task.sign * value.astype(x.dtype)]
    if task.constraints:
        parts.append(margins(task.constraints, task.shaped(x), jnp).astype(x.dtype))
    return jnp.concatenate(parts)


def _with_gradient(respond: Callable[[Array], Array], x: Array) -> Array:
    def value(x: Array) -> tuple[Array, Array]:
        response = respond(x)
        return response[0], response

    try:
        gradient, response = jax.grad(value, has_aux=True)(x)
    except ValueError:  # Reverse mode cannot pass a while_loop, and forward mode can.
        gradient, response = jax.jacfwd(value, has_aux=True)(x)
    return jnp.concatenate([response, gradient])


def _is_data(leaf: Any) -> bool:
    # Python integers stay as they are, since they often set shapes.
    numeric = isinstance(leaf, np.ndarray | np.floating) and leaf.dtype.kind in "biufc"
    return numeric or isinstance(leaf, float | jax.Array)


def _as_array(value: Any) -> Any:
    """Copy NumPy data, so that a change of it during the run does not reach the program."""
    return value if isinstance(value, float | jax.Array) else np.array(value)


def _digest(value: Any) -> bytes:
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    return hashlib.blake2b(array.tobytes(), digest_size=16).digest()
