"""Several objectives in one response. Workers load this file, so it must not import JAX."""

import dataclasses
import reprlib
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from qnstop_jax.evaluation.response import BadValueError, Response, as_numbers

PREFIX = "objective."
"""They travel as extras whose names begin with this, so that logs and workers know them."""


class Objectives(NamedTuple):
    """Stands for a `fun` that returns several objectives."""

    fun: Callable[..., object]


def as_response(returned: Any, rows: int | None, xp: ModuleType) -> Response | float:
    """Return a response whose value is the first objective, or NaN if any has failed."""
    made = returned if isinstance(returned, Response) else Response(returned)
    values: Any = made.value
    if not (isinstance(values, Mapping) or hasattr(values, "keys")):
        table = as_numbers(values, "the objectives", xp)
        if xp is np and table.size == 1 and np.isnan(table).all():
            return np.nan
        values = dict(enumerate(table.T)) if table.ndim == 1 + (rows is not None) else {}
    named = {f"{PREFIX}{k}": as_numbers(values[k], "the objectives", xp) for k in values.keys()}  # noqa: SIM118
    if len(named) not in (2, 3, 4) or any(a.size != (rows or 1) for a in named.values()):
        raise BadValueError(
            "pareto needs two to four objectives, as numbers in a sequence or a dict, but got "
            + reprlib.repr(made.value)
        )
    if made.residuals is not None:
        raise BadValueError(
            "pareto takes no residuals; return their sum of squares as an objective"
        )
    named = {name: a.reshape(() if rows is None else rows) for name, a in named.items()}
    table = xp.stack(list(named.values()))
    value = xp.where(xp.isfinite(table).all(axis=0), table[0], np.nan)
    return dataclasses.replace(made, value=value, extras=named | dict(made.extras or {}))
