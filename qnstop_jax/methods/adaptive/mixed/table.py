"""The settings of the integers and choices that an episode has tried, with the best of each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from qnstop_jax.arrays import ratio
from qnstop_jax.linalg.shapes import Count, Flag, Points, Scalar, Vector
from qnstop_jax.methods.adaptive import feasibility
from qnstop_jax.methods.adaptive.feasibility import Margins
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.space.lattice import Lattice

# How far the real variables have adapted to a setting. Checkpoints store the numbers.
UNTRIED, TRIED, ADAPTED, POLISHED = range(4)

Scalars = Float[Array, "*n 1+c"]
"""The value and then the margins."""


class Table(NamedTuple):
    points: Points
    means: Scalars
    """Infinite in the value, until an evaluation of the row has worked."""
    squares: Scalars
    """The sums of the squared deviations from the means."""
    counts: Float[Array, " m"]
    ages: Float[Array, " m"]
    """The evaluations since each row's last."""
    prospects: Float[Array, " m"]
    """The most that a paused descent might still gain."""
    efforts: Int[Array, " m"]
    best: Count
    sizes: Margins
    """The largest magnitudes of the margins so far."""

    @classmethod
    def empty(cls, point: Vector, setting: Setting, lattice: Lattice) -> "Table":
        """It has room for all neighbors of the best row and many more."""
        rows = min(60 + 2 * int((~lattice.real).sum()), 200)
        zeros = jnp.zeros((rows, 1 + setting.constraints + setting.equalities), point.dtype)
        means, efforts = zeros.at[:, 0].set(jnp.inf), jnp.zeros(rows, jnp.int32)
        numbers = means, zeros, zeros[:, 0], zeros[:, 0], zeros[:, 0], efforts
        return cls(jnp.tile(point, (rows, 1)), *numbers, jnp.int32(0), zeros[0, 1:])

    @property
    def point(self) -> Vector:
        return self.points[self.best]

    @property
    def works(self) -> Bool[Array, " m"]:
        return jnp.isfinite(self.means[:, 0])

    def matches(self, lattice: Lattice, points: Points) -> Bool[Array, "*n m"]:
        """Return which rows have the integers and choices of each point."""
        same = lattice.wholes(points)[..., None, :] == lattice.wholes(self.points)
        return same.all(axis=-1) & (self.efforts > UNTRIED)

    def violations(self, setting: Setting, means: Scalars) -> Float[Array, "*n"]:
        """Return their sum, as shares of the sizes. It is infinite for a failure."""
        each = feasibility.violations(feasibility.equalities(setting), means[..., 1:])
        beyond = each > setting.tolerance * jnp.minimum(self.sizes, 1)
        total = jnp.sum(jnp.where(beyond, ratio(each, self.sizes), 0), axis=-1)
        return jnp.where(jnp.isfinite(means[..., 0]), total, jnp.inf)

    def with_draw(self, lattice: Lattice, point: Vector, scalars: Scalars) -> "Table":
        """Enter one more evaluation of a point that has no real variables."""
        table, row = self._with_row(lattice, point, scalars)
        works, first = jnp.isfinite(scalars[0]), table.counts[row] == 0
        count, old = table.counts[row] + works, jnp.where(first, scalars, table.means[row])
        change = jnp.where(works, scalars - old, 0)
        mean = old + ratio(change, count)
        return table._replace(
            means=table.means.at[row].set(jnp.where(count > 0, mean, table.means[row])),
            squares=table.squares.at[row].add(change * (change - ratio(change, count))),
            counts=table.counts.at[row].set(count),
            efforts=table.efforts.at[row].set(POLISHED),
        )

    def with_answer(
        self, setting: Setting, lattice: Lattice, point: Vector, scalars: Scalars, count: ArrayLike
    ) -> "Table":
        """Keep a point that is better than its row's, or is backed by a larger `count`."""
        table, row = self._with_row(lattice, point, scalars)
        old, new = (table.violations(setting, a) for a in (table.means[row], scalars))
        better = (new < old) | ((new == old) & (scalars[0] < table.means[row, 0]))
        better = (jnp.asarray(count) > table.counts[row]) | (
            better & (2 * jnp.asarray(count) > table.counts[row])
        )
        this = (jnp.arange(len(table.counts)) == row) & better & jnp.isfinite(scalars[0])
        return table._replace(
            points=jnp.where(this[:, None], point, table.points),
            means=jnp.where(this[:, None], scalars, table.means),
            counts=jnp.where(this, count, table.counts),
        )

    def with_effort(self, rows: Bool[Array, " m"], effort: Count, prospect: Scalar) -> "Table":
        return self._replace(
            efforts=jnp.maximum(self.efforts, rows * effort),
            prospects=jnp.where(rows, prospect, self.prospects),
        )

    def ranked(self, setting: Setting) -> "Table":
        """Make the lowest of the rows that violate least the best.

        A row that was paused in the lead, and has lost it narrowly, has to adapt some more.
        """
        violations = self.violations(setting, self.means)
        values = jnp.where(violations == jnp.min(violations), self.means[:, 0], jnp.inf)
        close = (values - self.prospects < jnp.min(values)) & (values > jnp.min(values))
        efforts = jnp.where(close & (self.efforts == ADAPTED), TRIED, self.efforts)
        return self._replace(best=jnp.argmin(values).astype(jnp.int32), efforts=efforts)

    def only_best(self, condition: Flag) -> "Table":
        return self._emptied(condition & (jnp.arange(len(self.counts)) != self.best))

    def _emptied(self, rows: Bool[Array, " m"]) -> "Table":
        return self._replace(
            means=self.means.at[:, 0].set(jnp.where(rows, jnp.inf, self.means[:, 0])),
            squares=self.squares * ~rows[:, None],
            counts=self.counts * ~rows,
            efforts=self.efforts * ~rows,
        )

    def _with_row(self, lattice: Lattice, point: Vector, scalars: Scalars) -> tuple["Table", Count]:
        """Return the table and the point's row, which may take the place of a far and old one."""
        own = self.matches(lattice, point)
        distances = lattice.steps_between(self.points, self.point) ** 2
        distances = jnp.where(
            self.efforts == UNTRIED, jnp.inf, distances * self.ages / (1 + self.counts)
        )
        row = jnp.where(own.any(), jnp.argmax(own), jnp.argmax(distances))
        new = (jnp.arange(len(own)) == row) & ~own.any()
        table, seen = self._emptied(new), jnp.where(jnp.isfinite(scalars[0]), abs(scalars[1:]), 0)
        return table._replace(
            points=jnp.where(new[:, None], point, table.points),
            ages=(table.ages + 1).at[row].set(0),
            efforts=jnp.where(new, TRIED, table.efforts),
            sizes=jnp.maximum(table.sizes, seen),
        ), row
