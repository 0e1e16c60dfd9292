"""The search as a pure function, for use under jit and vmap."""

from __future__ import annotations  # So that help() shows the aliases of types by name.

from collections.abc import Callable

from jax.typing import ArrayLike, DTypeLike

from qnstop_jax.api.arguments import Arguments, SeedLike, as_request, jax_type, refuse_host_state
from qnstop_jax.api.known import KnownLike
from qnstop_jax.api.scipy_words import translating
from qnstop_jax.arrays import is_transformed
from qnstop_jax.driver.engines import traced
from qnstop_jax.driver.hardware.devices import DevicesLike
from qnstop_jax.driver.loop import Loop
from qnstop_jax.driver.run import Run
from qnstop_jax.evaluation.constraints import ConstraintsLike
from qnstop_jax.evaluation.evaluator import Evaluator
from qnstop_jax.evaluation.misfit import Calibration
from qnstop_jax.evaluation.objective import Evaluation, OnError, precision
from qnstop_jax.methods.registry import MethodLike, as_method
from qnstop_jax.results.history import Level
from qnstop_jax.results.result import Result
from qnstop_jax.space.bounds import BoundsLike
from qnstop_jax.space.starts import AdaptiveStarts, PointLike, StartsLike, box_and_points


@translating
def solve(
    fun: Callable[..., object],
    bounds: BoundsLike | None = None,
    key: SeedLike | None = None,
    x0: PointLike | None = None,
    *,
    args: object = (),
    scale: PointLike | None = None,
    method: MethodLike = "adaptive",
    batch_size: int | None = None,
    starts: StartsLike | None = None,
    max_evals: float | None = None,
    max_iters: float | None = None,
    target: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    cheap: bool | None = None,
    noisy: bool | None = None,
    common_random_numbers: bool = False,
    maximize: bool = False,
    constraints: ConstraintsLike = None,
    constraint_tol: float | None = None,
    evaluation: Evaluation = "auto",
    vectorized: bool = False,
    on_error: OnError = "raise",
    devices: DevicesLike = None,
    dtype: DTypeLike | None = None,
    history: Level = "values",
    log: bool = False,
    known: KnownLike = None,
) -> Result:
    """Run the search of `minimize(..., seed=key)` as one program that jit and vmap can wrap.

    `key`, `x0`, `scale`, `args`, `target`, `tol`, the limits in `bounds`, start points and a
    method's numbers may be traced. Budgets, counts, `cheap` and `known` fix the program's shapes,
    so they may not.

    `x`, `fun` and `residuals` have derivatives with respect to `args`, closed-over arrays and the
    limits, by the implicit function theorem at the answer.

    Under a trace, a Python objective is reached through a host callback. If it raises, that one
    solve ends with `Status.ERROR`, and a warning shows the exception.

    Args:
        key: A JAX key or an integer, in place of `seed`. The other arguments are as in `minimize`.

    Examples:
        >>> import jax, jax.numpy as jnp, qnstop_jax as qn
        >>> def nearest(goal):
        ...     return qn.solve(lambda x: jnp.sum((x - goal) ** 2), [(0, 1)], key=0, tol=1e-6).x
        >>> print(jax.vmap(nearest)(jnp.array([0.25, 0.5, 2.0])).ravel().round(2))
        [0.25 0.5  1.  ]
    """
    if key is None:
        raise TypeError("solve needs a key: a JAX key or an integer")
    method = as_method(method)
    arguments = Arguments.of(locals() | {"seed": key})
    refuse_host_state(method, "solve")
    if isinstance(starts, AdaptiveStarts):
        raise TypeError("AdaptiveStarts calls Python between starts, so it needs minimize")
    box, given = box_and_points(bounds, x0, starts, isinstance(fun, Calibration))
    if log not in (True, False, None):
        raise TypeError("solve writes no file, so its log is True or False; minimize takes a path")
    eager = not is_transformed((box, given, scale, key, args, method, target, tol))
    request = as_request(arguments, box, given, traced_type=jax_type(dtype, eager), eager=eager)
    if request.stepped:
        return Loop(Run(request)).finish(Evaluator(request.objective))
    with precision(request.objective.dtype):
        return traced.run(request)
