"""A method whose run has several legs, each a search with its own state and batch size.

This is a private protocol between the default method and the driver.
"""

import dataclasses
import math
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from qnstop_jax.methods.protocol import Method
from qnstop_jax.methods.shortlist import Shortlist


class Facts(NamedTuple):
    """What a plan depends on beside the `Setting`. None of it is traced, or read from a clock."""

    dimension: int
    evals: float = math.inf
    """The user's `max_evals`, divided by the number of starts."""
    iters: float = math.inf
    starts: int = 1
    cheap: bool | None = None
    work: float = math.inf
    """The arithmetic operations of one evaluation; infinite if they cannot be counted."""


class Leg(NamedTuple):
    """A part of a run. All starts go on to the next leg after the same number of iterations."""

    search: str
    """Becomes `setting.search`. Checkpoints store it."""
    batch_size: int | None
    """Becomes `setting.batch_size`."""
    iterations: float = math.inf
    until_noise: bool = False
    """Whether undeclared noise ends this first leg, and the next begins afresh at the start."""
    lasts_under_noise: bool = False
    """Whether undeclared noise makes this first leg the only one."""


@dataclasses.dataclass(frozen=True)
class StagedMethod(Method):
    """`init`, `ask` and `tell` are those of the leg that `setting.search` names."""

    def _plan(self, facts: Facts) -> tuple[Leg, ...]:
        """Return the legs, of which the last has no end. `setting.batch_size` is the user's."""
        raise NotImplementedError

    def _handover(self, state: Any) -> PyTree:
        """Return all that another leg can use of this one's state."""
        raise NotImplementedError

    def _take_over(self, key: Array, handover: PyTree) -> Any:
        """Return this leg's first state, from the `_handover` of any leg."""
        raise NotImplementedError

    def _shape(self, state: Any, before: PyTree = None) -> PyTree:
        """Return what the states so far have shown of the objective's shape near the best point."""
        raise NotImplementedError

    def _init_shaped(self, key: Array, x0: Array, shape: PyTree) -> Any:
        """Return `init` for an objective of about this `_shape`."""
        raise NotImplementedError

    def _shortlist(self, state: Any) -> Shortlist:
        """Return the candidates for the answer, if inequalities may be noisy."""
        raise NotImplementedError

    def _margin(self, state: Any) -> ArrayLike:
        """Return by how much the points just told must beat the start's best one to replace it."""
        return 0.0
