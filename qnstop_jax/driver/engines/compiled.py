"""The one compiled loop. `minimize` runs it in segments, and `solve` from end to end."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, UInt32

from qnstop_jax import loops
from qnstop_jax.arrays import Tree, choose, nbytes, part
from qnstop_jax.driver.engines import start as one
from qnstop_jax.driver.engines.start import Row, Setup, Start
from qnstop_jax.driver.hardware.spread import Spread
from qnstop_jax.driver.rules import incumbent, stopping
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.host.callback import HostCallback
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.evaluation.tracing import Traced
from qnstop_jax.status import Status

# A segment's history stays within the cache, and its length does not depend on the budget, so that
# another budget compiles nothing.
SEGMENT_BYTES = 2**21
SEGMENT_ROWS = 4, 1024
# An accelerator runs this many iterations between two looks at whether the loop goes on.
UNWATCHED = 32


class Inputs(NamedTuple):
    """The loop ends after `steps` iterations, at the goal, or when no start is running."""

    setup: Setup
    objective: Traced | Spread | HostCallback
    steps: ArrayLike
    goal: stopping.Goal


class Outputs(NamedTuple):
    starts: Start
    history: Row
    """(starts, rows, ...) arrays."""
    raised: Bool[Array, " starts"]
    """Whether a host objective has raised, which ends all starts."""


class _Carry(NamedTuple):
    done: Array
    """Iterations so far."""
    filled: Array
    """Rows of history so far."""
    going: Array
    outputs: Outputs


begin = one.for_each(one.begin)
handover = one.for_each(one.handover)
take_over = one.for_each(one.take_over)
begin_afresh = one.for_each(one.begin_afresh)
begin_again = one.for_each(one.begin_again)


def goes_on(starts: Start, goal: stopping.Goal, raised: Array | bool, axis: Hashable) -> Array:
    """With a mesh's `axis`, one start's success ends those on the other devices too."""
    running = jnp.any(starts.tally.status == Status.RUNNING.value)
    flags = jnp.stack([running, raised | stopping.at_target(starts.tally, goal).any()])
    running, stop = flags if axis is None else lax.pmax(flags.astype(np.int32), axis) > 0
    return running & ~stop


def iterate(
    inputs: Inputs,
    starts: Start,
    kept: np.ndarray | None = None,
    axis: Hashable = None,
    raised: Array | bool = False,
) -> Outputs:
    """Advance the starts. The history has the iterations `kept`, or else a segment's worth."""
    # A single start runs without vmap.
    shape, step = starts.number.shape, jax.jit(_step)
    starts = one.as_single(starts) if shape == (1,) else starts
    row = step.eval_shape(inputs, starts, True)[1]
    if kept is None:
        kept = np.arange(np.clip(SEGMENT_BYTES // max(1, nbytes(row)), *SEGMENT_ROWS))
    length, next_kept = len(kept), jnp.asarray(np.append(kept, -1), jnp.int32)

    def unfinished(carry: _Carry) -> Array:
        return (carry.done < inputs.steps) & loops.anywhere(carry.going)

    @loops.shared
    def advance(carry: _Carry) -> _Carry:
        done, filled, going, (starts, history, raised) = carry
        due = done < inputs.steps
        starts, row, failed = step(inputs, starts, going & due)
        # An iteration that is not kept goes to a spare row.
        keeps = due & (done == next_kept[filled])
        place = jnp.where(keeps, filled, length)
        history = {k: lax.dynamic_update_index_in_dim(history[k], row[k], place, 0) for k in row}
        going = goes_on(starts, inputs.goal, raised | failed, axis)
        return _Carry(done + 1, filled + keeps, going, Outputs(starts, history, raised | failed))

    def advance_unwatched(carry: _Carry) -> _Carry:
        return lax.fori_loop(0, UNWATCHED, lambda _, old: advance(old), carry)

    blank = {k: jnp.full((length + 1, *a.shape), jnp.nan, a.dtype) for k, a in row.items()}
    zero, going = jnp.int32(0), goes_on(starts, inputs.goal, raised, axis)
    going, first = loops.all_mapped((going, Outputs(starts, blank, jnp.asarray(raised))))
    last = loops.by_platform(
        functools.partial(lax.while_loop, unfinished, advance),
        functools.partial(lax.while_loop, unfinished, advance_unwatched),
        _Carry(zero, zero, going, first),
    ).outputs
    starts = _each(starts, _estimated, inputs.setup)(last.starts, starts.tally.nit)
    history = {name: array[:-1] for name, array in last.history.items()}
    if shape == (1,):
        starts, history = one.as_group((starts, history))
    else:
        history = {name: jnp.swapaxes(array, 0, 1) for name, array in history.items()}
    return Outputs(starts, history, jnp.full(shape, last.raised))


def evaluate(
    objective: Traced | Spread | HostCallback,
    points: Float[Array, "*starts n P"],
    seeds: UInt32[Array, "*starts n 2"],
    wanted: Bool[Array, "*#starts #n"],
) -> tuple[FlatResponse, Bool[Array, "*starts n"]]:
    """Return the response, and the points that count: all `wanted`, unless the objective raised."""
    shape = points.shape[:-1]
    wanted = jnp.broadcast_to(wanted, shape)
    if isinstance(objective, Spread):  # It has one start.
        return objective(points, seeds), wanted
    if isinstance(objective, Traced):
        batched = jax.vmap(objective)
        return (batched if len(shape) == 1 else jax.vmap(batched))(points, seeds), wanted
    flat = objective.evaluate(
        *(a.reshape(wanted.size, *a.shape[len(shape) :]) for a in (points, seeds, wanted))
    )
    return jax.tree.map(lambda part: part.reshape(*shape, *part.shape[1:]), flat)


def logged(rows: Mapping[str, Any], owners: np.ndarray) -> tuple[dict[str, Any], Batch | None]:
    """Split (iterations, starts, ...) rows into the history and a batch of all their points."""
    own = part("log", rows)
    history = {name: array for name, array in rows.items() if not name.startswith("log/")}
    if not own:
        return history, None
    shape = own["value"].shape
    flat: Any = {name: array.reshape(-1, *array.shape[3:]) for name, array in own.items()}
    batch = Batch.at(flat.pop("points"))
    batch.response, batch.owners = (
        FlatResponse(**flat),
        np.broadcast_to(owners[:, None], shape).ravel(),
    )
    return history, batch


def _step(inputs: Inputs, old: Start, going: Array) -> tuple[Start, Row, Array]:
    active, raised = going & (old.tally.status == Status.RUNNING.value), jnp.bool_(False)
    asking, proposal = _each(old, one.ask, inputs.setup)(old)
    wanted = active[..., None]
    response, done = evaluate(inputs.objective, proposal.points, proposal.seeds, wanted)
    new, row = _each(old, one.tell, inputs.setup)(asking, proposal, response)
    if inputs.setup.logs:
        logged = {"points": proposal.points, **response._replace(gradient=None)._asdict()}
        row |= {f"log/{name}": array for name, array in logged.items() if array is not None}
    if isinstance(inputs.objective, HostCallback):
        # A broken iteration moves no start, but its finished evaluations count.
        raised = jnp.any(wanted & ~done)
        paid = incumbent.count(old.tally, proposal.points, response, done)
        old, active = old._replace(tally=choose(raised, paid, old.tally)), active & ~raised
    return *_each(old, one.only_if)(active, old, new, row), raised


def _estimated(setup: Setup, start: Start, nit_before: Array) -> Start:
    """A start that has not moved keeps its estimate, which may be that of an earlier leg."""
    return choose(start.tally.nit > nit_before, one.with_estimate(setup, start), start)


def _each(starts: Start, function: Callable[..., Tree], *shared: Setup) -> Callable[..., Tree]:
    """Return the function of one start as one of the `starts`, which may be a single one."""
    own = functools.partial(function, *shared)
    return jax.vmap(own) if starts.number.ndim else own
