"""A layered coating that cancels the reflection of waves."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnstop_jax.methods.protocol import check_count
from qnstop_jax.problems import citations
from qnstop_jax.problems.problem import Problem, as_floats, cube, like, ordinary_point

_BACKING_IMPEDANCE = 28.14776  # Γ−. On the other side, Γ+ is 1.
_LOWEST_FREQUENCY = 0.09091


def wave_annihilation(layers: int = 28) -> Problem:
    """The summed squared reflection at `layers` frequencies.

    The variables are the layers' impedances γ, then their stiffnesses κ. The paper's lower bound
    of 0 is raised to 1e-6, because the formula divides by κ.
    """
    check_count("layers", layers, at_least=2)
    bounds = cube(1e-6, 40, 2 * layers)
    return Problem(
        "wave-annihilation" if layers == 28 else f"wave-annihilation-{layers}",
        _reflection,
        bounds,
        x0=ordinary_point(bounds),
        minimum=0.0,
        citation=f"{citations.EASTERLING}, section 4",
        budget=10**6,
    )


def _reflection(x: Array) -> Array:
    """The paper's product of 2 x 2 complex matrices, reduced to the one ratio that matters.

    The row vector (a, b) that the product builds overflows float32. The admittance
    u + iv = b / (γa) does not, and needs only real arithmetic.
    """
    x = as_floats(x)
    impedance, stiffness = x.reshape(2, -1)
    layers = len(impedance)
    frequencies = like(np.linspace(1, 10, layers) * _LOWEST_FREQUENCY, x)

    def cross_layer(admittance: tuple[Array, Array], layer: tuple[Array, Array]) -> tuple:
        (u, v), (gamma, delay) = admittance, layer
        cos, sin = jnp.cos(delay * frequencies), jnp.sin(delay * frequencies)
        real, imag = cos - gamma * v * sin, gamma * u * sin
        size = real**2 + imag**2
        return (u / size, ((sin / gamma + v * cos) * real - u * cos * imag) / size), None

    backing = jnp.full(layers, 1 / _BACKING_IMPEDANCE, x.dtype), jnp.zeros(layers, x.dtype)
    (u, v), _ = lax.scan(cross_layer, backing, (impedance, impedance / stiffness / layers))
    return jnp.sum(((u - 1) ** 2 + v**2) / ((u + 1) ** 2 + v**2))
