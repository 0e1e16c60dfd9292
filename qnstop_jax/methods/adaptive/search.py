"""What the searches have in common: their protocol, and what passes from one to the next."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from qnstop_jax.linalg.shapes import Count, Flag, Matrix, Points, Scalar, Values, Vector
from qnstop_jax.methods.adaptive.noise import Noise
from qnstop_jax.methods.adaptive.region import Region
from qnstop_jax.methods.adaptive.sizing import Probe, Sizes, probe
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.methods.shortlist import Shortlist

# The kinds of episode. A polish is a descent that goes on from another episode's answer.
# Checkpoints store the numbers.
DESCENT, POLISH, SWEEP, SCAN, AVERAGING = range(5)
# A minimum that curves this many times more than the widest design suggests is taken for a kink.
SHARP = 100


class Responses(NamedTuple):
    """Evaluated points. A failed one has an infinite value, and a missing part has no columns."""

    points: Points
    values: Values
    residuals: Float[Array, "n m"]
    constraints: Float[Array, "n c"]

    @classmethod
    def blank(cls, points: Points, setting: Setting) -> "Responses":
        widths = setting.residuals, setting.constraints + setting.equalities
        tables = (jnp.zeros((len(points), width), points.dtype) for width in widths)
        return cls(points, jnp.full(len(points), jnp.inf, points.dtype), *tables)

    @property
    def scalars(self) -> Float[Array, "n 1+c"]:
        """The value and then the constraints, whose noise is tracked one by one."""
        return jnp.column_stack([self.values, self.constraints])


class Seed(NamedTuple):
    """Where an episode begins."""

    kind: Count
    point: Vector
    arms: Matrix
    """The semi-axes of its first ellipsoid, one a row."""
    probes: ArrayLike = False
    """Whether it has to begin with a whole mirrored design, for a `Probe`."""


class Record(NamedTuple):
    """What outlasts an episode. The point is the best answer of those that have ended."""

    point: Vector
    value: Scalar
    rounding: Scalar
    """Values within this of `value` are equally good."""
    polished: Flag
    """Whether the episode that found the point had converged."""
    steps: Float[Array, " p"]
    """For a fit, how far each variable has to move to measure the residuals' slopes, if known."""
    variations: Float[Array, " c"]
    """How much each constraint varies within the variables' sizes of the point."""
    sizes: Sizes
    noise: Noise
    designs: Scalar
    """The evaluations so far, in units of one mirrored design."""
    widest_spread: Scalar
    """The most that the values of one design have differed by."""
    sweeps: Scalar
    credit: Scalar
    """The designs that descents and scans may use before the next sweep."""
    scanned: Flag
    """Whether a scan has failed to improve on the point."""
    descended: Flag
    """Whether any episode has converged."""
    restarts: Scalar
    agreements: Scalar
    """Of the restarts since the point was found, those that ended there again."""
    converged: Flag
    met: Flag
    """Whether the last batch has met `tol`. It lapses, since a run may go on with another."""


class Info(NamedTuple):
    """How an episode stands after a batch."""

    noise: Noise
    spread: Scalar
    """About how much the values differ within its ellipsoid."""
    rounding: Scalar
    steps: Float[Array, " p"]
    variations: Float[Array, " c"]
    """These three are as in `Record`, for the episode's own point."""
    over: Flag
    converged: Flag
    """Whether it is over because it has nothing more to gain."""
    doubtful: Flag
    """Whether it may only be stuck: on a kink, a saddle or the edge of a failing region."""
    unfinished: Flag
    """Whether a polish of its point may still improve the record."""
    heavy_noise: Flag


@dataclasses.dataclass(frozen=True)
class Search:
    """One episode, as pure functions of a state of its own.

    That state has a `center` and `arms`, the episode's answer so far as `point` and `value`, its
    `progress`, and `quadratic()`, the gradient, Hessian and multiplier that users can inspect. The
    value of an infeasible point is infinite.
    """

    setting: Setting
    region: Region

    explores: ClassVar[bool] = False
    """Whether it can sweep, scan and average. Otherwise each of its episodes is a descent."""

    @property
    def first_length(self) -> float:
        """The arms of a descent's first ellipsoid, as a share of each variable's size."""
        return 0.3

    @property
    def probes_at_once(self) -> bool:
        """Whether the first design is a `Probe`. Otherwise one follows a descent that is stuck."""
        return True

    def init(self, seed: Seed) -> Any:
        raise NotImplementedError

    def ask(self, state: Any, key: Array) -> tuple[Points, Any]:
        raise NotImplementedError

    def tell(self, state: Any, record: Record, told: Responses) -> tuple[Any, Info]:
        raise NotImplementedError

    def recall(self, state: Any, known: Responses) -> Any:
        """Return a new state after evaluations from before the run, if it has a place for them."""
        return state

    def following(self, old: Any, new: Any) -> Any:
        """Return the state of a `new` episode, with what it inherits from the `old` one."""
        return new

    def is_done(self, state: Any, record: Record) -> Flag:
        return record.converged

    def shortlist(self, state: Any, noise: Noise) -> Shortlist:
        return Shortlist.of(self.estimate(state), len(noise.sizes) - 1)

    def probe(self, state: Any, told: Responses) -> Probe:
        """Return what the episode's first design has shown, which was `told` last."""
        rows = jax.tree.map(lambda a: a[: 2 * len(state.center) + 1], told)
        return probe(rows.points, rows.values, rows.residuals)

    def has_probed(self, state: Any) -> Flag:
        """Return whether the batch that led to this state has completed that design."""
        return state.progress.age > 0

    def is_sharp(self, bends: Vector, point: Vector, record: Record) -> Flag:
        """Return whether these second derivatives along the variables are those of a kink.

        A smooth minimum curves alike at all scales, so a wide design would have shown as much.
        """
        rises = jnp.abs(bends) * (self.first_length * self.region.size(point)) ** 2
        return ~jnp.all(rises <= SHARP * record.widest_spread)

    def base(self, state: Any) -> Vector:
        """Return the point that the last step left from."""
        return state.point

    def estimate(self, state: Any) -> Vector:
        """Return the best guess at the minimizer, which need not have been evaluated."""
        return state.point


def design_size(setting: Setting, dimension: int) -> int:
    """Return the points of a mirrored design. One of them is a repeat if there may be noise."""
    return 2 * dimension + 1 + setting.may_be_noisy


def budget_in_designs(setting: Setting, record: Record) -> Scalar:
    size = design_size(setting, len(record.point))
    return jnp.asarray(setting.max_evals, record.value.dtype) / size
