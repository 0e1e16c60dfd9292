"""From the arguments that the entry points share to a checked request."""

import dataclasses
import math
import numbers
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from qnstop_jax import meshes
from qnstop_jax.api.known import KnownLike, as_known, as_resumed, with_best_start
from qnstop_jax.api.linear_constraints import built_in
from qnstop_jax.arrays import AnyArray, Seed, is_key, is_traced, namespace
from qnstop_jax.driver import checkpoint
from qnstop_jax.driver.hardware.devices import DevicesLike, as_mesh, beside_host
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules import noise
from qnstop_jax.evaluation.constraints import ConstraintsLike, as_constraints
from qnstop_jax.evaluation.objective import (
    Evaluation,
    Objective,
    OnError,
    as_objective,
    as_task,
    check_noisy,
    float_type,
    precision,
)
from qnstop_jax.evaluation.task import Task
from qnstop_jax.methods import sampling
from qnstop_jax.methods.protocol import Method, check_choice, check_count, check_number
from qnstop_jax.methods.registry import MethodLike, as_method
from qnstop_jax.methods.staged import StagedMethod
from qnstop_jax.methods.stateful import StatefulMethod
from qnstop_jax.results.history import Level
from qnstop_jax.space.box import Box
from qnstop_jax.space.coordinates import as_scale, following_start
from qnstop_jax.space.starts import AdaptiveStarts, PointLike, StartsLike, start_count
from qnstop_jax.storage.archive import Content

# With no limit given, a start gets this many evaluations for each variable.
DEFAULT_EVALS = 1000

SeedLike = int | np.integer | AnyArray
"""An integer or a JAX key."""


_CALLER = object()
"""In place of `fun`, where the caller does the evaluations."""


@dataclasses.dataclass(frozen=True)
class Arguments:
    """Those of `minimize`, unchecked. The defaults serve entry points that lack some."""

    method: MethodLike
    starts: StartsLike | None
    seed: SeedLike
    scale: PointLike | None
    max_evals: float | None
    max_iters: float | None
    target: ArrayLike | None
    tol: ArrayLike | None
    noisy: bool | None
    maximize: bool
    constraints: ConstraintsLike
    constraint_tol: float | None
    dtype: DTypeLike | None
    history: Level
    log: object
    fun: Any = _CALLER
    args: object = ()
    batch_size: int | None = None
    cheap: bool | None = None
    known: KnownLike = None
    polish: MethodLike | None = None
    max_time: float | None = None
    timeout: float | None = None
    common_random_numbers: bool = False
    evaluation: Evaluation = "auto"
    vectorized: bool = False
    on_error: OnError = "raise"
    devices: DevicesLike = None

    @classmethod
    def of(cls, names: Mapping[str, Any]) -> "Arguments":
        """Pick them from an entry point's `locals()`."""
        return cls(**{f.name: names[f.name] for f in dataclasses.fields(cls) if f.name in names})


def as_request(
    arguments: Arguments,
    box: Box,
    given: AnyArray,
    saved: Content | None = None,
    *,
    traced_type: np.dtype | None = None,
    eager: bool = True,
) -> Request:
    """Check the arguments for a run in a float64 `box`, from the start points `given`.

    Args:
        saved: The checkpoint that the run continues.
        traced_type: From `solve`, the type of the run as one traced program.
        eager: Whether the call is outside jit and vmap.
    """
    a, method = arguments, as_method(arguments.method)
    polish = None if a.polish is None else as_method(a.polish)
    _check_options(a, method, polish)
    task, box = built_in(_task(a, box), box, given, method, polish)
    if saved is None:
        earlier, dtype = as_known(a.known, task, box, a.log), a.dtype
    else:
        earlier = as_resumed(a.known, checkpoint.earlier(saved), a.log)
        dtype = saved.header["identity"]["dtype"] if a.dtype is None else a.dtype
    given = with_best_start(earlier, given, box)
    if task.fun is None:
        objective = Objective(task, float_type(dtype, np.float64), check_noisy(a.noisy))
    else:
        needs_jax = method.needs_gradients or a.devices is not None
        choices = box.layout, a.evaluation, a.noisy, dtype
        objective = as_objective(task, *choices, needs_jax=needs_jax, plain_type=traced_type)
    # Called from Python, a host objective keeps float64 and its exceptions keep their type.
    stepped = traced_type is None or (eager and objective.traced is None)
    if traced_type is not None and not stepped:
        objective = dataclasses.replace(objective, dtype=traced_type)
    count, scale, max_evals = start_count(a.starts, given), a.scale, a.max_evals
    if max_evals is None and a.max_iters is None and a.max_time is None:
        max_evals = DEFAULT_EVALS * box.dimension * (count or 1)
    on_host = stepped and (objective.traced is None or objective.is_plain)
    avoids_repeats = isinstance(method, StatefulMethod)
    on_lattice = isinstance(method, StagedMethod) and any(box.select(np.array(box.integer)))
    # A saved run may have left the question open.
    on_lattice &= saved is None or saved.header["identity"]["noisy"] is not None
    with meshes.entered(objective.traced):
        mesh = beside_host() if on_host and a.devices is None else as_mesh(a.devices)
    with precision(objective.dtype):
        request = Request(
            objective=objective,
            noise=noise.before_run(
                objective, can_probe=stepped, avoids_repeats=avoids_repeats, on_lattice=on_lattice
            ),
            scale=(scale := as_scale(box, scale)),
            box=search_box(box, given, scale, method, objective.dtype),
            exact_box=box,
            method=method,
            polish=polish,
            given=given,
            batch_size=None if a.batch_size is None else int(a.batch_size),
            batch_is_given=a.batch_size is not None,
            count=count,
            generator=a.starts if isinstance(a.starts, AdaptiveStarts) else None,
            seed=seed_words(a.seed),
            max_evals=_limit("max_evals", max_evals),
            max_iters=_limit("max_iters", a.max_iters),
            max_time=math.inf if a.max_time is None else float(a.max_time),
            target=_target(a.target, objective),
            tol=_tol(a.tol, objective),
            cheap=None if a.cheap is None else bool(a.cheap),
            constraint_tol=None if a.constraint_tol is None else float(a.constraint_tol),
            history=a.history,
            mesh=mesh,
            earlier=earlier,
            logs=bool(a.log),
            stepped=stepped,
            layered=box.layout.is_layered,
        )
        return _with_form_guessed(request, saved is not None)


