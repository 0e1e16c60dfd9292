"""Noisy constraints, measured at the descent's answer itself.

The models are fitted to a wide design, so their level can be off by more than their noise suggests.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from qnstop_jax.arrays import choose
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Scalar, Vector
from qnstop_jax.methods.adaptive.feasibility import Margins
from qnstop_jax.methods.adaptive.model import repeats
from qnstop_jax.methods.adaptive.model.constraints import Constrained
from qnstop_jax.methods.adaptive.model.repeats import Repeat
from qnstop_jax.methods.adaptive.model.state import Descent
from qnstop_jax.methods.adaptive.noise import mean_weight
from qnstop_jax.methods.adaptive.search import Responses

# One evaluation in so many is a check.
EVERY = 3


class Checked(NamedTuple):
    """Running means of the checks. The mean margins are about those of the mean point."""

    point: Vector
    margins: Margins
    normals: Float[Array, "c p"]
    """The models' slopes at those times."""
    variance: Scalar
    """That of the means, as a share of one evaluation's."""
    made: Scalar

    @classmethod
    def none(cls, point: Vector, like: Margins) -> "Checked":
        zero = jnp.zeros((), point.dtype)
        return cls(
            point, jnp.zeros_like(like), jnp.zeros((len(like), len(point)), point.dtype), zero, zero
        )

    def after(self, repeat: Repeat, told: Responses, descent: Descent) -> "Checked":
        normals = matmul(cast(Constrained, descent.limits).models.slopes, descent.inverse.T)
        weight = mean_weight(self.made)
        new = Checked(
            self.point + weight * (told.points[-1] - self.point),
            self.margins + weight * (told.constraints[-1] - self.margins),
            self.normals + weight * (normals - self.normals),
            (1 - weight) ** 2 * self.variance + weight**2,
            self.made + 1,
        )
        return choose((repeat.reason == repeats.CHECK) & jnp.isfinite(told.values[-1]), new, self)


def planned(repeat: Repeat, descent: Descent, answer: Vector, count: int) -> Repeat:
    """Return a check of the `answer` if one is due after `count` points, and else `repeat`."""
    due = (descent.limits.blur > 0) & (descent.spent % EVERY < count) & descent.fitted
    check = repeat._replace(
        reason=jnp.int32(repeats.CHECK), point=answer, scalars=repeat.scalars + jnp.inf
    )
    return choose(due & (repeat.reason == repeats.NONE), check, repeat)
