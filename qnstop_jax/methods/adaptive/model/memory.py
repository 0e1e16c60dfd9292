"""The evaluations that a descent remembers, and the quadratic model that is fitted to them.

The fit is a kernel regression: the least change of the Hessian that explains the values, where a
point may disagree by its noise and, the farther out it is, by third and fourth derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qnstop_jax import linalg
from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Matrix, Scalar, Vector
from qnstop_jax.methods.adaptive.search import Responses
from qnstop_jax.methods.protocol import Setting

# The variance of each higher term of Taylor's series, as a share of the one before it.
HIGHER_TERMS = 0.003
# The Hessian may change by about this share of what the model varies over the ellipsoid.
CHANGE = 0.3


class Memory(NamedTuple):
    rows: Responses
    """An empty place has an infinite value."""
    ages: Float[Array, " m"]

    @classmethod
    def empty(cls, like: Vector, setting: Setting) -> "Memory":
        """Return room for more points than a quadratic has coefficients, up to 17 variables.

        Residuals tell the Hessian by their slopes, so they need far fewer, unless there is noise.
        """
        few = setting.residuals and not (setting.has_value or setting.noisy or setting.constrained)
        least = 2 * len(like) + 4
        # A fit costs the cube of this size.
        size = least if few else min(5 * least, least + 200)
        points = jnp.tile(like, (size + (setting.batch_size or 1), 1))
        return cls(Responses.blank(points, setting), 0 * points[:, 0])

    def after(self, z: Float[Array, "m p"], new: Responses, noise: Scalar) -> "Memory":
        """Put the points in place of the farthest. Under noise, near ones must give way in time."""
        count, distances = len(new.values), jnp.sum(z**2, axis=1)
        distances += (noise > 0) * 10 * self.ages / len(z)
        distances = jnp.where(jnp.isfinite(self.rows.values), distances, jnp.inf)
        places = jnp.argmax(distances)[None] if count == 1 else jnp.argsort(-distances)[:count]
        places = jnp.where(jnp.isfinite(new.values), places, len(z))
        old, fresh = Memory(self.rows, self.ages + count), Memory(new, jnp.zeros_like(new.values))
        return jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), old, fresh)


class Quadratic(NamedTuple):
    """A model around the center, in arms."""

    level: Scalar
    slopes: Vector
    hessian: Matrix

    def rise(self, z: Float[Array, "*n p"]) -> Float[Array, "*n"]:
        return jnp.sum(z * (self.slopes + matmul(z, self.hessian) / 2), axis=-1)

    def moved(self, z: Vector) -> "Quadratic":
        """Return the model around the point `z`."""
        return Quadratic(
            self.level + self.rise(z), self.slopes + matmul(self.hessian, z), self.hessian
        )

    def turned(self, change: Matrix) -> "Quadratic":
        """Return the model in arms that are `change` times the present ones."""
        hessian = matmul(change, matmul(self.hessian, change))
        return Quadratic(self.level, matmul(change, self.slopes), (hessian + hessian.T) / 2)

    @property
    def variation(self) -> Scalar:
        """About how much the model varies over the ellipsoid."""
        return linalg.norm(self.slopes) + linalg.magnitude(self.hessian)


Change = Callable[[Quadratic, Array], Quadratic]


class Covariance(NamedTuple):
    """That of the gradient, the paper's V."""

    worst: Scalar
    """Its largest eigenvalue, which is 1 after one step along each arm."""
    directions: Matrix
    """Its eigenvectors, one a row, the least known first."""


class Regression(NamedTuple):
    """The factorization behind a fit, which serves any other response at the same points."""

    z: Float[Array, "m p"]
    weights: Float[Array, " m"]
    """The rows' scales, 0 for one that is not used."""
    factor: Float[Array, "m m"]
    columns: Float[Array, "m p+1"]
    """The constant and z, whitened by the weights and the factor."""
    solver: Float[Array, "p+1 m"]
    """Takes a whitened response to its level and slopes."""

    @property
    def plane(self) -> Float[Array, "p+1 m"]:
        """The same for a response as it is."""
        return linalg.solve_lower(self.factor, self.solver.T, transpose=True).T * self.weights

    @property
    def nearest(self) -> Array:
        """The row nearest to the center. Without noise it is the center's."""
        return jnp.argmin(jnp.where(self.weights > 0, jnp.sum(self.z**2, axis=1), jnp.inf))

    def hessian(self, values: Float[Array, " m *k"]) -> Float[Array, "*k p p"]:
        return 2 * matmul(self.z.T * self._multipliers(values).T[..., None, :], self.z)

    def along(self, step: Vector) -> Float[Array, " m"]:
        """Return the weights that take a response to its second-order term at `step`."""
        return self._multipliers(matmul(self.z, step) ** 2)

    def _multipliers(self, values: Float[Array, " m *k"]) -> Float[Array, " m *k"]:
        whitened = linalg.solve_lower(self.factor, (self.weights * values.T).T)
        left = whitened - matmul(self.columns, matmul(self.solver, whitened))
        return (self.weights * linalg.solve_lower(self.factor, left, transpose=True).T).T


