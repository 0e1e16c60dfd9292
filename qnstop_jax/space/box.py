"""The map between the user's variables and the unit cube that methods see."""

import dataclasses
from typing import Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped
from numpy.typing import DTypeLike

from qnstop_jax.arrays import AnyArray, exp_where, is_traced, log_where, namespace
from qnstop_jax.space.bounds import TWO_ARRAYS_HINT, BoundsLike, as_bounds
from qnstop_jax.space.lattice import Kind, Lattice
from qnstop_jax.space.layout import Layout
from qnstop_jax.space.walls import Linear, Walls

# A continuous variable with fewer floats than this between its limits is a staircase.
MIN_DISTINCT_VALUES = 256

# NumPy on the host, and JAX inside a compiled program.
LimitT = TypeVar("LimitT", bound=Array | np.ndarray)
ArrayT = TypeVar("ArrayT", bound=Array | np.ndarray)


class Frame(NamedTuple):
    """Coordinates other than the unit cube's, for a method that `takes_open_limits`."""

    origin: Float[AnyArray, " P"]
    unit: Float[AnyArray, " P"]
    """A coordinate is (x − origin) / unit, with the logarithm of a log-scaled x."""
    lower: Float[AnyArray, " P"]
    upper: Float[AnyArray, " P"]
    """The limits in these coordinates, which are finite."""
    far: Float[AnyArray, " P"]
    """A search that gets this far has found no minimum. Finite for a loose variable only."""
    scale: Float[AnyArray, " P"]
    corner: Float[AnyArray, " P"]
    """The lower one of the unit cube that starts are drawn from."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Box(Generic[LimitT]):
    """Limits of all P variables as flat vectors. The p not pinned or tied span the unit cube."""

    lower: Float[LimitT, " P"]
    upper: Float[LimitT, " P"]
    layout: Layout = dataclasses.field(metadata={"static": True})
    free: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    log: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    integer: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    frame: Frame | None = None
    linear: Linear | None = None

    @classmethod
    def of(cls, bounds: BoundsLike | None, x0: PyTree = None) -> "Box":
        """Check the user's bounds and return them in float64. `x0` gives scalars their shape."""
        bounds = as_bounds(bounds)
        layout = Layout.of(bounds.lower, bounds.upper, x0, bounds.as_int, bounds.choices)
        if layout.size == 0:
            raise ValueError("the bounds have no variables")
        lower = layout.ravel(bounds.lower, "lower", broadcast=True)
        upper = layout.ravel(bounds.upper, "upper", broadcast=True)
        log, integer = layout.mask(bounds.log, "log"), layout.mask(bounds.integer, "integer")
        traced = is_traced((lower, upper))
        box: Box = Box(lower, upper, layout, (True,) * layout.size, log, integer)
        if not traced:
            box = dataclasses.replace(box, lower=lower.astype(float), upper=upper.astype(float))
            box._check_limits()
        xp = namespace(lower, upper)
        lower = xp.where(np.array(integer), xp.ceil(box.lower), box.lower)
        upper = xp.where(np.array(integer), xp.floor(box.upper), box.upper)
        free = box.free if traced else tuple((lower < upper).tolist())
        if not any(free):
            raise ValueError(
                f"the bounds pin every variable, to {lower.tolist()}. {TWO_ARRAYS_HINT}"
            )
        return Box(lower, upper, layout, free, log, integer)

    @property
    def dimension(self) -> int:
        return sum(self.free)

    @property
    def continuous(self) -> np.ndarray:
        """The indices of the variables that are neither pinned nor integers."""
        return np.flatnonzero(np.array(self.free) & ~np.array(self.integer))

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    def astype(self, dtype: DTypeLike) -> "Box":
        """Return the box in a run's type, with limits rounded inward."""
        dtype = np.dtype(dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            lower, upper = self.lower.astype(dtype), self.upper.astype(dtype)
            if not is_traced(self):
                lower = np.where(lower < self.lower, np.nextafter(lower, upper), lower)
                upper = np.where(upper > self.upper, np.nextafter(upper, lower), upper)
        linear = jax.tree.map(lambda array: array.astype(dtype), self.linear)
        return Box(lower, upper, self.layout, self.free, self.log, self.integer, linear=linear)

    def point(self, x: PyTree, name: str) -> Float[LimitT, " P"]:
        """Check a point that the user gave, and return it as a flat vector, traced if it is."""
        flat = self.layout.ravel(x, name)
        if is_traced((flat, self)):
            return cast(LimitT, flat)
        # A float32 point on a bound is the bound's nearest float32, which may lie outside.
        kind = flat.dtype if flat.dtype.kind == "f" else float
        flat = flat.astype(kind)
        with np.errstate(over="ignore"):
            inside = (self.lower.astype(kind) <= flat) & (flat <= self.upper.astype(kind))
        inside &= np.isfinite(flat)
        self._refuse(~inside, f"but {name} has {flat[np.argmin(inside)]} there, outside them")
        return cast(LimitT, flat.astype(float))

    def snap(self, x: Float[ArrayT, "*batch P"]) -> Float[ArrayT, "*batch P"]:
        """Return the allowed points nearest to the (..., P) points `x`."""
        xp = namespace(x, self.lower)
        if any(self.integer):
            # Adding zero turns the -0.0 that rounding can give into 0.0.
            x = xp.where(np.array(self.integer), xp.round(x) + 0.0, x)
        x = xp.clip(x.astype(self.dtype), self.lower, self.upper)
        return x if self.linear is None else xp.clip(self.linear.tie(x), self.lower, self.upper)

    def admit(self, x: Float[AnyArray, "*batch P"]) -> Float[AnyArray, "*batch P"]:
        """Return `snap(x)`, moved within the walls."""
        x, walls = self.snap(x), self.linear and self.linear.walls
        return self.snap(walls.contain(x, walls.inner)) if walls else x

    @np.errstate(all="ignore")
    def holds(self, points: Float[AnyArray, "n P"]) -> Bool[np.ndarray, " n"]:
        """Return which points are allowed. Only the linear constraints forgive rounding."""
        x = np.asarray(points, float)
        # A float32 point on a bound is the bound's nearest float32, which may lie outside.
        narrow = x.astype(np.float32) if (x == x.astype(np.float32)).all() else x
        lower, upper = (limit.astype(narrow.dtype) for limit in (self.lower, self.upper))
        inside = (lower <= narrow) & (narrow <= upper) & np.isfinite(x)
        slack = 0 if self.linear is None else 1e-6 if narrow is not x else 1e-12
        moved = abs(self.admit(x) - x) > slack * abs(x).max(axis=1, keepdims=True, initial=0)
        outside = (x < self.lower) | (x > self.upper)
        return (inside & (outside | ~moved)).all(axis=1)

    @np.errstate(all="ignore")
    def sides(self, x: Float[AnyArray, " P"]) -> Int[AnyArray, " P"]:
        """Return -1 for a free variable on its lower bound, 1 on its upper one, and else 0."""
        xp = namespace(x, self.lower)
        # Within the six digits that are printed. No point is near an infinite bound.
        low, high = (
            (x == side) | (abs(x - side) < 1e-6 * xp.minimum(self.upper - self.lower, abs(side)))
            for side in (self.lower, self.upper)
        )
        return xp.where(np.array(self.free), high.astype(np.int8) - low.astype(np.int8), 0)

    @property
    def walls(self) -> Walls | None:
        """In the coordinates that methods see."""
        if self.linear is None or not len((walls := self.linear.walls).heights):
            return None
        heights = -walls.slack(self.spread(self.select(self._axes()[0])))
        return Walls(self.select(walls.normals) * self.widths, heights, self.to_unit(walls.inner))

    def to_user(self, unit: Float[ArrayT, "*batch p"]) -> Float[ArrayT, "*batch P"]:
        """Map (..., p) points of the unit cube to (..., P) points that lie within the limits."""
        xp = namespace(unit, self.lower)
        unit = self.spread(unit)
        if self.frame is None:
            # Measuring from the nearer end reaches both ends exactly.
            (low, high), upper = self.ends(), unit >= 0.5
            x = xp.where(upper, high, low) + (unit - upper) * (high - low)
        else:
            x = self.frame.origin + unit * self.frame.unit
        if any(self.log):
            x = exp_where(self.log, x)
            # A point on a limit gets that limit exactly, which `exp` would miss by rounding.
            first, last, far = (0, 1, np.inf) if self.frame is None else self.frame[2:5]
            x = xp.where((unit <= first) & (unit > -far), self.lower, x)
            x = xp.where((unit >= last) & (unit < far), self.upper, x)
        return self.snap(x)

    def to_unit(self, x: Float[ArrayT, "*batch P"]) -> Float[ArrayT, "*batch p"]:
        origin, width = map(self.select, self._axes())
        xp = namespace(x, origin)
        unit = (self.select(self.on_axis(x)) - origin) / xp.where(width > 0, width, 1)
        return xp.clip(unit, *self.limits)

    @property
    def limits(self) -> tuple[Float[AnyArray, " p"] | float, Float[AnyArray, " p"] | float]:
        """Those of the coordinates that methods see."""
        if self.frame is None:
            return 0.0, 1.0
        return self.select(self.frame.lower), self.select(self.frame.upper)

    @property
    def corner(self) -> Float[AnyArray, " p"] | float:
        """The lower corner of the unit cube that starts are drawn from."""
        return self.select(self.frame.corner) if self.frame else 0.0

    def unit_gradient(
        self, x: Float[ArrayT, "*batch P"], gradient: Float[ArrayT, "*batch P"]
    ) -> Float[ArrayT, "*batch p"]:
        """Turn a gradient at `x` into one with respect to the unit cube."""
        stretch = namespace(x).where(np.array(self.log), x, 1) if any(self.log) else 1
        return cast(ArrayT, self.select(gradient * stretch) * self.widths)

    def select(self, x: Shaped[ArrayT, "*batch P"]) -> Shaped[ArrayT, "*batch p"]:
        """Keep the p free ones of (..., P) values."""
        return x if all(self.free) else cast(ArrayT, x[..., np.flatnonzero(self.free)])

    def spread(self, values: Shaped[ArrayT, "*batch p"]) -> Shaped[ArrayT, "*batch P"]:
        """Place (..., p) values at the free ones of P variables. The rest get arbitrary ones."""
        if all(self.free):
            return values
        return cast(ArrayT, values[..., np.maximum(np.cumsum(self.free) - 1, 0)])

    @property
    def widths(self) -> Float[Array | np.ndarray, " p"]:
        return self.select(self._axes()[1])

    def sizes(self, x: Float[AnyArray, " P"]) -> Float[AnyArray, " P"]:
        """Return a change that matters in each variable at `x`, in the user's units."""
        xp = namespace(x, self.lower)
        side = self._axes()[1] * (1 if self.frame is None else self.frame.scale)
        size = xp.maximum(xp.where(np.array(self.log), 0, side), abs(x))
        return xp.where(size > 0, size, 1)

    @property
    def steps(self) -> Float[Array | np.ndarray, " p"] | float:
        """The unit-cube width of one value of each evenly spaced integer variable, else 0."""
        even = self.select(np.array(self.integer) & ~np.array(self.log))
        return namespace(self.widths).where(even, 1 / self.widths, 0) if even.any() else 0.0

    @property
    def lattice(self) -> Lattice | None:
        """That of the free integers and choices, if there are any."""
        if not self.select(np.array(self.integer)).any():
            return None
        options = np.zeros(self.layout.size, int)
        for place, choice in self.layout.choice_at.items():
            options[place] = 0 if choice.ordered else len(choice)
        cases = [options > 0, np.logical_not(self.integer), np.array(self.log)]
        kinds = np.select(cases, [Kind.UNORDERED, Kind.REAL, Kind.LOG], Kind.ORDERED)
        origin, unit, first, last = map(self.select, (*self._axes(), self.lower, self.upper))
        fixed = tuple(map(Kind, self.select(kinds))), tuple(self.select(options).tolist())
        return Lattice(origin, unit, first, last, *fixed)

    def around(self, x: Float[np.ndarray, " P"], reach: float) -> "Box":
        """Return the part of the box within `reach` of `x`, as a share of each side."""
        unit = self.to_unit(x)
        reaches = reach * np.maximum(np.abs(unit - self.corner - 0.5), 1)
        lower, upper = (self.to_user(np.clip(unit + s, *self.limits)) for s in (-reaches, reaches))
        return self.part(np.minimum(lower, x), np.maximum(upper, x))

    def part(self, lower: Float[np.ndarray, " P"], upper: Float[np.ndarray, " P"]) -> "Box":
        return Box(lower, upper, self.layout, self.free, self.log, self.integer)

    def check_finite(self, reason: str) -> None:
        """Refuse an open limit, for the `reason` given."""
        if not is_traced(self):
            self._refuse(np.isinf(self.lower) | np.isinf(self.upper), f"but {reason}")

    def on_axis(self, x: Float[ArrayT, "*batch P"]) -> Float[ArrayT, "*batch P"]:
        return log_where(self.log, x)

    def _axes(self) -> tuple[Float[AnyArray, " P"], Float[AnyArray, " P"]]:
        """Return what a coordinate of 0 stands for, and the length of one unit."""
        if self.frame is not None:
            return self.frame.origin, self.frame.unit
        low, high = self.ends()
        return low, high - low

    def ends(self) -> tuple[Float[AnyArray, " P"], Float[AnyArray, " P"]]:
        # The margin gives the first and the last integer as much of the cube as the others.
        margin = np.array(self.integer, self.dtype) / 2 if any(self.integer) else 0
        return self.on_axis(self.lower - margin), self.on_axis(self.upper + margin)

    def _check_limits(self) -> None:
        lower, upper = self.lower, self.upper
        valid = (lower < np.inf) & (upper > -np.inf)
        self._refuse(~valid, "but a limit must be a number, or None or infinite if there is none")
        self._refuse(lower > upper, "but the lower one must not exceed the upper one")
        self._refuse(np.array(self.log) & (lower <= 0), "but log=True needs both above 0")
        empty = np.array(self.integer) & (np.ceil(lower) > upper)
        self._refuse(empty, "but no integer lies between them")

    @np.errstate(over="ignore", invalid="ignore")
    def check_resolution(self) -> None:
        """Refuse a variable that the box's type cannot resolve."""
        if is_traced(self):
            return
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        if self.frame is not None:
            near = self.to_user(np.add(self.corner, [[0], [1]], dtype=self.dtype))
            lower, upper = np.where(self.frame.far < np.inf, near, [lower, upper])
        spacing = np.spacing(np.maximum(np.abs(lower), np.abs(upper)))
        needed = np.where(self.integer, 1, (upper - lower) / MIN_DISTINCT_VALUES)
        resolved = np.isfinite(upper - lower) & (spacing <= needed)
        resolved &= upper - lower >= np.finfo(lower.dtype).tiny
        resolved &= (lower > 0) | ~np.array(self.log)
        remedy = "Pass dtype='float64', or set jax_enable_x64."
        if lower.dtype == np.float64:
            remedy = "Shift or rescale the variable."
        unresolved = np.array(self.free) & ~resolved
        self._refuse(unresolved, f"which {lower.dtype} cannot resolve. {remedy}")

    def _refuse(self, wrong: Bool[Array | np.ndarray, " P"], reason: str) -> None:
        if wrong.any():
            i = int(np.argmax(wrong))
            limits = f"({self.lower[i]}, {self.upper[i]})"
            raise ValueError(f"variable {self.layout.name(i)} has the bounds {limits}, {reason}")
