"""The random numbers from which COCO makes an instance."""

import numpy as np
from jaxtyping import Float

_MODULUS = 2**31 - 1


def uniform(count: int, seed: int) -> Float[np.ndarray, " count"]:
    """Park and Miller's generator, shuffled through a table of 32 as Bays and Durham proposed."""
    states = [seed]
    for _ in range(40 + count):
        states.append(16807 * states[-1] % _MODULUS)
    table, drawn = states[40:8:-1], [states[40]]
    for state in states[41:]:
        place = drawn[-1] // (2**26 + 1)
        drawn.append(table[place])
        table[place] = state
    return np.array(drawn[1:]) / _MODULUS


def normal(count: int, seed: int) -> Float[np.ndarray, " count"]:
    radii, angles = uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radii)) * np.cos(2 * np.pi * angles)


def ranks(count: int, seed: int) -> Float[np.ndarray, " count"]:
    """Return evenly spaced numbers from 0 to 1, shuffled."""
    return np.argsort(uniform(count, seed)) / (count - 1)


def rotation(size: int, seed: int) -> Float[np.ndarray, "size size"]:
    """Orthonormalize normal vectors one after another.

    A QR factorization would round differently, which the rugged functions magnify.
    """
    vectors = normal(size**2, seed).reshape(size, size)
    for i, vector in enumerate(vectors):
        vector /= np.sqrt(_dot(vector, vector))
        vectors[i + 1 :] -= _dot(vectors[i + 1 :], vector)[:, None] * vector
    return vectors.T


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.cumsum(a * b, axis=-1)[..., -1]
