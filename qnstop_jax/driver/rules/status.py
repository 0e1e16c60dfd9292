"""Why each start ended, and the run."""

import math

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Int

from qnstop_jax.arrays import AnyArray, namespace
from qnstop_jax.driver.rules.answer import Answer
from qnstop_jax.driver.rules.budget import AMPLE
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.status import Status, is_success

UNFORCED = -1
"""In place of a status: the run ended by its limits, or because its method had."""


def statuses(
    tally: Tally, answer: Answer, forced: ArrayLike, first: int, max_iters: float, max_evals: float
) -> tuple[Int[AnyArray, " starts"], Int[AnyArray, ""]]:
    """Return each start's status and the run's.

    `forced` is what ended the run from outside, or RUNNING, or UNFORCED. It does not touch the
    starts before `first`, whose stages were over.
    """
    xp, numbers = namespace(tally.value), np.arange(len(tally.value))
    spent = Status.MAX_EVALS if max_evals < math.inf else Status.MAX_TIME
    limit = xp.where(tally.nit >= min(max_iters, AMPLE), Status.MAX_ITERS.value, spent.value)
    running = tally.status == Status.RUNNING.value
    outer = xp.where((forced != UNFORCED) & (numbers >= first), forced, limit)
    each = xp.where(running, outer, tally.status)
    # If a limit ended any start, that is the run's status. Otherwise it is the winner's.
    speaker = xp.where(running.any(), xp.where(running, numbers, 0).max(), answer.winner)
    speaker = xp.where(each[answer.winner] == Status.UNBOUNDED.value, answer.winner, speaker)
    whole = xp.where(forced != UNFORCED, forced, each[speaker])

    fault = xp.where(answer.violation > 0, Status.INFEASIBLE.value, 0)
    fault = xp.where(answer.value < xp.inf, fault, Status.NO_FINITE_VALUE.value)

    def unless(fault: AnyArray, status: AnyArray) -> AnyArray:
        return xp.where(is_success(status) & (fault > 0), fault, status).astype(np.int32)

    return unless(fault, each), unless(fault[answer.winner], whole)
