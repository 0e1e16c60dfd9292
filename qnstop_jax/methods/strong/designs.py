"""Orthogonal designs in the unit ball, as NumPy constants."""

import numpy as np
from numpy.typing import NDArray


def screening(dimension: int) -> NDArray[np.float64]:
    """Return a fractional factorial of resolution III: the fewest corners that fit a plane."""
    runs = max(4, 2 ** dimension.bit_length())
    # Columns with an odd number of bits are aliased with no interaction, so they go first.
    columns = sorted(range(1, runs), key=lambda column: column.bit_count() % 2 == 0)
    return _corners(columns[:dimension], runs)


def folded(dimension: int) -> NDArray[np.float64]:
    """Return a design of resolution IV, in which curvature does not bias the slopes."""
    half = screening(dimension)
    return np.concatenate([half, -half])


def central_composite(dimension: int) -> NDArray[np.float64]:
    """Return the middle, the ends of the axes, and a fractional factorial of resolution V."""
    columns = _resolution_five(dimension)
    corners = _corners(columns, 2 ** max(columns).bit_length())
    axes = np.eye(dimension)
    return np.concatenate([np.zeros((1, dimension)), axes, -axes, corners])


def _corners(columns: list[int], runs: int) -> NDArray[np.float64]:
    """Return these columns of Sylvester's Hadamard matrix, scaled onto the unit sphere."""
    odd = np.bitwise_count(np.arange(runs)[:, None] & np.array(columns)) % 2
    return np.where(odd, -1.0, 1.0) / np.sqrt(len(columns))


def _resolution_five(dimension: int) -> list[int]:
    """Choose columns so that all main effects and interactions of two have one of their own."""
    # The product of two columns is the column at the exclusive or of their indices.
    columns: list[int] = []
    taken, candidate = {0}, 0
    while len(columns) < dimension:
        candidate += 1
        effects = {candidate, *(candidate ^ column for column in columns)}
        if taken.isdisjoint(effects):
            columns.append(candidate)
            taken |= effects
    return columns
