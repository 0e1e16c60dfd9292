"""One mirrored design: turn it, read its values, and make the move that the phase proposes."""

import jax.numpy as jnp
from jax import Array

from qnstop_jax import loops
from qnstop_jax.arrays import choose, typed_like
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Points, Scalar, Values, Vector
from qnstop_jax.methods import sampling
from qnstop_jax.methods.penalties import OUTLIER, usable
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.methods.qnstop.adaptive import (
    averaging,
    descent,
    frame,
    noise,
    progress,
    responses,
    scan,
    sweep,
)
from qnstop_jax.methods.qnstop.adaptive.region import Region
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


def size(setting: Setting, dimension: int) -> int:
    return 2 * dimension + 1 + may_be_noisy(setting)


def designs(setting: Setting, state: AdaptiveState) -> Scalar:
    """Return the start's budget in designs, in which all its times are measured."""
    return jnp.asarray(setting.max_evals, state.center.dtype) / size(setting, len(state.center))


def turn(state: AdaptiveState, region: Region) -> AdaptiveState:
    """Choose new conjugate arms of the same ellipsoid. An episode's first are left as given."""
    key, draw = sampling.split(state.key)
    p, dtype, episode = state.center.size, state.center.dtype, state.episode
    draws, identity = loops.once(sampling.uniform(draw, (2, p), dtype)), jnp.eye(p, dtype=dtype)
    # With an arm along the last step, a descent's secant and curvatures do not overlap.
    rotation = loops.once(frame.Rotation.random(draws, state.path, episode.phase <= POLISH))
    given = state.arms, state.slopes, state.path
    arms, slopes, path = choose(episode.age == 0, given, tuple(map(rotation.of, given)))
    jumps = identity * scan.jumps(draws[1], region, state.center)
    arms = choose(episode.phase == SCAN, jumps, arms)
    return state._replace(key=key, arms=arms, slopes=slopes, path=path)


def design(state: AdaptiveState, setting: Setting, region: Region) -> Points:
    """Return the center, both ends of each arm and, if there may be noise, the base again."""
    ends = state.position + jnp.concatenate([state.arms, -state.arms])
    rows = [state.center[None], to_points(state, ends, region)]
    return jnp.concatenate(rows + [state.base[None]] * may_be_noisy(setting))


def to_points(state: AdaptiveState, positions: Array, region: Region) -> Array:
    """Fold `positions` into the region. A polish keeps its integer variables as they are."""
    points = region.fold(positions)
    if not region.has_integers:
        return points
    return jnp.where((state.episode.phase == POLISH) & (region.steps > 0), state.center, points)


def tell(
    state: AdaptiveState, points: Points, values: Values, setting: Setting, region: Region
) -> tuple[AdaptiveState, progress.Verdict]:
    values, record = jnp.where(usable(values), values, jnp.inf), state.record
    if may_be_noisy(setting):
        steady = record.noisy & (state.episode.phase != SCAN) & (state.episode.age > 0)
        errors = responses.deviations(values, state.base_value) * steady
        wild = jnp.abs(errors) > OUTLIER
        record = record._replace(noise=noise.with_outliers(record.noise, errors, wild))
        values = jnp.where(wild & record.noise.glitches, jnp.inf, values)
    seen = responses.read(points, values, state.base_value, state.episode.age == 0)
    if may_be_noisy(setting):
        extents = frame.extents(state.arms) / region.size(state.center)
        extents = jnp.where(state.episode.phase == SCAN, 1, extents)
        seen = seen._replace(noise=noise.beyond_rounding(seen.noise, seen.spread, extents))
        first = jnp.where(state.episode.age == 0, values[0], state.base_value)
        measured = noise.with_difference(record.noise, seen.noise, jnp.isfinite(first + values[-1]))
        record = record._replace(noise=measured, noisy=record.noisy | (seen.noise > 0))
    pace = sweep.pace(record.sweeps, designs(setting, state) - record.iterations)
    seen, pace = loops.once((seen, pace))
    moved, extent = _advance(state._replace(record=record), points, seen, pace, setting, region)
    record = record.after(state.episode.phase, 1, seen.spread)
    moved = loops.once(typed_like(state, moved._replace(record=record)))
    return moved, progress.judge(moved, seen, extent, pace, region, may_be_noisy(setting))


