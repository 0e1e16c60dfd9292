"""Calls of a Python objective. Workers load this file, so it must not import JAX."""

import dataclasses
import pickle
import reprlib
import time
import traceback
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from qnstop_jax.evaluation.constraints import Constraint, margins

# A vectorized objective draws all its rows from one generator, so its calls cannot depend on the
# number of workers. It gets this many rows at a time.
RANDOM_BLOCK = 256


class BadValueError(TypeError, ValueError):
    """The objective returned something that is not its value. `on_error` never skips this."""


@dataclasses.dataclass
class Outcome:
    """What became of some points: the responses of the first few, and what stopped the rest."""

    responses: list[Any]
    error: BaseException | None = None
    seconds: float = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack_outcome, (self.responses, _pack_error(self.error), self.seconds)


@dataclasses.dataclass(frozen=True)
class Task:
    """The user's objective, with everything that a call of it needs."""

    fun: Any
    """None where the caller does the evaluations."""
    args: tuple[Any, ...] = ()
    randomness: str | None = None
    """The parameter, "key" or "rng", through which `fun` takes its random numbers."""
    position: int | None = None
    """Where that parameter stands among `args`, unless it can be passed by name."""
    unravel: Callable[[Any], Any] | None = None
    vectorized: bool = False
    common_random_numbers: bool = False
    sign: float = 1.0
    constraints: tuple[Constraint, ...] = ()
    width: int = 1
    """Numbers in one response: the value to minimize, then the constraints' margins."""
    skip_errors: bool = False

    def call(self, x: Any, source: Any = None) -> Any:
        """Return what `fun` does for a flat `x`, NumPy or traced, and its key or generator."""
        x = self.shaped(x)
        if self.randomness is None:
            return self.fun(x, *self.args)
        if self.position is None:
            return self.fun(x, *self.args, **{self.randomness: source})
        return self.fun(x, *self.args[: self.position], source, *self.args[self.position :])

    def shaped(self, x: Any) -> Any:
        return x if self.unravel is None else self.unravel(x)

    def respond(self, points: NDArray[Any], seeds: NDArray[np.uint32]) -> NDArray[np.float64]:
        """Return the (n, width) responses from one call of `fun`; n is 1 unless vectorized."""
        responses = np.empty((len(points), self.width))
        try:
            # The copy is the objective's to overwrite.
            x = points.copy() if self.vectorized else points[0].copy()
            value = self.call(x, self._source(seeds[0]))
            if not isinstance(value, float) or self.vectorized:
                value = checked_values(value, len(points), np)
            responses[:, 0] = self.sign * value
            if self.constraints:
                for response, point in zip(responses, points, strict=True):
                    response[1:] = margins(self.constraints, self.shaped(point.copy()), np)
        except Exception as error:
            if not self.skip_errors or isinstance(error, BadValueError):
                error.add_note(f"The objective was called with {self.describe(points)}")
                raise
            responses[:] = np.nan
        return responses

    def run(self, points: NDArray[Any], seeds: NDArray[np.uint32]) -> Outcome:
        """Evaluate the points up to the first exception, which is returned and not raised."""
        outcome, began = Outcome([]), time.perf_counter()
        size = len(points) if self.vectorized else 1
        try:
            for i in range(0, len(points), size):
                outcome.responses.extend(self.respond(points[i : i + size], seeds[i : i + size]))
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            outcome.error = error
        outcome.seconds = time.perf_counter() - began
        return outcome

    def calls(self, rows: NDArray[np.int64], seeds: Any, size: int) -> list[NDArray[np.int64]]:
        """Split the rows of a batch into parts for `run`, of at most `size` where it may choose."""
        if not len(rows):
            return []
        if not (self.vectorized and self.randomness):
            return np.split(rows, range(size, len(rows), size))
        if self.common_random_numbers:
            return np.split(rows, np.flatnonzero(np.diff(seeds[rows], axis=0).any(axis=1)) + 1)
        return np.split(rows, range(RANDOM_BLOCK, len(rows), RANDOM_BLOCK))

    def describe(self, points: NDArray[Any]) -> str:
        x = self.shaped(points if self.vectorized else points[0])
        with np.printoptions(floatmode="unique"):
            return f"x = {x!r}"

    def _source(self, seed: NDArray[np.uint32]) -> Any:
        if self.randomness == "key":
            from qnstop_jax.methods.sampling import as_key

            return as_key(seed)
        return np.random.default_rng(seed) if self.randomness else None


def checked_values(value: Any, count: int, xp: Any) -> Any:
    """Return what an objective gave for `count` points as a vector of that many floats."""
    try:
        array = xp.asarray(value) if value is not None else None
        if array is not None and array.dtype == object and array.ndim == 0:
            array = xp.asarray(float(value))  # Such as a Decimal, or an int beyond 64 bits.
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "biufV" or array.size != count:
        wanted = "one real number" if count == 1 else f"{count} real numbers, one for each point"
        shape = f" of shape {array.shape}" if array is not None and array.ndim else ""
        raise BadValueError(
            f"the objective must return {wanted}, but it returned {_short.repr(value)}{shape}"
        )
    return array.reshape(count)


_short = reprlib.Repr()
_short.maxother = 200


def _pack_error(error: BaseException | None) -> bytes:
    """Pickle an exception for its way back from a worker, with its traceback as a note."""
    if error is not None:
        text = "".join(traceback.format_tb(error.__traceback__))
        error.add_note(f"Traceback in the worker:\n{text}")
        # Pickle rebuilds an exception by calling its class with `args`, which many classes reject.
        for packed in (error, _Bare(error)):
            try:
                data = cloudpickle.dumps(packed)
                if str(pickle.loads(data)) == str(error):
                    return data
            except Exception:
                continue
        error = RuntimeError("".join(traceback.format_exception_only(error)))
    return pickle.dumps(error)


@dataclasses.dataclass
class _Bare:
    """Pickles as a copy of the exception that is made without calling its constructor."""

    error: BaseException

    def __reduce__(self) -> tuple[Any, ...]:
        return _bare_error, (type(self.error), self.error.args, vars(self.error))


def _bare_error(kind: type[BaseException], args: tuple[Any, ...], fields: Any) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(fields)
    return error


def _unpack_outcome(responses: list[Any], error: bytes, seconds: float) -> Outcome:
    return Outcome(responses, pickle.loads(error), seconds)
