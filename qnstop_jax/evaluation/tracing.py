"""A JAX objective as a traced program and its data.

Tracing is cheap and compiling is not. So every call traces anew, which picks up changed globals,
and the compiled code is cached under a fingerprint of the program, with its arrays as arguments.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.extend import core
from jax.tree_util import PyTreeDef
from jaxtyping import Float, UInt32

from qnstop_jax import loops, meshes
from qnstop_jax.arrays import is_key, is_opaque, is_traced, usual_promotion
from qnstop_jax.evaluation.constraints import margins, with_margins
from qnstop_jax.evaluation.form import Form
from qnstop_jax.evaluation.response import PARTS, BadValueError, FlatResponse, Response
from qnstop_jax.evaluation.task import Task
from qnstop_jax.methods import sampling
from qnstop_jax.space.choices import INDEX
from qnstop_jax.space.key_order import key_order, with_key_order
from qnstop_jax.space.nodes import ordered_pytree

# So that users can jit and vmap an objective that returns one.
ordered_pytree(shaped=PARTS, any_order=True)(Response)


class Program:
    """A jaxpr that equals any other which computes the same."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self.numbers: list[bytes] = []
        """Digests of the constants that are written into the program."""
        self.calls_back = False
        """Whether it calls Python while it runs, as Equinox does to raise an error."""
        self._key = (self._describe(jaxpr), tuple(self.numbers))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    @functools.cached_property
    def can_vmap(self) -> bool:
        """A `pure_callback` that gets the point cannot, unless it has a `vmap_method`."""
        if not self.calls_back:
            return True
        inputs = [[v.aval for v in some] for some in (self.jaxpr.constvars, self.jaxpr.invars)]

        def batched(consts: list[Array], arguments: list[Array]) -> object:
            run = functools.partial(jax.core.eval_jaxpr, self.jaxpr, consts)
            return jax.vmap(run)(*(array[None] for array in arguments))

        try:
            jax.eval_shape(batched, *inputs)
        except NotImplementedError:
            return False
        return True

    def _describe(self, value: object) -> Hashable:
        if hasattr(value, "eqns"):
            return self._describe_jaxpr(value)
        if isinstance(value, list | tuple):
            return tuple(map(self._describe, value))
        try:
            hash(value)
        except TypeError:
            return object()  # What cannot be compared is never taken for the same.
        return value

    def _describe_jaxpr(self, value: Any) -> Hashable:
        jaxpr = getattr(value, "jaxpr", value)
        self.numbers.extend(map(_digest, getattr(value, "consts", ())))
        names: dict[core.Var, int] = {}

        def name(variable: core.Var | core.Literal) -> Hashable:
            if isinstance(variable, core.Literal):
                self.numbers.append(_digest(variable.val))
                return variable.aval
            return names.setdefault(variable, len(names)), variable.aval

        lines: list[Hashable] = [tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))]
        for equation in jaxpr.eqns:
            params = equation.params
            self.calls_back |= equation.primitive.name in ("pure_callback", "io_callback")
            if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
                # The rules are new objects at each trace, and derivatives are already traced.
                params = {k: v for k, v in params.items() if hasattr(v, "eqns")}
            variables = tuple(map(name, [*equation.invars, *equation.outvars]))
            lines.append((equation.primitive, self._describe(sorted(params.items())), variables))
        return (*lines, tuple(map(name, jaxpr.outvars)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """Maps a flat point and its seed to a response."""

    consts: list[Array | np.ndarray | float]
    args: list[Array | np.ndarray | float]
    program: Program = dataclasses.field(metadata={"static": True})
    parts: PyTreeDef = dataclasses.field(metadata={"static": True})
    form: Form = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Float[Array, " P"], seed: UInt32[Array, "2"]) -> FlatResponse:
        run = functools.partial(jax.core.eval_jaxpr, self.program.jaxpr)
        outputs = (run if self.program.can_vmap else sequential_vmap(run))(
            self.consts, x, seed, *self.args
        )
        # XLA would compute a response of cheap operations again for each of its uses.
        return jax.tree.unflatten(self.parts, outputs).map(loops.kept)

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
        return derived.isdisjoint(map(id, jaxpr.outvars[:1]))

    @property
    def ignores_an_index(self) -> bool:
        equations = self.program.jaxpr.eqns
        used = {id(variable) for equation in equations for variable in equation.invars}
        return any(
            e.params.get("name") == INDEX and id(e.outvars[0]) not in used for e in equations
        )


def trace(task: Task, size: int, dtype: np.dtype, *, gradient: bool = False) -> Traced:
    """Trace the objective, with the numbers in its `args` as data if it allows that."""
    leaves = jax.tree.leaves(task.args, is_opaque)
    lifted = {i: _as_array(leaf) for i, leaf in enumerate(leaves) if is_data(leaf)}
    forms: list[Form] = []

    def response(x: Array, seed: Array, *data: Array) -> FlatResponse:
        bound = with_args(task, dict(zip(lifted, data, strict=False)))
        respond = functools.partial(_response, seed=seed, task=bound, forms=forms)
        return _with_gradient(respond, x) if gradient else respond(x)

    def program(data: list[Any]) -> Any:
        inputs = jax.ShapeDtypeStruct((size,), dtype), jax.ShapeDtypeStruct((2,), np.uint32)
        # An accelerator's default for float32 products has three digits, too few for differences.
        products = jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")
        with jax.enable_x64(dtype == np.float64 or jax.enable_x64.value), products:
            return meshes.traced_apart(response, *inputs, *data)

    try:
        closed, parts = program(data := list(lifted.values()))
    except Exception as error:
        if not data or isinstance(error, BadValueError):
            raise
        # The objective may branch on its arguments, or hand them to NumPy.
        (closed, parts), data = program([]), []
    jaxpr = closed.jaxpr
    if hasattr(jaxpr, "with_consts"):
        # Newer JAX attaches the arrays to the program. While JAX's copy of a NumPy array lives,
        # later traces get that copy, and would miss a change in place.
        jaxpr = jaxpr.with_consts([0] * len(closed.consts))
    consts = list(map(_as_array, closed.consts))
    return Traced(consts, data, Program(jaxpr), jax.tree.structure(parts), forms[-1])


def with_args(task: Task, replacements: Mapping[int, object]) -> Task:
    """Return the task with some leaves of its `args` replaced."""
    if not replacements:
        return task
    leaves, treedef = jax.tree.flatten(task.args, is_opaque)
    args = jax.tree.unflatten(treedef, [replacements.get(i, a) for i, a in enumerate(leaves)])
    return dataclasses.replace(task, args=with_key_order(args, key_order(task.args)))


def _response(x: Array, seed: Array, task: Task, forms: list[Form]) -> FlatResponse:
    """Return the response, and add its form to `forms`, since a trace returns only arrays."""
    key = sampling.as_key(seed) if task.randomness else None
    returned = task.call(x[None] if task.vectorized else x, key)
    rows = 1 if task.vectorized else None
    with usual_promotion():
        read = task.read(returned, rows, "the objective must return", jnp)
        response, form = completed(task, x, *read)
    forms.append(form)
    return response


def completed(
    task: Task, x: Array, response: FlatResponse, form: Form | None
) -> tuple[FlatResponse, Form]:
    """Return the one row of `response` in the type of `x`, with the separate constraints there."""
    if task.constraints:
        found = margins(task.constraints, x, task.shaped(x), jnp)
        response, form = with_margins(response, form, [found], jnp)
    assert form is not None
    return response.map(lambda part: part.reshape(part.shape[1:]).astype(x.dtype)), form


def _with_gradient(respond: Callable[[Array], FlatResponse], x: Array) -> FlatResponse:
    def value(x: Array) -> tuple[Array | np.ndarray, FlatResponse]:
        response = respond(x)
        return response.value, response

    try:
        gradient, response = jax.grad(value, has_aux=True)(x)
    except ValueError:  # Reverse mode cannot pass a while_loop, and forward mode can.
        gradient, response = jax.jacfwd(value, has_aux=True)(x)
    return response._replace(gradient=gradient)


def is_data(leaf: object) -> bool:
    # Python integers stay as they are, since they often set shapes. A trace would drop a mask.
    numeric = isinstance(leaf, np.ndarray | np.floating) and leaf.dtype.kind in "biufc"
    return (numeric and not np.ma.isMaskedArray(leaf)) or isinstance(leaf, float | jax.Array)


def _as_array(value: object) -> Array | np.ndarray | float:
    """Copy NumPy data, so that a change of it during the run does not reach the program."""
    return value if isinstance(value, float | jax.Array) else np.array(value)


def _digest(value: Any) -> bytes:
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    return hashlib.blake2b(array.tobytes(), digest_size=16).digest()