def jax_type(dtype: DTypeLike | None, eager: bool) -> np.dtype:
    """Return the type of a run that is traced. Only an `eager` one can switch to float64 itself."""
    chosen = float_type(dtype, jax.dtypes.canonicalize_dtype(float))
    if not (eager or jax.enable_x64.value) and chosen == "float64":
        raise ValueError(
            "under jit or vmap, and in a Search, dtype='float64' needs "
            "`with jax.enable_x64(True):` around the outermost call, or the global setting"
        )
    return chosen


def refuse_host_state(method: Method, entry: str) -> None:
    if isinstance(method, StatefulMethod):
        raise TypeError(
            f"method {method.name!r} keeps its state on the host, so {entry} cannot trace it; "
            "use minimize or Optimizer"
        )


def _check_options(a: Arguments, method: Method, polish: Method | None) -> None:
    check_choice("history", a.history, ("none", "values", "full"))
    check_number("max_time", None if a.max_time == math.inf else a.max_time, at_least=0)
    check_number("constraint_tol", a.constraint_tol, at_least=0)
    check_count("batch_size", a.batch_size)
    if not (a.log is None or isinstance(a.log, bool | str | os.PathLike)):
        raise TypeError(f"log must be True, False or the path of a CSV file, got {a.log!r}")
    if a.batch_size is not None and not method.takes_batch_size:
        raise ValueError(
            f"method {method.name!r} sets its batches by its own options, and takes no batch_size; "
            'method="adaptive" does'
        )
    if a.cheap not in (None, True, False):
        raise ValueError(f"cheap must be True, False or None, got {a.cheap!r}")
    staged = any(isinstance(each, StagedMethod) for each in (method, polish))
    for name, value in (("tol", a.tol), ("cheap", a.cheap)):
        if value is not None and not staged:
            raise ValueError(f'method {method.name!r} takes no {name}; method="adaptive" does')


def _task(a: Arguments, box: Box) -> Task:
    if a.fun is _CALLER:
        sign, given = -1.0 if a.maximize else 1.0, as_constraints(a.constraints, box.layout.size)
        return Task(None, unravel=box.layout.unravel, sign=sign, constraints=given)
    calling = a.args, a.vectorized, a.common_random_numbers, a.maximize, a.on_error
    return as_task(a.fun, box.layout, *calling, a.constraints, a.timeout)


def search_box(
    box: Box, given: AnyArray, scale: AnyArray | None, method: Method, dtype: np.dtype
) -> Box:
    if method.takes_open_limits:
        box = following_start(box, given, scale, dtype, box.layout.is_layered)
    else:
        whole = f"method {method.name!r} searches the whole box"
        if scale is not None:
            raise ValueError(f'{whole}, and takes no scale; method="adaptive" does')
        box.check_finite(f'{whole} and needs finite limits; method="adaptive" does not')
        box = box.astype(dtype)
    unordered = [i for i, c in box.layout.choice_at.items() if box.free[i] and not c.ordered]
    if unordered and not isinstance(method, StagedMethod):
        raise ValueError(
            f"method {method.name!r} cannot take {box.layout.name(unordered[0])}, a Choice without "
            'an order; method="adaptive" can. If its neighbors are alike, pass ordered=True.'
        )
    box.check_resolution()
    return box


def _with_form_guessed(request: Request, resumed: bool) -> Request:
    """Return the request with the parts that a host objective's responses probably have.

    A caller needs a whole batch before any response has come, and its method needs a form for that.
    """
    task, known, method = request.task, request.earlier, request.method
    if task.form.known:
        return request.with_form(task.form)
    if task.constraints:
        first = request.box.admit(request.given[:1]) if len(request.given) else None
        if first is None:
            first = request.origins(1 if request.generator else request.default_count())
        task = task.measured_at(None if resumed or is_traced(first) else np.asarray(first[0]))
    form = task.form
    if known is not None and method.honors_constraints:
        has_parts = known.form.residuals.size or not form.residuals.size
        is_honored = method.honors_equalities or not known.form.equalities
        if has_parts and is_honored and known.form.margins >= form.margins:
            form = known.form._replace(known=False, counts=form.counts, extras=form.extras)
    objective = dataclasses.replace(request.objective, task=task)
    return dataclasses.replace(request, objective=objective).with_form(form)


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
