"""The edge of a region where the objective fails, as a plane between failures and successes."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qnstop_jax import linalg, loops
from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Count, Mask, Points, Scalar, Vector

# The price of a point on the wrong side of the plane, beside that of a narrow gap between the two.
FIRMNESS = 1e4
NEWTON_STEPS = 12


class Failures(NamedTuple):
    """The latest points that gave no value."""

    points: Float[Array, "k p"]
    ages: Float[Array, " k"]

    @classmethod
    def none(cls, like: Vector) -> "Failures":
        count = 2 * len(like) + 4
        return cls(jnp.tile(like, (count, 1)), jnp.full(count, jnp.inf, like.dtype))

    def after(self, points: Points, failed: Mask) -> "Failures":
        """Put a batch's first failure in place of the oldest."""
        place = (jnp.arange(len(self.ages)) == jnp.argmax(self.ages)) & failed.any()
        points = jnp.where(place[:, None], points[jnp.argmax(failed)], self.points)
        return Failures(points, jnp.where(place, 0, self.ages + 1))

    @property
    def recent(self) -> Bool[Array, " k"]:
        """A failure that came by chance must not bar its place for ever."""
        return self.ages < 4 * len(self.ages)


class Edge(NamedTuple):
    """A step z, in arms, has to keep `level + normal @ z >= 0`. No edge is out of reach."""

    normal: Vector
    level: Scalar


def find(worked: Points, used: Mask, failed: Points, recent: Mask) -> Edge:
    """Return a plane on the safe side of the gap between the points, all given in arms.

    It is a support vector machine's. Failures that come by chance lie among the other points, and
    give no plane.
    """
    z, counts = jnp.concatenate([worked, failed]), jnp.concatenate([used, recent])
    rows = jnp.column_stack([jnp.where(counts[:, None], z, 0), jnp.ones_like(z[:, 0])])
    # The edge may curve, so a point counts by its direction and not by its distance.
    signs = jnp.where(jnp.arange(len(z)) < len(worked), 1, -1) * counts
    rows *= (signs / jnp.linalg.norm(rows, axis=1)).astype(z.dtype)[:, None]
    ridge = jnp.eye(rows.shape[1], dtype=z.dtype) / FIRMNESS

    def newton(carry: tuple[Array, Array, Count]) -> tuple[Array, Array, Count]:
        near = rows * (matmul(rows, carry[0]) < 1)[:, None]
        plane = linalg.solve_semidefinite(linalg.gram(near) + ridge, near.sum(axis=0))
        return plane, carry[0], carry[2] + 1

    def separate(none: Edge) -> Edge:
        first = 0 * rows[0], 0 * rows[0] + 1, jnp.int32(0)
        plane = loops.repeat(
            lambda c: (c[0] != c[1]).any() & (c[2] < NEWTON_STEPS), newton, first, NEWTON_STEPS
        )[0]
        size = linalg.norm(plane[:-1])
        level = jnp.clip(ratio(plane[-1] - 0.5, size), 1e-6, none.level)
        separates = jnp.all((matmul(rows, plane) > 0) | ~counts) & jnp.isfinite(size)
        normal = jnp.where(separates, ratio(plane[:-1], size), none.normal)
        return Edge(normal, jnp.where(separates, level, none.level))

    none = Edge(jnp.ones_like(z[0]) / len(z[0]), jnp.full((), 2, z.dtype))
    return loops.when(jnp.sum(recent) > 2, separate, none)
