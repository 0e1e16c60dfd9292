"""Profile likelihood: hold one variable ever farther out, and refit the others.

A walk goes down or up one variable. Its height is the root of the rise of χ² over the threshold,
which is nearly linear in the distance, and is 1 at the end of the interval.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qnstop_jax.arrays import Seed, ratio
from qnstop_jax.study.intervals.refits import Outcome, Points, Refits
from qnstop_jax.study.intervals.result import Ends

Walks = Float[Array, " 2q"]

# A step aims to gain this much height. Short ones keep a refit in its valley, and draw the curve.
RISE = 0.34
# A walk ends this close to a height of 1, and interpolates.
CLOSE = 0.005
# A flat profile's steps grow by this factor, up to a million times the first.
GROWTH = 4.0
FARTHEST = 1e6
MOST_STEPS = 30


class State(NamedTuple):
    inner: Points
    """The farthest refit that is below the threshold."""
    distance: Walks
    height: Walks
    heading: Points
    """How the variables have moved for each unit of the walk's last step."""
    beyond: Walks
    beyond_height: Walks
    """These two are of the nearest refit above the threshold, and infinite until there is one."""
    trial: Walks
    """The next distance, or the answer once the walk is `done`."""
    done: Bool[Array, " 2q"]
    converged: Bool[Array, " 2q"]
    best: Outcome
    samples: Float[Array, "steps 2 2q"]
    """The held variable's value and the rise of χ² at each step, or NaN."""
    steps: Array


def profile(refits: Refits, threshold: Array, seed: Seed) -> Ends:
    center, q = jnp.asarray(refits.center), len(refits.varied)
    held, signs = np.tile(np.arange(q), 2), np.repeat([-1, 1], q).astype(center.dtype)
    along, limits = np.eye(q, dtype=bool)[held], jnp.ravel(refits.on_axes(refits.limits))
    room, first = signs * (limits - center[held]), refits.sizes[held] * RISE * threshold**0.5 / 3
    changes = refits.unchanged(jnp.tile(center, (2 * q, 1)), seed)
    changes = changes._replace(free=np.nonzero(~along)[1].reshape(2 * q, q - 1))
    least = refits.evaluate(center[None], changes.seed[:1]).value[0] / refits.variance

    def step(state: State) -> State:
        starts = state.inner + state.heading * (state.trial - state.distance)[:, None]
        starts = jnp.where(along, (center[held] + signs * state.trial)[:, None], starts)
        if q > 1:
            found = refits.refit(changes._replace(start=starts), ~state.done)
        else:
            found = _evaluated(refits, starts, changes.seed)
        rise = jnp.where(jnp.isfinite(found.value), found.value - least, jnp.inf)
        found = found._replace(value=jnp.where(state.done, jnp.inf, rise))
        sample = jnp.where(state.done, jnp.nan, jnp.stack([starts[along], rise]))
        new = _advanced(state, found, jnp.sign(rise) * jnp.sqrt(jnp.abs(rise) / threshold))
        # A walk that reaches a bound below the threshold, or never rises to it, is open.
        ended = new.distance >= jnp.minimum(room, FARTHEST * first)
        new = new._replace(trial=jnp.minimum(new.trial, room), done=new.done | ended)
        samples = state.samples.at[state.steps].set(sample)
        return new._replace(samples=samples, steps=state.steps + 1)

    zeros = jnp.zeros_like(room)
    begin = State(
        inner=changes.start,
        distance=zeros,
        height=zeros,
        heading=0 * changes.start,
        beyond=zeros + jnp.inf,
        beyond_height=zeros + jnp.inf,
        trial=jnp.minimum(first, room),
        done=room <= 0,
        converged=zeros == 0,
        best=Outcome(center, 0 * least, jnp.asarray(True)),
        samples=jnp.full((MOST_STEPS, 2, 2 * q), jnp.nan, center.dtype),
        steps=jnp.int32(0),
    )
    end = refits.repeat(lambda state: ~state.done.all() & (state.steps < MOST_STEPS), step, begin)
    is_open = jnp.isinf(end.beyond) & (end.height < 1 - CLOSE)
    ends = jnp.where(is_open, limits, center[held] + signs * end.trial)
    ends, is_open, sound = (a.reshape(2, q) for a in (ends, is_open, end.converged & end.done))
    samples = end.samples.reshape(MOST_STEPS, 2, 2, q).swapaxes(0, 1).reshape(2, -1, q)
    return Ends(ends, is_open, sound, end.best.point, -end.best.value, samples)


def _evaluated(refits: Refits, points: Points, seeds: Array) -> Outcome:
    """Stand in for refits that have no variable left."""
    response = refits.evaluate(points, seeds)
    feasible = True if response.excess is None else (response.excess <= 0).all(axis=-1)
    value = jnp.where(feasible, response.value / refits.variance, jnp.inf)
    return Outcome(points, value, jnp.ones(len(points), bool))


def _advanced(state: State, found: Outcome, height: Walks) -> State:
    """Enter each walk's refit at its trial distance, and choose the next distance."""
    below, above = ~state.done & (height < 1), ~state.done & (height >= 1)
    stride = state.trial - state.distance
    lowest = jnp.argmin(found.value)
    better = found.value[lowest] < state.best.value
    best = (jnp.where(better, a[lowest], b) for a, b in zip(found, state.best, strict=True))
    heading = ratio(found.point - state.inner, stride[:, None])
    new = state._replace(
        inner=jnp.where(below[:, None], found.point, state.inner),
        heading=jnp.where(below[:, None], heading, state.heading),
        distance=jnp.where(below, state.trial, state.distance),
        height=jnp.where(below, height, state.height),
        beyond=jnp.where(above, state.trial, state.beyond),
        beyond_height=jnp.where(above, height, state.beyond_height),
        # A refit that is cut short above the threshold may belong below it.
        converged=jnp.where(above, found.converged | jnp.isinf(height), state.converged),
        best=Outcome(*best),
    )
    aim = jnp.clip(new.height + RISE, RISE, 1)
    ahead = stride * ratio(aim - height, jnp.maximum(height - state.height, 0))
    onward = new.distance + jnp.minimum(ahead, (GROWTH - 1) * new.distance)
    gap, close = new.beyond - new.distance, jnp.abs(height - 1) < CLOSE
    share = (jnp.where(close, 1, aim) - new.height) / (new.beyond_height - new.height)
    # Against a wall, or where the profile curves much, the line would only creep up on the end.
    least = jnp.where(close, 0, jnp.where(new.height > 0, 0.3 * (state.beyond < jnp.inf), 0.01))
    least = jnp.where(below | jnp.isinf(new.beyond_height), least, jnp.minimum(least, 0.01))
    between = new.distance + gap * jnp.maximum(share, least)
    trial = jnp.where(jnp.isinf(new.beyond), onward, between)
    done = state.done | close | (gap < CLOSE / 10 * new.distance)
    return new._replace(trial=jnp.where(state.done, state.trial, trial), done=done)
