"""The Gaussian process in one leaf: a linear mean, Gaussian correlation and a nugget.

The mean's coefficients are N(0, σ²·TREND_VARIANCE) and σ² is inverse gamma. Both are integrated
out, so a leaf's only `parameters` are the logarithms of its p ranges θ and then of its nugget γ.
Points are in the unit cube and values are standardized.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.spatial.distance import cdist

from qnstop_jax.linalg.shapes import HostPoints, HostValues

TREND_VARIANCE = 10.0
# σ² has the weight of this many earlier observations, whose squares add up to PRIOR_SQUARES.
PRIOR_COUNT, PRIOR_SQUARES = 2.0, 0.1
# Added to every nugget: a Gaussian correlation matrix of close points is singular in float64.
JITTER = 1e-10
FOURIER_FEATURES = 128

_LOG_LONG_RANGE_CONSTANT = 10 * math.log(10) - math.lgamma(10)


def log_prior(parameters: np.ndarray, nugget_rate: float) -> float:
    """θ is gamma(1, 20)/2 + gamma(10, 10)/2 and γ is gamma(1, rate); the density of their logs."""
    log_ranges, ranges = parameters[:-1], np.exp(parameters[:-1])
    short = math.log(20) - 20 * ranges
    long = _LOG_LONG_RANGE_CONSTANT + 9 * log_ranges - 10 * ranges
    nugget = math.log(nugget_rate) - nugget_rate * math.exp(parameters[-1])
    return float((np.logaddexp(short, long) - math.log(2)).sum() + nugget + parameters.sum())


def draw_prior(rng: np.random.Generator, dimension: int, nugget_rate: float) -> np.ndarray:
    short = rng.random(dimension) < 0.5
    ranges = rng.gamma(np.where(short, 1, 10), np.where(short, 1 / 20, 1 / 10))
    return np.log(np.append(ranges, rng.exponential(1 / nugget_rate)))


def covariance(parameters: np.ndarray, first: HostPoints, second: np.ndarray) -> np.ndarray:
    """exp(-Σ (x - x')²/θ) plus the linear mean's share, in units of σ² and without the nugget."""
    scale = np.exp(-0.5 * parameters[:-1])
    exponent = cdist(first * scale, second * scale, "sqeuclidean")
    # The cap keeps exp from underflowing, which is many times slower.
    matrix = np.exp(-np.minimum(exponent, 60, out=exponent), out=exponent)
    matrix += _trend(first) @ _trend(second).T
    return matrix


class Process(NamedTuple):
    """A leaf's process, given its data."""

    parameters: np.ndarray
    points: np.ndarray
    factor: np.ndarray
    """The lower Cholesky factor of the data's covariance."""
    whitened: np.ndarray
    """The values, divided by `factor`."""

    @property
    def log_evidence(self) -> float:
        """The log density of the values: a multivariate t."""
        count, freedom = len(self.points), PRIOR_COUNT + len(self.points)
        return float(
            math.lgamma(freedom / 2)
            - math.lgamma(PRIOR_COUNT / 2)
            + 0.5 * (PRIOR_COUNT * math.log(PRIOR_SQUARES) - count * math.log(math.pi))
            - np.log(self.factor.diagonal()).sum()
            - 0.5 * freedom * math.log(self._squares)
        )

    def mean(self, sites: HostPoints) -> HostValues:
        return self._interpolate(self.whitened, sites)

    def marginals(self, sites: HostPoints) -> tuple[HostValues, HostValues]:
        """Return the mean and the standard deviation of the noiseless response at each site."""
        cross = self._whitened_cross(sites)
        spread = 1 + (_trend(sites) ** 2).sum(axis=1) - (cross**2).sum(axis=0)
        variance = self._squares / (PRIOR_COUNT + len(self.points))
        return self.whitened @ cross, np.sqrt(variance * np.maximum(spread, JITTER))

    def draw(self, rng: np.random.Generator, sites: HostPoints, count: int) -> np.ndarray:
        """Return (count, n) exact joint draws of the noiseless response at `sites`."""
        cross = self._whitened_cross(sites)
        spread = covariance(self.parameters, sites, sites) - cross.T @ cross
        deviations = rng.standard_normal((count, len(sites))) @ _square_root(spread).T
        return self.whitened @ cross + self._draw_sigma(rng, count)[:, None] * deviations

    def draw_path(self, rng: np.random.Generator, sites: HostPoints) -> HostValues:
        """Return one joint draw at a cost linear in the number of sites, for thousands of them.

        A function drawn from the prior, as a sum of random cosines, is corrected to fit the data.
        """
        size, both = len(self.points), np.vstack([self.points, sites])
        frequencies = rng.standard_normal((FOURIER_FEATURES, both.shape[1]))
        frequencies *= np.sqrt(2 * np.exp(-self.parameters[:-1]))
        waves = np.cos(both @ frequencies.T + rng.uniform(0, 2 * np.pi, FOURIER_FEATURES))
        prior = waves @ rng.normal(0, math.sqrt(2 / FOURIER_FEATURES), FOURIER_FEATURES)
        prior += _trend(both) @ rng.standard_normal(both.shape[1] + 1)
        observed = prior[:size] + rng.normal(0, math.sqrt(_nugget(self.parameters)), size)
        sigma = self._draw_sigma(rng, 1)
        misfit = self.whitened - sigma * dtrtrs(self.factor, observed, lower=1)[0]
        return sigma * prior[size:] + self._interpolate(misfit, sites)

    @property
    def _squares(self) -> float:
        return PRIOR_SQUARES + float(self.whitened @ self.whitened)

    def _whitened_cross(self, sites: HostPoints) -> np.ndarray:
        return dtrsm(1.0, self.factor, covariance(self.parameters, sites, self.points).T, lower=1)

    def _draw_sigma(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.sqrt(self._squares / rng.chisquare(PRIOR_COUNT + len(self.points), count))

    def _interpolate(self, whitened: np.ndarray, sites: HostPoints) -> HostValues:
        weights = dtrtrs(self.factor, whitened, lower=1, trans=1)[0]
        return covariance(self.parameters, sites, self.points) @ weights


def condition(parameters: np.ndarray, points: HostPoints, values: HostValues) -> Process:
    """Return the process given at least one point."""
    matrix = covariance(parameters, points, points)
    matrix.flat[:: len(points) + 1] += _nugget(parameters)
    factor = _square_root(matrix, jitter=0.0)
    return Process(parameters, points, factor, dtrtrs(factor, values, lower=1)[0])


def _nugget(parameters: np.ndarray) -> float:
    return math.exp(parameters[-1]) + JITTER


def _trend(points: HostPoints) -> np.ndarray:
    basis = np.ones((len(points), points.shape[1] + 1))
    basis[:, 1:] = points - 0.5
    return basis * math.sqrt(TREND_VARIANCE)


def _square_root(matrix: np.ndarray, jitter: float = JITTER) -> np.ndarray:
    """Cholesky, with more on the diagonal for as long as rounding leaves the matrix indefinite."""
    while True:
        matrix.flat[:: len(matrix) + 1] += jitter
        factor, failed = dpotrf(matrix.T, lower=1)
        if not failed:
            return factor
        if not jitter < 1:
            raise np.linalg.LinAlgError("The emulator's covariance matrix is not finite.")
        jitter = max(10 * jitter, JITTER)
