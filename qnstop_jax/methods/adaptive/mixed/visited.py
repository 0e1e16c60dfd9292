"""The points that a start has asked for, so that without noise it asks for none of them again."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from qnstop_jax import loops
from qnstop_jax.linalg.shapes import Flag, Points, Scalar, Vector
from qnstop_jax.methods import sampling
from qnstop_jax.methods.adaptive.region import Region
from qnstop_jax.space.lattice import Lattice

# A full bucket forgets its oldest point, which is rare among the first 8,000.
BUCKETS, DEPTH = 1024, 16
# A lattice of at most this many points can be used up.
MOST_LISTED = 5000
# So many other points are tried in place of a known one.
SPARES = 16

Digests = UInt32[Array, "*n"]


class Visited(NamedTuple):
    buckets: UInt32[Array, "BUCKETS DEPTH"]
    """A digest of each point, with 1 added once its response has come."""
    listed: Scalar
    """All points of a small lattice before the one of this number have their responses."""

    @classmethod
    def none(cls, like: Vector) -> "Visited":
        return cls(jnp.zeros((BUCKETS, DEPTH), jnp.uint32), jnp.zeros((), like.dtype))

    def has(self, lattice: Lattice, points: Points) -> Bool[Array, " n"]:
        digests = _digests(lattice, points)
        return (self._bucket(digests) >> 1 == digests[:, None] >> 1).any(axis=1)

    def fresh(
        self, region: Region, lattice: Lattice, points: Points, reach: Vector, key: Array
    ) -> tuple["Visited", Points]:
        """Enter the points, each or else a new one nearby. Real variables move by up to `reach`."""
        dtype, p = points.dtype, points.shape[1]
        draws = sampling.normal(key, (SPARES, p), dtype)
        # With real variables a new point is always at hand, and the others stay as they are.
        if lattice.real.any():
            moves = (
                draws * np.geomspace(0.03, 1, SPARES, dtype=dtype)[:, None] * reach * lattice.real
            )
        else:
            shares = np.geomspace(p**-0.5, 20, SPARES, dtype=dtype)[:, None]
            moves = draws * shares * lattice.cells(points[0])

        def one(old: Visited, point: Vector) -> tuple[Visited, Vector]:
            options = jnp.vstack([point, region.snap(point + moves)])
            last = options[-1]
            if not lattice.real.any():
                others = _numbered(lattice, old.listed + np.arange(SPARES, dtype=dtype), point)
                options = jnp.vstack([options, jnp.where(is_small(lattice), others, last)])
                last = options[-SPARES]
            new = ~old.has(lattice, options)
            chosen = jnp.where(new.any(), options[jnp.argmax(new)], last)
            return old._with(_digests(lattice, chosen)), chosen

        return lax.scan(one, self, points)

    def answered(self, lattice: Lattice, points: Points) -> "Visited":
        digests = _digests(lattice, points) + 1
        new = lax.scan(lambda old, digest: (old._with(digest), None), self, digests)[0]
        if lattice.real.any():
            return new

        def is_answered(number: Scalar) -> Flag:
            digest = _digests(lattice, _numbered(lattice, number[None], points[0])[0]) + 1
            return (
                (new._bucket(digest) == digest).any() & (number < lattice.size) & is_small(lattice)
            )

        return new._replace(listed=loops.repeat(is_answered, lambda n: n + 1, new.listed, SPARES))

    def _bucket(self, digests: Digests) -> UInt32[Array, "*n DEPTH"]:
        return self.buckets[(digests >> 16) % BUCKETS]

    def _with(self, digest: Digests) -> "Visited":
        old = self._bucket(digest)
        same = old >> 1 == digest >> 1
        new = jnp.where(
            same.any(), jnp.where(same, old | digest, old), jnp.append(digest, old[:-1])
        )
        return self._replace(buckets=self.buckets.at[(digest >> 16) % BUCKETS].set(new))


def is_small(lattice: Lattice) -> Flag:
    return lattice.size <= MOST_LISTED


def _digests(lattice: Lattice, points: Points) -> Digests:
    """They are even and not 0."""
    numbers = jnp.where(lattice.real, points, lattice.wholes(points))
    words = lax.bitcast_convert_type(jnp.where(numbers == 0, 0, numbers), jnp.uint32)
    return jnp.maximum(sampling.digest(words.reshape(*points.shape[:-1], -1)) >> 1, 1) << 1


def _numbered(lattice: Lattice, numbers: Float[Array, " n"], like: Vector) -> Points:
    """Return the points of a small lattice with these numbers."""
    levels = jnp.clip(lattice.last - lattice.first + 1, 1, MOST_LISTED)
    strides = jnp.cumprod(levels) / levels
    return lattice.placed(numbers[:, None] // jnp.round(strides) % levels + lattice.first, like)
