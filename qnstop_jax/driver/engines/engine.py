"""What a run needs of the starts of one stage, which share a method and a box."""

import abc
import contextlib
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from jaxtyping import Float

from qnstop_jax.arrays import AnyArray, Arrays
from qnstop_jax.driver.log import Log
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules.findings import Findings
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.driver.rules.stopping import Limits
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.methods.protocol import Method
from qnstop_jax.results.history import Recorder
from qnstop_jax.space.box import Box


class Engine(abc.ABC):
    """`first` is the number of the stage's first start within the run.

    `limits` returns what each start may spend as things stand, and works once the stage is built.
    """

    batch_size: int = 1
    """The fewest evaluations with which one start can take its first step."""
    ends_unevaluated: bool = False
    """Whether a start's last estimate may be a point that has not been evaluated."""
    uses_parts: bool = True
    """Whether it is built for one form of response."""
    streams: bool = False
    """Whether it has the methods from `out` on, for single points and responses in any order."""

    def __init__(
        self,
        request: Request,
        method: Method,
        box: Box,
        origins: Float[np.ndarray, "starts P"],
        first: int,
        limits: Callable[[], Limits],
    ) -> None:
        self.request, self.method, self.box = request, method, box
        self.origins, self.first, self.limits = origins, first, limits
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
    def ask(self) -> Batch:
        """Return the next points, at least one."""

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

    @property
    def out(self) -> Batch:
        """The points that have been sent and not received."""
        return Batch.at(np.zeros((0, self.box.layout.size), self.box.dtype))

    def room(self) -> float:
        """Return how many more points may be sent."""
        raise NotImplementedError

    def send(self) -> Batch | None:
        """Return one new point, unless there is no room or the method has to wait."""
        raise NotImplementedError

    def receive(self, asked: Float[AnyArray, "n P"], finished: Batch) -> None:
        """Take the responses at roundings of the points `asked`, which need not be `out`."""
        raise NotImplementedError

    def expect(self, out: Batch) -> None:  # noqa: B027
        """Wait for the points of an engine that this one replaces."""

    def give_up(self) -> None:  # noqa: B027
        """Free the room that is kept for the points out, if the method can do without them."""

    @contextlib.contextmanager
    def in_background(self) -> Iterator[Callable[[], None]]:
        """Keep slow work out of `send`. What is yielded has to be called now and then."""
        yield lambda: None
