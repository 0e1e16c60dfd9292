"""The trust-region step within bounds: walk to a face, stay on it, and go on along it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qnstop_jax import linalg, loops
from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Matrix, Scalar, Vector
from qnstop_jax.methods.adaptive.model.edge import Edge
from qnstop_jax.methods.adaptive.model.memory import Quadratic
from qnstop_jax.methods.adaptive.model.objective import Bend
from qnstop_jax.methods.adaptive.region import Region
from qnstop_jax.methods.qnstop.trust_region import step_in_ball


class Step(NamedTuple):
    straight: Vector
    bent: Vector
    """In arms, after following the curvature of residuals or constraints."""
    sides: Vector
    """−1 for a variable that ends on its lower bound, 1 on its upper, and 0 for a free one."""
    promise: Scalar


class Walk(NamedTuple):
    step: Vector
    sides: Float[Array, " k"]
    free: Matrix
    """The projection onto the directions that keep to the faces that it has met."""
    done: Flag


def bounded_step(
    model: Quadratic,
    center: Vector,
    arms: Matrix,
    inverse: Matrix,
    region: Region,
    edge: Edge,
    bend: Bend,
) -> Step:
    """The edge of a failing region is one more face."""
    lower = jnp.append(region.lower - center, -edge.level)
    upper = jnp.append(region.upper - center, 2)
    gradient = jnp.append(matmul(inverse, model.slopes), 0)
    end = walk(model, jnp.column_stack([arms, edge.normal]), gradient, lower, upper)
    z = bent = end.step
    if bend is not None:
        # This is the geodesic acceleration of Transtrum and Sethna, which has to stay small.
        change, scaled = _response_to_tilt(model, end, bend(z)), arms / region.size(center)
        small = linalg.norm(matmul(change, scaled)) < linalg.norm(matmul(z, scaled)) / 2
        bent += jnp.where(small, change, 0)
    return Step(z, bent, end.sides[:-1], -model.rise(z))


def walk(
    model: Quadratic,
    faces: Float[Array, "p k"],
    gradient: Float[Array, " k"],
    lower: Float[Array, " k"],
    upper: Float[Array, " k"],
) -> Walk:
    """Lower the model over |z| ≤ 1 with `lower` ≤ z·faces ≤ `upper`, across which it has slopes."""
    p, count = faces.shape
    # The faces that the gradient presses against come first. Were others to, the walk could end
    # in a corner that is no minimum.
    pressed = jnp.where(gradient > 0, lower >= 0, upper <= 0)

    def advance(walk: Walk) -> Walk:
        waiting = pressed & (walk.sides == 0)
        stride = jnp.where(waiting.any(), 0, _best_along_faces(model, walk) - walk.step)
        here, motion = matmul(walk.step, faces), matmul(stride, faces)
        room = ratio(jnp.where(motion > 0, upper - here, here - lower), jnp.abs(motion))
        room = jnp.where((walk.sides == 0) & (motion != 0), jnp.maximum(room, 0), jnp.inf)
        room = jnp.where(waiting, 0, room)
        met = (jnp.arange(count) == jnp.argmin(room)) & (room < 1)
        outward = jnp.where(waiting, gradient <= 0, motion > 0)
        sides = jnp.where(met, jnp.where(outward, 1, -1), walk.sides)
        normal = matmul(walk.free, matmul(faces, met.astype(faces.dtype)))
        normal = ratio(normal, linalg.norm(normal))
        step = walk.step + jnp.minimum(jnp.min(room), 1) * stride
        done = ~met.any() | (jnp.sum(sides != 0) >= p)
        return Walk(step, sides, walk.free - jnp.outer(normal, normal), done)

    zeros = jnp.zeros_like(gradient)
    start = Walk(zeros[:p], zeros, jnp.eye(p, dtype=faces.dtype), jnp.asarray(False))
    return loops.repeat(lambda walk: ~walk.done, advance, start, p)


def _response_to_tilt(model: Quadratic, walk: Walk, tilt: Vector) -> Vector:
    """Return how the step moves if the slopes gain `tilt`, with the same faces and damping."""
    along = matmul(walk.free, walk.step)
    gradient = model.slopes + matmul(model.hessian, walk.step)
    damping = jnp.maximum(ratio(-jnp.sum(along * gradient), jnp.sum(along**2)), 0)
    hessian = _along_faces(model, walk.free) + damping * walk.free
    return -matmul(walk.free, linalg.solve_semidefinite(hessian, matmul(walk.free, tilt)))


def _best_along_faces(model: Quadratic, walk: Walk) -> Vector:
    free = walk.free
    foot = walk.step - matmul(free, walk.step)
    slopes = matmul(free, model.slopes + matmul(model.hessian, foot))
    radius = jnp.sqrt(jnp.maximum(1 - jnp.sum(foot**2), jnp.finfo(free.dtype).eps))
    return foot + matmul(free, step_in_ball(slopes, _along_faces(model, free), radius, few=True)[0])


def _along_faces(model: Quadratic, free: Matrix) -> Matrix:
    # Curvature across the faces keeps the step from spending its length there.
    across = model.variation * (jnp.eye(len(free), dtype=free.dtype) - free)
    return matmul(free, matmul(model.hessian, free)) + across
