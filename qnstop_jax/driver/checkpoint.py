"""A run's whole state as a file's content, and when that is written."""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from qnstop_jax.arrays import Arrays, nested, part
from qnstop_jax.driver.closing import CLOSING, Phase
from qnstop_jax.driver.engines.host_states import HostStates
from qnstop_jax.driver.hardware import devices
from qnstop_jax.driver.paid import Paid
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules.feasibility import Feasibility, rows_of
from qnstop_jax.driver.rules.incumbent import best_of
from qnstop_jax.driver.rules.noise import Noisiness
from qnstop_jax.driver.run import Run
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import UNKNOWN
from qnstop_jax.methods.staged import StagedMethod
from qnstop_jax.results import evaluations
from qnstop_jax.results.result import content_of
from qnstop_jax.space.coordinates import following_start
from qnstop_jax.status import Status
from qnstop_jax.storage import archive, forms, identity
from qnstop_jax.storage.archive import Content

# Writing takes at most this share of the run's time. Writes within an iteration leave half of it
# to those at an iteration's end.
TIME_SHARE = 0.025
# Evaluations that average this long are saved after every iteration, whatever that costs.
SLOW_SECONDS = 0.01
# Those that take this many times as long as a write are saved one by one.
SLOWER_THAN_WRITING = 4


def snapshot(run: Run) -> Content:
    request = run.request
    histories = [(stage.recorder.arrays(), len(stage.origins)) for stage in run.stages]
    header, arrays = content_of(run.result(history=False), histories * (request.history != "none"))
    header["identity"], own = _identity(request)
    header |= {"count": run.count, "stages": len(run.stages), "limits": _limits(request)}
    header["phase"] = (Phase.SEARCH if run.provisional else run.phase).value
    header["noise"] = {"present": run.noise.present, "excluded": run.noise.excluded}
    arrays |= own | {"probed_value": np.array(run.probed_value)}
    header |= {
        "any order": request.any_order,
        "subspace": request.subspace,
        "layered": request.layered,
        "chosen batch size": _planned_batch_size(request, run.budget.each),
        "log": run.log and run.log.number,
        "latest": run.latest,
    }
    arrays |= {"grain": run.grain, "free": run.free.copy()} | nested("out", run.out.arrays())
    arrays |= nested("paid", run.paid.arrays())
    if request.earlier is not None:
        header["known"] = forms.pack(request.earlier.form, arrays, "known/form")
        arrays |= nested("known", request.earlier.arrays())
    form = run.form
    header["form"] = forms.pack(form, arrays)
    if form != request.task.form:  # The first responses have come, but their batch is not complete.
        header["form in use"] = forms.pack(request.task.form, arrays, "guess")
    for i, stage in enumerate(run.stages):
        place = {"lower": stage.box.lower, "upper": stage.box.upper, "origins": stage.origins}
        arrays |= nested(f"stages/{i}", place | nested("starts", stage.arrays()))
    for phase, batch in run.batches.items():
        if not (run.provisional and phase in CLOSING):
            arrays |= nested(f"batches/{phase.value}", batch.arrays())
    return Content(header, arrays | nested("retired", run.retired.arrays() if run.retired else {}))


def read(path: archive.Path) -> Content:
    content = archive.read(path)
    if "identity" not in content.header:
        raise ValueError(f"{path} is a saved result, not a checkpoint: it has no run to continue")
    return content


def earlier(saved: Content) -> Batch | None:
    """Return the known evaluations that the run began with."""
    header, arrays = saved
    if "known" not in header:
        return None
    return Batch.restored(part("known", arrays), forms.unpack(header["known"], arrays))


