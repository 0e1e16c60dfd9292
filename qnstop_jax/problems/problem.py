"""What a test problem consists of."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnstop_jax.evaluation.constraints import ConstraintsLike
from qnstop_jax.evaluation.inspection import random_parameter
from qnstop_jax.evaluation.response import Response
from qnstop_jax.space.bounds import Bounds, BoundsLike
from qnstop_jax.space.box import Box
from qnstop_jax.space.starts import PointLike


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimize, with what is known about it.

    Args:
        name: What tables and plots call it.
        fun: An objective for `minimize`: `fun(x)`, or with noise `fun(x, key)` or `fun(x, rng)`.
        bounds: Anything that `minimize` accepts as bounds.
        x0: The first point. The default is the middle of the box.
        minimum: The least noise-free value, if it is known.
        minimizer: A point where the minimum is reached, if one is known.
        noise_free: What a noisy `fun` estimates, as a function of `x`.
        citation: The paper that it comes from.
        budget: The evaluations that one run gets in its paper, and from `qnstop run`.
        constraints: In SciPy's forms. `fun` may also return constraints and residuals in a
            `Response`.
    """

    name: str
    fun: Callable[..., Any] = dataclasses.field(repr=False)
    bounds: BoundsLike | None = dataclasses.field(repr=False)
    x0: PointLike | None = dataclasses.field(default=None, repr=False)
    minimum: float | None = None
    minimizer: PointLike | None = dataclasses.field(default=None, repr=False)
    noise_free: Callable[[Any], Any] | None = dataclasses.field(default=None, repr=False)
    citation: str = dataclasses.field(default="", repr=False)
    budget: int | None = dataclasses.field(default=None, repr=False)
    constraints: ConstraintsLike = dataclasses.field(default=None, repr=False)

    @property
    def dimension(self) -> int:
        return self._box.layout.size

    @property
    def box(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The lower and the upper limits as two vectors."""
        return self._box.lower.copy(), self._box.upper.copy()

    @property
    def noisy(self) -> bool:
        return self.noise_free is not None or random_parameter(self.fun, 0)[0] is not None

    def true_value(self, x: Any) -> Any:
        """Return the noise-free value at a flat point, or at each of (..., p) points.

        It is computed in float64 and comes back as NumPy, unless JAX is tracing `x`.
        """
        if self.noisy and self.noise_free is None:
            raise ValueError(f"problem {self.name!r} is noisy and was given no noise_free function")
        if isinstance(x, jax.core.Tracer):
            return jax.numpy.vectorize(self._of_vector, signature="(p)->()")(x)
        x = np.asarray(x, dtype=float)
        if x.shape[-1:] != (self.dimension,):
            raise ValueError(f"{self.name} has {self.dimension} variables, got shape {x.shape}")
        with jax.enable_x64():
            values = [self._exact(point) for point in x.reshape(-1, self.dimension)]
            return np.array(values, dtype=float).reshape(x.shape[:-1])[()]

    @functools.cached_property
    def _box(self) -> Box[np.ndarray]:
        return Box.of(self.bounds, self.x0)

    def _of_vector(self, x: Any) -> Any:
        returned = (self.noise_free or self.fun)(self._box.layout.unravel(x.copy()))
        if not isinstance(returned, Response):
            return returned
        squares: Any = sum(np.sum(abs(leaf) ** 2) for leaf in jax.tree.leaves(returned.residuals))
        return squares + (0 if returned.value is None else returned.value)

    @functools.cached_property
    def _exact(self) -> Callable[[Any], Any]:
        # A user's function may be NumPy, or read globals that change: only ours are compiled.
        fun = self.noise_free or self.fun
        compiles_itself = isinstance(fun, jax.tree_util.Partial)
        return jax.jit(fun) if is_ours(fun) and not compiles_itself else self._of_vector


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
    return str(getattr(getattr(fun, "func", fun), "__module__", "")).startswith(__package__)
