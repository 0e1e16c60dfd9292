"""The checked arguments of one run."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import numpy as np

from qnstop_jax.arrays import is_key, is_traced, namespace
from qnstop_jax.evaluation.objective import Objective
from qnstop_jax.methods import sampling
from qnstop_jax.methods.protocol import Method, Setting, check_choice, check_number, in_setting
from qnstop_jax.methods.registry import as_method
from qnstop_jax.space import starts as start_points
from qnstop_jax.space.box import Box
from qnstop_jax.space.starts import AdaptiveStarts

# With no limit given, a start gets this many evaluations for each variable.
DEFAULT_EVALS = 1000
_STREAMS = ("method", "evaluations", "closing", "starts")


@dataclasses.dataclass(frozen=True)
class Request:
    objective: Objective
    box: Box
    """In the run's type."""
    exact_box: Box
    """In float64."""
    method: Method
    polish: Method | None
    given: Any
    """(k, P) start points that the user named."""
    count: int | None
    """The number of starts, unless the method chooses it."""
    generator: AdaptiveStarts | None
    seed: Any
    max_evals: float
    max_iters: float
    max_time: float
    target: float
    """For the value to minimize; -inf if there is none."""
    history: str
    devices: Any

    @property
    def sign(self) -> float:
        return self.objective.task.sign

    @property
    def width(self) -> int:
        return self.objective.task.width

    def stream(self, name: str) -> Any:
        """Return the two seed words of one use of random numbers."""
        return sampling.fold_in(self.seed, _STREAMS.index(name))

    def setting(self, box: Box, max_evals: float) -> Setting:
        """Return what a method is told about its search of `box`."""
        return Setting(
            max_evals=max_evals,
            widths=box.widths,
            steps=box.steps,
            noisy=self.objective.noisy,
            common_random_numbers=self.objective.task.common_random_numbers,
            differentiable=self.objective.traced is not None,
            constraints=self.width - 1,
        )

    def default_count(self) -> int:
        method = in_setting(self.method, self.setting(self.box, self.max_evals))
        return self.count or method.default_starts(self.box.dimension, self.max_evals)

    def origins(self, count: int) -> Any:
        """Return the (count, P) start points."""
        shape = (count, self.box.dimension)
        cells = np.arange(math.prod(shape) if len(self.given) < count else count)
        bits = sampling.fold_in(self.stream("starts"), cells).reshape(count, -1, 2)
        return start_points.fill(self.box, self.given, bits)


def as_request(
    objective: Objective,
    box: Box,
    given: Any,
    *,
    method: Any,
    starts: Any,
    max_evals: Any,
    max_iters: Any,
    target: Any,
    seed: Any,
    history: str,
    polish: Any = None,
    max_time: Any = None,
    devices: Any = None,
) -> Request:
    """Check the user's arguments. `box` is in float64."""
    check_choice("history", history, ("none", "values", "full"))
    check_number("max_time", None if max_time == math.inf else max_time, at_least=0)
    generator = starts if isinstance(starts, AdaptiveStarts) else None
    count = start_points.start_count(starts, given)
    if max_evals is None and max_iters is None and max_time is None:
        max_evals = DEFAULT_EVALS * box.dimension * (count or 1)
    return Request(
        objective=objective,
        box=box.astype(objective.dtype),
        exact_box=box,
        method=_checked_method(method, objective),
        polish=None if polish is None else _checked_method(polish, objective),
        given=given,
        count=count,
        generator=generator,
        seed=seed_words(seed),
        max_evals=_limit("max_evals", max_evals),
        max_iters=_limit("max_iters", max_iters),
        max_time=math.inf if max_time is None else float(max_time),
        target=_target(target, objective),
        history=history,
        devices=devices,
    )


def seed_words(seed: Any) -> Any:
    """Return two uint32 words. An integer gives those of `jax.random.key(seed)`."""
    shape, dtype = getattr(seed, "shape", None), getattr(seed, "dtype", None)
    words: Any
    if is_key(seed) and shape == ():
        words = sampling.key_words(seed)
    elif shape == (2,) and dtype == np.uint32:
        words = seed
    elif shape == () and np.issubdtype(dtype, np.integer) and is_traced(seed):
        words = jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
    elif isinstance(seed, numbers.Integral) or (shape == () and np.issubdtype(dtype, np.integer)):
        words = np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)
    else:
        raise TypeError(f"seed must be an integer or one JAX key, got {seed!r}")
    return words if is_traced(words) else np.asarray(words)


def _checked_method(given: Any, objective: Objective) -> Method:
    method = as_method(given)
    if objective.task.constraints and not method.honors_constraints:
        raise ValueError(f'method {method.name!r} cannot honor constraints; method="surrogate" can')
    return method


def _limit(name: str, value: Any) -> float:
    """Return a count, which may be written like 1e6, or infinity if there is none."""
    if is_traced(value):
        raise TypeError(f"{name} fixes the shapes of the result, so it cannot be traced")
    number = value.item() if getattr(value, "shape", None) == () else value
    if number is None or number == math.inf:
        return math.inf
    if isinstance(number, bool) or not isinstance(number, int | float) or number % 1 or number < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, got {value!r}")
    return int(number)


def _target(target: Any, objective: Objective) -> Any:
    if target is None:
        return -math.inf
    if is_traced(target):
        return objective.task.sign * namespace(target).asarray(target, objective.dtype)
    if np.ndim(target) or np.asarray(target).dtype.kind not in "iuf" or np.isnan(target):
        raise ValueError(f"target must be a number, got {target!r}")
    # Rounding down to the run's type makes a comparison come out the same in either type.
    exact = objective.task.sign * float(target)
    with np.errstate(over="ignore"):
        rounded = objective.dtype.type(exact)
    return float(np.nextafter(rounded, -np.inf) if float(rounded) > exact else rounded)
