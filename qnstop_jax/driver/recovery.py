"""The evaluations that reached a log's file after the last checkpoint."""

import os
from typing import cast

import numpy as np

from qnstop_jax.driver.dispatch import give
from qnstop_jax.driver.hardware import devices
from qnstop_jax.driver.run import Run
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import PLAIN
from qnstop_jax.evaluation.response import PARTS
from qnstop_jax.storage.archive import Path


def attach_log(run: Run, log: object) -> None:
    """If `log` is a path, write there, and take up the rows that came after the last checkpoint."""
    is_path = isinstance(log, str | os.PathLike)
    if run.log is None or not (is_path and devices.leads(run.request.mesh)):
        return
    rows = run.log.attach(cast(Path, log))
    form = run.form
    if not len(rows.get("points", ())) or run.request.objective.traced:
        return  # A compiled run soon makes them again.
    if not form.known and np.isfinite(rows["value"]).any():
        if any(form.sizes) or rows.keys() & set(PARTS):
            return  # The file does not have the structure of a response.
        form = PLAIN
    left = run.log.as_batch(rows, Batch.at(rows["points"].astype(run.request.box.dtype), form))
    while len(left.done) and run.proceed():
        places = (batch := run.ask()).places_of(left, among=~batch.done)
        run.log.add(own := left.rows(places >= 0))
        batch.take(places[places >= 0], own)
        run.mark_received(own.points)
        left = left.rows(places < 0)
        if not batch.done.all():
            break
    if len(left.done):
        give(run, left)
