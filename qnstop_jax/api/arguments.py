"""From the arguments that the entry points share to a checked request."""

import dataclasses
import math
import numbers
import os
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from qnstop_jax.arrays import AnyArray, Seed, is_key, is_traced, namespace
from qnstop_jax.driver.hardware.devices import DevicesLike, as_mesh
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules import noise
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.objective import Objective
from qnstop_jax.methods import sampling
from qnstop_jax.methods.protocol import Method, check_choice, check_count, check_number
from qnstop_jax.methods.registry import MethodLike, as_method
from qnstop_jax.methods.staged import StagedMethod
from qnstop_jax.methods.stateful import StatefulMethod
from qnstop_jax.results.history import Level
from qnstop_jax.space.box import Box
from qnstop_jax.space.coordinates import as_scale, following_start
from qnstop_jax.space.starts import AdaptiveStarts, PointLike, StartsLike, start_count

# With no limit given, a start gets this many evaluations for each variable.
DEFAULT_EVALS = 1000

SeedLike = int | np.integer | AnyArray
"""An integer or a JAX key."""


def as_request(
    objective: Objective,
    box: Box,
    given: AnyArray,
    method: Method,
    starts: StartsLike | None,
    seed: SeedLike,
    *,
    max_evals: float | None,
    max_iters: float | None,
    target: ArrayLike | None,
    tol: ArrayLike | None,
    cheap: bool | None,
    history: Level,
    scale: PointLike | None,
    batch_size: int | None,
    constraint_tol: float | None,
    polish: MethodLike | None = None,
    max_time: float | None = None,
    devices: DevicesLike = None,
    can_probe: bool = True,
    earlier: Batch | None = None,
    log: object = False,
) -> Request:
    """Check the user's arguments. `box` is in float64."""
    check_choice("history", history, ("none", "values", "full"))
    check_number("max_time", None if max_time == math.inf else max_time, at_least=0)
    if not (log is None or isinstance(log, bool | str | os.PathLike)):
        raise TypeError(f"log must be True, False or the path of a CSV file, got {log!r}")
    check_number("constraint_tol", constraint_tol, at_least=0)
    count, polish = start_count(starts, given), None if polish is None else as_method(polish)
    if max_evals is None and max_iters is None and max_time is None:
        max_evals = DEFAULT_EVALS * box.dimension * (count or 1)
    avoids_repeats = isinstance(method, StatefulMethod)
    check_count("batch_size", batch_size)
    if batch_size is not None and not method.takes_batch_size:
        raise ValueError(
            f"method {method.name!r} sets its batches by its own options, and takes no batch_size; "
            'method="adaptive" does'
        )
    if cheap not in (None, True, False):
        raise ValueError(f"cheap must be True, False or None, got {cheap!r}")
    staged = any(isinstance(each, StagedMethod) for each in (method, polish))
    for name, value in (("tol", tol), ("cheap", cheap)):
        if value is not None and not staged:
            raise ValueError(f'method {method.name!r} takes no {name}; method="adaptive" does')
    flat_scale = as_scale(box, scale)
    request = Request(
        objective=objective,
        noise=noise.before_run(objective, can_probe=can_probe, avoids_repeats=avoids_repeats),
        box=_search_box(box, given, flat_scale, method, objective.dtype),
        exact_box=box,
        method=method,
        polish=polish,
        given=given,
        scale=flat_scale,
        batch_size=None if batch_size is None else int(batch_size),
        batch_is_given=batch_size is not None,
        count=count,
        generator=starts if isinstance(starts, AdaptiveStarts) else None,
        seed=seed_words(seed),
        max_evals=_limit("max_evals", max_evals),
        max_iters=_limit("max_iters", max_iters),
        max_time=math.inf if max_time is None else float(max_time),
        target=_target(target, objective),
        tol=_tol(tol, objective),
        cheap=None if cheap is None else bool(cheap),
        constraint_tol=None if constraint_tol is None else float(constraint_tol),
        history=history,
        mesh=as_mesh(devices),
        earlier=earlier,
        logs=bool(log),
    )
    return request.with_form(objective.task.form)


def _search_box(
    box: Box, given: AnyArray, scale: AnyArray | None, method: Method, dtype: np.dtype
) -> Box:
    if method.takes_open_limits:
        box = following_start(box, given, scale, dtype)
    else:
        whole = f"method {method.name!r} searches the whole box"
        if scale is not None:
            raise ValueError(f'{whole}, and takes no scale; method="adaptive" does')
        box.check_finite(f'{whole} and needs finite limits; method="adaptive" does not')
        box = box.astype(dtype)
    box.check_resolution()
    return box


def with_form_guessed(request: Request, *, resumed: bool = False) -> Request:
    """Return the request with the parts that a host objective's responses probably have."""
    if request.task.form.known:
        return request
    request, known = _with_constraints_counted(request, resumed), request.earlier
    method = request.method
    if known is None or not method.honors_constraints:
        return request
    if known.form.equalities and not method.honors_equalities:
        return request
    own = request.task.form
    form = known.form._replace(known=False, counts=own.counts)
    suits = (known.form.residuals.size or not own.residuals.size) and form.margins >= own.margins
    return request.with_form(form) if suits else request


def _with_constraints_counted(request: Request, resumed: bool) -> Request:
    if not request.task.constraints:
        return request
    first = request.box.admit(request.given[:1]) if len(request.given) else None
    if first is None:
        first = request.origins(1 if request.generator else request.default_count())
    task = request.task.measured_at(None if resumed or is_traced(first) else np.asarray(first[0]))
    objective = dataclasses.replace(request.objective, task=task)
    return dataclasses.replace(request, objective=objective).with_form(task.form)


def seed_words(seed: Any) -> Seed:
    """Return two uint32 words. An integer gives those of `jax.random.key(seed)`."""
    shape, dtype = getattr(seed, "shape", None), getattr(seed, "dtype", None)
    words: AnyArray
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


def _tol(tol: Any, objective: Objective) -> ArrayLike | None:
    if tol is None:
        return None
    if np.ndim(tol):
        raise ValueError(f"tol must be one number, got {tol!r}")
    check_number("tol", tol, at_least=0)
    return tol.astype(objective.dtype) if is_traced(tol) else float(tol)


def _target(target: Any, objective: Objective) -> ArrayLike:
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
