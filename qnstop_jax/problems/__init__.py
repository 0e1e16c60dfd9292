"""Test problems from the papers, each with a JAX objective, bounds, a start and a citation."""

from qnstop_jax.problems.balance import balance_recovery
from qnstop_jax.problems.catalog import get, names
from qnstop_jax.problems.classic import griewank, quasi_sinusoid, rosenbrock, shubert
from qnstop_jax.problems.dual import quadratic_dual
from qnstop_jax.problems.noise import with_noise
from qnstop_jax.problems.problem import Problem
from qnstop_jax.problems.robust import robust_design
from qnstop_jax.problems.strong import strong_scenario
from qnstop_jax.problems.tumor import tumor_recurrence
from qnstop_jax.problems.wave import wave_annihilation

__all__ = [
    "Problem",
    "balance_recovery",
    "get",
    "griewank",
    "names",
    "quadratic_dual",
    "quasi_sinusoid",
    "robust_design",
    "rosenbrock",
    "shubert",
    "strong_scenario",
    "tumor_recurrence",
    "wave_annihilation",
    "with_noise",
]
