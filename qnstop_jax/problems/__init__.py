"""Test problems from the papers, each with a JAX objective, bounds, a start and a citation."""

from qnstop_jax.problems.catalog import get, names
from qnstop_jax.problems.classic import griewank, quasi_sinusoid, rosenbrock, shubert
from qnstop_jax.problems.dual import quadratic_dual
from qnstop_jax.problems.noise import with_noise
from qnstop_jax.problems.problem import Problem
from qnstop_jax.problems.strong import strong_scenario
from qnstop_jax.problems.wave import wave_annihilation

__all__ = [
    "Problem",
    "get",
    "griewank",
    "names",
    "quadratic_dual",
    "quasi_sinusoid",
    "rosenbrock",
    "shubert",
    "strong_scenario",
    "wave_annihilation",
    "with_noise",
]
