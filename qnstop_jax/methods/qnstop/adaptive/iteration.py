"""One iteration within an episode: turn the design, and make the move that the phase proposes."""

import jax.numpy as jnp
from jax import Array

from qnstop_jax.arrays import choose, ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.methods import sampling
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.methods.qnstop.adaptive import (
    averaging,
    descent,
    folding,
    frame,
    progress,
    scan,
    sweep,
)
from qnstop_jax.methods.qnstop.adaptive.responses import Responses
from qnstop_jax.methods.qnstop.adaptive.state import AVERAGING, POLISH, SCAN, AdaptiveState

# A design that extends farther in a variable would mostly sample its own reflections.
WIDEST = 0.35
# In steps, the least extent in an integer variable: sweeps then try a neighbor now and then, and
# averaging, which has to measure a slope, does so often.
SWEEP_CELLS = 0.25
AVERAGING_CELLS = 0.5


def may_be_noisy(setting: Setting) -> bool:
    return setting.noisy is not False


def has_integers(setting: Setting) -> bool:
    return jnp.ndim(setting.steps) > 0


def turn(state: AdaptiveState, setting: Setting) -> AdaptiveState:
    """Choose new conjugate arms of the same ellipsoid. An episode's first are left as given."""
    key, draw = sampling.split(state.key)
    p, dtype, episode = state.center.size, state.center.dtype, state.episode
    draws, identity = sampling.uniform(draw, (2, p), dtype), jnp.eye(p, dtype=dtype)
    # With an arm along the last step, a descent's secant and curvatures do not overlap.
    rotation = frame.rotation(draws, state.path, aligned=episode.phase <= POLISH)
    rotation = jnp.where(episode.age == 0, identity, rotation)
    jumps = identity * scan.jumps(draws[1], setting.steps)
    return state._replace(
        key=key,
        arms=jnp.where(episode.phase == SCAN, jumps, matmul(rotation, state.arms)),
        slopes=matmul(rotation, state.slopes),
        path=matmul(rotation, state.path),
    )


def to_cube(state: AdaptiveState, positions: Array, setting: Setting) -> Array:
    """Fold `positions` into the cube. A polish keeps its integer variables as they are."""
    points = folding.fold(positions, folding.margins(setting.steps, positions))
    if not has_integers(setting):
        return points
    return jnp.where(
        (state.episode.phase == POLISH) & jnp.greater(setting.steps, 0), state.center, points
    )


def advance(
    state: AdaptiveState, seen: Responses, pace: Array, setting: Setting
) -> tuple[AdaptiveState, Array]:
    """Return the state after the phase's move, and the widest extent of its design.

    Starts in lockstep may be in different phases, so each proposes a move. A proposal costs little
    beside the one change of the arms that follows.
    """
    phase, averages = state.episode.phase, state.averages
    descending, margins = phase <= POLISH, folding.margins(setting.steps, state.center)
    move, model = descent.descend(state, seen)
    swept, level = sweep.sweep(state, seen, pace)
    move = choose(descending, move, swept)
    if may_be_noisy(setting):
        averaged = averaging.average(state, seen, setting.common_random_numbers)
        move, averages = choose(phase == AVERAGING, averaged, (move, averages))
    episode = progress.follow(state.episode, seen, level, state.record.value)

    base, origin, base_value = choose(
        descending & model.rejected,
        (state.base, state.base_position, seen.base),
        (state.center, state.position, seen.center),
    )
    target = origin + matmul(jnp.where(phase == SCAN, scan.scan(seen), move.step), state.arms)
    # Jumps that help alone may harm together, and a whole design may stray into a failing region.
    astray = jnp.where(phase == SCAN, seen.center > state.episode.value, jnp.isinf(seen.lowest))
    refuge = jnp.where(phase == AVERAGING, state.episode.point, episode.point)
    target = jnp.where(astray & ~descending, folding.unfold(refuge, margins), target)
    position, signs = folding.reflect(target, margins)
    center = to_cube(state, position, setting)
    if may_be_noisy(setting):
        episode = choose(phase == AVERAGING, averaging.follow(state, seen, center), episode)

    arms = move.reshaping.of_arms(state.arms)
    extents = frame.extents(arms)
    allowed = _allowed_extents(state, extents, setting)
    curvature = jnp.where(descending, model.curvature, jnp.mean(jnp.abs(seen.bends)))
    return state._replace(
        center=center,
        position=position,
        arms=arms * (signs * ratio(allowed, extents)),
        base=base,
        base_position=position + signs * (origin - target),
        base_value=base_value,
        slopes=move.reshaping.of_slopes(jnp.where(descending, model.slopes, seen.slopes)),
        curvature=move.reshaping.growth**2 * curvature,
        path=move.path,
        trust=jnp.where(descending, model.trust, state.trust),
        averages=averages,
        episode=episode,
    ), jnp.max(allowed)


def _allowed_extents(state: AdaptiveState, extents: Array, setting: Setting) -> Array:
    phase, allowed = state.episode.phase, jnp.minimum(extents, WIDEST)
    if may_be_noisy(setting):
        room = averaging.room(state.position, state.episode.age + 1)
        allowed = jnp.where(phase == AVERAGING, jnp.minimum(allowed, room), allowed)
    if has_integers(setting):
        cells = jnp.where(phase == AVERAGING, AVERAGING_CELLS, SWEEP_CELLS) * (phase > POLISH)
        allowed = jnp.maximum(allowed, (cells * setting.steps).astype(allowed.dtype))
    return allowed
