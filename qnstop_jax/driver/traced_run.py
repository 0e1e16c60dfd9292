"""A whole run as one traced program, with the same steps and closing as `Run`."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from qnstop_jax.arrays import anywhere, choose
from qnstop_jax.driver import closing, devices, programs, track, verdict
from qnstop_jax.driver.history import VALUES, History
from qnstop_jax.driver.result import Result
from qnstop_jax.driver.search import Standing, beats, reaches, violations
from qnstop_jax.driver.track import Plan, Track
from qnstop_jax.evaluation.callback import HostObjective
from qnstop_jax.evaluation.tracing import Traced
from qnstop_jax.methods import sampling
from qnstop_jax.status import Status

# Every solve of a vmapped batch holds its own history, so a long one skips iterations.
HISTORY_ROWS = 1024


@dataclasses.dataclass(frozen=True)
class Schedule:
    """What fixes the program's shapes."""

    iterations: int
    step_cost: int
    limit: Status
    sizes: closing.Sizes
    labels: verdict.Labels
    mesh: Mesh | None

    @property
    def stride(self) -> int:
        return math.ceil(self.iterations / HISTORY_ROWS)


class Inputs(NamedTuple):
    plan: Plan
    objective: Traced | HostObjective
    target: Any
    closing_seed: Any


@functools.partial(jax.jit, static_argnums=0)
def run(schedule: Schedule, inputs: Inputs, origins: Array) -> Result:
    count, labels = len(origins), schedule.labels
    places = np.arange(count + -count % (1 if schedule.mesh is None else schedule.mesh.size))
    starts = np.where(places < count, places, -1).astype(np.int32), origins[places % count]
    searched = devices.over(schedule.mesh, functools.partial(_search, schedule))(inputs, starts)
    notes, rows = jax.tree.map(lambda array: array[:count], searched)

    standing = track.standing(inputs.plan.box, notes, schedule.step_cost)
    history = _history(schedule, rows, notes.nit) if rows else None
    imposed = jnp.max(jnp.where(notes.status >= Status.TARGET.value, notes.status, 0))
    close = _close_under_noise if labels.noisy else _look_at_estimates
    standing, judged, raised = close(schedule, inputs, standing, imposed)
    reason = jnp.where(imposed > 0, imposed, schedule.limit.value)
    reasons = jnp.full(count, jnp.where(raised, Status.ERROR.value, reason))
    return verdict.conclude(labels, standing, judged, reasons, history)


