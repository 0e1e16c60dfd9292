"""Linear constraints that every evaluated point satisfies."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from qnstop_jax.arrays import AnyArray, namespace
from qnstop_jax.linalg import product


class Walls(NamedTuple):
    """`normals @ x >= heights`."""

    normals: Float[AnyArray, "w p"]
    heights: Float[AnyArray, " w"]
    inner: Float[AnyArray, " p"]
    """A point within the bounds that touches no wall."""

    def slack(self, points: Float[AnyArray, "*n p"]) -> Float[AnyArray, "*n w"]:
        return product(points, self.normals.T) - self.heights

    def contain(self, points: Float[AnyArray, "*n p"], hub: AnyArray) -> Float[AnyArray, "*n p"]:
        """Pull the points that lie outside toward a `hub` inside, as far as the last wall."""
        xp = namespace(points, hub, self.normals)
        rounding = 4 * np.finfo(points.dtype).eps * product(xp.abs(points), xp.abs(self.normals.T))
        slack, room = self.slack(points), xp.maximum(self.slack(hub), 0)
        outside = slack < -rounding
        shares = xp.where(outside, room / xp.where(outside, room - slack, 1), 1)
        share = shares.min(axis=-1, keepdims=True, initial=1)
        return xp.where(share < 1, hub + share * (points - hub), points)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Linear:
    """Equalities tie some variables to the others, whose walls include the tied ones' bounds."""

    walls: Walls
    ties: Float[AnyArray, "P P"]
    offsets: Float[AnyArray, " P"]
    """A tied variable is its entry of `x @ ties + offsets`."""
    tied: tuple[bool, ...] = dataclasses.field(metadata={"static": True})

    def tie(self, x: Float[AnyArray, "*n P"]) -> Float[AnyArray, "*n P"]:
        if not any(self.tied):
            return x
        solved = product(x, self.ties) + self.offsets
        return namespace(x, self.ties).where(np.array(self.tied), solved, x)
