"""The best point so far, and the one place that counts evaluations."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from qnstop_jax.arrays import AnyArray, namespace
from qnstop_jax.driver.rules.feasibility import Feasibility
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.methods.shortlist import Shortlist


class Tally(NamedTuple):
    """How far one start has come, or each of several. Values are those to minimize."""

    x: Float[AnyArray, "*starts P"]
    """The incumbent, flat and in the user's coordinates. At first it is the start point."""
    value: Float[AnyArray, "*starts"]
    violation: Float[AnyArray, "*starts"]
    """Like `value`, infinite until an evaluation has worked."""
    estimate: Float[AnyArray, "*starts P"]
    """The method's guess at the minimizer."""
    recent: Float[AnyArray, "*starts"]
    """The mean of the last iteration's finite values, or infinity."""
    nit: Int[AnyArray, "*starts"]
    nfev: Int[AnyArray, "*starts"]
    nfailed: Int[AnyArray, "*starts"]
    status: Int[AnyArray, "*starts"]
    """The method's own, whatever the limits say."""
    feasibility: Feasibility | None = None
    """With constraints."""
    shortlist: Shortlist | None = None
    """Like `estimate`, if the method lists candidates."""
    extras: Float[AnyArray, "*starts extras"] | None = None
    """The incumbent's, if the responses have any."""

    @classmethod
    def at(
        cls,
        origin: Float[AnyArray, " P"],
        dtype: np.dtype,
        feasibility: Feasibility | None = None,
        extras: int = 0,
    ) -> "Tally":
        xp = namespace(origin)
        none, zero = xp.full((), xp.inf, dtype), xp.zeros((), int if xp is np else np.int32)
        blank = xp.full(extras, xp.nan, dtype) if extras else None
        return cls(
            origin, none, none, origin, none, zero, zero, zero, zero, feasibility, None, blank
        )


class Score(NamedTuple):
    """What points are ranked by. Both are infinite where an evaluation failed."""

    value: Float[AnyArray, "*points"]
    violation: Float[AnyArray, "*points"]


def score(
    response: FlatResponse, dtype: np.dtype, done: AnyArray | bool = True, allowances: Any = 0
) -> Score:
    """Return the score in the run's type, so that no comparison depends on who evaluated.

    A violation within its entry of `allowances` counts as none.
    """
    xp, value = namespace(response.value), response.value
    violation = xp.zeros_like(value)
    if (excess := response.excess) is not None:
        violation = xp.where(excess <= allowances, 0, abs(excess)).max(axis=-1)
    worked = done & ~response.failed
    if value.dtype != dtype:  # A number that overflows the run's type is a failure too.
        with np.errstate(over="ignore"):
            value, violation = value.astype(dtype), violation.astype(dtype)
        worked &= xp.isfinite(value) & xp.isfinite(violation)
    return Score(xp.where(worked, value, xp.inf), xp.where(worked, violation, xp.inf))


def best_of(
    value: Float[AnyArray, "*rest n"], violation: Float[AnyArray, "*rest n"]
) -> Int[AnyArray, "*rest"]:
    """Return the first index of the lowest value among the points that violate least."""
    if value.shape[-1] == 1:  # An index that is not traced makes slices of gathers.
        return np.zeros(value.shape[:-1], int)
    xp = namespace(value, violation)
    least = violation == violation.min(axis=-1, keepdims=True)
    return xp.where(least, value, xp.inf).argmin(axis=-1)


def beats(new: Score, old: Score | Tally) -> Bool[AnyArray, "..."]:
    """The order of `best_of`, for two candidates."""
    tied = new.violation == old.violation
    return (new.violation < old.violation) | (tied & (new.value < old.value))


def count(
    tally: Tally,
    points: Float[AnyArray, "*starts n P"],
    response: FlatResponse,
    done: Bool[AnyArray, "*starts n"] | bool = True,
) -> Tally:
    """Return the tally after the evaluations that are `done`."""
    return count_and_pick(tally, points, response, done)[0]


def count_and_pick(
    tally: Tally,
    points: Float[AnyArray, "*starts n P"],
    response: FlatResponse,
    done: Bool[AnyArray, "*starts n"] | bool = True,
    least_gain: Any = 0,
) -> tuple[Tally, Callable[[AnyArray, AnyArray], Any]]:
    """Also return `pick(rows, old)`, which gives the new incumbent's row, or else the old one's.

    At equal violation, a point replaces the incumbent only if it gains more than `least_gain`.
    """
    xp = namespace(tally.value, response.value)
    feasibility, margins, allowances = tally.feasibility, response.margins, cast(Any, 0)
    if feasibility is not None and margins is not None:
        with np.errstate(over="ignore"):
            margins = margins.astype(feasibility.sizes.dtype)
        seen = xp.where(xp.isfinite(margins) & xp.asarray(done)[..., None], abs(margins), 0)
        feasibility = feasibility.after(seen)
        allowances = feasibility.allowances[..., None, :]
    value, violation = score(response, tally.value.dtype, done, allowances)
    # Without constraints one pass finds the same point as two, and this is the innermost loop.
    best = value.argmin(axis=-1) if margins is None else best_of(value, violation)
    at = (np.arange(len(value)), best) if value.ndim > 1 else best
    better = beats(Score(value[at] + least_gain, violation[at]), tally)
    made = value.shape[-1] if done is True else xp.sum(done, axis=-1, dtype=tally.nfev.dtype)

    def pick(rows: AnyArray, old: AnyArray) -> AnyArray:
        return xp.where(better[..., None], rows[at], old)

    if feasibility is not None and margins is not None:
        feasibility = feasibility._replace(margins=pick(margins, feasibility.margins))
    if tally.extras is not None and response.extras is not None:
        with np.errstate(over="ignore"):
            extras = response.extras.astype(tally.extras.dtype)
        tally = tally._replace(extras=pick(extras, tally.extras))
    return tally._replace(
        feasibility=feasibility,
        x=pick(points, tally.x),
        value=xp.where(better, value[at], tally.value),
        violation=xp.where(better, violation[at], tally.violation),
        nfev=tally.nfev + made,
        nfailed=tally.nfailed + made - (value < xp.inf).sum(axis=-1, dtype=tally.nfailed.dtype),
    ), pick


def count_batch(tally: Tally, batch: Batch) -> Tally:
    """Return the tally of all starts after a batch. Rows with a negative owner are the first's."""
    if not len(batch.done):
        return tally
    owners: AnyArray
    if isinstance(batch.owners, np.ndarray):
        flat = np.maximum(batch.owners, 0)
        owners, sizes = np.unique(flat, return_counts=True)
        valid = np.arange(sizes.max()) < sizes[:, None]
        rows = np.zeros(valid.shape, int)
        rows[valid] = np.argsort(flat, kind="stable")
    else:  # Only the winner's number is ever traced, and it owns the whole batch.
        owners, rows = batch.owners[:1], np.arange(len(batch.done))[None]
        valid = np.ones(rows.shape, bool)
    xp, table = namespace(tally.value), batch.rows(rows)
    own = jax.tree.map(lambda a: a[owners], tally)
    new = count(own, table.points, table.response, table.done & valid)

    def put(whole: Any, part: AnyArray) -> AnyArray:
        if xp is not np:
            return xp.asarray(whole).at[owners].set(part)
        whole = np.array(whole)
        whole[owners] = part
        return whole

    return jax.tree.map(put, tally, new)
