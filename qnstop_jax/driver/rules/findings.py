"""What the driver reads from a method's state, beside its estimate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from qnstop_jax.arrays import AnyArray
from qnstop_jax.space.box import Box


class Findings(NamedTuple):
    """The optional attributes of a method's state. They outlast the leg in which a start ends."""

    noisy: Bool[AnyArray, "*starts"]
    glitches: Bool[AnyArray, "*starts"]
    unconverged: Bool[AnyArray, "*starts"]
    agreements: Int[AnyArray, "*starts"]
    difference_steps: Float[AnyArray, "*starts p"]
    size_factors: Float[AnyArray, "*starts p"]
    """On the sizes that the start suggests."""

    @classmethod
    def none(cls, box: Box, shape: tuple[int, ...] = ()) -> "Findings":
        no, steps = np.zeros(shape, bool), np.full((*shape, box.dimension), np.nan, box.dtype)
        return cls(no, no, no, np.zeros(shape, np.int32), steps, np.ones_like(steps))

    @classmethod
    def of(cls, state: PyTree, box: Box) -> "Findings":
        def read(name: str, default: AnyArray) -> Array:
            own = getattr(state, name, None)
            fits = isinstance(own, Array | bool | int) and jnp.shape(own) == default.shape
            return jnp.asarray(own if fits else default, default.dtype)

        return cls._make(map(read, cls._fields, cls.none(box)))
