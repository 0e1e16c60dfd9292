"""What a test problem consists of."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnstop_jax.space.bounds import Bounds


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimize, with what is known about it."""

    name: str
    fun: Callable[..., Any] = dataclasses.field(repr=False)
    """`fun(x)`, or `fun(x, key)` if it is noisy. `x` is a vector, and the value has its type."""
    bounds: Any = dataclasses.field(repr=False)
    """Anything that `minimize` accepts as bounds of a vector."""
    x0: Any = dataclasses.field(default=None, repr=False)
    minimum: float | None = None
    """The least noise-free value, if it is known."""
    minimizer: Any = dataclasses.field(default=None, repr=False)
    """A point where the minimum is reached, if one is known."""
    noise_free: Callable[[Any], Any] | None = dataclasses.field(default=None, repr=False)
    """What a noisy `fun` estimates, as a function of `x`."""
    citation: str = dataclasses.field(default="", repr=False)

    @property
    def dimension(self) -> int:
        return len(self.box[0])

    @property
    def box(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The lower and the upper limits as two vectors."""
        if isinstance(self.bounds, Bounds):
            lower, upper = self.bounds.lower, self.bounds.upper
        elif hasattr(self.bounds, "lb"):
            lower, upper = self.bounds.lb, self.bounds.ub
        else:
            lower, upper = np.transpose(self.bounds)
        lower, upper, _ = np.broadcast_arrays(lower, upper, [0] if self.x0 is None else self.x0)
        return lower.astype(float), upper.astype(float)

    @property
    def noisy(self) -> bool:
        return self.noise_free is not None or randomness(self.fun) is not None

    def true_value(self, x: Any) -> Any:
        """Return the noise-free value at a point, or at each of (..., p) points.

        It is computed in float64 and comes back as NumPy, unless JAX is tracing `x`.
        """
        if self.noisy and self.noise_free is None:
            raise ValueError(f"problem {self.name!r} is noisy and was given no noise_free function")
        if isinstance(x, jax.core.Tracer):
            return jax.numpy.vectorize(self.noise_free or self.fun, signature="(p)->()")(x)
        x = np.asarray(x, dtype=float)
        if x.shape[-1:] != (self.dimension,):
            raise ValueError(f"{self.name} has {self.dimension} variables, got shape {x.shape}")
        with jax.enable_x64():
            values = [self._exact(point) for point in x.reshape(-1, self.dimension)]
            return np.array(values, dtype=float).reshape(x.shape[:-1])[()]

    @functools.cached_property
    def _exact(self) -> Callable[[Any], Any]:
        fun = self.noise_free or self.fun
        # A user's function may be NumPy, or read globals that change: only ours are compiled.
        return jax.jit(fun) if is_ours(fun) else lambda x: fun(x.copy())


def randomness(fun: Callable[..., Any]) -> str | None:
    """Return "key" or "rng" if `fun` has a parameter of that name."""
    try:
        names = inspect.signature(fun).parameters
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return None
    return next((name for name in ("key", "rng") if name in names), None)


def cube(low: float, high: float, dimension: int) -> Bounds:
    """Return the bounds [low, high]^dimension."""
    return Bounds(np.full(dimension, float(low)), np.full(dimension, float(high)))


def ordinary_point(bounds: Bounds) -> NDArray[np.float64]:
    """Return a fixed point with no symmetry, for problems whose source gives no start."""
    golden = (np.arange(1, len(bounds.lower) + 1) * (np.sqrt(5) - 1) / 2) % 1
    return bounds.lower + golden * (bounds.upper - bounds.lower)


def like(constant: ArrayLike, x: Any) -> NDArray[Any]:
    """Return `constant` in the type of `x`, so that it never promotes float32 to float64."""
    return np.asarray(constant, dtype=x.dtype)


def as_floats(x: Any) -> jax.Array:
    """Return `x` as a JAX array of floats, so that lists and integers work too."""
    x = jax.numpy.asarray(x)
    return x.astype(jax.numpy.result_type(x, float))


def is_ours(fun: Callable[..., Any]) -> bool:
    """Return whether `fun` is one of the built-in objectives, which are pure JAX."""
    return getattr(getattr(fun, "func", fun), "__module__", "").startswith(__package__)
