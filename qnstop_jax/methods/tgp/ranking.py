"""Candidate points, and their order by expected multi-point improvement."""

import numpy as np
from scipy.special import ndtr

from qnstop_jax.methods.tgp.emulator import Emulator

# Joint draws cost the cube of the number of sites, so they are made at a shortlist of this many
# from each source of candidates.
SHORTLIST = 80
DRAWS_PER_TREE = 100


def latin_hypercube(rng: np.random.Generator, count: int, dimension: int) -> np.ndarray:
    """SciPy's would do, but importing `scipy.stats` takes longer than a small run."""
    strata = rng.random((count, dimension)).argsort(axis=0)
    return (strata + rng.random((count, dimension))) / count


def ball(rng: np.random.Generator, count: int, center: np.ndarray) -> np.ndarray:
    """Return points around `center` in the unit cube, at distances from 0.003 to 0.3."""
    directions = rng.standard_normal((count, len(center)))
    radii = 0.3 * 10 ** rng.uniform(-2, 0, (count, 1))
    return np.clip(center + radii * directions / np.linalg.norm(directions, axis=1)[:, None], 0, 1)


def shortlist(model: Emulator, sites: np.ndarray, best: float) -> np.ndarray:
    """Return the rows of the sites with the highest expected improvement, each taken alone."""
    means, deviations = model.marginals(sites)
    z = (best - means) / deviations
    expected = deviations * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
    # Far from any improvement the expectation underflows, and z still tells sites apart.
    return np.lexsort([-z, -expected])[:SHORTLIST]


def improvements(draws: np.ndarray, best: float, exponent: float) -> np.ndarray:
    """Return max(best - f, 0) ** g. With g = 0 that is whether f improves on `best`."""
    return np.where(draws < best, np.abs(best - draws) ** exponent, 0.0)


def rank(gains: np.ndarray, count: int, settled: int = 0) -> list[int]:
    """Return up to `count` columns, each adding most to the expected maximum of those before it.

    `gains` has a row for each posterior draw. Its first `settled` columns are points that are
    being evaluated already. The list ends when no column adds anything.
    """
    reached = gains[:, :settled].max(axis=1, initial=0.0)
    order: list[int] = []
    for _ in range(count):
        added = np.maximum(gains - reached[:, None], 0).mean(axis=0)
        if not added.any():
            break
        order.append(int(added.argmax()))
        reached = np.maximum(reached, gains[:, order[-1]])
    return order
