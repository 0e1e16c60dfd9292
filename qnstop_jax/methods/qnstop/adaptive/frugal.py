"""An iteration of any size, for when evaluations are scarce or the user has set the size.

Descents use the memory. The other episodes serve their mirrored design a batch at a time.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from qnstop_jax import loops
from qnstop_jax.arrays import choose, typed_like
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Points, Vector
from qnstop_jax.methods import sampling
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.methods.qnstop.adaptive import (
    flight,
    gauss_newton,
    mirrored,
    model_descent,
    model_design,
    model_state,
    progress,
    repeats,
)
from qnstop_jax.methods.qnstop.adaptive import noise as noises
from qnstop_jax.methods.qnstop.adaptive.memory import MOST_VARIABLES, Memory
from qnstop_jax.methods.qnstop.adaptive.progress import Verdict
from qnstop_jax.methods.qnstop.adaptive.region import Region
from qnstop_jax.methods.qnstop.adaptive.state import POLISH, AdaptiveState, Queue

# A batch beyond this makes the memory too large, as too many variables do.
MOST_POINTS = 500
# Only a descent with a memory can use residuals, constraints or values in any order, so for them
# it goes this many times as far.
WITH_PARTS = 10
# Such a descent lasts for the whole run, and one chance underestimate of the noise would upset it.
DIFFERENCES = 15
# With fewer designs left than this, descents with a memory do better than any other episode.
LEAST_DESIGNS = 60.0


def has_memory(setting: Setting, dimension: int) -> bool:
    """Return whether descents use the memory. On a lattice they do only where it is needed."""
    needed = setting.has_parts or setting.any_order
    factor = WITH_PARTS if needed else 1
    fits = setting.batch_size is not None and setting.batch_size <= factor * MOST_POINTS
    suits = needed or setting.recalls or jnp.ndim(setting.steps) == 0
    return fits and suits and dimension <= factor * MOST_VARIABLES


def can_mirror(state: AdaptiveState, setting: Setting) -> Flag | bool:
    """Return whether an episode of mirrored designs may begin. False leaves their code out."""
    if state.descent is None or setting.scarce or setting.has_parts:
        return state.descent is None
    return mirrored.designs(setting, state) - state.record.iterations >= LEAST_DESIGNS


def equip(state: AdaptiveState, setting: Setting) -> AdaptiveState:
    """Add an empty queue and memory to the state with which an episode begins."""
    assert setting.batch_size is not None
    center, size = state.center, mirrored.size(setting, len(state.center))
    state = state._replace(queue=Queue(jnp.zeros(size, center.dtype), jnp.int32(0)))
    if not has_memory(setting, len(center)):
        return state
    lengths = jnp.sqrt(jnp.sum(state.arms**2, axis=0))
    if jnp.ndim(setting.steps):
        lengths = jnp.maximum(lengths, jnp.asarray(setting.steps, center.dtype))
    descent, record = model_state.begin(center, lengths, setting), state.record
    if setting.has_parts and len(record.noise.differences) != DIFFERENCES:
        steps = jnp.full_like(center, jnp.nan) if setting.residuals else None
        state = state._replace(
            record=record._replace(noise=noises.unknown(center, DIFFERENCES), steps=steps)
        )
    out = flight.begin(center) if setting.any_order else None
    return state._replace(descent=descent, repeat=repeats.begin(center), flight=out)


def carried_over(old: AdaptiveState, new: AdaptiveState) -> AdaptiveState:
    """Return the `new` episode's state with what the `old` one has learned of the noise."""
    if not (old.repeat and old.descent and new.repeat and new.descent):
        return new
    descent, limits = new.descent, new.descent.constraints
    if limits and old.descent.constraints:
        descent = descent._replace(
            constraints=limits._replace(scatter=old.descent.constraints.scatter)
        )
    repeat = new.repeat._replace(patience=old.repeat.patience)
    return new._replace(descent=descent, repeat=repeat, flight=old.flight and old.flight.outdated())


def ask(state: AdaptiveState, setting: Setting, region: Region) -> tuple[Points, AdaptiveState]:
    assert setting.batch_size is not None
    (key, draw), count = sampling.split(state.key), setting.batch_size
    state = state._replace(key=key)

    def serve(pair: tuple[Points, AdaptiveState]) -> tuple[Points, AdaptiveState]:
        assert state.queue is not None
        turned = choose(state.queue.served == 0, mirrored.turn(state, region), state)
        design = mirrored.design(turned, setting, region)
        rows = state.queue.served + np.arange(count)
        # Rows beyond the design are further samples of the ellipsoid, which may set a record.
        z = sampling.normal(draw, (count, design.shape[1]), design.dtype) / design.shape[1] ** 0.5
        spare = mirrored.to_points(turned, turned.position + matmul(z, turned.arms), region)
        return jnp.where((rows < len(design))[:, None], design[rows], spare), turned

    if state.descent is None or state.repeat is None:
        return serve((state.center, state))
    if state.flight is not None:
        point = flight.ask(state.flight, state.descent, draw, region)
        due = (state.repeat.reason != repeats.NONE) & ~state.flight.holds(state.repeat.point)
        point = jnp.where(due, state.repeat.point, point)
        return point[None], state._replace(flight=state.flight.sent(point))
    points = model_design.ask(state.descent, draw, region, count)
    last = jnp.where(state.repeat.reason == repeats.NONE, points[-1], state.repeat.point)
    asked = points.at[-1].set(last), state
    if can_mirror(state, setting) is False:
        return asked
    return loops.when(~_modelling(state), serve, asked)


