"""Fit 149 parameters of 26 ODEs so that 119 mutants live or die as observed.

This has the shape of the yeast problem of Amos et al., whose model the paper does not give: the
objective is a count, so it is flat almost everywhere and a gradient says nothing. The network here
is random. A mutant lacks three genes, and is viable if the last six still make enough product.
"""

import jax
import jax.numpy as jnp
import numpy as np

import qnstop_jax as qn

GENES, LINKS, MUTANTS = 26, 97, 119
rng = np.random.default_rng(0)
sources, targets = np.divmod(rng.choice(GENES**2, LINKS, replace=False), GENES)
signs = rng.choice([-3.0, 3.0], LINKS)
intact = rng.permuted(np.tile(np.arange(GENES) >= 3, (MUTANTS, 1)), axis=1)


def product(x: jax.Array) -> jax.Array:
    """Integrate every mutant by Euler's method."""
    synthesis, decay, strengths = jnp.split(x, [GENES, 2 * GENES])
    links = jnp.zeros((GENES, GENES)).at[sources, targets].set(signs * strengths)

    def step(_: int, levels: jax.Array) -> jax.Array:
        drive = levels @ links
        made = intact * synthesis * (1 + drive / (1 + jnp.abs(drive))) / 2
        return levels + 0.3 * (made - decay * levels)

    return jax.lax.fori_loop(0, 12, step, jnp.zeros((MUTANTS, GENES)))[:, -6:].sum(axis=1)


def viable(x: jax.Array) -> jax.Array:
    """A mutant lives if it makes more than the average one."""
    amounts = product(x)
    return amounts > amounts.mean()


def matches(x: jax.Array) -> jax.Array:
    return jnp.sum(viable(x) == observed)


observed = viable(rng.uniform(0.1, 1.9, 2 * GENES + LINKS))
guess = np.ones(2 * GENES + LINKS)
result = qn.minimize(
    matches,
    qn.Bounds(0.1 * guess, 1.9 * guess),  # The paper's widest box, ±90%.
    guess,
    method=qn.GlobalQNSTOP(design_size=225, radius=0.2, gain=10),
    max_iters=40,
    maximize=True,
)
print(f"of {MUTANTS} mutants, the guess matches {matches(guess)} and the fit {result.fun:.0f}")
