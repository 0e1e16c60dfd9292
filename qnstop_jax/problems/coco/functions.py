"""The 24 functions, from the definitions of Hansen, Finck, Ros and Auger.

Each takes the point x, its coordinates y after the instance's first linear map, and the instance.
Each is 0 at the minimizer, where y is 0.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qnstop_jax.arrays import is_traced, usual_promotion
from qnstop_jax.linalg.shapes import Scalar, Vector
from qnstop_jax.problems.coco.instances import PEAKS, SCHWEFEL_OPTIMUM, Instance
from qnstop_jax.problems.problem import as_floats, like

Function = Callable[[Vector, Vector, Instance], Scalar]


def evaluate(instance: Instance, x: Vector) -> Scalar:
    x = as_floats(x)
    if x.shape != instance.minimizer.shape:
        raise ValueError(f"x must have the shape {instance.minimizer.shape}, got {x.shape}")
    # These are copies, since JAX would answer an array that it has once seen in float32 with that.
    arrays = (a.astype(x.dtype) for a in instance[1:])
    function = None if is_traced(instance.function) else int(instance.function)
    return _evaluate(function, Instance(instance.function, *arrays), x)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(function: int | None, it: Instance, x: Vector) -> Scalar:
    """With no `function` the instance's own is picked at run time, and all 24 are compiled."""
    with usual_promotion(), jax.default_matmul_precision("highest"):
        arguments = x, it.first @ (x - it.minimizer), it
        if function is None:
            return it.minimum[0] + lax.switch(it.function - 1, FUNCTIONS, *arguments)
        return it.minimum[0] + FUNCTIONS[function - 1](*arguments)


def _ramp(y: Vector) -> np.ndarray:
    return like(np.arange(len(y)) / (len(y) - 1), y)


def _outside(x: Vector) -> Scalar:
    return jnp.sum(jnp.maximum(abs(x) - 5, 0) ** 2)


def _oscillating(y: Vector) -> Vector:
    log = jnp.log(jnp.where(y == 0, 1, abs(y)))
    waves = jnp.sin(jnp.where(y > 0, 10, 5.5) * log) + jnp.sin(jnp.where(y > 0, 7.9, 3.1) * log)
    return y * jnp.exp(0.049 * waves)


def _asymmetric(y: Vector, strength: float) -> Vector:
    positive = jnp.where(y > 0, y, 1)
    return jnp.where(y > 0, positive ** (1 + strength * _ramp(y) * jnp.sqrt(positive)), y)


def _ripples(z: Vector) -> Scalar:
    return 10 * jnp.sum(1 - jnp.cos(2 * np.pi * z))


def _valleys(y: Vector) -> Vector:
    z = y + 1
    return 100 * (z[:-1] ** 2 - z[1:]) ** 2 + y[:-1] ** 2


def sphere(x: Vector, y: Vector, it: Instance) -> Scalar:
    return y @ y


def ellipsoid(x: Vector, y: Vector, it: Instance) -> Scalar:
    return 1e6 ** _ramp(y) @ _oscillating(y) ** 2


def rastrigin(x: Vector, y: Vector, it: Instance) -> Scalar:
    z = it.second @ _asymmetric(_oscillating(y), 0.2)
    return _ripples(z) + z @ z


def bueche_rastrigin(x: Vector, y: Vector, it: Instance) -> Scalar:
    z = it.second @ _oscillating(y)
    z = jnp.where((z > 0) & (np.arange(len(z)) % 2 == 0), 10 * z, z)
    return _ripples(z) + z @ z + 100 * _outside(x)


def linear_slope(x: Vector, y: Vector, it: Instance) -> Scalar:
    return 10 ** _ramp(y) @ jnp.maximum(-jnp.sign(it.minimizer) * y, 0)


def attractive_sector(x: Vector, y: Vector, it: Instance) -> Scalar:
    z = jnp.where(y * it.minimizer > 0, 100 * y, y)
    return _oscillating(z @ z) ** 0.9


def step_ellipsoid(x: Vector, y: Vector, it: Instance) -> Scalar:
    z = it.second @ jnp.where(abs(y) > 0.5, jnp.floor(y + 0.5), jnp.floor(10 * y + 0.5) / 10)
    return 0.1 * jnp.maximum(abs(y[0]) / 1e4, 100 ** _ramp(y) @ z**2) + _outside(x)


