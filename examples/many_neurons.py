"""Calibrate 500 noisy neurons at once from their spike counts, each with bootstrap intervals."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import qnstop_jax as qn

COUNT = int(sys.argv[1]) if len(sys.argv) > 1 else 500
CURRENTS = np.geomspace(0.7, 8, 12)
BOUNDS = {"gain": (0.3, 2.0), "leak": (0.3, 2.0), "pause": (0.5, 6.0)}
Neuron = dict[str, jax.Array]


def spike_counts(x: Neuron, key: jax.Array) -> jax.Array:
    """Integrate each current with a leak and with noise, fire at 1, and then rest for a pause."""

    def step(state: tuple[jax.Array, ...], kick: jax.Array) -> tuple[tuple[jax.Array, ...], None]:
        level, resting, count = state
        drive = 0.1 * (x["gain"] * CURRENTS - x["leak"] * level) + 0.2 * kick
        level += jnp.clip(1 - resting, 0, 1) * drive
        fires = jnp.where(level > 1, 1.0, 0.0)
        return (level - fires, jnp.where(level > 1, x["pause"], resting - 1), count + fires), None

    kicks = jax.random.uniform(key, (100, len(CURRENTS)), minval=-0.5, maxval=0.5)
    return jax.lax.scan(step, (jnp.zeros(len(CURRENTS)),) * 3, kicks)[0][2]


def calibrate(counts: jax.Array, key: jax.Array) -> tuple[Neuron, ...]:
    def residuals(x: Neuron, key: jax.Array) -> jax.Array:
        return spike_counts(x, key) - counts

    fitting, drawing = jax.random.split(key)
    fit = qn.least_squares(residuals, bounds=BOUNDS, max_evals=600, seed=fitting)
    found = qn.intervals(residuals, fit, BOUNDS, max_evals=600, draws=39, seed=drawing)
    return fit.x, fit.x_stderr, found.lower, found.upper


rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), (2, COUNT))
truth = {k: low + (high - low) * rng.uniform(0.3, 0.7, COUNT) for k, (low, high) in BOUNDS.items()}
recordings = jax.vmap(spike_counts)(truth, keys[0])
estimates, errors, lower, upper = jax.jit(jax.vmap(calibrate))(recordings, keys[1])
print(f"{np.isfinite([*errors.values()]).all(axis=0).mean():.1%} of the fits have all error bars")
print(
    f"{np.isfinite([*lower.values(), *upper.values()]).all(axis=0).mean():.1%} have all intervals"
)

figure, covered = Figure(figsize=(10, 3.6), layout="constrained"), {}
for ax, name in zip(figure.subplots(1, 3), BOUNDS, strict=True):
    holds = np.asarray((lower[name] <= truth[name]) & (truth[name] <= upper[name]))
    covered[name] = holds.mean()
    print(f"{name}: {covered[name]:.1%} of the 95% intervals hold the truth")
    ax.vlines(truth[name], lower[name], upper[name], np.where(holds, "#56B4E9", "#D55E00"), lw=0.5)
    ax.plot(truth[name], estimates[name], ".", color="#0072B2", markersize=2)
    ax.axline((truth[name][0],) * 2, slope=1, color="black", linewidth=0.8)
    ax.set(xlabel=f"true {name}", ylabel="estimate", title=f"{covered[name]:.1%} hold the truth")
figure.savefig("neurons.png", dpi=130)
