"""Noise added to any problem."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnstop_jax.evaluation.inspection import random_parameter
from qnstop_jax.methods.protocol import check_choice, check_number
from qnstop_jax.problems.problem import Problem, is_ours


def _student(key: Array, dtype: Any) -> Array:
    # `jax.random.t` has a rejection loop, which is slow to compile and to batch.
    normals = jax.random.normal(key, (4,), dtype)
    return normals[0] / jnp.linalg.norm(normals[1:])


# Each has mean 0 and variance 1, and is given as a JAX draw and as a NumPy draw.
_DISTRIBUTIONS: dict[str, Any] = {
    "normal": (jax.random.normal, lambda rng: rng.normal()),
    "skewed": (
        lambda key, dtype: jax.random.exponential(key, dtype=dtype) - 1,
        lambda rng: rng.exponential() - 1,
    ),
    "heavy-tailed": (_student, lambda rng: rng.standard_t(3) / 3**0.5),
}


def with_noise(
    problem: Problem, sigma: float = 0.0, *, relative: float = 0.0, distribution: str = "normal"
) -> Problem:
    """Return `problem` with noise of mean 0 and standard deviation `sigma + relative * |f|`.

    `distribution` is "normal", "skewed" (exponential) or "heavy-tailed" (Student's t with three
    degrees of freedom). The new objective takes a `key`, or an `rng` if the old one is not JAX.
    """
    check_number("sigma", sigma, at_least=0)
    check_number("relative", relative, at_least=0)
    check_choice("distribution", distribution, _DISTRIBUTIONS)
    if not (sigma or relative):
        raise ValueError("with_noise needs a positive sigma or relative")
    fun, source = problem.fun, random_parameter(problem.fun, 0)[0]
    draw_with_key, draw_with_rng = _DISTRIBUTIONS[distribution]
    # An array is data to the compiled search, so another level of noise compiles nothing.
    levels = np.array([sigma, relative], float)

    def with_key(x: Array, key: Array) -> Array:
        if source:
            key, inner = jax.random.split(key)
        value = fun(x, key=inner) if source else fun(x)
        noise = draw_with_key(key, dtype=jnp.result_type(value, float))
        constant, share = jnp.asarray(levels, noise.dtype)
        return value + (constant + share * abs(value)) * noise

    def with_rng(x: Any, rng: np.random.Generator) -> Any:
        value = fun(x, rng=rng) if source else fun(x)
        return value + (sigma + relative * abs(value)) * draw_with_rng(rng)

    sizes = [f"{sigma:g}"] * bool(sigma) + [f"{100 * relative:g}%"] * bool(relative)
    return dataclasses.replace(
        problem,
        name=f"{problem.name}+{distribution}({'+'.join(sizes)})",
        fun=with_key if source == "key" or (source is None and _traces(problem)) else with_rng,
        noise_free=problem.noise_free if problem.noisy else fun,
    )


def _traces(problem: Problem) -> bool:
    if is_ours(problem.fun):
        return True
    try:
        jax.eval_shape(problem.fun, np.zeros(problem.dimension))
    except Exception:  # Whatever is wrong with the function shows when the host calls it.
        return False
    return True
