"""What a run needs of the starts of one stage, which share a method and a box."""

import abc
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float, Int

from qnstop_jax.arrays import Arrays
from qnstop_jax.driver.log import Log
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules.findings import Findings
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.driver.rules.stopping import Limits
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import Form
from qnstop_jax.methods.protocol import Method
from qnstop_jax.results.history import Recorder
from qnstop_jax.space.box import Box


class Engine(abc.ABC):
    """`first` is the number of the stage's first start within the run.

    `limits` and `pending` read the ledger, and work once the stage is built. They return what each
    start may spend as things stand, and how many of its points wait for a response.
    """

    batch_size: int = 1
    """The fewest evaluations with which one start can take its first step."""
    ends_unevaluated: bool = False
    """Whether a start's last estimate may be a point that has not been evaluated."""
    uses_parts: bool = True
    """Whether it is built for one form of response."""
    streams: bool = False
    """Whether its method can give a point while others are pending."""

    def __init__(
        self,
        request: Request,
        method: Method,
        box: Box,
        origins: Float[np.ndarray, "starts P"],
        first: int,
        limits: Callable[[], Limits],
        pending: Callable[[], Int[np.ndarray, " starts"]],
    ) -> None:
        self.request, self.method, self.box = request, method, box
        self.origins, self.first, self.limits, self.pending = origins, first, limits, pending
        self.recorder = Recorder(request.history, request.task.sign)
        self._prepare()

    def findings(self) -> Findings:
        return Findings.none(self.box, (len(self.origins),))

    @abc.abstractmethod
    def _prepare(self) -> None:
        """Refuse what cannot run. The starts begin when they are first needed."""

    @abc.abstractmethod
    def can_step(self) -> bool:
        """Return whether some start is still running, and has room within `limits`."""

    @abc.abstractmethod
    def tally(self) -> Tally:
        """Return NumPy arrays, which the caller does not change."""

    @abc.abstractmethod
    def ask(self, form: Form) -> Batch:
        """Return the next points, at least one, with room for their responses. None are pending."""

    @abc.abstractmethod
    def tell(self, batch: Batch) -> None:
        """Take the responses to the last `ask`, and add the finished iteration to `recorder`."""

    def advance(self, log: Log | None, watched: bool) -> bool:
        """Make progress in a faster way than `ask` and `tell`, or return False.

        It returns a few times a second, and after each iteration if the run is `watched`.
        """
        return False

    @abc.abstractmethod
    def arrays(self) -> Arrays:
        """Return the state for a checkpoint, which may come between `ask` and `tell`."""

    @abc.abstractmethod
    def restore(self, arrays: Mapping[str, np.ndarray]) -> bool:
        """Take up what `arrays` returned. Return False if the method's state had to be new."""

    def close(self) -> None:  # noqa: B027
        """Release threads. `tally` and `arrays` still work afterwards."""
