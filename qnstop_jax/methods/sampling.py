"""Random numbers for designs, from a counter hash that XLA fuses into the code that uses it.

On the CPU `jax.random` runs its cipher as a loop of its own at each call, which costs more than the
rest of an iteration at small p. A design needs only well-mixed bits, the same on every backend.
"""

import functools
import math
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import UInt32

from qnstop_jax.arrays import namespace

Words = UInt32[Array | np.ndarray, "..."]


def fold_in(words: Words, data: ArrayLike) -> Any:
    """Return the (..., 2) key words that the two `words` and each integer in `data` stand for.

    NumPy arguments give the same bits as JAX ones, in NumPy.
    """
    counter = namespace(words, data).asarray(data, np.uint32)[..., None]
    counter = 2 * counter + np.arange(2, dtype=np.uint32)
    # Swapping the words keeps derived keys apart from the numbers drawn with this one.
    return _hash(words[1], ~words[0], counter)


def key_words(key: Array) -> UInt32[Array, "2"]:
    """Return the words of a JAX key of any kind."""
    data = jax.random.key_data(key)
    return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def as_key(words: ArrayLike) -> Array:
    """Return the JAX keys with these (..., 2) words."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def split(key: Array, count: int = 2) -> Array:
    """Return `count` independent keys."""
    return as_key(fold_in(key_words(key), np.arange(count)))


def bits(key: Array, shape: tuple[int, ...]) -> Array:
    words, counter = key_words(key), lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    return jnp.asarray(_hash(words[0], words[1], counter))


def digest(words: Array) -> Array:
    """Return one word that depends on all those along the last axis, and on their order."""
    places = np.arange(words.shape[-1], dtype=np.uint32)
    return jnp.asarray(_mix(jnp.sum(_hash(1, words, places), axis=-1, dtype=jnp.uint32)))


def uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw from the open interval (0, 1), on a grid of 2**23 values that float32 holds exactly."""
    return ((bits(key, shape) >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw from the standard normal distribution, to four digits."""
    x = 2 * uniform(key, (math.prod(shape),), jnp.float32) - 1
    # XLA's own `erf_inv` calls a logarithm that it cannot vectorize, and takes four times as long.
    t = _SHIFT + _STRETCH * jnp.sqrt(2 - jnp.log((1 - x) * (1 + x)))
    ratio = functools.reduce(lambda total, c: total * t + c, _COEFFICIENTS)
    # XLA would repeat a chain of products in each of its users, but it keeps a quotient.
    return (x / ratio).astype(dtype).reshape(shape)


def _quantile_ratio(t: np.ndarray) -> np.ndarray:
    """Return x/z for the z with P(|Z| < z) = x. It is smooth in t = sqrt(2 − log(1 − x²))."""
    x = np.sqrt(-np.expm1(2 - t**2))
    return x / np.array([statistics.NormalDist().inv_cdf((1 + share) / 2) for share in x])


# The interval reaches the most extreme value of `uniform`.
_FIT = np.polynomial.Chebyshev.interpolate(_quantile_ratio, 9, [2**0.5, 17.3**0.5])
_SHIFT, _STRETCH = map(float, _FIT.mapparms())
_COEFFICIENTS = np.polynomial.chebyshev.cheb2poly(_FIT.coef)[::-1].tolist()


def _hash(first: ArrayLike, second: ArrayLike, counter: Words) -> Words:
    return _mix(_mix(counter * np.uint32(0x9E3779B9) + first) ^ second)


def _mix(x: Words) -> Words:
    """Spread every bit over the whole word, with the constants of MurmurHash3's finalizer."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)
