"""Noise added to any problem."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from qnstop_jax.evaluation.inspection import random_parameter
from qnstop_jax.evaluation.response import Response
from qnstop_jax.methods.protocol import check_choice, check_number
from qnstop_jax.problems.problem import Problem, is_ours


def _student(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    # `jax.random.t` has a rejection loop, which is slow to compile and to batch.
    normals = jax.random.normal(key, (4, *shape), dtype)
    return normals[0] / jnp.linalg.norm(normals[1:], axis=0)


# Each has mean 0 and variance 1, and is given as a JAX draw and as a NumPy draw.
_DISTRIBUTIONS: dict[str, Any] = {
    "normal": (jax.random.normal, lambda rng, size: rng.normal(size=size)),
    "skewed": (
        lambda key, shape, dtype: jax.random.exponential(key, shape, dtype) - 1,
        lambda rng, size: rng.exponential(size=size) - 1,
    ),
    "heavy-tailed": (_student, lambda rng, size: rng.standard_t(3, size) / 3**0.5),
}


def with_noise(
    problem: Problem, sigma: float = 0.0, *, relative: float = 0.0, distribution: str = "normal"
) -> Problem:
    """Return `problem` with noise of mean 0 and standard deviation `sigma + relative * |f|`.

    `distribution` is "normal", "skewed" (exponential) or "heavy-tailed" (Student's t with three
    degrees of freedom). The new objective takes a `key`, or an `rng` if the old one is not JAX.
    Of a `Response`, the value and each residual get noise.
    """
    check_number("sigma", sigma, at_least=0)
    check_number("relative", relative, at_least=0)
    check_choice("distribution", distribution, _DISTRIBUTIONS)
    if not (sigma or relative):
        raise ValueError("with_noise needs a positive sigma or relative")
    fun, source = problem.fun, random_parameter(problem.fun, 0)[0]
    # An array is data to the compiled search, so another level of noise compiles nothing.
    levels = np.array([sigma, relative], float)
    # A pytree stays one, so that a comparison can run its instances in lockstep.
    bind: Any = Partial if isinstance(fun, Partial) else functools.partial
    in_jax = source == "key" or (source is None and _traces(problem))
    noisy = (_with_key if in_jax else _with_rng)(distribution, bool(source))

    sizes = [f"{sigma:g}"] * bool(sigma) + [f"{100 * relative:g}%"] * bool(relative)
    return dataclasses.replace(
        problem,
        name=f"{problem.name}+{distribution}({'+'.join(sizes)})",
        fun=bind(noisy, fun, levels),
        noise_free=problem.noise_free if problem.noisy else fun,
    )


@functools.cache
def _with_key(distribution: str, passes_on: bool) -> Callable[..., Any]:
    def with_key(fun: Callable[..., Any], levels: Array, x: Any, key: Array) -> Any:
        if passes_on:
            key, inner = jax.random.split(key)
        unused = itertools.count()

        def disturbed(value: Any) -> Array:
            own = jax.random.fold_in(key, number) if (number := next(unused)) else key
            dtype, shape = jnp.result_type(value, float), jnp.shape(value)
            noise = _DISTRIBUTIONS[distribution][0](own, shape=shape, dtype=dtype)
            constant, share = jnp.asarray(levels, dtype)
            return value + (constant + share * abs(value)) * noise

        return _mapped(disturbed, fun(x, key=inner) if passes_on else fun(x))

    return with_key


@functools.cache
def _with_rng(distribution: str, passes_on: bool) -> Callable[..., Any]:
    def with_rng(fun: Callable[..., Any], levels: Array, x: Any, rng: np.random.Generator) -> Any:
        def disturbed(value: Any) -> Any:
            noise = _DISTRIBUTIONS[distribution][1](rng, np.shape(value) or None)
            return value + (levels[0] + levels[1] * abs(value)) * noise

        return _mapped(disturbed, fun(x, rng=rng) if passes_on else fun(x))

    return with_rng


def _mapped(function: Callable[[Any], Any], returned: Any) -> Any:
    if not isinstance(returned, Response):
        return function(returned)
    value, residuals = jax.tree.map(function, (returned.value, returned.residuals))
    return dataclasses.replace(returned, value=value, residuals=residuals)


def _traces(problem: Problem) -> bool:
    if is_ours(problem.fun):
        return True
    try:
        jax.eval_shape(problem.fun, np.zeros(problem.dimension))
    except Exception:  # Whatever is wrong with the function shows when the host calls it.
        return False
    return True
