"""Newton's method at the answer: which constraints hold it, and whether it is a smooth minimum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from qnstop_jax import linalg
from qnstop_jax.arrays import choose
from qnstop_jax.driver.derivatives.problem import Marks, Point, Problem, Rows, gradient
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Matrix, Scalar, Vector

# An answer is near a minimum within this share of each variable's size.
NEAR = 0.1


class Factors(NamedTuple):
    """The KKT system, factored by the null-space method."""

    hessian: Matrix
    inverse: Float[Array, "P rows"]
    """The pseudo-inverse of the active constraints' Jacobian."""
    directions: Matrix
    """Columns along the constraints, conjugate and of unit curvature. The spare ones are zero."""

    def solve(self, conditions: Point) -> Point:
        """Return the change of the point that changes the conditions by so much."""
        across = -matmul(self.inverse, conditions.multipliers)
        left = conditions.x - matmul(self.hessian, across)
        x = across + matmul(self.directions, matmul(left, self.directions))
        return Point(x, matmul(matmul(self.hessian, x) - conditions.x, self.inverse))


class Model(NamedTuple):
    """The problem to second order at one point, with one set of active constraints."""

    point: Point
    factors: Factors
    target: Point
    """Where Newton's step leads."""
    margins: Rows
    normals: Float[Array, "rows P"]
    gain: Scalar
    """What the step along the constraints promises."""
    rounding: Scalar
    spread: Scalar
    """How much the value changes over the variables' sizes."""
    weakest: Scalar
    """The least curvature along the constraints, where 1 is usual. It is 0 if lost in rounding."""


class Minimum(NamedTuple):
    point: Point
    active: Marks
    factors: Factors
    is_smooth: Flag
    is_isolated: Flag


@jax.jit
def examine(problem: Problem) -> Minimum:
    """Take one step from the answer. Only near a smooth minimum does the next promise far less."""
    active, first = _active_set(problem)
    second = _model(problem, first.target.x, active)
    steps = jnp.stack([first.target.x - problem.answer, second.target.x - first.target.x])
    is_smooth = jnp.all(jnp.abs(steps) <= NEAR * problem.sizes)
    is_smooth &= second.gain <= first.gain / 2 + second.rounding
    is_smooth &= jnp.all(_revised(problem, second, active, _eps(problem) ** 0.5) == active)
    # Beside a valley of minima, the curvature along it vanishes with the distance.
    is_isolated = (second.weakest > 0) & (second.weakest > first.weakest / 2)
    return Minimum(second.point, active, second.factors, is_smooth, is_smooth & is_isolated)


def _active_set(problem: Problem) -> tuple[Marks, Model]:
    """Begin with the constraints that the answer touches, and add or drop one at a time."""
    x = problem.answer

    def revise(carry: tuple[Array, Marks, Marks, Model]) -> tuple[Array, Marks, Marks, Model]:
        trips, _, active, _ = carry
        model = _model(problem, x, active)
        return trips + 1, active, _revised(problem, model, active, 8 * _eps(problem)), model

    margins, normals = problem.evaluate(x)[1], jax.jacfwd(problem.evaluate)(x)[1]
    blur = _eps(problem) ** 0.5 * matmul(jnp.abs(normals), problem.sizes)
    touched = problem.equalities | (margins <= blur)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_model, problem, x, touched))
    _, active, _, model = lax.while_loop(
        lambda carry: (carry[0] <= 2 * len(margins)) & jnp.any(carry[1] != carry[2]),
        revise,
        (jnp.int32(0), ~touched, touched, blank),
    )
    return active, model


