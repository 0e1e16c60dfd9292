"""Coordinates for evolution strategies, which have one step size for all variables."""

from typing import Any

import numpy as np

from qnstop_jax.arrays import exp_where, namespace
from qnstop_jax.space.box import Box


def first_steps(box: Box, x0: Any) -> Any:
    """Return a fifth of each free side. On an open one it is the size of the start, or 1."""
    xp, start = namespace(x0), coordinates(box, x0)
    return xp.where(np.isfinite(box.widths), box.widths / 5, xp.maximum(abs(start), 1))


def coordinates(box: Box, x: Any) -> Any:
    """Return the free variables, with the logarithm of those on a log scale."""
    return box.select(box.on_axis(x))


def points(box: Box, free: Any) -> Any:
    """Undo `coordinates`, and return the nearest allowed points."""
    return box.snap(exp_where(box.log, box.spread(free)))
