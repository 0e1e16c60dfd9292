"""What a run needs of the starts of one stage, which share a method and a box."""

import abc
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from qnstop_jax.arrays import Arrays
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.driver.rules.stopping import Limits
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.host.workers import Workers
from qnstop_jax.evaluation.task import Deadline
from qnstop_jax.methods.protocol import Method
from qnstop_jax.results.history import Recorder
from qnstop_jax.space.box import Box


class Engine(abc.ABC):
    """`first` is the number of the stage's first start within the run."""

    batch_size: int = 1
    """The fewest evaluations with which one start can take a step."""
    ends_unevaluated: bool = False
    """Whether a start's last estimate may be a point that has not been evaluated."""

    def __init__(
        self,
        request: Request,
        method: Method,
        box: Box,
        origins: Float[np.ndarray, "starts P"],
        first: int,
    ) -> None:
        self.request, self.method, self.box = request, method, box
        self.origins, self.first, self.limits = origins, first, Limits()
        self.recorder = Recorder(request.history, request.task.sign)
        self._prepare()

    def read(self, what: str) -> np.ndarray | None:
        """Return an attribute of each start's state, such as "noisy", if it has one."""
        return None

    @abc.abstractmethod
    def _prepare(self) -> None:
        """Refuse what cannot run. The starts begin later, once `limits` tells their budget."""

    @abc.abstractmethod
    def can_step(self) -> bool:
        """Return whether some start is still running, and has room within `limits`."""

    @abc.abstractmethod
    def tally(self) -> Tally:
        """Return NumPy arrays, which the caller does not change."""

    @abc.abstractmethod
    def ask(self) -> Batch:
        """Return the next points, at least one."""

    @abc.abstractmethod
    def tell(self, batch: Batch) -> None:
        """Take the responses to the last `ask`, and add the finished iteration to `recorder`."""

    @abc.abstractmethod
    def advance(
        self, workers: Workers | None, deadline: Deadline, notify: Callable[[], bool], watched: bool
    ) -> bool:
        """Make progress in a faster way than `ask` and `tell`, or return False.

        It returns or calls `notify` a few times a second, and after each iteration if the run is
        `watched`. `notify` returns True when the run is to stop.
        """

    @abc.abstractmethod
    def arrays(self) -> Arrays:
        """Return the state for a checkpoint, which may come between `ask` and `tell`."""

    @abc.abstractmethod
    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Take up the state that `arrays` returned."""

    def close(self) -> None:  # noqa: B027
        """Release threads. `tally` and `arrays` still work afterwards."""
