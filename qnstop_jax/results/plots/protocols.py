"""What the plots read of a result and of a problem, both of which are built on top of them."""

from typing import Protocol, runtime_checkable

import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from qnstop_jax.space.bounds import BoundsLike
from qnstop_jax.space.starts import PointLike


class HistoryLike(Protocol):
    @property
    def iteration(self) -> Array | np.ndarray: ...
    @property
    def center_value(self) -> Float[Array | np.ndarray, "T S"]: ...
    @property
    def best_site_value(self) -> Float[Array | np.ndarray, "T S"]: ...
    @property
    def center(self) -> Float[Array | np.ndarray, "T S P"] | None: ...
    @property
    def radius(self) -> Float[Array | np.ndarray, "T S"] | None: ...
    @property
    def shape(self) -> Float[Array | np.ndarray, "T S p p"] | None: ...


class StartValues(Protocol):
    @property
    def fun(self) -> Float[Array | np.ndarray, " S"]: ...


class ResultLike(Protocol):
    @property
    def x(self) -> PyTree: ...
    @property
    def fun(self) -> ArrayLike: ...
    @property
    def maximize(self) -> bool: ...
    @property
    def starts(self) -> StartValues: ...
    @property
    def history(self) -> HistoryLike | None: ...


@runtime_checkable
class ProblemLike(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def bounds(self) -> BoundsLike: ...
    @property
    def x0(self) -> PointLike | None: ...
    def true_value(self, x: Float[np.ndarray, "*batch P"]) -> Float[np.ndarray, "*batch"]: ...
