"""Under noisy inequalities: the points among which a run chooses its answer."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qnstop_jax.arrays import AnyArray, namespace

# By how many standard errors each of them is meant to keep the limits.
SAFETY = np.array([2.5, 5.0, 12.0])
LISTED = len(SAFETY)


class Shortlist(NamedTuple):
    """A search's estimate and then safer points, with what it has measured of their margins."""

    points: Float[AnyArray, "*starts LISTED p"]
    margins: Float[AnyArray, "*starts LISTED C"]
    errors: Float[AnyArray, "*starts LISTED C"]
    """Infinite where nothing is known."""

    @classmethod
    def of(cls, point: Float[AnyArray, " p"], constraints: int) -> "Shortlist":
        """Return the list of a search that knows no more than its estimate."""
        xp = namespace(point)
        zeros = xp.zeros((LISTED, constraints), point.dtype)
        return cls(xp.tile(point, (LISTED, 1)), zeros, zeros + np.inf)
