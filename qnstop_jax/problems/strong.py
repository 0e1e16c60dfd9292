"""The 24 noisy scenarios on which Chang, Hong and Wan tested STRONG."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from qnstop_jax.linalg.shapes import Scalar, Vector
from qnstop_jax.problems import citations
from qnstop_jax.problems.noise import with_noise
from qnstop_jax.problems.problem import Problem, as_floats, cube

STRONG_BUDGET = 4000
"""Evaluations in one run of the paper's experiments."""

# fmt: off
STRONG_GAPS = dict(enumerate([
    2.26e-06, 2.36e-06, 8.06e-06, 9.02e-06, 7.84e-06, 5.13e-06,
    8.93e-07, 2.45e-06, 3.09e-06, 2.76e-06, 4.23e-06, 2.93e-06,
    2.31e-09, 5.82e-09, 3.80e-09, 1.06e-08, 7.55e-09, 1.24e-08,
    5.30e-03, 1.16e-06, 3.20e-03, 1.49e-06, 3.17e-03, 4.48e-01,
], start=1))
"""The paper's Table 3: by scenario, STRONG's mean of (g(x) − g*) / (g(x0) − g*) over 20 runs."""
# fmt: on


def strong_scenario(number: int) -> Problem:
    """Scenario 1 to 24 of the paper's Table 1, from (20, ..., 20) in [-100, 100]^p.

    Four functions come in 2, 6 and 14 variables. The noise is normal, with a standard deviation of
    50 in odd scenarios and a tenth of the value in even ones.
    """
    if isinstance(number, bool) or number not in range(1, 25):
        raise ValueError(f"STRONG's scenarios are numbered 1 to 24, got {number!r}")
    family, size, relative = np.unravel_index(int(number) - 1, (4, 3, 2))
    (fun, best_pair), dimension = _FAMILIES[family], (2, 6, 14)[size]
    problem = Problem(
        "",
        fun,
        cube(-100, 100, dimension),
        x0=np.full(dimension, 20.0),
        minimum=0.0,
        minimizer=np.tile(best_pair, dimension // 2),
        citation=f"{citations.CHANG}, Table 1",
        budget=STRONG_BUDGET,
    )
    noisy = with_noise(problem, relative=0.1) if relative else with_noise(problem, 50.0)
    return dataclasses.replace(noisy, name=f"strong-{number}")


def _extended_rosenbrock(x: Vector) -> Scalar:
    # As printed: the square is on the later variable, unlike in the usual Rosenbrock function.
    x = as_floats(x)
    return jnp.sum(100 * (x[:-1] - x[1:] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _freudenstein_roth(x: Vector) -> Scalar:
    a, b = as_floats(x).reshape(-1, 2).T
    return jnp.sum((a - 13 + ((5 - b) * b - 2) * b) ** 2 + (a - 29 + ((b + 1) * b - 14) * b) ** 2)


def _beale(x: Vector) -> Scalar:
    # The paper prints the sum up to 3, which fits six variables only; it runs over all pairs.
    a, b = as_floats(x).reshape(-1, 2).T
    return jnp.sum(
        (1.5 - a * (1 - b)) ** 2 + (2.25 - a * (1 - b**2)) ** 2 + (2.625 - a * (1 - b**3)) ** 2
    )


def _quadratic(x: Vector) -> Scalar:
    return jnp.sum(as_floats(x) ** 2)


_FAMILIES = (
    (_extended_rosenbrock, (1.0, 1.0)),
    (_freudenstein_roth, (5.0, 4.0)),
    (_beale, (3.0, 0.5)),
    (_quadratic, (0.0, 0.0)),
)