def fit(
    values: Float[Array, " m"],
    z: Float[Array, "m p"],
    old: Quadratic,
    noise: Scalar,
    rounding: Scalar | float = 0.0,
    blur: Scalar | float = 0.0,
    *,
    held: Bool[Array, " p"] | None = None,
) -> tuple[Quadratic, Covariance, Regression]:
    """Correct the `old` model by the `values` at `z`.

    `blur` is the noise of further responses, as a share of their variation. No slope is sought in
    the arms that are `held`.
    """
    eps = jnp.finfo(z.dtype).eps
    # Beyond this a point has no weight, and its eighth power would overflow in float32.
    used = jnp.isfinite(values) & (jnp.sum(z**2, axis=1) < 1e8)
    z = jnp.where(used[:, None], z, 0)
    rises = jnp.where(used, values - old.level, 0)
    misfits = rises - old.rise(z)
    # Before the first fit there is no model to tell the size.
    size = jnp.where(jnp.any(old.slopes != 0), old.variation, linalg.magnitude(misfits))
    size = jnp.maximum(CHANGE * size, noise)
    # Noise often grows with the value, so a point's error includes a share of its height.
    errors = noise + rounding + (noise > 0) * 0.03 * jnp.abs(rises)
    nuggets = jnp.minimum(ratio(errors, size), 1e8) ** 2 + eps**1.5
    nuggets = jnp.maximum(nuggets, (blur / CHANGE) ** 2)

    factor, weights = _factorize(z, nuggets, used)
    columns = jnp.column_stack([jnp.ones_like(misfits), z, misfits])
    whitened = linalg.solve_lower(factor, weights[:, None] * columns)
    level, slopes, residuals, covariance, solver = _fit_plane(whitened, held)
    multipliers = weights * linalg.solve_lower(factor, residuals, transpose=True)
    change = Quadratic(level, slopes, 2 * matmul(z.T * multipliers, z))
    regression = Regression(z, weights, factor, whitened[:, :-1], solver)
    return jax.tree.map(jnp.add, old, change), covariance, regression


def corrected(old: Quadratic, values: Float[Array, "m k"], regression: Regression) -> Quadratic:
    """Return what `fit` does, for a stack of further responses."""
    rises = jax.vmap(Quadratic.rise, (0, None), 1)(old, regression.z)
    misfits = jnp.where(regression.weights[:, None] > 0, values - old.level - rises, 0)
    plane = matmul(regression.plane, misfits)
    return jax.tree.map(jnp.add, old, Quadratic(plane[0], plane[1:].T, regression.hessian(misfits)))


def _factorize(
    z: Float[Array, "m p"], nuggets: Float[Array, " m"], used: Bool[Array, " m"]
) -> tuple[Float[Array, "m m"], Float[Array, " m"]]:
    """Return the Cholesky factor of the kernel scaled to a unit diagonal, and the rows' scales."""
    products, squares = matmul(z, z.T), jnp.sum(z**2, axis=1)
    higher = HIGHER_TERMS * squares
    weights = jnp.where(used, (squares**2 * (1 + higher + higher**2) + nuggets) ** -0.5, 0)
    kernel = products**2 * (1 + HIGHER_TERMS * products) * weights * weights[:, None]
    # The excess keeps rounding from making the matrix indefinite.
    diagonal = 1 + 4 * len(z) * jnp.finfo(z.dtype).eps
    return linalg.cholesky(jnp.where(jnp.eye(len(z), dtype=bool), diagonal, kernel)), weights


def _fit_plane(
    table: Float[Array, "m p+2"], held: Bool[Array, " p"] | None
) -> tuple[Scalar, Vector, Array, Covariance, Array]:
    """Regress the last column on the others, of which the first stands for the constant."""
    length = linalg.norm(table[:, 0])
    constant = ratio(table[:, 0], length)
    means = matmul(constant, table[:, 1:])
    centered = table[:, 1:] - jnp.outer(constant, means)
    sites, responses = centered[:, :-1], centered[:, -1]
    known = linalg.gram(sites)
    if held is not None:
        known += jnp.diag(held * (1 + 2 * jnp.trace(known)))
    precisions, directions = linalg.eigh(known, few=True)
    # In a direction that no point has explored, the slope stays as it was.
    floor = 10 * jnp.finfo(table.dtype).eps * jnp.max(precisions) + 1e-8
    variances = 1 / jnp.maximum(precisions, floor)
    slopes = matmul(directions, variances * matmul(matmul(responses, sites), directions))
    level = ratio(means[-1] - jnp.sum(means[:-1] * slopes), length)
    covariance = Covariance(jnp.max(variances), directions.T[jnp.argsort(-variances)])
    to_slopes = matmul(directions * variances, matmul(sites, directions).T)
    solver = jnp.vstack([ratio(constant - matmul(means[:-1], to_slopes), length), to_slopes])
    return level, slopes, responses - matmul(sites, slopes), covariance, solver
