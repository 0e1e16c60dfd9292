"""Fit a thousand data sets at once: `solve` is a pure function, so `jax.vmap` batches it."""

import jax
import jax.numpy as jnp

import qnstop_jax as qn

times = jnp.linspace(0, 10, 40)
bounds = [(0.5, 5), (0.2, 2), (2, 8)]  # Capacity, rate and midpoint of a growth curve.


def growth(x: jax.Array) -> jax.Array:
    capacity, rate, midpoint = x
    return capacity * jax.nn.sigmoid(rate * (times - midpoint))


def misfit(x: jax.Array, data: jax.Array) -> jax.Array:
    """The mean absolute error, which resists outliers but is not smooth."""
    return jnp.mean(jnp.abs(growth(x) - data))


def calibrate(key: jax.Array, data: jax.Array) -> qn.Result:
    return qn.solve(misfit, bounds, key, args=(data,), max_iters=100, history="none")


truth_key, noise_key, search_key = jax.random.split(jax.random.key(0), 3)
lower, upper = jnp.array(bounds).T
truth = jax.random.uniform(truth_key, (1000, 3), minval=lower, maxval=upper)
datasets = jax.vmap(growth)(truth) + 0.02 * jax.random.laplace(noise_key, (1000, len(times)))

results = jax.jit(jax.vmap(calibrate))(jax.random.split(search_key, 1000), datasets)

as_good = results.fun <= jax.vmap(misfit)(truth, datasets)
errors = jnp.median(jnp.abs(results.x / truth - 1), axis=0)
print(f"{as_good.sum()} of 1000 fits match their data at least as well as the true parameters")
print("median errors of capacity, rate and midpoint:", ", ".join(f"{e:.1%}" for e in errors))
