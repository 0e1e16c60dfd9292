"""Warnings that point at the user's own line."""

import inspect
import warnings

# The modules that may stand between that line and a warning.
_NOT_THE_CALLER = ("qnstop_jax.", "scipy.optimize.", "contextlib.")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and f"{frame.f_globals.get('__name__')}.".startswith(_NOT_THE_CALLER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
