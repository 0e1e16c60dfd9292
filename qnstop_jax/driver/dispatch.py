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
        run.tell(in_part=True)
        engine = run.streaming if run.phase is Phase.SEARCH else None
        if engine is None:
            run.ask()
        elif engine.room() < PROBE_ROUNDS * engine.pending().sum():
            run.begin_probe(early=True)
        batches = filter(None, map(run.batches.get, dict.fromkeys([Phase.PROBE, run.phase])))
        unanswered = (batch.rows(~batch.done).blank() for batch in batches)
        waiting = Batch.joined([run.out.rows(slice(0)), *unanswered])
        taken = waiting.rows(np.flatnonzero(run.out.places_of(waiting) < 0)[:count])
        while engine and len(taken.done) < count and (point := run.send(engine)):
            taken = Batch.joined([taken, point.blank()])
        run.hand_out(taken)
        return taken.adopt(run.request.task.form)


def take_all(run: Run) -> Batch:
    """Return the points that the present phase waits for, whether they are out or not."""
    while (batch := run.ask()).done.all() and run.proceed():
        pass
    waiting = batch.rows(~batch.done)
    run.mark_received(waiting.points)
    run.hand_out(waiting)
    return waiting


def give(run: Run, finished: Batch, asked: AnyArray | None = None) -> None:
    """Enter responses. Their points may be roundings of those `asked`, or never asked for."""
    with deferred():
        asked = finished.points if asked is None else asked
        finished.adopt(run.form)
        were_out, owners = run.mark_received(asked)
        finished.owners[were_out] = owners
        moves = np.abs(finished.points - asked).astype(run.grain.dtype)
        run.grain = np.vstack([run.grain, moves]).max(axis=0)
        if run.log is not None:
            run.log.add(finished)
        if not were_out.all():
            inside = run.request.exact_box.holds(finished.points) | were_out
            run.count_outside_bounds(finished.rows(~inside))
            asked, finished = asked[inside], finished.rows(inside)
        searching = run.phase in (Phase.SEARCH, Phase.PROBE)
        if searching and run.streaming:
            run.tell(in_part=True)
            run.learn_form(finished)
        for phase, batch in run.batches.items():
            if batch.done.all() or (phase is Phase.SEARCH and run.streaming):
                continue
            places = batch.places_of(Batch.at(asked), among=~batch.done)
            rows, own = places[places >= 0], finished.rows(places >= 0)
            batch.take(rows, own)
            if phase is Phase.DIFFERENCES:  # Slopes need the points where they were measured.
                batch.points[rows] = own.points
            asked, finished = asked[places < 0], finished.rows(places < 0)
        if searching and run.streaming:
            run.receive(run.streaming, finished, asked)
            run.end_probe()
        elif len(asked):
            run.set_aside(finished)


def give_up(run: Run) -> None:
    """Treat the points that are out as lost, so that others can be asked for in their place."""
    run.forget_out()
    if run.streaming and run.streaming.can_give_up:
        run.tell(in_part=True)
        run.batches.pop(Phase.SEARCH, None)
