"""What a run needs of the starts that share one method and one box."""

import abc
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnstop_jax.arrays import namespace
from qnstop_jax.driver.history import Recorder
from qnstop_jax.driver.request import Request
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.evaluators import Evaluator
from qnstop_jax.methods.protocol import Method
from qnstop_jax.space.box import Box


class Standing(NamedTuple):
    """How far the starts have come, one row each. Values are those to minimize."""

    x: Any
    """The best point evaluated, flat and in the user's coordinates; the start point at first."""
    value: Any
    """Its value, or infinity."""
    violation: Any
    """Its `violations`, or infinity."""
    estimate: Any
    """The method's guess at the minimizer, in the same coordinates."""
    recent: Any
    """The mean of the last iteration's finite values, or infinity."""
    nit: Any
    nfev: Any
    nfailed: Any
    status: Any
    """The method's own verdict, whatever the limits say."""


@dataclasses.dataclass(frozen=True)
class Limits:
    """What one start may spend."""

    evals: float = math.inf
    planned: float = math.inf
    """The budget that the method is told. It leaves out what the run may hand back later."""
    iters: float = math.inf
    target: float = -math.inf
    """The run watches for it between steps, so only `advance` has to."""
    noisy: bool = False


class Search(abc.ABC):
    """Starts that advance together. `first` is the number of the first one within the run."""

    step_cost: int = 1
    """The fewest evaluations with which one start can take a step."""
    ends_unevaluated: bool = False
    """Whether a start's last estimate may be a point that has not been evaluated."""

    def __init__(
        self, request: Request, method: Method, box: Box, origins: NDArray[Any], first: int
    ) -> None:
        self.request, self.method, self.box = request, method, box
        self.origins, self.first = origins, first
        self.limits = Limits()
        self.recorder = Recorder(request.history, request.sign)

    @property
    @abc.abstractmethod
    def can_step(self) -> bool:
        """Whether some start is still running, and has room within `limits`."""

    @property
    def saw_noise(self) -> bool:
        """Whether the method has itself seen one point give two values."""
        return False

    @abc.abstractmethod
    def standing(self) -> Standing:
        """Return NumPy arrays, which the caller does not change."""

    @abc.abstractmethod
    def ask(self) -> Batch:
        """Return the next points, at least one. Their owners count from `first`."""

    @abc.abstractmethod
    def tell(self, batch: Batch) -> None:
        """Take the responses to the last `ask`, and add the finished iteration to `recorder`."""

    @abc.abstractmethod
    def arrays(self) -> dict[str, NDArray[Any]]:
        """Return the state for a checkpoint, which may come between `ask` and `tell`."""

    @abc.abstractmethod
    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Take up the state that `arrays` returned."""

    def advance(self, evaluator: Evaluator, watched: bool, notify: Callable[[], bool]) -> bool:
        """Make some progress in a faster way than `ask` and `tell`, or return False.

        It returns after each iteration if the run is `watched`, and otherwise a few times a
        second. `notify` may write a checkpoint, and returns True when the time is up.
        """
        return False

    def settle(self) -> None:  # noqa: B027
        """Wait for the evaluations that `advance` left under way."""

    def close(self) -> None:  # noqa: B027
        """Release threads. `standing` and `arrays` still work afterwards."""


def violations(responses: Any, dtype: Any) -> Any:
    """Return by how much (..., 1 + m) responses miss their constraints; infinity if they failed."""
    xp = namespace(responses)
    worst = xp.max(-responses[..., 1:], axis=-1, initial=0)
    # A point on a constraint misses it by rounding as often as not.
    tolerance = 1e-6 if dtype == np.float32 else 1e-9
    worst = xp.where(worst <= tolerance, 0, worst)
    return xp.where(xp.isfinite(responses[..., 0]) & xp.isfinite(worst), worst, xp.inf)


def best_of(values: Any, violation: Any) -> Any:
    """Return the index of the lowest value among the points that violate least."""
    xp = namespace(values, violation)
    eligible = (violation == xp.min(violation)) & xp.isfinite(values)
    return xp.argmin(xp.where(eligible, values, xp.inf))


def beats(value: Any, violation: Any, other_value: Any, other_violation: Any) -> Any:
    tied = (violation == other_violation) & (violation < np.inf)
    return (violation < other_violation) | (tied & (value < other_value))


def reaches(standing: Any, target: Any, noisy: Any) -> Any:
    """Return which starts are at the target. Under noise one lucky draw does not count."""
    level = namespace(standing.value).where(noisy, standing.recent, standing.value)
    return (level <= target) & (standing.violation == 0)
