"""The record of a start: when an episode beats it or agrees with it, and when it is final."""

from typing import Any

import jax.numpy as jnp

from qnstop_jax.arrays import choose
from qnstop_jax.linalg.shapes import Flag, Mask, Scalar, Vector
from qnstop_jax.methods.adaptive import stopping
from qnstop_jax.methods.adaptive.noise import Noise
from qnstop_jax.methods.adaptive.schedule import Episode
from qnstop_jax.methods.adaptive.search import (
    AVERAGING,
    POLISH,
    SCAN,
    Info,
    Record,
    Search,
)
from qnstop_jax.methods.adaptive.sizing import Sizes
from qnstop_jax.methods.adaptive.state import AdaptiveState
from qnstop_jax.methods.protocol import Setting

# A start has converged when this many restarts have ended at the record again, and they are at
# least this share of all. A basin half as large would then have been found 98 times in 100.
AGREEMENTS = 10
AGREEING_SHARE = 0.25


def first(setting: Setting, x0: Vector, probed: Mask) -> Record:
    """Return the record before any evaluation. The `probed` variables have their sizes checked."""
    zero, no = jnp.zeros((), x0.dtype), jnp.asarray(False)
    return Record(
        point=x0,
        value=zero + jnp.inf,
        rounding=zero,
        polished=no,
        steps=jnp.full_like(x0, jnp.inf),
        variations=jnp.full(setting.constraints + setting.equalities, jnp.inf, x0.dtype),
        sizes=Sizes.assumed(x0, probed),
        noise=Noise.unknown(setting, x0),
        designs=zero,
        widest_spread=zero,
        sweeps=zero,
        credit=zero + 10,
        scanned=no,
        descended=no,
        restarts=zero,
        agreements=zero,
        converged=no,
        met=no,
    )


def entered(search: Search, state: AdaptiveState, ended: Episode, info: Info) -> Record:
    """Return the record with the answer of an episode that is over."""
    record, setting = state.record, search.setting
    near = distance(search, ended.point, record)
    # Under noise, equal values at different points may be a coincidence.
    equal = jnp.abs(ended.value - record.value) <= margin(search, ended, record)
    same = ((near < 1) | (equal & ~record.noise.seen)) & jnp.isfinite(ended.value + record.value)
    new = ended.leads & ~same
    # An episode that was flat from its first design has seen very little of the box.
    weight = jnp.where(state.search.progress.age > 1, 1, 0.2) * state.independent
    restarts = jnp.where(new, 0, record.restarts + weight)
    agreements = jnp.where(new, 0, record.agreements + weight * same)
    converged = agreements >= jnp.maximum(AGREEMENTS, AGREEING_SHARE * restarts)
    polished, met = info.converged, jnp.asarray(False)
    if setting.tol is not None:
        polished, met = polished & ~info.doubtful, _meets_tol(search, record, ended, info)
    if setting.may_be_noisy:
        # Averaging ends only where the noise vanishes. Among glitches, a polish that leaves
        # the point where it was has confirmed it.
        stayed = (near < 0.1) & (ended.kind == POLISH) & jnp.isinf(record.value)
        stayed &= info.converged
        exact = jnp.where(record.noise.only_glitches, stayed, ended.kind == AVERAGING)
        converged |= exact & jnp.isfinite(ended.value)
    best = ended.point, ended.value, info.rounding, polished
    point, value, rounding, polished = choose(ended.leads, best, record[:4])
    return record._replace(
        point=point,
        value=value,
        rounding=rounding,
        polished=polished,
        scanned=jnp.where(ended.kind == SCAN, ~ended.leads, record.scanned & ~new),
        descended=record.descended | info.converged | (agreements > 0),
        restarts=restarts.astype(value.dtype),
        agreements=agreements.astype(value.dtype),
        converged=converged | record.converged,
        met=met,
    )


def leads(search: Search, episode: Any, record: Record) -> Flag:
    return episode.value < record.value - margin(search, episode, record)


def margin(search: Search, episode: Any, record: Record) -> Scalar:
    """Return what another minimum has to win by, so that the first of equal ones is kept."""
    least = jnp.maximum(record.rounding, stopping.tolerance(search.setting, record))
    elsewhere = (distance(search, episode.point, record) >= 1) & jnp.isfinite(record.value)
    return jnp.where(elsewhere, least, 0)


def distance(search: Search, point: Vector, record: Record) -> Scalar:
    """Return that from the record, where 1 is as far as one minimum can seem to be from itself.

    Values fix a smooth minimum to √eps at best, and a flat or offset one less closely.
    """
    blur = float(jnp.finfo(point.dtype).eps) ** 0.25 / 10
    return jnp.max(jnp.abs(point - record.point) / search.region.size(point)) / blur


def _meets_tol(search: Search, record: Record, ended: Episode, info: Info) -> Flag:
    """An episode that may only be stuck has to end as low as another, from another start."""
    slack = jnp.maximum(info.rounding, stopping.tolerance(search.setting, record))
    confirms = (ended.value >= record.value - slack) & (ended.kind != POLISH)
    lowest = (ended.value <= record.value + slack) & jnp.isfinite(ended.value)
    return info.converged & ~info.unfinished & lowest & (confirms | ~info.doubtful)
