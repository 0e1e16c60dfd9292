"""Small closed-form functions."""

import jax.numpy as jnp
import numpy as np

from qnstop_jax.arrays import usual_promotion
from qnstop_jax.linalg.shapes import Scalar, Vector
from qnstop_jax.methods.protocol import check_count
from qnstop_jax.problems import citations
from qnstop_jax.problems.problem import Problem, as_floats, cube, like, ordinary_point


def griewank(dimension: int = 10) -> Problem:
    """A wide bowl covered in cosine ripples, as in the authors' sample program: on [-20, 30]^p."""
    check_count("dimension", dimension)
    bounds = cube(-20, 30, dimension)
    return Problem(
        f"griewank-{dimension}",
        _griewank,
        bounds,
        x0=ordinary_point(bounds),
        minimum=0.0,
        minimizer=np.zeros(dimension),
        citation=f"{citations.AMOS}, sample program",
    )


def rosenbrock(dimension: int = 2) -> Problem:
    """A narrow curved valley, on [-1, 5]^p from (4, ..., 4)."""
    check_count("dimension", dimension, at_least=2)
    return Problem(
        f"rosenbrock-{dimension}",
        _rosenbrock,
        cube(-1, 5, dimension),
        x0=np.full(dimension, 4.0),
        minimum=0.0,
        minimizer=np.ones(dimension),
        citation=f"{citations.TADDY}, equation 1",
    )


def shubert() -> Problem:
    """Two variables and hundreds of local minima, 18 of them global."""
    return Problem(
        "shubert",
        _shubert,
        cube(-10, 10, 2),
        x0=np.full(2, 4.0),
        minimum=-186.73090883102384,
        minimizer=np.array([-1.425128428, -0.800321100]),
        citation=f"{citations.TADDY}, equation 2",
    )


def quasi_sinusoid(dimension: int = 2) -> Problem:
    """A smooth trend under a fast small ripple, on [-1, 1]^p from (-0.3, ..., -0.3)."""
    check_count("dimension", dimension)
    return Problem(
        f"quasi-sinusoid-{dimension}",
        _quasi_sinusoid,
        cube(-1, 1, dimension),
        x0=np.full(dimension, -0.3),
        minimum=dimension * 0.03012359729882057,
        minimizer=np.full(dimension, 0.17709282),
        citation=f"{citations.GIUNTA}, equation 21",
    )


def _griewank(x: Vector) -> Scalar:
    x = as_floats(x)
    ripples = jnp.cos(x * like(np.arange(1, len(x) + 1) ** -0.5, x))
    return jnp.sum(x**2) / 500 + (1 - jnp.prod(ripples))


def _rosenbrock(x: Vector) -> Scalar:
    x = as_floats(x)
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@usual_promotion()
def _shubert(x: Vector) -> Scalar:
    x = as_floats(x)
    j = like(np.arange(1, 6), x)
    return jnp.prod(jnp.sum(j * jnp.cos((j + 1) * x[:, None] + j), axis=1))


def _quasi_sinusoid(x: Vector) -> Scalar:
    t = 16 / 15 * as_floats(x) - 0.7
    return jnp.sum(0.3 + jnp.sin(t) + jnp.sin(t) ** 2 + jnp.sin(40 * t) / 50)