def resume(request: Request, saved: Content, path: archive.Path) -> Run:
    """Return the run in a checkpoint, under the limits of `request`."""
    header, arrays = saved
    with archive.complete(path):
        form = forms.unpack(header["form"], arrays)
        used = forms.unpack(header["form in use"], arrays) if "form in use" in header else form
        # Separate constraints that only the call has, or only the file, show in the identity.
        agrees = bool(used.margins) if request.task.constraints else not used.counts
        if agrees and not request.task.form.known:
            request = request.with_form(used)
        request, chosen = _continued(request, header), header["chosen batch size"]
        # A call may name the batch size that the default method has chosen.
        named = {"batch_size": chosen} if chosen and request.batch_size == chosen else {}
        identity.check(_identity(request), Content(header["identity"] | named, arrays), path)
        # A caller may rely on one point an iteration, which a larger budget must not change.
        if chosen == 1 != _planned_batch_size(request, header["count"]):
            request = dataclasses.replace(request, batch_size=1, batch_is_given=True)
        run = Run(request, header["count"])
        run.phase, run.probed_value = Phase(header["phase"]), float(arrays["probed_value"])
        run.noise = Noisiness(**header["noise"], implausible=request.noise.implausible)
        run.grain, run.paid = arrays.get("grain", run.grain), Paid(part("paid", arrays))
        if "free" in arrays:
            run.free, run.out = arrays["free"], Batch.restored(part("out", arrays), UNKNOWN)
            run.latest = header["latest"]
        if run.log is not None and (rows := header["result"].get("evaluations")):
            run.log.restore(evaluations.unpack(rows, arrays), header["log"])
        stored = {phase: part(f"batches/{phase.value}", arrays) for phase in Phase}
        run.batches = {
            phase: Batch.restored(batch, form) for phase, batch in stored.items() if batch
        }
        run.retired = (
            Batch.restored(retired, form) if (retired := part("retired", arrays)) else None
        )
        for i in range(header["stages"]):
            stage = part(f"stages/{i}", arrays)
            if i:
                polish = request.box.part(stage["lower"], stage["upper"])
                run.add_stage(polish if i == run.budget.stages else request.box, stage["origins"])
            starts, last = part("starts", stage), i == header["stages"] - 1
            if last and header["limits"]["tol"] != request.tol:
                starts = _woken(starts) if isinstance(run.engine.method, StagedMethod) else starts
            has_states = run.engine.restore(starts)
            run.engine.recorder.restore(part(f"history/{i}", arrays))
        if isinstance(run.engine, HostStates) and "0/tickets" in starts:
            if len((older := run.engine.ticketed(starts)).done):
                run.batches.setdefault(Phase.SEARCH, older.adopt(form)).units = older.units
        elif not (has_states or run.engine.streams) and Phase.SEARCH in run.batches:
            run.phase, run.batches[Phase.LEFTOVER] = Phase.LEFTOVER, run.batches.pop(Phase.SEARCH)
        elif not has_states and run.streaming and (batch := run.batches.get(Phase.SEARCH)):
            batch.units = run.streaming.to_unit(np.asarray(batch.points))
    _refuse_other_constraints(run, path)
    if Phase.RANK in run.batches and header["limits"] != _limits(request):
        _reopen(run)
    return run


class Checkpoint:
    """Keeps a file up to date with a run, as often as the time that this takes allows."""

    def __init__(self, run: Run, path: archive.Path) -> None:
        self._run, self._path = run, path
        archive.remove_stale_drafts(path)
        run.tally()  # This compiles, which is no part of the cost of writing.
        self._spent = self._last = 0.0
        # A path that cannot be written shows before any evaluation is paid for.
        self.write()
        self._spent, self._inherited, self._first_step = 0.0, run.spent(), time.monotonic()
        self._next_look = dict.fromkeys((False, True), self._first_step)

    def write(self, *, last: bool = False) -> None:
        began, content = time.monotonic(), snapshot(self._run)
        leads = devices.leads(self._run.request.mesh)
        is_written = not leads or archive.write_checkpoint(self._path, content, last=last)
        self._last = time.monotonic() - began
        self._spent, self._saved = self._spent + self._last, self._run.spent()
        self._has_form = self._run.form.known and is_written

    def write_if_due(self, workers: int, *, between_iterations: bool) -> None:
        now, mesh = time.monotonic(), self._run.request.mesh
        # With a mesh, every process must reach `agreed` below, so none may return by its own clock.
        if now < self._next_look[between_iterations] and mesh is None:
            return
        self._next_look[between_iterations] = now + SLOW_SECONDS  # Checking slows a fast run down.
        elapsed, made = now - self._run.began, self._run.spent()
        due = self._spent + self._last <= TIME_SHARE * elapsed / (1 if between_iterations else 2)
        each = (now - self._first_step - self._spent) / max(made - self._inherited, 1)
        # A log's file keeps the evaluations by itself, once their form has been saved.
        if not (self._has_form and self._run.log is not None and self._run.log.has_file):
            due |= between_iterations and each >= SLOW_SECONDS and not self._run.request.any_order
            due |= workers * each >= max(SLOWER_THAN_WRITING * self._last, SLOW_SECONDS)
        due &= made != self._saved
        if devices.agreed(mesh, due):
            self.write()


