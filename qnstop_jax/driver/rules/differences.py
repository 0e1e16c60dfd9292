"""A fit's Jacobian, from a last design along the variables, and its error bars.

A round of the design is the answer, one step in each variable, and then a second step in each. The
points of a round share their random numbers.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qnstop_jax.arrays import AnyArray, namespace
from qnstop_jax.driver.rules import error_bars
from qnstop_jax.driver.rules.answer import Answer
from qnstop_jax.driver.rules.incumbent import score
from qnstop_jax.driver.rules.measurement import Sampler
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.misfit import Misfit
from qnstop_jax.linalg import product
from qnstop_jax.space.box import Box

# The longest step, as a share of a variable's size, without noise and with it.
LONGEST = 0.01
LONGEST_IN_NOISE = 0.3
# Without a second step to cancel the curvature, the first is this much shorter.
ONE_SIDED = 0.01
# A variable is on a bound if it lies within this share of its step.
ON_BOUND = 0.01


class Fit(NamedTuple):
    residuals: Float[AnyArray, " m"]
    jacobian: Float[AnyArray, "m P"]
    covariance: Float[AnyArray, "P P"]


def design(
    sampler: Sampler,
    box: Box,
    answer: Answer,
    proposed: Float[AnyArray, "starts p"] | None,
    count: int,
    noisy: bool,
) -> Batch:
    """Return `count` points. The method may have `proposed` steps, in its own coordinates."""
    (x, owner), varied = answer.winning(), box.continuous
    xp, eps, size = namespace(x), float(np.finfo(box.dtype).eps), _sizes(box, x[0])
    step, rounds = (
        size * (LONGEST_IN_NOISE / 3 if noisy else eps ** (1 / 3)),
        count / (2 * len(varied) + 1),
    )
    if proposed is not None:
        own = proposed[xp.minimum(answer.winner, len(proposed) - 1)]
        own = box.spread(own * box.unit_gradient(x[0], xp.ones_like(x[0])))
        # It is meant for two rounds. More of them average the noise, and allow for less curvature.
        step = xp.where(own >= 0, own * (2 / max(rounds, 2)) ** 0.5, step)
    step = xp.minimum(step, size * (LONGEST_IN_NOISE if noisy else LONGEST))
    step = xp.maximum(step * (1 if count > 2 * len(varied) else ONE_SIDED), size * _shortest(eps))
    above, below = _rooms(box, x[0])
    first = xp.minimum(step, xp.maximum(above, below) / 2) * xp.where(above >= below, 1, -1)
    second = xp.where(xp.minimum(above, below) >= abs(first), -first, 2 * first)
    axes = np.eye(x.shape[1], dtype=box.dtype)[varied]
    points = box.snap(xp.concatenate([x, x + axes * first, x + axes * second]))
    shared = sampler._replace(common_random_numbers=True)
    batch = shared.repeat(points, xp.repeat(owner, len(points)), -(-count // len(points)))
    return batch.rows(slice(count))


@np.errstate(all="ignore")
def fit(
    batch: Batch,
    answer: Answer,
    box: Box,
    misfit: Misfit,
    noisy: bool,
    absolute: bool,
    active: Bool[AnyArray, " C"] | None,
) -> Fit | None:
    """Return what the finished rows show. What they do not is NaN."""
    table, varied, xp = batch.response.residuals, box.continuous, namespace(batch.points)
    x, measured = answer.winning()[0][0], answer.mean and answer.mean.residuals
    if table is None or not len(table):
        blank = xp.full((batch.form.residuals.size, len(x)), xp.nan, x.dtype)
        return None if measured is None else Fit(measured, blank, xp.outer(x, x) * xp.nan)
    value = score(batch.response, box.dtype, batch.done).value
    # A step may have found a lower value, and is then the answer. Where all failed, show why.
    best = table[(batch.points == x).all(axis=1).argmax()]
    best = xp.where((value < xp.inf).any(), best, _least_missing(table, batch.done))
    residuals = best if measured is None else xp.where(answer.mean.value < xp.inf, measured, best)  # type: ignore[union-attr]
    worked = dataclasses.replace(batch, done=value < xp.inf)
    rounds, bends, steps = _slopes(worked, table, varied)

    known = xp.isfinite(rounds).all(axis=2, keepdims=True)
    count = known.sum(axis=0).astype(table.dtype)
    slopes = xp.where(known, rounds, 0).sum(axis=0) / count
    white = misfit.whiten(residuals)
    weights = misfit.loss.weights(white)[1] ** 0.5

    def weighted(rows: AnyArray) -> AnyArray:
        return misfit.whiten(rows) * weights

    scatter = xp.where(known & (count > 1), (rounds - slopes) / (count * (count - 1)) ** 0.5, 0)
    sizes, depth = _sizes(box, x)[varied], xp.minimum(x - box.lower, box.upper - x)[varied]
    # Under noise the bends are mostly that, and the scatter tells what can be seen.
    bends = xp.zeros_like(bends) if noisy else weighted(bends)
    errors = _errors(weighted(slopes), bends, steps, sizes, white, box.dtype)
    covariance = error_bars.covariance(
        weighted(slopes),
        errors,
        weighted(scatter) if noisy else None,
        held=depth <= ON_BOUND * xp.minimum(steps, LONGEST * sizes),
        normals=_active_normals(worked, box, x, active, steps),
        total=None if absolute else misfit.loss.total(white),
    )
    # The variables that were not varied take an added row of NaN.
    places = np.full(len(x), len(varied))
    places[varied] = np.arange(len(varied))
    covariance = xp.pad(covariance, (0, 1), constant_values=xp.nan)[places][:, places]
    slopes = xp.pad(slopes, ((0, 1), (0, 0)), constant_values=xp.nan)[places]
    return Fit(residuals, slopes.T, _with_ties(box, covariance))


def _rooms(box: Box, x: Float[AnyArray, " P"]) -> tuple[AnyArray, AnyArray]:
    """Return how far each variable alone can rise, and fall."""
    xp, rooms = namespace(x), (box.upper - x, x - box.lower)
    if box.linear is None:
        return rooms
    walls = box.linear.walls
    reach = xp.maximum(walls.slack(x), 0)[:, None] / xp.where(
        walls.normals == 0, 1, abs(walls.normals)
    )
    above, below = (xp.where(sign * walls.normals < 0, reach, xp.inf) for sign in (1, -1))
    above, below = (side.min(axis=0, initial=xp.inf) for side in (above, below))
    return xp.minimum(rooms[0], above), xp.minimum(rooms[1], below)


def _active_normals(
    batch: Batch, box: Box, x: AnyArray, active: AnyArray | None, steps: Float[AnyArray, " q"]
) -> Float[AnyArray, "k q"] | None:
    """Return the slopes of the constraints that hold the answer, and zeros for the others."""
    xp, rows = namespace(x), []
    if active is not None and (margins := batch.response.margins) is not None:
        rounds = _slopes(batch, margins, box.continuous)[0]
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


def _slopes(
    batch: Batch, responses: Float[AnyArray, "n m"], varied: np.ndarray
) -> tuple[Float[AnyArray, "rounds q m"], Float[AnyArray, "q m"], Float[AnyArray, " q"]]:
    """Return each round's slopes, the mean change of them over a step, and the steps' lengths."""
    xp, q = namespace(batch.points), len(varied)
    rows = np.arange(-(-len(batch.done) // (2 * q + 1)) * (2 * q + 1)).reshape(-1, 2 * q + 1)
    places = np.minimum(rows, len(batch.done) - 1)
    table = xp.where((batch.done[places] & (rows == places))[..., None], responses[places], xp.nan)
    moves = (batch.points[places[0, 1:]] - batch.points[0])[np.arange(2 * q), np.tile(varied, 2)]
    a, b = moves[:q, None], moves[q:, None]
    first, second = (table[:, 1 : q + 1] - table[:, :1]) / a, (table[:, q + 1 :] - table[:, :1]) / b
    bends = (first - second) * a / (a - b)
    # Where one of the two steps has failed or was not made, the other has to do.
    slopes = xp.where(xp.isnan(bends), xp.where(xp.isnan(first), second, first), first - bends)
    count = xp.isfinite(bends).sum(axis=0).astype(table.dtype)
    return slopes, xp.nansum(bends, axis=0) / count, abs(a[:, 0])


def _errors(
    slopes: Float[AnyArray, "q m"],
    bends: Float[AnyArray, "q m"],
    steps: Float[AnyArray, " q"],
    sizes: Float[AnyArray, " q"],
    residuals: Float[AnyArray, " m"],
    dtype: np.dtype,
) -> Float[AnyArray, " q"]:
    """Return the relative error of each variable's slopes, from rounding and from curvature."""
    xp, lengths = namespace(slopes), error_bars.norms(slopes)
    # The model's output is not known, but each variable accounts for about this much of it.
    output: AnyArray = xp.max(lengths * sizes, initial=0) + error_bars.norms(residuals)
    curved = (error_bars.norms(bends) / lengths) ** 2
    curved = xp.where(xp.isnan(curved), steps / sizes, curved)
    return float(np.finfo(dtype).eps) * output / (lengths * steps) + curved


def _least_missing(table: Float[AnyArray, "n m"], done: AnyArray) -> Float[AnyArray, " m"]:
    """Return the first row, with a number wherever some row has one."""
    xp = namespace(table)
    rows = xp.argmax(xp.isfinite(table) & done[:, None], axis=0)
    return xp.take_along_axis(table, rows[None], axis=0)[0]


def _sizes(box: Box, x: Float[AnyArray, " P"]) -> Float[AnyArray, " P"]:
    """Return how much each variable has to change to matter, in the user's units."""
    xp = namespace(x)
    side = box.spread(box.unit_gradient(x, xp.ones_like(x)))
    start = side if box.frame is None else side * box.frame.scale
    # The answer tells more than the start, unless it is close to zero.
    return xp.minimum(xp.abs(x) + start / 10, box.upper - box.lower)


def _shortest(eps: float) -> float:
    """Return the share of a size below which a step would measure mostly rounding."""
    return max(eps**0.5, 1e4 * eps)
