"""The whole numbers behind the integers and choices, in the coordinates that methods see."""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qnstop_jax.arrays import AnyArray, namespace

Places = Float[Array, "*n p"]


class Kind(enum.IntEnum):
    REAL = 0
    ORDERED = 1
    LOG = 2
    """An integer on a logarithmic scale, whose cells shrink as it grows."""
    UNORDERED = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lattice:
    """A coordinate u stands for origin + u·unit, or for the exponential of that."""

    origin: Float[AnyArray, " p"]
    unit: Float[AnyArray, " p"]
    first: Float[AnyArray, " p"]
    last: Float[AnyArray, " p"]
    """The least and the greatest whole number."""
    kinds: tuple[Kind, ...] = dataclasses.field(metadata={"static": True})
    options: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    """The number of values of each unordered choice, and 0 for the other variables."""

    @property
    def real(self) -> Bool[np.ndarray, " p"]:
        return np.equal(self.kinds, Kind.REAL)

    @property
    def unordered(self) -> Bool[np.ndarray, " p"]:
        return np.equal(self.kinds, Kind.UNORDERED)

    @property
    def size(self) -> Any:
        """The number of points, which is infinite with a real variable."""
        xp = namespace(self.first, self.last)
        with np.errstate(over="ignore"):
            return xp.prod(xp.where(self.real, xp.inf, self.last - self.first + 1))

    def wholes(self, points: Places) -> Places:
        """Return the whole numbers at these points, and 0 for the real variables."""
        x = self.origin + points * self.unit
        x = jnp.where(self._log, jnp.exp(x * self._log), x)
        return jnp.where(self.real, 0, jnp.clip(jnp.round(x), self.first, self.last)) + 0.0

    def placed(self, wholes: Places, points: Places) -> Places:
        """Return the `points` with these whole numbers, or the nearest that are allowed."""
        x = jnp.clip(jnp.round(wholes), self.first, self.last)
        x = jnp.where(self._log, jnp.log(jnp.where(self._log, x, 1)), x)
        return jnp.where(self.real, points, (x - self.origin) / self.unit)

    def snap(self, points: Places) -> Places:
        return self.placed(self.wholes(points), points)

    def differs(self, points: Places, other: Places) -> Bool[Array, "*n p"]:
        return self.wholes(points) != self.wholes(other)

    def steps_between(self, points: Places, other: Places) -> Float[Array, "*n"]:
        """Any other value of an unordered choice is one step away."""
        moves = jnp.abs(self.wholes(points) - self.wholes(other))
        return jnp.sum(jnp.where(self.unordered, moves > 0, moves), axis=-1)

    def cells(self, point: Float[Array, " p"]) -> Float[Array, " p"]:
        """Return the distance to the next whole number, and 0 for the real variables."""
        steps = jnp.where(self._log, jnp.log1p(1 / jnp.maximum(self.wholes(point), 1)), 1)
        return jnp.where(self.real, 0, steps / self.unit)

    @property
    def _log(self) -> Bool[np.ndarray, " p"]:
        return np.equal(self.kinds, Kind.LOG)