def _revised(problem: Problem, model: Model, active: Marks, slack: float) -> Marks:
    """Add the first constraint that the step crosses, or else drop the one that pulls the most.

    Either has to matter by more than `slack`, as a share of the variables' sizes.
    """
    falls = -matmul(model.normals, model.target.x - model.point.x)
    spans = matmul(jnp.abs(model.normals), problem.sizes)
    crossed = ~active & (falls > model.margins + slack * spans)
    added = jnp.argmin(jnp.where(crossed, model.margins / falls, jnp.inf))
    pulls = jnp.where(active & ~problem.equalities, -model.target.multipliers * spans, 0)
    places = jnp.arange(len(active))
    dropped = (places == jnp.argmax(pulls)) & (pulls > slack * model.spread)
    return choose(crossed.any(), active | (places == added), active & ~dropped)


@jax.jit
def _model(problem: Problem, x: Vector, active: Marks) -> Model:
    sizes, eps = problem.sizes, _eps(problem)
    (value, margins), (slopes, normals) = problem.evaluate(x), jax.jacfwd(problem.evaluate)(x)
    inverse, free = _split(jnp.where(active[:, None], normals * sizes, 0))
    inverse, free = sizes[:, None] * inverse, sizes[:, None] * free
    point = Point(x, matmul(slopes, inverse))

    def curving(multipliers: Rows) -> Matrix:
        def lagrangian(at: Vector) -> Scalar:
            return problem.lagrangian(Point(at, multipliers), active)

        return jax.jacfwd(lambda at: gradient(lagrangian, at))(x)

    hessian, own = jax.vmap(curving)(jnp.stack([point.multipliers, 0 * point.multipliers]))
    # Each direction is measured by the terms that make up its curvature, which may cancel.
    terms = jnp.abs(own) + jnp.abs(hessian - own) + jnp.diag(jnp.abs(slopes) / sizes)
    directions, weakest = _conjugate(hessian, terms, free)
    factors, held = Factors(hessian, inverse, directions), jnp.where(active, margins, 0)
    residual = slopes - matmul(point.multipliers, normals)
    step = factors.solve(Point(-residual, held))
    gain = jnp.sum(matmul(residual - matmul(hessian, matmul(inverse, held)), directions) ** 2) / 2
    spread = jnp.sum(linalg.diagonal(terms) * sizes**2)
    rounding = 8 * eps * (jnp.abs(value) + jnp.sum(jnp.abs(slopes) * sizes) + 8 * eps * spread)
    target = jax.tree.map(jnp.add, point, step)
    return Model(point, factors, target, margins, normals, gain, rounding, spread, weakest)


def _split(normals: Float[Array, "rows P"]) -> tuple[Float[Array, "P rows"], Matrix]:
    """Return the pseudo-inverse, and a basis of the null space among columns of zeros."""
    lengths = jnp.sqrt(jnp.sum(normals**2, axis=1))
    lengths = jnp.where(lengths > 0, lengths, 1)
    units = normals / lengths[:, None]
    squares, axes = linalg.eigh(linalg.gram(units))
    across = squares > 8 * len(axes) * jnp.finfo(axes.dtype).eps
    inverse = matmul(axes * jnp.where(across, 1 / squares, 0), matmul(axes.T, units.T))
    return inverse / lengths, axes * ~across


def _conjugate(hessian: Matrix, terms: Matrix, free: Matrix) -> tuple[Matrix, Scalar]:
    """Return `Factors.directions` within the `free` columns, and `Model.weakest`."""
    eps, spare = jnp.finfo(free.dtype).eps, jnp.all(free == 0, axis=0)
    usual = jnp.sum(jnp.abs(free) * matmul(terms, jnp.abs(free)), axis=0)
    free = free / jnp.sqrt(jnp.where(usual > 0, usual, 1))
    bends, axes = linalg.eigh(matmul(free.T, matmul(hessian, free)) + jnp.diag(spare))
    flat = jnp.abs(bends) < 8 * eps
    # Along a flat direction, a real slope then gives a long step and rounding a short one.
    directions = matmul(free, axes) / jnp.sqrt(jnp.where(flat, eps**0.5, jnp.abs(bends)))
    return directions, jnp.min(jnp.where(flat, 0, bends))


def _eps(problem: Problem) -> float:
    return float(jnp.finfo(problem.answer.dtype).eps)
