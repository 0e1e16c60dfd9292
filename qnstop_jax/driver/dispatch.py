"""Hands out a run's points one by one, and takes their responses back in any order."""

import numpy as np

from qnstop_jax.arrays import AnyArray
from qnstop_jax.driver.closing import Phase
from qnstop_jax.driver.interrupts import deferred
from qnstop_jax.driver.run import Run
from qnstop_jax.evaluation.batch import Batch

# The probe for noise goes out this many rounds of the workers before the search would end. Its
# result decides how much budget is left, and the workers would else be idle until it came.
PROBE_ROUNDS = 4


def take(run: Run, count: int) -> Batch:
    """Return up to `count` points of the present phase that are not in `run.out`, and add them."""
    with deferred():
        streaming = run.phase is Phase.SEARCH and run.engine.streams
        if streaming:
            _dissolve_batch(run)
            if run.engine.room() < PROBE_ROUNDS * len(run.engine.out.done):
                run.begin_probe(early=True)
        else:
            run.ask()
        waiting = _waiting(run)
        new = [waiting.rows(np.flatnonzero(run.out.places_of(waiting) < 0)[:count])]
        count -= len(new[0].done)
        while streaming and count and (point := run.engine.send()) is not None:
            if run.serve(point.adopt(run.request.task.form)):
                run.engine.receive(point.points, point)
            else:
                new, count = [*new, point.blank()], count - 1
        taken = Batch.joined(new)
        run.out = Batch.joined([run.out, taken])
        return taken.adopt(run.request.task.form)


def take_all(run: Run) -> Batch:
    """Return the points that the present phase waits for, whether they are out or not."""
    while (batch := run.ask()).done.all() and run.proceed():
        pass
    waiting = batch.rows(~batch.done).blank()
    new = waiting.rows(run.out.places_of(waiting) < 0) if len(run.out.done) else waiting
    run.out = Batch.joined([run.out, new])
    return waiting


def give(run: Run, finished: Batch, asked: AnyArray | None = None) -> None:
    """Enter responses. Their points may be roundings of those `asked`, or never asked for."""
    with deferred():
        asked = finished.points if asked is None else asked
        finished.adopt(run.form)
        were_out, owners = run.mark_received(asked)
        finished.owners[were_out] = owners
        if run.log is not None:
            run.log.add(finished)
        if not were_out.all():
            inside = run.request.exact_box.holds(finished.points) | were_out
            run.count_outside_bounds(finished.rows(~inside))
            asked, finished = asked[inside], finished.rows(inside)
        streaming = run.phase in (Phase.SEARCH, Phase.PROBE) and run.engine.streams
        if streaming:
            _dissolve_batch(run)
            run.learn_form(finished.form)
        for phase, batch in run.batches.items():
            if batch.done.all():
                continue
            places = batch.places_of(Batch.at(asked), among=~batch.done)
            rows, own = places[places >= 0], finished.rows(places >= 0)
            batch.take(rows, own)
            if phase is Phase.DIFFERENCES:  # Slopes need the points where they were measured.
                batch.points[rows] = own.points
            asked, finished = asked[places < 0], finished.rows(places < 0)
        if streaming:
            run.engine.receive(asked, finished)
            run.end_probe()
        elif len(asked):
            run.set_aside(finished)


def give_up(run: Run) -> None:
    """Treat the points that are out as lost, so that others can be asked for in their place."""
    run.forget_out()
    run.engine.give_up()


def _waiting(run: Run) -> Batch:
    batches = [
        batch.rows(~batch.done)
        for phase, batch in run.batches.items()
        if phase is run.phase or phase is Phase.PROBE
    ]
    if run.phase is Phase.SEARCH and run.engine.streams:
        batches.append(run.engine.out)
    return Batch.joined([batch.blank() for batch in batches])


def _dissolve_batch(run: Run) -> None:
    """Turn a batch from `Run.ask` into single points, some of which may have their responses."""
    if (batch := run.batches.pop(Phase.SEARCH, None)) is not None and batch.done.any():
        run.learn_form(batch.form)
        run.engine.receive(batch.points[batch.done], batch.rows(batch.done))
