"""Why a run, or one of its starts, ended."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """The numbers are stored in saved files, so they never change."""

    RUNNING = 0
    MAX_ITERS = 1
    MAX_EVALS = 2
    MIN_RADIUS = 3
    CONVERGED = 4
    TARGET = 5
    MAX_TIME = 6
    CALLBACK = 7
    INTERRUPTED = 8
    ERROR = 9
    NO_FINITE_VALUE = 10
    INFEASIBLE = 11
    UNBOUNDED = 12
    UNDERFLOW = 13

    @property
    def message(self) -> str:
        return _MESSAGES[self]


def is_success(code: Any) -> Any:
    """Return whether a status number, or each of an array, stands for one of the stopping rules."""
    return (code > Status.RUNNING.value) & (code < Status.INTERRUPTED.value)


_MESSAGES = {
    Status.RUNNING: "The run has not finished.",
    Status.MAX_ITERS: "Reached max_iters.",
    Status.MAX_EVALS: "Used the evaluation budget.",
    Status.MIN_RADIUS: "The radius fell below min_radius.",
    Status.CONVERGED: "More evaluations are unlikely to improve the answer.",
    Status.TARGET: "Reached the target value.",
    Status.MAX_TIME: "Reached max_time.",
    Status.CALLBACK: "Stopped by the callback.",
    Status.INTERRUPTED: "Interrupted; this is the result so far.",
    Status.ERROR: "An exception ended the run; this is the result so far.",
    Status.NO_FINITE_VALUE: "The objective gave no finite value: it was NaN, infinite or failed.",
    Status.INFEASIBLE: "No evaluated point satisfies the constraints.",
    Status.UNBOUNDED: "The objective kept improving without end: it seems to be unbounded.",
    Status.UNDERFLOW: "The squares of the residuals are too small for the type. Scale them, as by "
    "sigma, or use float64.",
}
