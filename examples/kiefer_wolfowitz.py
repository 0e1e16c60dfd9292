"""Do ellipsoids and curvature beat Kiefer-Wolfowitz? (Amos et al., section 3.6)

With sites at the ends of the axes, a round design (gamma_w = 1) and a fixed Hessian (eta = 0), the
stochastic mode is Kiefer-Wolfowitz. Each variant gets its best step schedule, μ = d·(c + k), from a
grid, and is then measured on seeds that took no part in that choice.
"""

import jax
import numpy as np

import qnstop_jax as qn

VARIANTS = {  # gamma_w and eta
    "Kiefer-Wolfowitz": (1.0, 0.0),
    "ellipsoids": (20.0, 0.0),
    "curvature": (1.0, 100.0),
    "both": (20.0, 100.0),
}
SCHEDULES = np.array([(c, d) for c in (0.1, 1, 10, 100) for d in (1, 3, 10, 30, 100, 300)])
NOISES = np.array([0.001, 0.1])
SEEDS = 9


def valley(x: jax.Array) -> jax.Array:
    """A bowl that is 100 times as curved across the diagonal as along it."""
    return (x[0] + x[1]) ** 2 + 100 * (x[0] - x[1]) ** 2


def gap(noise: jax.Array, variant: jax.Array, schedule: jax.Array, seed: jax.Array) -> jax.Array:
    def observe(x: jax.Array, key: jax.Array) -> jax.Array:
        return valley(x) + noise * jax.random.normal(key)

    (gamma_w, eta), (c, d) = variant, schedule
    method = qn.StochasticQNSTOP(design="axes", gamma_w=gamma_w, eta=eta, c=c, d=d)
    result = qn.solve(observe, [(-1, 1)] * 2, seed, [0.9, 0.6], method=method, max_iters=100)
    return valley(result.x)


axes = NOISES, np.array(list(VARIANTS.values())), SCHEDULES, np.arange(2 * SEEDS)
shape = [len(axis) for axis in axes]
runs = [axis[index.ravel()] for axis, index in zip(axes, np.indices(shape), strict=True)]
gaps = jax.jit(jax.vmap(gap))(*runs).reshape(shape)

print(f"{'':16}  noise     c     d  quartiles of the gap")
for noise, tables in zip(NOISES, np.asarray(gaps), strict=True):
    for name, table in zip(VARIANTS, tables, strict=True):
        best = np.median(table[:, :SEEDS], axis=1).argmin()
        quartiles = "  ".join(f"{q:.1e}" for q in np.percentile(table[best, SEEDS:], [25, 50, 75]))
        print(f"{name:16}  {noise:5g}", *(f"{v:5g}" for v in SCHEDULES[best]), f" {quartiles}")
