"""Where a start may go, how large things are there, and the fold that keeps a design inside."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qnstop_jax.linalg.shapes import Vector
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.space.lattice import Lattice
from qnstop_jax.space.walls import Walls

# The fold's parabola covers this share of a variable's size. Wider, it bends valleys that run near
# a face; narrower, it is a kink to all but the smallest designs.
MARGIN = 0.03

Places = Float[Array, "*n p"]


class Region(NamedTuple):
    lower: Vector
    upper: Vector
    scale: Vector
    steps: Float[Array, "*p"]
    """As in `Setting`: a scalar if no variable is an integer."""
    walls: Walls | None
    spread: Vector
    """A global search covers this many times a variable's way so far: 2 if it is loose, else 0."""
    start: Vector
    fits: bool
    """Whether there are residuals, whose slopes lead to an answer as close to zero as it may be."""
    margins: tuple[Vector, ...] = ()
    """The fold's at the lower and at the upper faces."""
    lattice: Lattice | None = None

    @classmethod
    def of(cls, setting: Setting, start: Vector) -> "Region":
        given = setting.lower, setting.upper, setting.scale
        lower, upper, scale = (
            jnp.broadcast_to(jnp.asarray(a, start.dtype), start.shape) for a in given
        )
        steps, spread = jnp.asarray(setting.steps, start.dtype), 2 * (upper - lower > 2)
        rest = steps, setting.walls, spread.astype(start.dtype), start, bool(setting.residuals)
        region = cls(lower, upper, scale, *rest, lattice=setting.lattice)
        usual = (MARGIN * jnp.minimum(scale + jnp.abs(face - start), 1) for face in (lower, upper))
        # An integer's is too thin to distort its cells.
        return region._replace(margins=tuple(jnp.where(steps > 0, steps / 100, a) for a in usual))

    def sized(self, factors: Vector) -> "Region":
        return self._replace(scale=self.scale * factors)

    @property
    def has_integers(self) -> bool:
        return self.steps.ndim > 0

    def span(self, point: Vector) -> Vector:
        """Return the sides of the box that a global search covers, which grows if it is loose."""
        return jnp.maximum(self.spread * jnp.maximum(jnp.abs(point - self.start), self.scale), 1)

    def size(self, point: Vector) -> Vector:
        """Return how much each variable has to change, near `point`, to matter."""
        return jnp.minimum(self.scale + jnp.abs(point - self.start), self.span(point))

    def widest(self, point: Vector) -> Vector:
        """Return the extents beyond which a design would mostly sample its own reflections."""
        return 0.35 * self.span(point)

    def grain(self, point: Vector) -> Vector:
        """Return the least moves that are more than rounding."""
        eps = float(jnp.finfo(point.dtype).eps)
        # Without a floor, a descent to a minimum at zero would go on until its squares underflow.
        return eps * jnp.maximum(jnp.abs(point), (eps**1.5 if self.fits else 2) * self.size(point))

    def resolution(self, point: Vector) -> Vector:
        """Return the lengths below which a design would measure little but rounding."""
        grain, eps = self.grain(point), float(jnp.finfo(point.dtype).eps)
        return jnp.maximum(grain, 1e-13 * jnp.minimum(grain / eps, self.size(point)))

    def draw(self, shares: Vector | float, near: Vector) -> Vector:
        """Return the point at these shares of the box that a global search from `near` covers."""
        span = self.span(near)
        corner = jnp.maximum(jnp.minimum(near - span / 2, self.upper - span), self.lower)
        return corner + shares * span

    def clip(self, points: Places) -> Places:
        return jnp.clip(points, self.lower, self.upper)

    def snap(self, points: Places) -> Places:
        if self.walls is not None:
            points = jnp.asarray(self.walls.contain(self.clip(points), self.walls.inner))
        return self.clip(points) if self.lattice is None else self.lattice.snap(self.clip(points))

    def depth(self, point: Vector) -> Vector:
        """Return each variable's distance from its nearer face."""
        return jnp.minimum(point - self.lower, self.upper - point)

    def nearest_face(self, point: Vector) -> Vector:
        return jnp.where(point - self.lower < self.upper - point, self.lower, self.upper)

    def margin(self, face: Vector) -> Vector:
        return jnp.where(face == self.lower, self.margins[0], self.margins[1])

    def fold(self, positions: Places) -> Places:
        """Map all space smoothly onto the region, as the box transformation of CMA-ES does.

        Inside, the map is the identity. At each face it turns back along a parabola, which makes a
        minimum on the face an ordinary smooth one and lets a design keep its mirror symmetry.
        """
        y, (below, above) = self.reflect(positions)[0], self.margins
        low = self.lower + (y - self.lower + below) ** 2 * (0.25 / below)
        high = self.upper - (self.upper - y + above) ** 2 * (0.25 / above)
        return jnp.where(y < self.lower + below, low, jnp.where(y > self.upper - above, high, y))

    def reflect(self, positions: Places) -> tuple[Places, Places]:
        """Return the equivalent positions between the fold's turns, and −1 for those mirrored."""
        low, high = self.lower - self.margins[0], self.upper + self.margins[1]
        inside = jnp.clip(positions, low, high)
        signs = jnp.where(inside == positions, 1, -1).astype(positions.dtype)
        return jnp.clip(2 * inside - positions, low, high), signs

    def unfold(self, point: Vector) -> Vector:
        """Return the position between the fold's turns that folds to `point`."""
        face, depth = self.nearest_face(point), self.depth(point)
        margin = self.margin(face)
        inset = 2 * jnp.sqrt(margin * jnp.maximum(depth, 0)) - margin
        return jnp.where(depth < margin, face + jnp.where(face == self.lower, inset, -inset), point)