def rosenbrock(x: Vector, y: Vector, it: Instance) -> Scalar:
    return jnp.sum(_valleys(y))


def discus(x: Vector, y: Vector, it: Instance) -> Scalar:
    z = _oscillating(y)
    return 1e6 * z[0] ** 2 + z[1:] @ z[1:]


def bent_cigar(x: Vector, y: Vector, it: Instance) -> Scalar:
    z = it.second @ _asymmetric(y, 0.5)
    return z[0] ** 2 + 1e6 * (z[1:] @ z[1:])


def sharp_ridge(x: Vector, y: Vector, it: Instance) -> Scalar:
    return y[0] ** 2 + 100 * jnp.linalg.norm(y[1:])


def different_powers(x: Vector, y: Vector, it: Instance) -> Scalar:
    return jnp.sqrt(jnp.sum(abs(y) ** (2 + 4 * _ramp(y))))


def weierstrass(x: Vector, y: Vector, it: Instance) -> Scalar:
    z, k = it.second @ _oscillating(y), like(np.arange(12), y)
    waves = (1 + jnp.cos(2 * np.pi * (z[:, None] + 0.5) * 3**k)) @ 0.5**k
    return 10 * jnp.mean(waves) ** 3 + 10 / len(x) * _outside(x)


def schaffer(x: Vector, y: Vector, it: Instance) -> Scalar:
    z = it.second @ _asymmetric(y, 0.5)
    s = z[:-1] ** 2 + z[1:] ** 2
    return jnp.mean(s**0.25 * (1 + jnp.sin(50 * s**0.1) ** 2)) ** 2 + 10 * _outside(x)


def griewank_rosenbrock(x: Vector, y: Vector, it: Instance) -> Scalar:
    s = _valleys(y)
    return 10 * jnp.mean(s / 4000 + (1 - jnp.cos(s)))


def schwefel(x: Vector, y: Vector, it: Instance) -> Scalar:
    z = y + SCHWEFEL_OPTIMUM
    return (418.9828872724339 - jnp.mean(z * jnp.sin(abs(z) ** 0.5))) / 100 + 100 * _outside(
        z / 100
    )


def gallagher(count: int, x: Vector, y: Vector, it: Instance) -> Scalar:
    places, curvatures = it.peaks[:, :count]
    heights = like(np.r_[10, np.linspace(1.1, 9.1, count - 1)], y)
    highest = jnp.max(heights * jnp.exp(-jnp.mean(curvatures * (y - places) ** 2, axis=1) / 2))
    return _oscillating(10 - highest) ** 2 + _outside(x)


def katsuura(x: Vector, y: Vector, it: Instance) -> Scalar:
    size, powers = len(y), like(2.0 ** np.arange(1, 33), y)
    teeth = abs(powers * y[:, None] - jnp.round(powers * y[:, None])) @ (1 / powers)
    logs = jnp.log1p(like(np.arange(1, size + 1), y) * teeth)
    return 10 / size**2 * jnp.expm1(10 / size**1.2 * jnp.sum(logs)) + _outside(x)


def lunacek(x: Vector, y: Vector, it: Instance) -> Scalar:
    size = len(y)
    flatness = 1 - 1 / (2 * (size + 20) ** 0.5 - 8.2)
    other = y + 2.5 + ((2.5**2 - 1) / flatness) ** 0.5
    funnels = jnp.minimum(y @ y, size + flatness * (other @ other))
    return funnels + _ripples(it.second @ y) + 1e4 * _outside(x)


FUNCTIONS: tuple[Function, ...] = (
    *(sphere, ellipsoid, rastrigin, bueche_rastrigin, linear_slope),
    *(attractive_sector, step_ellipsoid, rosenbrock, rosenbrock),
    *(ellipsoid, discus, bent_cigar, sharp_ridge, different_powers),
    *(rastrigin, weierstrass, schaffer, schaffer, griewank_rosenbrock),
    schwefel,
    *(functools.partial(gallagher, count) for count in PEAKS.values()),
    *(katsuura, lunacek),
)
"""Functions that stand twice differ in their linear maps."""
