"""When a start may not take another step."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from qnstop_jax.arrays import AnyArray, namespace
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.space.box import Box

# One more step down an exponential from here might overflow.
BOTTOMLESS = {"float32": 1e30, "float64": 1e75}


class Goal(NamedTuple):
    """The target, which is -inf if there is none, and whether values are noisy."""

    target: ArrayLike = -math.inf
    noisy: ArrayLike = False


class Limits(NamedTuple):
    """What one start may spend."""

    evals: float = math.inf
    planned: float = math.inf
    """The budget that the method is told. It leaves out what the run may hand back later."""
    iters: float = math.inf
    goal: Goal = Goal()


def at_target(tally: Tally, goal: Goal) -> Bool[AnyArray, "*starts"]:
    """Return which starts have reached the target. Under noise a lucky draw does not count."""
    level = namespace(tally.value).where(goal.noisy, tally.recent, tally.value)
    return (level <= goal.target) & (tally.violation == 0)


def runs_away(box: Box, unit: Float[Array, " p"], value: Float[Array, ""]) -> Bool[Array, ""]:
    """Return whether a start's best point, or its value, has left every scale of the problem."""
    if box.frame is None:
        return jnp.asarray(False)
    far = box.select(box.frame.far)
    bottomless = (value < -BOTTOMLESS[box.dtype.name]) & jnp.any((far < jnp.inf) & (abs(unit) > 1))
    return bottomless | jnp.any(abs(unit) > far)


def iterations_left(limits: Limits, batch_size: int, nit: int = 0, nfev: int = 0) -> float:
    """Return how many whole iterations a start may still make."""
    affordable = (limits.evals - nfev) // batch_size if limits.evals < math.inf else math.inf
    return max(0, min(limits.iters - nit, affordable))
