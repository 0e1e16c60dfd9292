"""The shifts and rotations that tell one instance of a bbob function from another."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from qnstop_jax.problems.coco import draws

PEAKS = {21: 101, 22: 21}
SCHWEFEL_OPTIMUM = 420.96874637


class Instance(NamedTuple):
    """Every function has the same fields in the same shapes, so one program can serve them all."""

    function: Int[Array, ""]
    minimum: Float[Array, "1"]
    """A scalar would be written into the program, which each instance would then compile anew."""
    minimizer: Float[Array, " p"]
    first: Float[Array, "p p"]
    """Maps the offset from the minimizer to the coordinates that the function distorts."""
    second: Float[Array, "p p"]
    """The linear map after that distortion."""
    peaks: Float[Array, "2 peaks p"]
    """For Gallagher's functions, the peaks' places and curvatures in those coordinates."""


def instance_of(function: int, size: int, number: int) -> Instance:
    # Two functions are variants of the one before them, and share its draws.
    seed = {4: 3, 18: 17}.get(function, function) + 10_000 * number
    r, q = draws.rotation(size, seed + 1_000_000), draws.rotation(size, seed)
    ratio = draws.normal(1, seed)[0] / draws.normal(1, seed + 1)[0]
    minimum = np.clip(math.floor(10_000 * ratio + 0.5) / 100, -1000.0, 1000.0)
    minimizer = _minimizer(function, size, seed, q)
    peaks = np.zeros((2, max(PEAKS.values()), size))
    if count := PEAKS.get(function):
        places, curvatures = _peaks(count, size, seed)
        minimizer = places[0]
        peaks[:, :count] = (places - minimizer) @ q.T, curvatures
    maps = _maps(function, r, q, np.sign(minimizer))
    return Instance._make((np.array(function), np.array([minimum]), minimizer, *maps, peaks))


def _minimizer(function: int, size: int, seed: int, q: np.ndarray) -> np.ndarray:
    uniform = draws.uniform(size, seed + 1_000_000 * (function == 12))
    usual = 8 * np.floor(1e4 * uniform) / 1e4 - 4
    usual[usual == 0] = -1e-5
    match function:
        case 4:
            return np.where(np.arange(size) % 2, usual, abs(usual))
        case 5:
            return 5 * np.sign(usual)
        case 8:
            return 0.75 * usual
        case 9 | 19:
            return q.sum(axis=0) / 2 / _rosenbrock_scale(size)
        case 20:
            return np.where(uniform < 0.5, -1, 1) * SCHWEFEL_OPTIMUM / 200
        case 24:
            return np.where(draws.normal(size, seed) < 0, -1.25, 1.25)
    return usual


def _maps(
    function: int, r: np.ndarray, q: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return `first` and `second`, from the two rotations that the definitions call R and Q."""
    size = len(r)
    plain = np.eye(size)

    def stretch(condition: float) -> np.ndarray:
        return np.diag(np.sqrt(condition) ** (np.arange(size) / (size - 1)))

    return {
        3: (plain, stretch(10)),
        4: (plain, stretch(10)),
        6: (r @ stretch(10) @ q, plain),
        7: (stretch(10) @ q, r),
        8: (_rosenbrock_scale(size) * plain, plain),
        9: (_rosenbrock_scale(size) * q, plain),
        10: (r, plain),
        11: (r, plain),
        12: (r, r),
        13: (r @ stretch(10) @ q, plain),
        14: (r, plain),
        15: (r, r @ stretch(10) @ q),
        16: (r, r @ stretch(0.01) @ q),
        17: (r, stretch(10) @ q),
        18: (r, stretch(1000) @ q),
        19: (_rosenbrock_scale(size) * q, plain),
        20: (200 * stretch(10) @ (plain + np.eye(size, k=-1) / 4) * signs, plain),
        21: (q, plain),
        22: (q, plain),
        23: (r @ stretch(100) @ q, plain),
        24: (2 * np.diag(signs), r @ stretch(100) @ q),
    }.get(function, (plain, plain))


def _peaks(count: int, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the places and the curvatures of the peaks. The first is the highest."""
    reach, first_condition = (5, 1000**0.5) if count == PEAKS[21] else (4.9, 1000)
    places = reach * (2 * draws.uniform(count * size, seed).reshape(count, size) - 1)
    places[0] *= 0.8
    conditions = np.r_[first_condition, 1000 ** draws.ranks(count - 1, seed)]
    powers = np.array([draws.ranks(size, seed + 1000 * peak) for peak in range(count)]) - 0.5
    return places, conditions[:, None] ** powers


def _rosenbrock_scale(size: int) -> float:
    return max(1, size**0.5 / 8)
