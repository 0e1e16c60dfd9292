"""The problem that was solved, as smooth functions of the variables and of its data."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, UInt32

from qnstop_jax.evaluation.misfit import Misfit
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.evaluation.tracing import Traced
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Scalar, Vector

Rows = Float[Array, " rows"]
"""A number for each variable's bounds, each linear constraint, and each margin of the response."""
Marks = Bool[Array, " rows"]


class Point(NamedTuple):
    x: Vector
    multipliers: Rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    objective: Traced
    misfit: Misfit
    seeds: UInt32[Array, "draws 2"]
    matrix: Float[Array, "k P"]
    lower: Float[Array, " P+k"]
    upper: Float[Array, " P+k"]
    """The limits of the variables, and then those of `matrix @ x`."""
    answer: Vector
    sizes: Vector

    def response(self, x: Vector) -> FlatResponse:
        """Return the mean over the seeds. That of a fit has the misfit of its mean residuals."""
        if len(self.seeds) == 1:
            return self.objective(x, self.seeds[0])
        draws = jax.vmap(self.objective, (None, 0))(x, self.seeds)
        mean = draws.map(lambda part: part.mean(axis=0))
        if draws.residuals is None or mean.residuals is None:
            return mean
        scatter = self.misfit.total(draws.residuals).mean() - self.misfit.total(mean.residuals)
        return mean._replace(value=mean.value - scatter)

    def evaluate(self, x: Vector) -> tuple[Scalar, Rows]:
        """Return the value and the margins. Of two limits only the one nearer the answer counts."""
        response = self.response(x)
        levels, there = (jnp.append(at, matmul(self.matrix, at)) for at in (x, self.answer))
        is_low = there - self.lower <= self.upper - there
        limits = jnp.where(is_low, levels - self.lower, self.upper - levels)
        margins = limits if response.margins is None else jnp.append(limits, response.margins)
        return jnp.asarray(response.value), margins

    @property
    def equalities(self) -> Marks:
        form = self.objective.form
        return jnp.append(self.lower == self.upper, np.arange(form.margins) >= form.inequalities)

    def lagrangian(self, point: Point, active: Marks) -> Scalar:
        value, margins = self.evaluate(point.x)
        return value - jnp.sum(point.multipliers * jnp.where(active, margins, 0))

    def conditions(self, point: Point, active: Marks) -> Point:
        """Return the Karush–Kuhn–Tucker conditions, which are zero at a minimum."""
        return gradient(lambda at: self.lagrangian(at, active), point)


def gradient(function: Callable[..., Scalar], at: Point | Vector) -> Point:
    try:
        return jax.grad(function)(at)
    except ValueError:  # Reverse mode cannot pass a while_loop, and forward mode can.
        return jax.jacfwd(function)(at)