def tell(
    state: AdaptiveState, new: Memory, setting: Setting, region: Region
) -> tuple[AdaptiveState, Verdict]:
    assert state.queue is not None
    values = new.values
    if can_mirror(state, setting) is False:
        moved, verdict = _descend(state, new, setting, region)
        return typed_like(state, moved), verdict
    modelling, rows = _modelling(state), state.queue.served + np.arange(len(values))
    queue = Queue(state.queue.values.at[rows].set(values, mode="drop"), rows[-1] + 1)
    complete = ~modelling & (queue.served >= len(queue.values))
    queue = queue._replace(served=jnp.where(complete | modelling, 0, queue.served))
    state, no = typed_like(state, state._replace(queue=queue)), jnp.asarray(False)
    outcome = state, Verdict(no, no, no)
    if state.descent is not None:
        outcome = loops.when(modelling, lambda _: _descend(state, new, setting, region), outcome)
    design = mirrored.design(state, setting, region)
    return loops.when(
        complete, lambda _: mirrored.tell(state, design, queue.values, setting, region), outcome
    )


def _modelling(state: AdaptiveState) -> Flag:
    return (state.episode.phase <= POLISH) & (state.descent is not None)


def land(
    state: AdaptiveState, asked: Vector, new: Memory, setting: Setting, region: Region
) -> tuple[AdaptiveState, Verdict]:
    """Take one point in any order. It is a rounding of `asked`, if that was ever asked for."""
    assert state.flight is not None and state.descent is not None and state.repeat is not None
    (out, role), repeat = state.flight.landed(asked), state.repeat
    awaited = (repeat.reason != repeats.NONE) & (asked != repeat.point).any()
    descent, sizes = flight.as_tried(state.descent, asked, new.points[0])
    state, no = state._replace(flight=out), jnp.asarray(False)
    reason = jnp.where(awaited, repeats.NONE, repeat.reason)
    tried = state._replace(descent=descent, repeat=repeat._replace(reason=reason))
    moved, verdict = _descend(tried, new, setting, region, sizes, awaited)
    moved = moved._replace(repeat=choose(awaited, repeat, moved.repeat))
    return choose(
        role == flight.STALE, (state, Verdict(no, no, no)), (typed_like(state, moved), verdict)
    )


def _descend(
    state: AdaptiveState,
    new: Memory,
    setting: Setting,
    region: Region,
    sizes: Flag | None = None,
    awaited: Flag | bool = False,
) -> tuple[AdaptiveState, Verdict]:
    """While a repeat is `awaited`, no other value can be withheld for one."""
    assert state.descent is not None and state.repeat is not None
    descent, repeat, record = state.descent, state.repeat, state.record
    points, values = new.points, model_descent.screen(descent, new.values)
    judged = (len(values) > 1) | (repeat.reason <= repeats.SURPRISING)
    waits = jnp.asarray(False)
    if mirrored.may_be_noisy(setting):
        noise, descent, values, differ = repeats.compare(repeat, record.noise, descent, values)
        record = record._replace(noise=noise, noisy=record.noisy | differ)
        noisy = record.noisy | (setting.noisy is True)
        repeat = repeats.plan(repeat, noise, noisy, descent, points, values)
        withheld = (repeat.reason == repeats.SURPRISING) & (values == repeat.value)
        withheld &= jnp.logical_not(awaited)
        values, judged = jnp.where(withheld, jnp.inf, values), judged & ~withheld[0]
        waits = withheld.all()
    else:
        repeat = repeat._replace(reason=jnp.zeros_like(repeat.reason))
    told = model_descent.tell(
        descent, new._replace(values=values), judged, record.noise.size, setting, region, sizes
    )
    descent = choose(waits, descent, told)
    if descent.constraints is not None:
        record = record._replace(noisy=record.noisy | (descent.constraints.deviations > 0).any())

    size = mirrored.size(setting, len(state.center))
    record = record.after(state.episode.phase, len(values) / size, descent.model.variation)
    if descent.planes is not None and record.steps is not None:
        steps = gauss_newton.difference_steps(descent.planes, descent.inverse)
        leads = descent.fitted & (descent.value < record.value)
        record = record._replace(steps=jnp.where(leads, steps, record.steps))
    # A larger batch brings a descent farther, but not in proportion.
    elapsed: Any = len(values) ** 0.5 / size
    if state.flight is not None:
        elapsed /= jnp.sqrt(1 + jnp.sum(state.flight.live)).astype(values.dtype)
    state = state._replace(
        center=descent.center,
        base=descent.center,
        base_value=descent.model.level,
        arms=descent.arms,
        episode=progress.follow_model(state.episode, descent, record, elapsed, setting.tolerance),
        record=record,
        descent=descent,
        repeat=repeat,
    )
    budget, mirrors = mirrored.designs(setting, state), can_mirror(state, setting)
    return state, progress.judge_model(state, descent, region, budget, mirrors)
