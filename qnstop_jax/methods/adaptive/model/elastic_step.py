"""The best step of a convex quadratic in the unit ball, under linear constraints that may give way.

A constraint's violation has a high price and is not forbidden, so there is always a solution: the
least violation within reach, and the lowest value there. A primal-dual interior-point method finds
it. Unlike a search for the active set, that does not mind redundant or conflicting constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qnstop_jax import linalg, loops
from qnstop_jax.arrays import choose
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Count, Matrix, Scalar, Vector

Rows = Float[Array, " r"]

# About twenty are the rule.
MOST_ITERATIONS = 50
# The duality gap at which the search ends, and the least compliance of a constraint, which keeps
# the rounding of its stiffness from swamping the Hessian.
GAP = {"float32": 1e-5, "float64": 1e-11}
COMPLIANCE = {"float32": 1e-4, "float64": 1e-9}


class Problem(NamedTuple):
    """The slopes and the normals have lengths near 1."""

    slopes: Vector
    hessian: Matrix
    normals: Float[Array, "r p"]
    levels: Rows
    """`levels + normals @ z` is to be at least 0, or 0 where `equal`."""
    equal: Bool[Array, " r"]
    prices: Rows


class Solution(NamedTuple):
    step: Vector
    multipliers: Rows
    stiffness: Rows
    """Very large for an active constraint, and very small for the others."""
    curvature: Matrix

    def keeping(self, normals: Float[Array, "r p"], shifts: Rows) -> Vector:
        """Return the change of the step that makes up for `shifts` of the active constraints."""
        return -linalg.solve_semidefinite(self.curvature, matmul(self.stiffness * shifts, normals))


class _Point(NamedTuple):
    step: Vector
    slacks: Float[Array, " 2r+1"]
    """Each row's surplus, each one's shortfall, and the room in the ball."""
    duals: Float[Array, " 2r+1"]
    stride: Scalar
    iterations: Count


def solve(problem: Problem) -> Solution:
    # The ball reaches no farther, so this changes nothing but the scale.
    problem = problem._replace(levels=jnp.clip(problem.levels, -2, 2))
    _, _, _, levels, equal, prices = problem
    one, gap = jnp.ones((), levels.dtype), GAP[levels.dtype.name]
    first = jnp.where(equal, prices, 1)
    duals = jnp.concatenate([first, prices * (1 + equal) - first, one[None]])
    slacks = jnp.maximum(jnp.concatenate([levels, -levels, 0 * one[None]]), 0) + 1 / duals
    start = _Point(0 * problem.slopes, slacks.at[-1].set(0.5), duals, one / 2, jnp.int32(0))
    end = loops.repeat(
        lambda at: (jnp.mean(at.slacks * at.duals) > gap) & (at.iterations < MOST_ITERATIONS),
        lambda at: _newton(problem, at),
        start,
        MOST_ITERATIONS,
    )
    return Solution(end.step, end.duals[: len(levels)] - equal * prices, *_system(problem, end))


def _system(problem: Problem, at: _Point) -> tuple[Rows, Matrix]:
    rows, ratios = len(problem.levels), at.slacks / at.duals
    stiffness = 1 / (ratios[:rows] + ratios[rows:-1] + COMPLIANCE[ratios.dtype.name])
    curvature = problem.hessian + matmul(problem.normals.T * stiffness, problem.normals)
    return stiffness, curvature + at.duals[-1] * jnp.eye(len(at.step), dtype=ratios.dtype)


def _newton(problem: Problem, at: _Point) -> _Point:
    """Take one step toward a smaller gap, which is the bolder the longer the last one was."""
    (slopes, hessian, normals, levels, equal, prices), (z, slacks, duals) = problem, at[:3]
    rows, (stiffness, curvature) = len(levels), _system(problem, at)
    aims = jnp.clip(1 - at.stride, 0.05, 0.5) * jnp.mean(slacks * duals) / duals
    wanted = aims[:rows] - aims[rows:-1] - levels - matmul(normals, z)
    rim = 1 / (slacks[-1] / duals[-1] + COMPLIANCE[z.dtype.name])
    inward = aims[-1] - (1 - jnp.sum(z**2)) / 2
    forces = duals[:rows] - equal * prices + stiffness * wanted
    pull = matmul(forces, normals) - slopes - matmul(hessian, z) - (duals[-1] + rim * inward) * z
    move = linalg.solve_semidefinite(curvature + rim * jnp.outer(z, z), pull)

    change = stiffness * (wanted - matmul(normals, move))
    of_duals = jnp.concatenate([change, -change, rim * (inward + jnp.sum(z * move))[None]])
    of_slacks = aims - slacks - slacks / duals * of_duals
    # No slack and no dual may reach zero.
    stride = 0.99 / jnp.max(jnp.maximum(-of_slacks / slacks, -of_duals / duals), initial=0.99)
    new = z + stride * move, slacks + stride * of_slacks, duals + stride * of_duals
    sound = jnp.isfinite(jnp.sum(new[0]) + jnp.sum(new[1] * new[2]))
    count = jnp.where(sound, at.iterations + 1, MOST_ITERATIONS)
    return _Point(*choose(sound, new, (z, slacks, duals)), stride, count)
