"""A run's whole state as a file."""

import copy
import dataclasses
import os
import time
from typing import Any

from qnstop_jax.arrays import nested, part
from qnstop_jax.driver import archive, devices, identity
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.result import packed
from qnstop_jax.driver.run import Run
from qnstop_jax.evaluation.batch import Batch

# Writing takes at most this share of the run's time. Writes within an iteration leave half of it
# to those at an iteration's end.
TIME_SHARE = 0.025
# Evaluations that average this long are saved after every iteration, whatever that costs.
SLOW_SECONDS = 0.01


def save(run: Run, path: archive.Path) -> None:
    request = run.request
    histories, counts = run.histories()
    header, arrays = packed(
        run.result(history=False), histories * (request.history != "none"), counts
    )
    header["identity"] = identity.describe(request, arrays)
    header |= {"count": run.count, "legs": len(run.legs), "limits": _limits(request)}
    for i, leg in enumerate(run.legs):
        place = {"lower": leg.box.lower, "upper": leg.box.upper, "origins": leg.origins}
        arrays |= nested(f"legs/{i}", place | nested("search", leg.arrays()))
    closing = run.closing.arrays()
    if run.provisional:
        closing = {k: a for k, a in closing.items() if not k.startswith(("ranking/", "final/"))}
    arrays |= nested("closing", closing) | nested(
        "pending", vars(run.pending) if run.pending else {}
    )
    if devices.leads(request.devices):
        archive.write(path, header, arrays)


def read(path: archive.Path) -> tuple[dict[str, Any], archive.Arrays]:
    header, arrays = archive.read(path)
    if "identity" not in header:
        raise ValueError(f"{path} is a saved result, not a checkpoint: it has no run to continue")
    return header, arrays


def resume(request: Request, path: archive.Path, header: Any, arrays: archive.Arrays) -> Run:
    """Return the run in a checkpoint, under the limits of `request`."""
    with archive.complete(path):
        identity.check(request, path, header["identity"], arrays)
        run = Run(request, header["count"])
        for i in range(header["legs"]):
            saved = part(f"legs/{i}", arrays)
            if i:
                box = dataclasses.replace(request.box, lower=saved["lower"], upper=saved["upper"])
                run.add_leg(box, saved["origins"])
            run.search.restore(part("search", saved))
            run.search.recorder.restore(part(f"history/{i}", arrays))
        run.closing.restore(part("closing", arrays))
        if pending := part("pending", arrays):
            run.pending = Batch.restored(pending)
        if run.closing.begun and header["limits"] != _limits(request):
            _reopen(run)
    return run


class Checkpoint:
    """Keeps a file up to date with a run, as often as the time that this takes allows."""

    def __init__(self, request: Request, path: archive.Path) -> None:
        self.path = path
        if os.path.exists(os.path.expanduser(path)):
            self.run = resume(request, path, *read(path))
        else:
            self.run = Run(request)
        self.run.standing()  # This compiles, which is no part of the cost of writing.
        self._spent = self._last = 0.0
        # A path that cannot be written shows before any evaluation is paid for.
        self.write()
        self._spent, self._inherited = 0.0, self.run.spent()
        self._first_step = self._next_look = time.monotonic()

    def write(self) -> None:
        began = time.monotonic()
        save(self.run, self.path)
        self._last = time.monotonic() - began
        self._spent += self._last

    def write_if_due(self, *, between_iterations: bool) -> None:
        now = time.monotonic()
        # Several processes have to go on to agree, whatever their own clocks say.
        if now < self._next_look and self.run.request.devices is None:
            return
        if between_iterations:
            self._next_look = now + SLOW_SECONDS  # The sums below would slow down a fast run.
        elapsed = now - self.run.began
        due = self._spent + self._last <= TIME_SHARE * elapsed / (1 if between_iterations else 2)
        if between_iterations and not due:
            working = time.monotonic() - self._first_step - self._spent
            due = working >= SLOW_SECONDS * (self.run.spent() - self._inherited) > 0
        if devices.agreed(self.run.request.devices, due):
            self.write()


def _limits(request: Request) -> dict[str, float]:
    return {name: getattr(request, name) for name in ("max_evals", "max_iters", "target")}


def _reopen(run: Run) -> None:
    """Set the closing aside if the new limits leave the search room to go on."""
    closed = copy.deepcopy(run.closing)
    run.closing.reopen()
    run.set_limits()
    more = run.search.can_step or len(run.legs) < run.budget.searches
    if run.at_target() or not more:
        run.closing = closed
