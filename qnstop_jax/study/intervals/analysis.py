"""The entry point, which checks that the objective is the fit's and runs one of the methods."""

from __future__ import annotations  # So that help() shows the aliases of types by name.

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from scipy import special

from qnstop_jax.api.arguments import DEFAULT_EVALS, SeedLike, seed_words
from qnstop_jax.api.least_squares import as_weighting
from qnstop_jax.api.minimize import minimize
from qnstop_jax.arrays import AnyArray, is_traced, is_transformed, namespace
from qnstop_jax.driver.progress import counter
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.evaluator import Evaluator
from qnstop_jax.evaluation.host.workers import ExecutorLike, check_workers
from qnstop_jax.evaluation.misfit import Calibration
from qnstop_jax.evaluation.objective import Objective, as_task, first_trace, precision
from qnstop_jax.evaluation.task import Task
from qnstop_jax.methods.protocol import check_choice, check_count, check_number
from qnstop_jax.results.estimates import flat
from qnstop_jax.results.result import Result
from qnstop_jax.space.bounds import BoundsLike
from qnstop_jax.space.box import Box
from qnstop_jax.space.starts import box_and_points
from qnstop_jax.study.intervals.bootstrap import bootstrap
from qnstop_jax.study.intervals.profile import profile
from qnstop_jax.study.intervals.refits import TOL, HostRefits, Refits, freedom_of
from qnstop_jax.study.intervals.result import Ends, Intervals
from qnstop_jax.warn import warn

# The fit's options that define its objective, and those that a refit takes over. The others are
# about where a run begins and ends and what it keeps, which is not the same for a refit.
_OF_TASK = "args", "vectorized", "maximize", "on_error", "constraints", "timeout"
_OF_REFITS = "max_evals", "cheap", "constraint_tol"
_ACCEPTED = {*inspect.signature(minimize).parameters, "nan_policy"}
# The evaluations that a refit without noise may take for each variable.
REFIT_EVALS = 100
# A profile has met a better optimum if it lowers χ² by more than this.
BETTER = 5 * TOL