def _search(schedule: Schedule, inputs: Inputs, starts: Any) -> tuple[Track, dict[str, Array]]:
    """Return the starts after the loop, without their states, and their history."""
    tracks = programs.begin(inputs.plan, starts)
    step = jax.jit(functools.partial(_iterate, schedule))
    length = math.ceil(schedule.iterations / schedule.stride)

    def unfinished(carry: tuple[Array, Track, Any]) -> Array:
        running = anywhere(jnp.any(carry[1].status == Status.RUNNING.value))
        return (carry[0] < schedule.iterations) & running

    def advance(carry: tuple[Array, Track, Any]) -> tuple[Array, Track, Any]:
        done, tracks, rows = carry
        tracks, row = step(inputs, tracks)
        # An iteration that is skipped goes to a spare row.
        place = jnp.where(done % schedule.stride == 0, done // schedule.stride, length)
        rows = {k: lax.dynamic_update_index_in_dim(rows[k], row[k], place, 0) for k in row}
        return done + 1, tracks, rows

    row = step.eval_shape(inputs, tracks)[1]
    rows = {k: jnp.full((length + 1, *a.shape), jnp.nan, a.dtype) for k, a in row.items()}
    _, tracks, rows = lax.while_loop(unfinished, advance, (jnp.int32(0), tracks, rows))
    return tracks._replace(state=None), {k: jnp.swapaxes(a[:-1], 0, 1) for k, a in rows.items()}


def _iterate(schedule: Schedule, inputs: Inputs, old: Track) -> tuple[Track, dict[str, Array]]:
    running = old.status == Status.RUNNING.value
    proposals = jax.vmap(track.propose, (None, 0))(inputs.plan, old)
    responses, raised = _respond(inputs, proposals.points, proposals.seeds, running[:, None])
    absorbed = jax.vmap(track.absorb, (None, 0, 0, 0))(inputs.plan, old, proposals, responses)
    new, row = jax.vmap(track.unless_ended)(old, *absorbed)
    stop = jnp.where(raised, Status.ERROR.value, 0)
    if inputs.target is not None:
        hit = jnp.any(reaches(new, inputs.target, schedule.labels.noisy))
        stop = jnp.maximum(stop, jnp.where(hit, Status.TARGET.value, 0))
        # One start's success ends the others, which is the one case that needs communication.
        stop = stop if schedule.mesh is None else lax.pmax(stop, devices.AXIS)
    return new._replace(status=jnp.where(running & (stop > 0), stop, new.status)), row


def _respond(inputs: Inputs, points: Array, seeds: Array, wanted: Any) -> tuple[Array, Any]:
    """Return the responses at (a, b, P) points, and whether a host objective raised."""
    if isinstance(inputs.objective, Traced):
        return jax.vmap(jax.vmap(inputs.objective))(points, seeds), False
    shape = points.shape[:2]
    flat = points.reshape(math.prod(shape), -1), seeds.reshape(-1, 2)
    responses, raised = inputs.objective(*flat, jnp.broadcast_to(wanted, shape).ravel())
    return responses.reshape(*shape, -1), raised


def _replicate(inputs: Inputs, points: Array, count: int, before: int, wanted: Any) -> Any:
    """Evaluate each of (S, P) points `count` times, after `before` closing evaluations."""
    setting = inputs.plan.method.setting
    words = sampling.fold_in(inputs.closing_seed, before)
    seeds = closing.replicate_seeds(words, count, len(points), setting.common_random_numbers)
    repeated = jnp.broadcast_to(points, (count, *points.shape))
    responses, raised = _respond(inputs, repeated, seeds.reshape(count, -1, 2), wanted)
    return responses[..., : 1 + setting.constraints], raised


def _counted(standing: Standing, responses: Array, owners: Any) -> Standing:
    """Count (replicates, S or 1, 1 + m) responses for the starts that `owners` marks."""
    failed = jnp.sum(violations(responses, standing.x.dtype) == jnp.inf, axis=0)
    nfev, nfailed = standing.nfev + owners * len(responses), standing.nfailed + owners * failed
    return standing._replace(nfev=nfev, nfailed=nfailed)


def _look_at_estimates(schedule: Schedule, inputs: Inputs, standing: Standing, imposed: Any) -> Any:
    due = (imposed == 0) & jnp.any(standing.estimate != standing.x, axis=1)
    responses, raised = _replicate(inputs, standing.estimate, 1, 0, due)
    found = standing.estimate, responses[0, :, 0], violations(responses[0], standing.x.dtype)
    better = due & beats(*found[1:], *standing[1:3])
    x, value, violation = jax.vmap(choose)(better, found, tuple(standing[:3]))
    standing = _counted(standing, responses, due)._replace(x=x, value=value, violation=violation)
    return standing, verdict.judge(standing, False), raised


def _close_under_noise(schedule: Schedule, inputs: Inputs, standing: Standing, imposed: Any) -> Any:
    sizes, count, ranking = schedule.sizes, len(standing.x), None
    raised = imposed == Status.ERROR.value
    if sizes.ranking:
        ranking, failed = _replicate(inputs, standing.estimate, sizes.ranking, 0, ~raised)
        standing, raised = _counted(standing, ranking, ~raised), raised | failed
    judged = verdict.judge(standing, True, ranking)
    point = standing.estimate[judged.winner][None]
    final, failed = _replicate(inputs, point, sizes.final, sizes.ranking * count, ~raised)
    standing = _counted(standing, final, (jnp.arange(count) == judged.winner) & ~raised)
    return standing, verdict.measured(judged, standing, final[:, 0]), raised | failed


def _history(schedule: Schedule, rows: dict[str, Array], nit: Array) -> History:
    iterations = jnp.arange(0, schedule.iterations, schedule.stride)
    sign = schedule.labels.sign
    fields = {k: jnp.swapaxes(sign * a if k in VALUES else a, 0, 1) for k, a in rows.items()}
    return History(
        iterations, jnp.minimum(iterations[:, None] + 1, nit) * schedule.step_cost, **fields
    )
