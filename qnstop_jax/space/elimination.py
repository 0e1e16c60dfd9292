"""From linear constraints to tied variables and walls, before any evaluation."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize

from qnstop_jax.space.box import Box
from qnstop_jax.space.walls import Linear, Walls

Matrix = Float[np.ndarray, "k P"]
Limits = Float[np.ndarray, " k"]

# Rows of length 1 are dependent, and walls leave no room, below this.
NEGLIGIBLE = 1e-10
# The inner point keeps this many sizes from the walls, if it can, and is otherwise near the start.
CLEARANCE = 0.1


def check_consistent(
    box: Box, matrix: Matrix, lower: Limits, upper: Limits, names: list[str]
) -> None:
    """Refuse rows that no point within the bounds satisfies, and name a few that conflict."""
    # Neither the units of a variable nor those of a row may decide.
    sizes = _sizes(box, np.zeros_like(box.lower))
    lengths = _lengths(matrix * sizes)
    table, low, high = matrix * sizes / lengths[:, None], lower / lengths, upper / lengths

    def conflict(rows: list[int]) -> bool:
        limits = optimize.LinearConstraint(table[rows], low[rows], high[rows])
        bounds = optimize.Bounds(box.lower / sizes, box.upper / sizes)
        return optimize.milp(0 * sizes, bounds=bounds, constraints=limits).status == 2

    rows = list(range(len(matrix)))
    if conflict(rows):
        for row in rows.copy():
            if len(rows) > 1 and conflict(others := [other for other in rows if other != row]):
                rows = others
        raise ValueError(
            "the linear constraints are contradictory: no point within the bounds satisfies "
            + " and ".join(names[row] for row in rows)
        )


def restricted(
    box: Box, start: Float[np.ndarray, " P"], matrix: Matrix, lower: Limits, upper: Limits
) -> Box | None:
    """Return the box within consistent rows, or None if they leave nothing to search."""
    free, sizes, equal = np.array(box.free), _sizes(box, start), lower == upper
    pinned = np.where(free, 0, box.lower)
    matrix, lower, upper = matrix * free, lower - matrix @ pinned, upper - matrix @ pinned
    ties, offsets, tied = _ties(matrix[equal], lower[equal], sizes)
    free &= ~tied

    rows = np.vstack([matrix[~equal], np.eye(len(free))[tied]])
    low, high = np.r_[lower[~equal], box.lower[tied]], np.r_[upper[~equal], box.upper[tied]]
    rows, heights = np.vstack([rows, -rows]), np.r_[low, -high]
    normals, heights = rows * free + rows @ ties.T, heights - rows @ offsets
    lengths = np.linalg.norm(normals * sizes, axis=1)
    # What the equalities settle needs no wall.
    kept = np.isfinite(heights) & (lengths > NEGLIGIBLE * np.linalg.norm(rows * sizes, axis=1))
    normals, heights = normals[kept] / lengths[kept, None], heights[kept] / lengths[kept]
    inner = _inner_point(box, start, normals, heights, sizes) if free.any() else None
    if inner is None:
        return None
    linear = Linear(Walls(normals, heights, inner), ties, offsets, tuple(tied.tolist()))
    return dataclasses.replace(box, free=tuple(free.tolist()), linear=linear)


def _ties(matrix: Matrix, sides: Limits, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Solve the equalities for the variables that they determine best. Redundant ones drop out."""
    ties, offsets = np.zeros((len(sizes),) * 2), np.zeros(len(sizes))
    tied, lengths = np.zeros(len(sizes), bool), _lengths(matrix * sizes)
    if matrix.any():
        q, r, order = linalg.qr(matrix * sizes / lengths[:, None], mode="economic", pivoting=True)
        rank = np.sum(np.abs(r.diagonal()) > NEGLIGIBLE)
        solved, others = order[:rank], order[rank:]
        known = np.column_stack([q.T @ (sides / lengths), -r[:, rank:] / sizes[others]])[:rank]
        table = linalg.solve_triangular(r[:rank, :rank], known).T * sizes[solved]
        tied[solved], offsets[solved], ties[np.ix_(others, solved)] = True, table[0], table[1:]
    return ties, offsets, tied


def _inner_point(
    box: Box, start: np.ndarray, normals: Matrix, heights: Limits, sizes: np.ndarray
) -> np.ndarray | None:
    """Solve for the clearance, and the moves up and down from the start, by a linear program."""
    if not len(heights):
        return start
    table, rooms = normals * sizes, np.r_[box.upper - start, start - box.lower] / np.tile(sizes, 2)
    found = optimize.linprog(
        np.r_[-1e4, np.ones_like(rooms)],
        np.column_stack([np.ones_like(heights), -table, table]),
        normals @ start - heights,
        bounds=[(0, CLEARANCE), *((0, room) for room in rooms)],
    )
    if not found.success:
        return None
    inner = np.clip(start + np.subtract(*found.x[1:].reshape(2, -1)) * sizes, box.lower, box.upper)
    return inner if (normals @ inner - heights).min() > NEGLIGIBLE else None


def _sizes(box: Box, start: np.ndarray) -> np.ndarray:
    sides = box.upper - box.lower
    return np.where((sides > 0) & (sides < 1e5), sides, np.where(start == 0, 1, np.abs(start)))


def _lengths(rows: Matrix) -> Limits:
    return np.linalg.norm(rows, axis=1) + ~rows.any(axis=1)
