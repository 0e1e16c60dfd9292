"""Sweep the global mode's radius and gain. A method's numbers are traced, so it compiles once."""

import jax
import jax.numpy as jnp

import qnstop_jax as qn

problem = qn.problems.griewank(10)
radii, gains = jnp.array([0.01, 0.03, 0.1, 0.3]), jnp.array([1.0, 3.0, 10.0, 30.0])
keys = jax.random.split(jax.random.key(0), 11)


def median_result(radius: jax.Array, gain: jax.Array) -> jax.Array:
    def run(key: jax.Array) -> jax.Array:
        method = qn.GlobalQNSTOP(radius=radius, gain=gain)
        return qn.solve(
            problem.fun, problem.bounds, key, x0=problem.x0, method=method, max_iters=100
        ).fun

    return jnp.median(jax.vmap(run)(keys))


medians = jax.jit(jnp.vectorize(median_result))(radii[:, None], gains)

print(f"{problem.name}, median of {len(keys)} runs; the minimum is 0")
print("radius \\ gain" + "".join(f"{gain:10g}" for gain in gains))
for radius, row in zip(radii, medians, strict=True):
    print(f"{radius:13.2g}" + "".join(f"{median:10.4f}" for median in row))
