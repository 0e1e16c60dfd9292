"""What a result says of a fit, from the last design along the variables."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qnstop_jax.arrays import AnyArray, namespace
from qnstop_jax.driver.rules import differences, error_bars
from qnstop_jax.driver.rules.answer import Answer
from qnstop_jax.driver.rules.incumbent import score
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.misfit import Misfit
from qnstop_jax.linalg import product
from qnstop_jax.results.estimates import Note
from qnstop_jax.space.box import Box

# A variable is on a bound if it lies within this share of its step.
ON_BOUND = 0.01


class Fit(NamedTuple):
    residuals: Float[AnyArray, " m"]
    jacobian: Float[AnyArray, "m P"]
    covariance: Float[AnyArray, "P P"]
    weighted: Float[AnyArray, " m"]
    notes: Int[AnyArray, " P"]
    underflows: Bool[AnyArray, ""]
    """Whether the sum of squares is too small for the search to have seen it change."""


@np.errstate(all="ignore")
def measured_fit(
    batch: Batch,
    answer: Answer,
    box: Box,
    misfit: Misfit,
    sizes: Float[AnyArray, " P"],
    noisy: bool,
    absolute: bool,
    active: Bool[AnyArray, " C"] | None,
) -> Fit | None:
    """Return what the finished rows show. What they do not is NaN."""
    table, varied, xp = batch.response.residuals, box.continuous, namespace(batch.points)
    x, measured = answer.winning()[0][0], answer.mean and answer.mean.residuals
    if table is None or not len(table):
        blank = xp.full((batch.form.residuals.size, len(x)), xp.nan, x.dtype)
        if measured is None:
            return None
        rest = misfit.whiten(measured), xp.zeros(len(x), np.int32), xp.asarray(False)
        return Fit(measured, blank, xp.outer(x, x) * xp.nan, *rest)
    value = score(batch.response, box.dtype, batch.done).value
    # A step may have found a lower value, and is then the answer. Where all failed, show why.
    best = table[(batch.points == x).all(axis=1).argmax()]
    best = xp.where((value < xp.inf).any(), best, _least_missing(table, batch.done))
    residuals = best if measured is None else xp.where(answer.mean.value < xp.inf, measured, best)  # type: ignore[union-attr]
    worked = dataclasses.replace(batch, done=value < xp.inf)
    rounds, bends, steps = differences.slopes(worked, table, varied, noisy)
    white = misfit.whiten(residuals)
    weights = misfit.loss.weights(white)[1] ** 0.5

    def weighted(rows: AnyArray) -> AnyArray:
        return misfit.whiten(rows) * weights

    slopes, scatter = differences.pooled(rounds, bends, weighted)
    sizes, depth = sizes[varied], xp.minimum(x - box.lower, box.upper - x)[varied]
    # Under noise the bends are mostly that, and the scatter tells what can be seen.
    bends = xp.zeros_like(bends[0]) if noisy else weighted(bends[0])
    errors = _errors(weighted(slopes), bends, steps, sizes, x[varied], white)
    covariance, blurred = error_bars.covariance(
        weighted(slopes),
        errors,
        weighted(scatter) if noisy else None,
        held=depth <= ON_BOUND * xp.minimum(steps, differences.LONGEST * sizes),
        normals=_active_normals(worked, box, x, active, steps),
        total=None if absolute else misfit.loss.total(white),
        count=len(white) - misfit.omissions,
    )
    freedom = len(white) - misfit.omissions - len(varied) + absolute
    notes = _notes(covariance, noisy, freedom, _value_varies(worked, value, misfit))
    notes = xp.where(blurred & xp.isfinite(covariance.diagonal()), Note.BLURRED.value, notes)
    void = (notes == Note.UNMEASURED.value) | (notes == Note.HAS_VALUE.value)
    covariance = xp.where(void | void[:, None], xp.nan, covariance)
    signal, limits = (
        xp.max(error_bars.norms(weighted(slopes)) * sizes, initial=0),
        np.finfo(x.dtype),
    )
    least = (float(limits.tiny) / float(limits.eps)) ** 0.5
    underflows = (xp.maximum(signal, error_bars.norms(white)) < least) & (signal > 0)
    # The variables that were not varied take an added row of NaN.
    places = np.full(len(x), len(varied))
    places[varied] = np.arange(len(varied))
    covariance = xp.pad(covariance, (0, 1), constant_values=xp.nan)[places][:, places]
    slopes = xp.pad(slopes, ((0, 1), (0, 0)), constant_values=xp.nan)[places]
    notes = xp.pad(notes, (0, 1))[places]
    notes = xp.where((notes == 0) & np.array(box.log), Note.LOG.value, notes).astype(np.int32)
    shown = white if misfit.omitted is None else xp.where(misfit.omitted, xp.nan, white)
    return Fit(residuals, slopes.T, _with_ties(box, covariance), shown, notes, underflows)


def _notes(covariance: AnyArray, noisy: bool, freedom: Any, value_varies: Any) -> AnyArray:
    xp = namespace(covariance)
    # Noise cannot show that the data leave a variable open.
    note = xp.where(freedom == 0, Note.NO_FREEDOM.value, Note.UNMEASURED.value * noisy)
    # The curvature of a value beside the residuals would count too, and is not known.
    return xp.where(value_varies, Note.HAS_VALUE.value, note * xp.isinf(covariance.diagonal()))


def _value_varies(batch: Batch, values: AnyArray, misfit: Misfit) -> Any:
    if not batch.form.has_value or batch.response.residuals is None:
        return False
    xp, rest = namespace(values), values - misfit.total(batch.response.residuals)
    low, high = (xp.min(a, where=batch.done, initial=xp.inf) for a in (rest, -rest))
    largest = xp.max(abs(values), where=batch.done, initial=0)
    return -high - low > 100 * np.finfo(values.dtype).eps * largest


def _active_normals(
    batch: Batch, box: Box, x: AnyArray, active: AnyArray | None, steps: Float[AnyArray, " q"]
) -> Float[AnyArray, "k q"] | None:
    """Return the slopes of the constraints that hold the answer, and zeros for the others."""
    xp, rows = namespace(x), []
    if active is not None and (margins := batch.response.margins) is not None:
        rounds = differences.slopes(batch, margins, box.continuous, False)[0]
        rows.append(xp.where(active, xp.nansum(rounds, axis=0), 0).T)
    if box.linear is not None:
        normals, slack = box.linear.walls.normals[:, box.continuous], box.linear.walls.slack(x)
        rows.append(normals * (slack <= ON_BOUND * (xp.abs(normals) * steps).sum(axis=1))[:, None])
    return xp.concatenate(rows) if rows else None


def _with_ties(box: Box, covariance: Float[AnyArray, "P P"]) -> Float[AnyArray, "P P"]:
    """Fill in the variables that linear equalities tie to the others."""
    if box.linear is None:
        return covariance
    xp, tied, ties = namespace(covariance), np.array(box.linear.tied), box.linear.ties
    mapping, variances = ties + np.diag(~tied), covariance.diagonal()
    whole = product(mapping.T, product(xp.where(xp.isfinite(covariance), covariance, 0), mapping))
    vague = ((ties != 0) & xp.isinf(variances)[:, None]).any(axis=0)
    unknown = xp.where(tied, vague | xp.isnan(variances).all(), ~xp.isfinite(variances))
    whole = xp.where(unknown | unknown[:, None], xp.where(xp.diag(vague), xp.inf, xp.nan), whole)
    return xp.where(tied | tied[:, None], whole, covariance)


def _errors(
    slopes: Float[AnyArray, "q m"],
    bends: Float[AnyArray, "q m"],
    steps: Float[AnyArray, " q"],
    sizes: Float[AnyArray, " q"],
    x: Float[AnyArray, " q"],
    residuals: Float[AnyArray, " m"],
) -> Float[AnyArray, " q"]:
    """Return the relative error of each variable's slopes, from rounding and from curvature."""
    xp, lengths = namespace(slopes), error_bars.norms(slopes)
    bent = error_bars.norms(bends) / lengths
    share = float(np.finfo(x.dtype).eps) / (lengths * steps)
    # The model's output is not known, but each variable accounts for about this much of it.
    near, far = (share * xp.max(lengths * xp.abs(a), initial=0) for a in (sizes, x))
    # An offset that the model takes away again adds no rounding, and the bends would show any.
    rounding = near + xp.fmin(far, bent) + share * error_bars.norms(residuals)
    return rounding + xp.where(xp.isnan(bent), steps / sizes, bent**2)


def _least_missing(table: Float[AnyArray, "n m"], done: AnyArray) -> Float[AnyArray, " m"]:
    """Return the first row, with a number wherever some row has one."""
    xp = namespace(table)
    rows = xp.argmax(xp.isfinite(table) & done[:, None], axis=0)
    return xp.take_along_axis(table, rows[None], axis=0)[0]