def _refuse_other_constraints(run: Run, path: archive.Path) -> None:
    """A file cannot keep functions, but it has the margins that they gave at the best point."""
    tally, task = run.tally(), run.request.task
    best = int(best_of(tally.value, tally.violation))
    if (
        tally.feasibility is None
        or tally.value[best] == np.inf
        or not (task.constraints and task.form.known)
    ):
        return
    saved = Feasibility(*(array[best] for array in tally.feasibility))

    def margins() -> np.ndarray:
        """Those of a `Response` are taken as saved, since they would cost an evaluation."""
        found = task.margins_at(np.asarray(tally.x[best]))
        parts = np.split(np.array(saved.margins), [task.form.inequalities])
        for own, new in zip(parts, found[:2], strict=True):
            own[: len(new)] = new[: len(own)]
        return np.concatenate(parts)

    with np.errstate(invalid="ignore"):
        reach = np.finfo(saved.margins.dtype).eps ** 0.5 * saved.sizes
        other = abs((now := margins()) - saved.margins) > reach
    if other.any() and not run.noise.present and (margins() == now)[other].all():
        place = np.argmax(other)
        name = next(row.name for row in rows_of(task) if place in (row.first, row.last))
        raise ValueError(
            f"the checkpoint {path} belongs to another run: at its best point {name} had the "
            f"margin {saved.margins[place]:.6g}, and in this call it has {now[place]:.6g}. Pass "
            "the same constraints, or another path."
        )


def _continued(request: Request, header: Mapping[str, Any]) -> Request:
    """Return the request with what it leaves open as the saved run has it."""
    saved = header["identity"]
    undecided = request.noise.present is None and saved["noisy"] is False
    staged = isinstance(request.method, StagedMethod)
    box, layered = dataclasses.replace(request.box, frame=None), header.get("layered", False)
    if saved["follows start"] and request.box.frame is not None:
        box = following_start(request.exact_box, request.given, request.scale, box.dtype, layered)
    return dataclasses.replace(
        request,
        layered=layered,
        subspace=header.get("subspace", False),
        any_order=header.get("any order", False),
        logs=request.logs or "evaluations" in header["result"],
        noise=Noisiness(False, True) if undecided else request.noise,
        box=box,
        batch_size=request.batch_size if request.batch_is_given else saved["batch_size"],
        batch_is_given=request.batch_is_given or (staged and saved["batch_size"] is not None),
        cheap=saved["cheap"] if request.cheap is None else request.cheap,
        method=identity.continued(request.method, saved["method"]),
        polish=request.polish and identity.continued(request.polish, saved["polish"]),
    )


def _planned_batch_size(request: Request, starts: int) -> int | None:
    """Return the batch size of the method's legs, if it is the same for all."""
    sizes = {leg.batch_size for leg in request.legs(request.method, request.box, starts)}
    return sizes.pop() if len(sizes) == 1 else None


def _identity(request: Request) -> Content:
    settings = {
        "starts": request.count,
        "adaptive starts": request.generator is not None,
        "dtype": request.box.dtype.name,
        "noisy": request.noise.present,
        "maximize": request.task.sign < 0,
        "common_random_numbers": request.task.common_random_numbers,
        "constraint count": request.task.form.margins,
        "residual count": request.task.form.residuals.size,
        "sigma and loss": forms.describe_weighting(request.task.weighting),
        "linear constraints": forms.describe_linear(request.task.built_in),
        "constraint_tol": request.constraint_tol,
        "history": request.history,
        "scale": None if request.scale is None else request.scale.tolist(),
        "batch_size": request.batch_size,
        "cheap": request.cheap,
        "follows start": request.box.frame is not None,
    }
    methods = request.method, request.polish
    return identity.describe(request.exact_box, request.given, request.seed, *methods, settings)


def _limits(request: Request) -> dict[str, float | None]:
    return {
        "max_evals": request.max_evals,
        "max_iters": request.max_iters,
        "target": request.target,
        "tol": request.tol,
    }


def _woken(starts: Arrays) -> Arrays:
    """Let converged starts run again, since the method has to judge them by another `tol`."""
    converged = starts["status"] == Status.CONVERGED.value
    return starts | {"status": np.where(converged, Status.RUNNING.value, starts["status"])}


def _reopen(run: Run) -> None:
    """Set the closing aside if the new limits leave the search room to go on."""
    closed = run.phase, dict(run.batches), run.retired
    run.retire(*CLOSING)
    run.phase = Phase.SEARCH
    more = run.engine.can_step() or len(run.stages) < run.budget.all_stages
    if run.at_target() or not more:
        run.phase, run.batches, run.retired = closed
