"""What tables and plots read of a result and of a problem, whose classes they cannot import."""

import dataclasses
from typing import Any, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float, PyTree

from qnstop_jax.results.history import History
from qnstop_jax.space.bounds import BoundsLike
from qnstop_jax.space.starts import PointLike


@dataclasses.dataclass(frozen=True, match_args=False)
class ResultLike(Protocol):
    """Being a frozen dataclass makes the attributes read-only, as those of `Result` are."""

    x: PyTree
    fun: float
    maximize: bool
    starts: Any
    history: History | None
    residuals: PyTree
    jacobian: PyTree
    covariance: PyTree
    x_stderr: PyTree
    weighted_residuals: PyTree
    _notes: Any


@runtime_checkable
class ProblemLike(Protocol):
    name: str
    bounds: BoundsLike
    x0: PointLike | None

    def true_value(self, x: Float[np.ndarray, "*batch P"]) -> Float[np.ndarray, "*batch"]: ...
