"""The state of an episode of the mixed search."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, UInt32

from qnstop_jax.linalg.shapes import Count, Flag, Matrix, Points, Scalar, Vector
from qnstop_jax.methods.adaptive.mixed.table import Table
from qnstop_jax.methods.adaptive.mixed.visited import Visited
from qnstop_jax.methods.adaptive.model.search import ModelState
from qnstop_jax.methods.adaptive.stopping import Progress
from qnstop_jax.methods.shortlist import Shortlist

# The stages of an episode. Checkpoints store the numbers.
JOINT, LOOKING, ADAPTING = range(3)


class Shape(NamedTuple):
    """What the leading descent has learned of the reals, which serves for other settings too."""

    arms: Matrix
    inverse: Matrix
    hessian: Matrix


class MixedState(NamedTuple):
    stage: Count
    local: ModelState
    """The present descent, or the last one."""
    resumable: Flag
    """Whether it moves the reals alone, and has not come to its own end."""
    rival: Scalar
    """The value that it is up against."""
    allowed: Scalar
    """Under noise, the evaluations that it gets."""
    shape: Shape
    table: Table
    queue: Points
    """The points to look at next."""
    repeats: Flag
    """Whether the best point is to come again, to test for noise."""
    misses: Scalar
    """The settings that were tried since the best one changed."""
    stride: Vector
    """The last move of the best setting in the ordered variables, in whole numbers."""
    cells: Vector
    """How many whole numbers of each variable make a difference that can be seen."""
    listed: Shortlist
    noisy: Flag
    visited: Visited
    words: UInt32[Array, "2"]
    """The key of the next `tell`."""
    doubtful: Flag
    point: Vector
    value: Scalar
    progress: Progress

    @property
    def center(self) -> Vector:
        return jnp.where(self.stage == LOOKING, self.point, self.local.center)

    @property
    def arms(self) -> Matrix:
        return self.local.arms

    def quadratic(self) -> tuple[Vector, Matrix, Scalar]:
        return self.local.quadratic()
