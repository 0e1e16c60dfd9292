"""Helpers for code that serves both NumPy, between compiled calls, and JAX, inside them."""

import contextlib
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree, UInt32

AnyArray = Array | np.ndarray
Arrays = dict[str, np.ndarray]
"""Arrays by the names that a file has for them."""
Seed = UInt32[AnyArray, "2"]
"""The two words of a random key."""
Tree = TypeVar("Tree")


def namespace(*arrays: object) -> ModuleType:
    """Return `jax.numpy` if any argument is a JAX array, else NumPy, which compiles nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def is_traced(tree: PyTree) -> bool:
    try:
        leaves = jax.tree.leaves(tree)
    except ValueError:
        leaves = jax.tree.leaves(tree, is_opaque)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def constant(tree: Tree) -> Tree:
    """Return the tree without derivatives. Unlike `stop_gradient`, it leaves NumPy arrays alone."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def is_transformed(given: PyTree) -> bool:
    """Return whether a call has traced arguments, or runs under jit or in a loop of JAX's."""
    # There even a new array is traced. An empty one makes no accelerator reserve its memory.
    return is_traced(given) or is_traced(jax.device_put(np.empty(0, np.float32)))


def is_opaque(node: object) -> bool:
    """Return whether this is a dict that JAX cannot take apart, as its keys have no order."""
    try:
        return isinstance(node, dict) and sorted(node) is None
    except TypeError:
        return True


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Have JAX broadcast and promote as NumPy does, whatever the user's own code is held to."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def is_key(array: object) -> bool:
    return hasattr(array, "dtype") and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def choose(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """Return one of two pytrees of the same structure, by a traced condition."""
    plain = jnp.shape(condition) == () and jnp.result_type(condition) == np.bool_

    def leaf(a: Any, b: Any) -> Any:
        if a is b:
            return a
        alike = plain and isinstance(a, Array) and isinstance(b, Array) and _kind(a) == _kind(b)
        # One operation, where `jnp.where` is a function of several.
        return lax.select(condition, a, b) if alike else jnp.where(condition, a, b)

    return jax.tree.map(leaf, if_true, if_false)


def _kind(array: Array) -> tuple[object, ...]:
    return array.shape, array.dtype


def typed_like(old: Tree, new: Tree) -> Tree:
    """Return a new state in the types of the old, which wider options may have changed."""

    def cast(old: Array, new: Array) -> Array:
        if jnp.shape(new) != old.shape:
            raise ValueError(
                f"a method's state must keep its shapes, but {old.shape} became {jnp.shape(new)}"
            )
        return new if new is old or is_key(new) else jnp.asarray(new, old.dtype)

    return jax.tree.map(cast, old, new)


def ratio(numerator: ArrayLike, denominator: Float[Array, "..."]) -> Float[Array, "..."]:
    """Divide by a number that is never negative, and is zero only if the numerator is."""
    numerator, tiny = jnp.asarray(numerator), jnp.finfo(denominator.dtype).tiny
    # XLA turns (a / b) / c into a / (b * c), where a floor on b would underflow. A select hides b.
    return jnp.where(denominator > tiny, numerator / denominator, numerator * (1 / tiny))


def log_where(mask: ArrayLike | tuple[bool, ...], x: Any) -> Any:
    """Return `x` with the logarithm of the entries that a fixed `mask` names."""
    xp, mask = namespace(x), np.array(mask)
    return xp.where(mask, xp.log(xp.where(mask, x, 1)), x) if mask.any() else x


def exp_where(mask: ArrayLike | tuple[bool, ...], x: Any) -> Any:
    """Undo `log_where`."""
    xp, mask = namespace(x), np.array(mask)
    return xp.where(mask, xp.exp(xp.where(mask, x, 0)), x) if mask.any() else x


def nbytes(tree: PyTree) -> int:
    """Return the size of a pytree of arrays, or of their shapes and types."""
    return sum(int(leaf.size) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def nested(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    """Return the arrays of a part, named so that they can stand beside those of its owner."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def part(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    """Undo `nested`."""
    start = f"{prefix}/"
    return {name.removeprefix(start): arrays[name] for name in arrays if name.startswith(start)}
