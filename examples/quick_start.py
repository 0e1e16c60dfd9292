"""Minimize a noisy function, and get an honest value for the answer."""

import jax
import jax.numpy as jnp

import qnstop_jax as qn


def cost(x: jax.Array, key: jax.Array) -> jax.Array:
    """A bowl with its lowest point, 0, at (1, 2, 3). A parameter named `key` marks it as noisy."""
    return jnp.sum((x - jnp.array([1.0, 2.0, 3.0])) ** 2) + 0.5 * jax.random.normal(key)


result = qn.minimize(cost, bounds=[(-10, 10)] * 3, max_evals=5000)
print(result)