def intervals(
    fun: Callable[..., object],
    fit: Result,
    bounds: BoundsLike | None = None,
    method: Literal["profile", "bootstrap"] | None = None,
    level: float = 0.95,
    *,
    draws: int = 199,
    sigma: PyTree = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    absolute_sigma: bool = False,
    seed: SeedLike = 0,
    workers: int | ExecutorLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Intervals:
    """Return confidence intervals for the estimates of a `fit`, by fitting again many times.

    Args:
        fun: That of the fit. It returns residuals, or a negative log-likelihood.
        fit: From `least_squares`, `minimize` or `solve`.
        bounds: Those of the fit.
        method: "profile" or "bootstrap". The default is the profile, or under noise the bootstrap.
        level: The share of data sets for which an interval is to hold the truth.
        draws: The refits of the bootstrap.
        sigma: This and all further options are those of the fit. `max_evals` is for each refit.

    With a JAX objective it works under jit and vmap.
    """
    if not isinstance(fit, Result) or np.ndim(fit.fun):
        raise TypeError("fit must be one Result; for a batch of them, put intervals under vmap")
    method = method or ("bootstrap" if fit.noisy else "profile")
    _check(fit, method, level, draws, options)
    check_workers(workers)
    fit = fit if is_traced(fit) else _in_numpy(fit)
    box, (x,) = box_and_points(bounds, fit.x, None, fit.residuals is not None)
    weighting = as_weighting(sigma, loss, f_scale, absolute_sigma)
    residuals = None if fit.residuals is None else flat(fit.residuals)
    if residuals is not None and options.get("nan_policy") == "omit":
        weighting = dataclasses.replace(weighting, missing=namespace(residuals).isnan(residuals))
    own = {name: options[name] for name in _OF_TASK if name in options}
    given: Any = fun if residuals is None else Calibration(fun, weighting)
    own.setdefault("maximize", fit.maximize)
    task = as_task(given, box.layout, **own)
    objective = _placed(task, box, fit, np.dtype(options.get("dtype") or _type_of(fit)))
    if (on_host := objective.traced is None) and is_transformed((fit, box, seed, task.args)):
        raise TypeError("under jit or vmap, intervals needs an objective that is written in JAX")

    def fill(batch: Batch, users_x64: bool = jax.enable_x64.value) -> None:
        with jax.enable_x64(users_x64):
            evaluator.fill(batch)

    with precision(objective.dtype), contextlib.ExitStack() as stack:
        box, x = box.astype(objective.dtype), x.astype(objective.dtype)
        evaluator = stack.enter_context(Evaluator(objective, workers))
        if on_host:
            fill(first := Batch.at(np.asarray(x)[None], task.form))
            if not first.form.known:
                raise ValueError(f"fun failed at the fit's x. {first.errors[0]}")
            task = dataclasses.replace(task, form=first.form)
            objective = dataclasses.replace(objective, task=task)
        refits = _refits(objective, box, x, fit, absolute_sigma, options)
        if on_host:
            bar = stack.enter_context(counter("refits", draws * (method != "profile"), progress))
            refits = HostRefits(**vars(refits), fill=fill, advance=bar.update)
        absolute, freedom = absolute_sigma or refits.form.has_value, refits.freedom
        if not (absolute or is_traced(freedom)) and freedom < (0 if fit.noisy else 1):
            raise ValueError(
                "intervals need more residuals than variables, or as many for a stochastic "
                "simulator. If the data's standard deviations are known, fit with those as sigma, "
                "and absolute_sigma=True."
            )
        threshold = _threshold(level, np.inf if absolute else freedom, refits.form.residuals.size)
        residuals = None if refits.form.has_value else residuals
        if fit.noisy:  # One evaluation would tell nothing, but the fit's mean residuals do.
            value = None if residuals is None else refits.misfit.total(residuals)
        else:
            value = first.response.value[0] if on_host else _value(refits)
        is_same = _check_value(value, task.sign * fit.fun, refits.variance)
        seeds, threshold = seed_words(seed), namespace(threshold).asarray(threshold, x.dtype)
        if method == "profile":
            ends = (profile if on_host else _profile)(refits, threshold, seeds)
        else:
            run = bootstrap if on_host else _bootstrap
            ends = run(refits, residuals, absolute, level, draws, seeds)
        ends = ends if is_traced(ends) else jax.device_get(ends)
        found = _in_structure(ends, refits, box, is_same, method, level, threshold)
    if not is_traced(found) and found.message:
        warn(found.message)
    return found


def _in_numpy(fit: Result) -> Result:
    """Arithmetic on a few numbers is far faster there than in JAX."""
    return jax.device_get(dataclasses.replace(fit, history=None, evaluations=None))


def _type_of(fit: Result) -> np.dtype:
    return flat(fit._coded.x).dtype if fit.evaluation == "jax" else np.dtype(float)


def _placed(task: Task, box: Box, fit: Result, dtype: np.dtype) -> Objective:
    """Return the objective for where the fit ran it."""
    if fit.evaluation != "jax":
        return Objective(task, dtype, fit.noisy)
    task, traced = first_trace(task, box.layout, dtype)
    return Objective(dataclasses.replace(task, form=traced.form), dtype, fit.noisy, None, traced)


def _check(fit: Result, method: str, level: float, draws: int, options: dict[str, Any]) -> None:
    check_choice("method", method, ("profile", "bootstrap"))
    check_number("level", level, above=0)
    if level >= 1:
        raise ValueError(f"level must be a share below 1, such as 0.95, got {level}")
    check_count("draws", draws)
    if unknown := sorted(options.keys() - _ACCEPTED):
        raise TypeError(f"intervals takes no {', '.join(unknown)}")
    if method == "bootstrap" and draws < (least := round(2 / (1 - level)) - 1):
        raise ValueError(f"a level of {level} takes at least {least} draws, got {draws}")
    if method == "profile" and fit.noisy:
        raise ValueError('noise would hide the rise of a profile; use method="bootstrap"')
    if not is_traced(fit) and not (np.isfinite(fit.fun) and fit.success):
        raise ValueError(f"intervals need a fit that has succeeded. {fit.message}")


def _refits(
    objective: Objective,
    box: Box,
    x: AnyArray,
    fit: Result,
    absolute: bool,
    options: dict[str, Any],
) -> Refits:
    task, varied, log = objective.task, box.continuous, np.array(box.log)
    if not len(varied):
        raise ValueError("only continuous variables get intervals, and this fit has none")
    form, misfit, xp = task.form, task.misfit(), namespace(x, box.lower, fit.fun)
    # A negative log-likelihood is half of χ².
    variance = 1.0 if form.residuals.size else 0.5
    if not (absolute or form.has_value):
        variance = fit.fun / xp.maximum(freedom_of(form, misfit, len(varied)), 1)
    usual = xp.where(log | (x == 0), 1, xp.abs(x) / 3)
    errors = xp.nan if fit.x_stderr is None else flat(fit.x_stderr) / xp.where(log, x, 1)
    sizes = xp.where(xp.isfinite(errors) & (errors > 0), 3 * errors, usual)
    sizes = xp.where(log, xp.minimum(sizes, 3), xp.minimum(sizes, box.upper - box.lower))
    budget = REFIT_EVALS * len(varied)
    if fit.noisy:  # The search's own error is that of the fit's budget.
        budget = DEFAULT_EVALS * len(varied) if is_traced(fit.nfev) else int(fit.nfev)
    kept = {"max_evals": budget} | {k: options[k] for k in _OF_REFITS if options.get(k) is not None}
    return Refits(
        objective.traced,
        misfit,
        x,
        limits=xp.stack([box.lower, box.upper]),
        sizes=sizes[varied].astype(x.dtype),
        variance=xp.asarray(variance, x.dtype),
        varied=tuple(varied.tolist()),
        log=tuple(log[varied].tolist()),
        form=form,
        noisy=fit.noisy,
        options=tuple(kept.items()),
    )


def _threshold(level: float, freedom: Any, most: int) -> Any:
    """Return the rise of χ² at an interval's end: the square of Student's t, as in an F test."""
    if not is_traced(freedom):
        return special.stdtrit(freedom, (1 + level) / 2) ** 2
    return jnp.asarray(special.stdtrit(np.arange(most + 1), (1 + level) / 2) ** 2)[freedom]


@jax.jit
def _value(refits: Refits) -> AnyArray:
    return refits.evaluate(refits.center[None], np.zeros((1, 2), np.uint32)).value[0]


def _check_value(value: Any, expected: Any, variance: AnyArray) -> Any:
    """Return whether the objective is that of the fit, or refuse it if that is known now."""
    if value is None:
        return True
    value = value if is_traced(value) else np.asarray(value)
    rounding = np.finfo(variance.dtype).eps ** 0.5 * abs(expected)
    is_same = abs(value - expected) <= BETTER * variance + rounding
    if not (is_traced(is_same) or is_same):
        raise ValueError(
            f"the objective is {value:.6g} at the fit's x, but the fit has {expected:.6g}. Pass "
            "the same function and options as for the fit, such as args, sigma and loss."
        )
    return is_same


_profile, _bootstrap = jax.jit(profile), jax.jit(bootstrap, static_argnums=(2, 3, 4))


def _in_structure(
    ends: Ends, refits: Refits, box: Box, valid: Any, method: str, level: float, threshold: Any
) -> Intervals:
    xp, (varied, places) = namespace(ends.points, refits.x, valid), refits.places
    is_open = ends.is_open[:, places] & varied
    with np.errstate(all="ignore"):
        limits = xp.where(is_open, refits.limits, refits.whole(ends.points))
        samples = [refits.whole(ends.samples[0]), *ends.samples[1:][..., places]]
    layout = dataclasses.replace(box.layout.coded, integers=(False,) * len(box.layout.shapes))
    improved: Any = ends.gain > BETTER
    lower, upper = map(layout.unravel, xp.where(varied & valid, limits, xp.nan))
    return Intervals(
        box.layout.unravel(refits.x),
        lower,
        upper,
        lower_is_open=layout.unravel(is_open[0]),
        upper_is_open=layout.unravel(is_open[1]),
        improved=improved,
        best_x=box.layout.unravel(xp.where(improved, refits.whole(ends.best), refits.x)),
        converged=xp.all(ends.converged),
        method=method,
        level=level,
        _log=box.log,
        _threshold=threshold,
        _samples=xp.stack(samples),
        _flat=refits.x,
        _labels=tuple((i, choice.labels) for i, choice in box.layout.choice_at.items()),
    )
