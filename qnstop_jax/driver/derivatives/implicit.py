"""Gives a traced run's result its derivatives, by the implicit function theorem.

Nothing here runs until JAX differentiates the result.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from qnstop_jax import loops
from qnstop_jax.arrays import Tree, constant, is_traced, usual_promotion
from qnstop_jax.driver.derivatives import newton
from qnstop_jax.driver.derivatives.problem import Point, Problem
from qnstop_jax.driver.request import Request
from qnstop_jax.evaluation.tracing import Traced
from qnstop_jax.methods import sampling
from qnstop_jax.results.estimates import flat
from qnstop_jax.results.result import Result
from qnstop_jax.space.key_order import key_order, with_key_order

# Under noise, the derivatives are those of a mean of this many draws.
DRAWS = 256
# The Hessian is factored as a dense matrix.
MOST_VARIABLES = 2000

NOT_SMOOTH = (
    "the answer has no derivative, as it is not near a smooth minimum: it may lie on a kink or at "
    "the edge of a failing region, or the search may have ended too early"
)
NOT_ISOLATED = (
    "the derivatives of x are NaN, as the objective does not curve up in every direction from the "
    "answer. Those of fun hold."
)


def differentiable(result: Result, request: Request, objective: object) -> Result:
    """Return the result of a search on constants, as a function of the request's traced data."""
    box, linear, x = request.box, request.task.built_in, flat(result.x)
    if not is_traced((objective, box.lower, box.upper)):
        return result
    # The search cannot move an integer by a little, so it is held where it is.
    lower, upper = (jnp.where(np.array(box.integer), x, side) for side in (box.lower, box.upper))
    draws = DRAWS if request.task.randomness else 1
    problem = Problem(
        request.objective.traced or objective,  # type: ignore[arg-type]
        request.task.misfit(),
        jnp.asarray(sampling.fold_in(request.stream("derivatives"), np.arange(draws))),
        jnp.vstack([np.empty((0, len(x))), *(one.matrix for one in linear)], x.dtype),  # type: ignore[list-item]
        jnp.hstack([lower, *(one.lower for one in linear)], x.dtype),
        jnp.hstack([upper, *(one.upper for one in linear)], x.dtype),
        x,
        jnp.asarray(constant(box).sizes(x)),
    )
    return _answer(problem, result)


@jax.custom_jvp
def _answer(problem: Problem, result: Result) -> Result:
    return result


@functools.partial(_answer.defjvp, symbolic_zeros=True)
@usual_promotion()
def _answer_jvp(primals: tuple[Problem, Result], tangents: Any) -> tuple[Result, Result]:
    (problem, result), change = primals, tangents[0]
    if not isinstance(problem.objective, Traced):
        raise TypeError(
            "the derivative of an answer needs an objective that JAX can trace, but this one runs "
            'on the host; evaluation="jax" shows why'
        )
    if len(problem.answer) > MOST_VARIABLES:
        raise ValueError(
            f"the derivative of an answer can have {MOST_VARIABLES:,} variables at most, but this "
            f"one has {len(problem.answer):,}"
        )
    try:
        minimum = newton.examine(constant(problem))
    except (TypeError, ValueError, NotImplementedError) as error:
        error.add_note(
            "The derivative of an answer needs an objective that JAX can differentiate twice in "
            "forward mode. With diffrax, pass adjoint=diffrax.ForwardMode()."
        )
        raise
    is_smooth = minimum.is_smooth & result.success
    _report(is_smooth, minimum.is_isolated)

    def outputs(problem: Problem) -> tuple[Array, Any]:
        x = _point(problem, minimum).x
        response = problem.response(x)
        return x, {"residuals": response.residuals, "extras": response.extras}

    # At a minimum the value does not change with the point, so it needs none of its derivatives.
    point = _point(problem, minimum)
    value = _jvp(lambda problem: problem.lagrangian(point, minimum.active), problem, change)
    x, parts = _jvp(outputs, problem, change)
    value *= jnp.where(is_smooth, -1 if result.maximize else 1, jnp.nan)
    moves = jnp.where(is_smooth & minimum.is_isolated, 1, jnp.nan)

    def unknown(leaf: Array) -> Any:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.full_like(leaf, jnp.nan) * value if is_float else zero_from_primal(leaf)

    return _answer(problem, result), dataclasses.replace(
        jax.tree.map(unknown, result),
        x=_shaped(x * moves, result.x),
        fun=value,
        **{
            name: _shaped(part * moves, getattr(result, name))
            for name, part in parts.items()
            if getattr(result, name) is not None
        },
    )


@jax.custom_jvp
def _point(problem: Problem, minimum: newton.Minimum) -> Point:
    return minimum.point


@functools.partial(_point.defjvp, symbolic_zeros=True)
@usual_promotion()
def _point_jvp(primals: tuple[Problem, newton.Minimum], tangents: Any) -> tuple[Point, Point]:
    """The point moves so that the conditions stay zero. This rule can be differentiated again."""
    (problem, minimum), point = primals, _point(*primals)

    def conditions(at: Array, problem: Problem = problem) -> Array:
        return flat(problem.conditions(_shaped(at, point), minimum.active))

    move = lax.custom_linear_solve(
        lambda move: jax.jvp(conditions, (flat(point),), (move,))[1],
        -_jvp(functools.partial(conditions, flat(point)), problem, tangents[0]),
        lambda _, wanted: flat(minimum.factors.solve(_shaped(wanted, point))),
        symmetric=True,
    )
    return point, _shaped(move, point)


def _jvp(function: Callable[[Problem], Tree], problem: Problem, change: Any) -> Tree:
    """Differentiate only the data that change. Zero times an infinite slope would be NaN."""
    leaves, structure = jax.tree.flatten(problem)
    changes = {i: a for i, a in enumerate(jax.tree.leaves(change)) if type(a) is not SymbolicZero}

    def of_changing(own: dict[int, Array]) -> Tree:
        merged = (own.get(i, leaf) for i, leaf in enumerate(leaves))
        return function(jax.tree.unflatten(structure, merged))

    return jax.jvp(of_changing, ({i: leaves[i] for i in changes},), (changes,))[1]


def _report(is_smooth: Array, is_isolated: Array) -> None:
    """A compiled program cannot raise, and one member of a batch must not end the others."""

    def warn(smooth: Array) -> None:
        message = NOT_ISOLATED if smooth else f"{NOT_SMOOTH}. Its derivatives are NaN."
        warnings.warn(message, RuntimeWarning, 1)

    def warn_if(flags: tuple[Array, Array]) -> tuple[Array, Array]:
        amiss, smooth = flags
        lax.cond(amiss, lambda: jax.debug.callback(warn, smooth), lambda: None)
        return flags

    if is_traced(is_smooth):
        smooth = ~loops.anywhere(~is_smooth)
        amiss = ~smooth | loops.anywhere(~is_isolated)
        # An accelerator would have to wait for the host, so there the NaN comes alone.
        loops.by_platform(warn_if, lambda flags: flags, (amiss, smooth))
    elif not is_smooth:
        raise ValueError(NOT_SMOOTH)
    elif not is_isolated:
        warn(is_smooth)


def _shaped(vector: Array, like: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = (part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
    return with_key_order(jax.tree.unflatten(structure, shaped), key_order(like))
