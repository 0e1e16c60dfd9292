"""A whole run as one traced program, which goes through the phases of `Run` without a branch."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from qnstop_jax import loops, meshes
from qnstop_jax.arrays import Seed, constant, is_transformed, nbytes
from qnstop_jax.driver.closing import Closing, Report
from qnstop_jax.driver.derivatives import implicit
from qnstop_jax.driver.engines import compiled
from qnstop_jax.driver.engines import start as one
from qnstop_jax.driver.engines.legs import Legs
from qnstop_jax.driver.hardware import devices, memory, spread
from qnstop_jax.driver.hardware.groups import WORKING_COPIES
from qnstop_jax.driver.known import credited
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules import incumbent, status, stopping
from qnstop_jax.driver.rules.budget import AMPLE, Allowance, Budget
from qnstop_jax.driver.rules.findings import Findings
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.host.callback import HostCallback
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.results.evaluations import Evaluations, rows_of
from qnstop_jax.results.history import History, signed
from qnstop_jax.results.result import Result, as_given, without_spare_rows
from qnstop_jax.status import Status

# Every solve of a vmapped batch holds its own history, so a long one skips iterations.
HISTORY_ROWS = 1024
# A solve with `tol` mostly ends long before its limits. Its rows are fewer, and denser at first.
EARLY_HISTORY_ROWS = 64


class _Shapes(NamedTuple):
    """What fixes the program."""

    course: tuple[tuple[int, int], ...]
    """The iterations and the batch size of each leg."""
    report: Report
    mesh: Mesh | None
    has_target: bool


class _Searched(NamedTuple):
    tally: Tally
    findings: Findings
    raised: Bool[Array, " starts"]
    histories: list[one.Row]
    """One for each leg."""


def run(request: Request) -> Result:
    method, box, noisy = request.method, request.box, request.noise.present
    count = request.default_count()
    legs = Legs(request, method, box, count)
    closed = {"fitted": request.fitted_variables, "listed": request.listed}
    budget = Budget(request.max_evals, 1, count, legs.batch_size(0), **closed)  # type: ignore[arg-type]
    budget.check(noisy)
    limits = stopping.Limits(budget.evals(0, noisy), iters=request.max_iters)
    if limits.evals == limits.iters == math.inf:
        raise ValueError("solve needs a finite max_evals or max_iters")
    course = tuple((int(min(steps, AMPLE)), size) for steps, size in legs.course(limits))
    setups = [legs.setup(leg, legs.budget(limits)) for leg in range(len(course))]
    traced, mesh = spread.placed(one.objective_for(request, setups[0].method), request.mesh, count)
    objective = traced or HostCallback.of(request.task)
    size = max(nbytes(legs.shapes(leg)) for leg in range(len(course)))
    needed = WORKING_COPIES * size * math.ceil(count / devices.count(request.mesh))
    memory.check_fits(needed, devices.first_device(request.mesh), box.dimension, count)

    has_target = not isinstance(request.target, float) or request.target > -math.inf
    report = Report.of(request, request.noise)
    shapes = _Shapes(course, report._replace(layout=box.layout.bare), mesh, has_target)
    goal = stopping.Goal(jnp.asarray(request.target, box.dtype), bool(noisy))
    inputs = [
        compiled.Inputs(setup, objective, np.int32(steps), goal)
        for setup, (steps, _) in zip(setups, course, strict=True)
    ]
    best = request.known and request.known.decisive
    known = best and (best.points, best.response)
    arguments = constant((inputs, request.origins(count), request.stream("closing"), known))
    # Under the user's jit, the platform is known only when the program is lowered.
    is_inside = is_transformed(arguments)
    platform = None if is_inside else devices.first_device(request.mesh).platform
    with loops.fixed(loops.are_fixed(platform)), meshes.entered(arguments):
        result = loops.in_chunks(functools.partial(_run, shapes))(*arguments)
    result = implicit.differentiable(result, request, objective)
    return without_spare_rows(as_given(result, box.layout))


@functools.partial(jax.jit, static_argnums=0)
def _run(
    shapes: _Shapes,
    legs: list[compiled.Inputs],
    origins: Float[Array, "starts P"],
    seed: Seed,
    known: tuple[Array, FlatResponse] | None,
) -> Result:
    count, inputs = len(origins), legs[0]
    ends = np.cumsum([0, *(steps for steps, _ in shapes.course)])
    iterations = _kept_iterations(int(min(ends[-1], AMPLE)), inputs.setup)
    kept = [iterations[(a <= iterations) & (iterations < b)] for a, b in itertools.pairwise(ends)]
    axis = shapes.mesh.axis_names if shapes.mesh is not None and shapes.has_target else None

    def search(legs: list[compiled.Inputs], own: tuple[Array, Array]) -> _Searched:
        within = [numbers - begin for numbers, begin in zip(kept, ends, strict=False)]
        return _search(legs, within, axis, compiled.begin(legs[0].setup, own))

    places = np.arange(count + -count % devices.count(shapes.mesh))
    own = np.where(places < count, places, -1).astype(np.int32), origins[places % count]
    outcome = devices.over(shapes.mesh, search)(legs, own)
    tally, findings, raised, histories = meshes.first_rows(outcome, count)
    parts, batches, nfev = [], [], jnp.zeros((len(iterations), count), jnp.int32)
    made = jnp.minimum(iterations[:, None] + 1, tally.nit)
    for (steps, size), begin, numbers, rows in zip(
        shapes.course, ends, kept, histories, strict=False
    ):
        rows, points = compiled.logged(
            {k: jnp.swapaxes(a, 0, 1) for k, a in rows.items()}, np.arange(count)
        )
        parts.append(signed(rows, shapes.report.sign))
        nfev += size * jnp.clip(made - int(begin), 0, steps)
        if points is not None:
            points.done = jnp.repeat(numbers[:, None] < tally.nit, size)
            batches.append(points)
    if known is not None:
        best = dataclasses.replace(Batch.at(known[0]), response=known[1])
        tally = credited(tally, best)
    history = History(jnp.asarray(iterations), nfev, **_joined(parts)) if parts[0] else None

    hit, raised = jnp.any(stopping.at_target(tally, inputs.goal)), raised.any()
    setup, searched = inputs.setup, tally.nfev.sum()
    closing = Closing(shapes.report, setup.box, setup.misfit, seed, origins[0], findings, {})
    longest = min(count * sum(steps * size for steps, size in shapes.course), AMPLE)
    most = Allowance.left(shapes.report.max_evals, longest, 0, False)
    for phase in closing.phases:
        spent = tally.nfev.sum()
        left = Allowance.left(shapes.report.max_evals, searched, spent, hit)
        batch, due = closing.design(phase, tally, spent - searched, left, most, hit)
        at, seeds, wanted = map(jnp.asarray, (batch.points, batch.seeds, due & ~raised))
        batch.response, batch.done = compiled.evaluate(inputs.objective, at, seeds, wanted)
        tally, raised = incumbent.count_batch(tally, batch), raised | jnp.any(wanted & ~batch.done)
        closing.batches[phase] = batch
    forced = jnp.where(hit, Status.TARGET.value, status.UNFORCED)
    forced = jnp.where(raised, Status.ERROR.value, forced)
    log = _evaluations([*batches, *closing.batches.values()], shapes.report) if setup.logs else None
    return closing.result(tally, history, log, forced)


def _search(
    legs: list[compiled.Inputs],
    kept: list[np.ndarray],
    axis: Hashable,
    starts: one.Start,
    raised: Array | bool = False,
) -> _Searched:
    """Run the first leg, and the others only if some start, in any member of a vmap, goes on."""
    inputs, *later = legs
    starts, rows, flags = compiled.iterate(inputs, starts, kept[0], axis, raised)
    rest = _Searched(starts.tally, starts.findings, flags, [])

    @jax.jit
    def go_on() -> _Searched:
        handed = compiled.handover(inputs.setup, (starts,))
        new = compiled.take_over(later[0].setup, (starts, handed))
        return _search(later, kept[1:], axis, new, flags.any())

    def stay() -> _Searched:
        shapes = go_on.eval_shape().histories
        return rest._replace(histories=jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), shapes))

    if later:
        going = compiled.goes_on(starts, inputs.goal, flags.any(), axis)
        rest = lax.cond(loops.anywhere(going), go_on, stay)
    return rest._replace(histories=[rows, *rest.histories])


def _kept_iterations(count: int, setup: one.Setup) -> np.ndarray:
    if setup.logs or setup.method.setting.tol is None or count <= EARLY_HISTORY_ROWS:
        return np.arange(0, count, 1 if setup.logs else math.ceil(count / HISTORY_ROWS))
    half = EARLY_HISTORY_ROWS // 2
    return np.union1d(np.arange(half), np.geomspace(half, count - 1, half).astype(int))


def _joined(parts: list[one.Row]) -> one.Row:
    """Return the legs' histories as one. A field that a leg lacks is NaN there."""

    def field(part: one.Row, name: str, like: Array) -> Array:
        shape = (len(part["best_value"]), *like.shape[1:])
        return part[name] if name in part else jnp.full(shape, jnp.nan, like.dtype)

    fields = {name: array for part in parts for name, array in part.items()}
    return {k: jnp.concatenate([field(part, k, a) for part in parts]) for k, a in fields.items()}


def _evaluations(batches: list[Batch], report: Report) -> Evaluations:
    """The rows have to be as many as there could be, so those that were not used are marked."""
    each = (
        rows_of(b.points, b.response, b.owners, report.sign) | {"done": b.done} for b in batches
    )
    rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), *each)
    done = rows.pop("done")
    rows |= {"start": jnp.where(done, rows["start"], -1), "failed": done & rows["failed"]}
    rows |= {"value": jnp.where(done, rows["value"], jnp.nan), "seconds": rows["value"] * jnp.nan}
    return Evaluations.of(rows, report.layout, report.form)