def _advance(
    state: AdaptiveState,
    points: Points,
    seen: Responses,
    pace: Scalar,
    setting: Setting,
    region: Region,
) -> tuple[AdaptiveState, Vector]:
    """Return the state after the phase's move, and the extents of its design.

    Starts in lockstep may be in different phases, so each proposes a move. A proposal costs little
    beside the one change of the arms that follows.
    """
    phase, averages = state.episode.phase, state.averages
    descending = phase <= POLISH
    move, model = descent.descend(state, seen)
    swept, level = sweep.sweep(state, seen, pace)
    move = choose(descending, move, swept)
    if may_be_noisy(setting):
        averaged = averaging.average(state, seen, setting.common_random_numbers)
        move, averages = choose(phase == AVERAGING, averaged, (move, averages))
    move, model, episode = loops.once(
        (move, model, progress.follow(state, seen, level, may_be_noisy(setting)))
    )

    base, origin, base_value = choose(
        descending & model.rejected,
        (state.base, state.base_position, seen.base),
        (state.center, state.position, seen.center),
    )
    target = origin + matmul(jnp.where(phase == SCAN, scan.scan(seen), move.step), state.arms)
    # Jumps that help alone may harm together, and a whole design may stray into a failing region.
    astray = jnp.where(phase == SCAN, seen.center > state.episode.value, jnp.isinf(seen.lowest))
    refuge = jnp.where(phase == AVERAGING, state.episode.point, episode.point)
    # A plane has its minimum in a corner, which a descent would take many steps to reach.
    planar, tilt = descent.plane(points, seen)
    corner = jnp.where(tilt == 0, state.center, jnp.where(tilt > 0, region.lower, region.upper))
    planar &= (state.record.iterations == 0) & jnp.all(jnp.abs(corner - state.center) <= 1)
    refuge = jnp.where(planar, corner, refuge)
    target = jnp.where(planar | (astray & ~descending), region.unfold(refuge), target)
    target = loops.once(target)
    position, signs = region.reflect(target)
    center = to_points(state, position, region)
    if may_be_noisy(setting):
        episode = choose(phase == AVERAGING, averaging.follow(state, seen, center), episode)

    arms = move.reshaping.of_arms(state.arms)
    extents = frame.extents(arms)
    allowed = _allowed_extents(state, extents, setting, region)
    # XLA works out a quotient once, where it would repeat a product for every arm.
    factors = signs * allowed / jnp.maximum(extents, jnp.finfo(extents.dtype).tiny)
    curvature = jnp.where(descending, model.curvature, jnp.mean(jnp.abs(seen.bends)))
    return state._replace(
        center=center,
        position=position,
        arms=arms * factors,
        base=base,
        base_position=position + signs * (origin - target),
        base_value=base_value,
        slopes=move.reshaping.of_slopes(jnp.where(descending, model.slopes, seen.slopes)),
        curvature=move.reshaping.growth**2 * curvature,
        path=move.path,
        trust=jnp.where(descending, model.trust, state.trust),
        averages=averages,
        episode=episode,
    ), allowed


def _allowed_extents(
    state: AdaptiveState, extents: Array, setting: Setting, region: Region
) -> Array:
    phase, allowed = state.episode.phase, jnp.minimum(extents, WIDEST * region.span(state.center))
    if may_be_noisy(setting):
        room = averaging.room(state.position, state.episode.age + 1, region)
        allowed = jnp.where(phase == AVERAGING, jnp.minimum(allowed, room), allowed)
    if region.has_integers:
        cells = jnp.where(phase == AVERAGING, AVERAGING_CELLS, SWEEP_CELLS) * (phase > POLISH)
        allowed = jnp.maximum(allowed, (cells * region.steps).astype(allowed.dtype))
    return allowed
