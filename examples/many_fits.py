"""Fit 10,000 data sets at once, with error bars: `jax.vmap` batches `least_squares`."""

import jax
import jax.numpy as jnp

import qnstop_jax as qn

COUNT = 10_000
times = jnp.linspace(0, 8, 64)


def pulse(x: jax.Array) -> jax.Array:
    height, place, width, background = x
    return height * jnp.exp(-0.5 * ((times - place) / width) ** 2) + background


def fit(data: jax.Array) -> qn.Result:
    start = jnp.array([data.max() - data.min(), times[data.argmax()], 1, 0.5])
    return qn.least_squares(lambda x: pulse(x) - data, start, tol=1e-4)


truth_key, noise_key = jax.random.split(jax.random.key(0))
lower, upper = jnp.array([1, 2.5, 0.6, 0]), jnp.array([3, 5.5, 1.4, 1])
truth = jax.random.uniform(truth_key, (COUNT, 4), minval=lower, maxval=upper)
datasets = jax.vmap(pulse)(truth) + 0.05 * jax.random.normal(noise_key, (COUNT, len(times)))

fits = jax.jit(jax.vmap(fit))(datasets)

covered = jnp.mean(jnp.abs(fits.x - truth) < 2 * fits.x_stderr, axis=0)
print("two standard errors cover the truth in", ", ".join(f"{share:.1%}" for share in covered))
print(jax.tree.map(lambda array: array[0], fits))
