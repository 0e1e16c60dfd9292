"""Helpers for code that serves both NumPy, between compiled calls, and JAX, inside them."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def namespace(*arrays: Any) -> Any:
    """Return `jax.numpy` if any argument is a JAX array, else NumPy, which compiles nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(array: Any) -> bool:
    return hasattr(array, "dtype") and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Return one of two pytrees of the same structure, by a traced condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def ratio(numerator: Any, denominator: Any) -> Any:
    """Divide by a number that is never negative, and is zero only if the numerator is."""
    numerator, tiny = jnp.asarray(numerator), jnp.finfo(denominator.dtype).tiny
    # XLA turns (a / b) / c into a / (b * c), where a floor on b would underflow. A select hides b.
    return jnp.where(denominator > tiny, numerator / denominator, numerator * (1 / tiny))


@jax.custom_batching.custom_vmap
def anywhere(flag: Any) -> Any:
    """Return `flag`; under vmap, whether it holds for any member of the batch.

    A branch or a loop on it stays a real one under vmap, where it would run both ways for all.
    """
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, flag: Any) -> tuple[Any, bool]:
    return anywhere(jnp.any(flag)), False


def nbytes(tree: Any) -> int:
    """Return the size of a pytree of arrays, or of their shapes and types."""
    return sum(int(leaf.size) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def nested(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the arrays of a part, named so that they can stand beside those of its owner."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def part(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Undo `nested`."""
    start = f"{prefix}/"
    return {name.removeprefix(start): arrays[name] for name in arrays if name.startswith(start)}
