"""The compiled programs for a group of starts. Each is a function of (shared, own) arguments."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnstop_jax.arrays import choose, nbytes
from qnstop_jax.driver import track
from qnstop_jax.driver.packing import Packed
from qnstop_jax.driver.search import reaches
from qnstop_jax.driver.track import Plan, Proposal, Track
from qnstop_jax.evaluation.tracing import Traced
from qnstop_jax.status import Status

# A segment's history stays within the cache, and its length does not depend on the budget, so that
# another budget compiles nothing.
SEGMENT_BYTES = 2**19
SEGMENT_ROWS = 4, 1024


class Errand(NamedTuple):
    """A segment ends after `steps` iterations, or when a start reaches the target."""

    plan: Plan
    objective: Traced
    steps: Any
    target: Any
    noisy: Any


class Asked(NamedTuple):
    """The points that await their responses. Checkpoints store these names."""

    units: Any
    points: Any
    seeds: Any


def begin(plan: Plan, starts: tuple[Array, Array]) -> Track:
    return jax.vmap(track.begin, (None, 0, 0))(plan, *starts)


def pack(plan: Plan, own: tuple[Track, Asked]) -> Packed:
    return Packed.of(own)


def turn(shared: tuple[Plan, Array], own: tuple[Packed, Array]) -> tuple[Packed, dict[str, Array]]:
    """Tell the responses, if there are any yet, and ask again: one call for a host iteration."""
    (plan, answered), (packed, responses) = shared, own

    def one(old: Track, asked: Asked, responses: Array) -> Any:
        told = track.absorb(plan, old, Proposal(old.state, *asked), responses)
        new, row = track.unless_ended(old, *told)
        new = choose(answered, new, old)
        state, *proposed = track.propose(plan, new)
        return (new._replace(state=state), Asked(*proposed)), row

    tracks, asked = packed.unpack()
    both, row = jax.vmap(one)(tracks, asked, responses)
    return Packed.of(both), row


def segment(errand: Errand, tracks: Track) -> tuple[Track, dict[str, Array]]:
    """Run iterations in one loop. Return the starts and their (starts, rows, ...) history."""
    step = jax.vmap(lambda one: track.iterate(errand.plan, errand.objective, one))
    row = jax.eval_shape(step, tracks)[1]
    length = int(np.clip(SEGMENT_BYTES // max(1, nbytes(row)), *SEGMENT_ROWS))

    def unfinished(carry: tuple[Array, Track, Any]) -> Array:
        done, tracks, _ = carry
        running = jnp.any(tracks.status == Status.RUNNING.value)
        hit = jnp.any(reaches(tracks, errand.target, errand.noisy))
        return (done < errand.steps) & running & ~hit

    def advance(carry: tuple[Array, Track, Any]) -> tuple[Array, Track, Any]:
        done, tracks, rows = carry
        tracks, row = step(tracks)
        rows = {k: lax.dynamic_update_index_in_dim(rows[k], row[k], done, 0) for k in row}
        return done + 1, tracks, rows

    rows = {k: jnp.full((length, *a.shape), jnp.nan, a.dtype) for k, a in row.items()}
    _, tracks, rows = lax.while_loop(unfinished, advance, (jnp.int32(0), tracks, rows))
    return tracks, {k: jnp.swapaxes(a, 0, 1) for k, a in rows.items()}
