"""When an episode has nothing more to give."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from qnstop_jax.arrays import ratio
from qnstop_jax.linalg.shapes import Flag, Scalar, Vector
from qnstop_jax.methods.adaptive.search import Record, budget_in_designs
from qnstop_jax.methods.protocol import Setting

# A decrease counts as progress if it is this share of what was in sight, and of the gap to the
# record.
PROGRESS = 0.02
# An episode is given up once the gap to the record is this many times what it has in sight.
HOPELESS = 30.0


class Progress(NamedTuple):
    """Times are in mirrored designs."""

    age: Scalar
    mark: Scalar
    """The level at the last progress."""
    stalled: Scalar
    """The time since then."""

    @classmethod
    def begin(cls, zero: Scalar) -> "Progress":
        return cls(zero, zero + jnp.inf, zero)

    def after(self, level: Scalar, needed: Scalar, elapsed: ArrayLike = 1) -> "Progress":
        advanced = self.mark - level > needed
        stalled = jnp.where(advanced, 0, self.stalled + elapsed)
        return Progress(self.age + elapsed, jnp.where(advanced, level, self.mark), stalled)

    def has_stalled(self, patience: ArrayLike) -> Flag:
        """An episode that has gone well for long gets more time."""
        return self.stalled > patience + self.age / 10


def patience(dimension: int) -> float:
    """Return the designs without progress that end a descent, which first has to shrink."""
    return 6 + dimension / 3


def left_to_gain(promise: Scalar, length: Scalar) -> Scalar:
    """Return what a descent may still gain, from a step of this `length` in its trust region.

    A step that the region has cut short shows only a small part of that.
    """
    return promise / jnp.maximum(1 - length, 0.001)


def value_floor(spread: Scalar, extents: Vector, resolution: Vector) -> Scalar:
    """Return what rounding the point adds to a minimum, from the `spread` over these `extents`."""
    return spread * jnp.minimum(jnp.max(ratio(resolution, extents)), 1) ** 2


def rounding(setting: Setting, value: Scalar, floor: Scalar) -> Scalar:
    """Return by how much rounding alone can make the values of two equal minima differ."""
    error = 100 * (jnp.finfo(value.dtype).eps * jnp.abs(value) + floor)
    if setting.residuals:  # The rounding of each residual is multiplied by its size.
        error += 2 * jnp.sqrt(jnp.abs(value)) * jnp.sqrt(floor)
    return jnp.where(jnp.isfinite(error), error, 0)


def tolerance(setting: Setting, record: Record) -> Scalar:
    """Return the user's `tol`, which shrinks for an objective that varies by less than 1."""
    return jnp.minimum(record.widest_spread, 1) * (0 if setting.tol is None else setting.tol)


def negligible(setting: Setting, record: Record, rounding: Scalar, caution: float) -> Scalar:
    """Return the gain that is not worth a step. A model may be too low by a factor of `caution`."""
    return jnp.maximum(tolerance(setting, record) / caution, rounding / 100)


def is_heavy(noise: Scalar, record: Record) -> Flag:
    """Return whether this noise would hide the differences between local minima."""
    return noise > record.widest_spread / 2000


def settles(setting: Setting, record: Record, heavy_noise: Flag) -> Flag:
    """Return whether noise has made it time to refine the best point, and to seek no other.

    In faint noise other minima are worth a quarter of the budget, if the run has one.
    """
    late = record.designs > jnp.minimum(budget_in_designs(setting, record) / 4, 5000)
    return record.noise.seen & (heavy_noise | late)


def averages_on(setting: Setting, record: Record, noise: Scalar, gap: Scalar) -> Flag:
    """Return whether a descent is the best one under noise, which goes on to the end of its leg."""
    return (noise > 0) & (gap <= 0) & settles(setting, record, is_heavy(noise, record))
