"""Samples of the first-order and total Sobol indices, by the scheme of Saltelli (2002)."""

import numpy as np
from scipy import stats

from qnstop_jax.methods.tgp import emulator
from qnstop_jax.space.box import Box

# The chain's length, and the rows of Saltelli's design on which each of its samples is integrated.
BURN_IN, SAMPLES, THINNING = 600, 80, 8
EMULATED_ROWS = 512
# A sweep of the chain costs the cube of its points. Beyond this a fit would take many minutes.
MOST_POINTS = 800
RESAMPLES = 200


def saltelli_design(rng: np.random.Generator, rows: int, dimension: int) -> np.ndarray:
    """Return (p + 2) * rows points: A, B, and for each variable A with that column of B."""
    a, b = np.hsplit(stats.qmc.Sobol(2 * dimension, rng=rng).random(rows), 2)
    return np.vstack([a, b, *(np.where(own, b, a) for own in np.eye(dimension, dtype=bool))])


def indices(blocks: np.ndarray) -> np.ndarray:
    """Return the (2, p) first-order and total indices, from (p + 2, rows) values on the design."""
    if not np.ptp(blocks):
        return np.zeros((2, len(blocks) - 2))
    if len(blocks) == 3:
        return np.ones((2, 1))  # One variable explains everything, and SciPy cannot index it.
    # The squares of very large or very small values would leave the range of floats.
    blocks = (blocks - blocks.min()) / np.ptp(blocks)
    named = {"f_A": blocks[:1], "f_B": blocks[1:2], "f_AB": blocks[2:, None]}
    result = stats.sobol_indices(func=named, n=blocks.shape[1])
    return np.array([result.first_order, result.total_order])


def resampled(rng: np.random.Generator, blocks: np.ndarray) -> np.ndarray:
    """Return bootstrap samples of the indices. SciPy's own take time quadratic in the rows."""
    rows = blocks.shape[1]
    return np.array([indices(blocks[:, rng.integers(rows, size=rows)]) for _ in range(RESAMPLES)])


def emulated(
    rng: np.random.Generator, box: Box, points: np.ndarray, values: np.ndarray, *, noisy: bool
) -> np.ndarray:
    """Return the indices of functions drawn from the posterior of a treed Gaussian process."""
    worked = np.isfinite(values)
    unit, values = box.to_unit(points[worked]), values[worked]
    rows = emulator.spread(unit, 0, MOST_POINTS)
    model = emulator.fit(
        rng,
        unit[rows],
        values[rows],
        burn_in=BURN_IN,
        samples=SAMPLES,
        thinning=THINNING,
        noisy=noisy,
    )
    samples = []
    for tree in model.samples:
        # A new design for each sample puts the error of integration into the intervals too.
        design = saltelli_design(rng, EMULATED_ROWS, box.dimension)
        path = model.draw_path(rng, tree, box.to_unit(box.to_user(design)))  # Integers are rounded.
        samples.append(indices(path.reshape(box.dimension + 2, -1)))
    return np.array(samples)
