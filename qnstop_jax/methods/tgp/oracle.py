"""From the evaluations so far to a ranked list of points that are worth evaluating."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from qnstop_jax.linalg.shapes import HostPoints, HostValues
from qnstop_jax.methods.tgp import emulator, ranking
from qnstop_jax.methods.tgp.emulator import Emulator
from qnstop_jax.methods.tgp.tree import Tree

# A fit costs the cube of its points, so it takes at most this many, spread over the box.
MOST_POINTS = 200
# Sweeps of the chain. It resumes from the last fit's tree, which is most of its burn-in.
FIRST_BURN_IN, BURN_IN, SAMPLES, THINNING = 150, 20, 3, 5


class Evidence(NamedTuple):
    """What a search knows, in the unit cube."""

    points: np.ndarray
    values: np.ndarray
    """NaN where an evaluation failed or gave a penalty."""
    pending: np.ndarray
    noisy: bool


class Options(NamedTuple):
    suggestions: int
    candidates: int
    exponent: float


class Advice(NamedTuple):
    points: np.ndarray
    """The best first."""
    tree: Tree | None
    """Where the chain stopped, and so where the next one starts."""
    favorite: np.ndarray
    """The evaluated point that the model thinks best."""


def advise(
    rng: np.random.Generator, evidence: Evidence, tree: Tree | None, options: Options
) -> Advice:
    """Rank candidates from a Latin hypercube and from a ball around the best point."""
    (count, candidates, exponent), dimension = options, evidence.points.shape[1]
    model = fit(rng, evidence, tree)
    if model is None:
        lowest = evidence.points[np.nanargmin(evidence.values)]
        return Advice(np.empty((0, dimension)), tree, lowest)
    # Under noise the lowest value is a lucky one, and nothing would seem likely to improve on it.
    means = model.mean(model.points)
    fitted = means if evidence.noisy else model.values
    center, best = model.points[fitted.argmin()], float(fitted.min())
    sources = [
        ranking.ball(rng, candidates // 2 + 1, center),
        ranking.latin_hypercube(rng, candidates, dimension),
    ]
    sources = [_away_from_failures(sites, evidence) for sites in sources]
    lists = [sites[ranking.shortlist(model, sites, best)] for sites in sources]
    sites = np.vstack([evidence.pending, *lists])
    draws = model.draw(rng, sites, ranking.DRAWS_PER_TREE)
    order = ranking.rank(ranking.improvements(draws, best, exponent), count, len(evidence.pending))
    points = np.vstack([sites[order], lists[1]])[:count]
    return Advice(points, model.samples[-1], model.points[means.argmin()])


def advise_nearby(
    rng: np.random.Generator, evidence: Evidence, tree: Tree | None, options: Options
) -> Advice:
    """Do the same in a window that holds just the best point's neighbors.

    One model of the whole box cannot resolve values a millionth of their range apart, as they are
    at the bottom of a valley.
    """
    points, dimension = evidence.points, evidence.points.shape[1]
    center = points[np.nanargmin(evidence.values)]
    distances = np.linalg.norm(points - center, axis=1)
    near = distances.argsort(kind="stable")[: min(10 * dimension + 5, MOST_POINTS // 2)]
    reach = distances[near[-1]]
    low, high = np.maximum(center - reach, 0), np.minimum(center + reach, 1)
    pending = evidence.pending[((low <= evidence.pending) & (evidence.pending <= high)).all(axis=1)]
    window = evidence._replace(
        points=(points[near] - low) / (high - low),
        values=evidence.values[near],
        pending=(pending - low) / (high - low),
    )
    advice = advise(rng, window, tree, options)
    points, favorite = (low + a * (high - low) for a in (advice.points, advice.favorite))
    return Advice(points.clip(0, 1), advice.tree, favorite.clip(0, 1))


def fit(rng: np.random.Generator, evidence: Evidence, tree: Tree | None) -> Emulator | None:
    """Return a model of the values' order and rough size; None if they are all alike."""
    finite = np.isfinite(evidence.values)
    points, values = evidence.points[finite], evidence.values[finite]
    if len(values) < 3 or not np.ptp(values):
        return None
    rows = emulator.spread(points, int(values.argmin()), MOST_POINTS)
    return emulator.fit(
        rng,
        points[rows],
        _compressed(values[rows]),
        burn_in=FIRST_BURN_IN if tree is None else BURN_IN,
        samples=SAMPLES,
        thinning=THINNING,
        noisy=evidence.noisy,
        start=tree,
    )


def _compressed(values: HostValues) -> HostValues:
    """Put the lowest value at 0, and take the logarithm of those far above the rest."""
    excess = values - values.min()
    knee = 3 * (np.quantile(excess, 0.75) or excess.max() or 1.0)
    return np.minimum(excess, knee) / knee + np.log(np.maximum(excess, knee) / knee)


def _away_from_failures(sites: HostPoints, evidence: Evidence) -> Float[np.ndarray, "m p"]:
    """Drop the sites whose nearest evaluation failed: the model knows nothing of those."""
    failed = np.isnan(evidence.values)
    if not failed.any():
        return sites
    return sites[~failed[cdist(sites, evidence.points, "sqeuclidean").argmin(axis=1)]]
