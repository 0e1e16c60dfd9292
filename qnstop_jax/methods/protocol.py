"""What the driver needs of a method, and what it tells a method about the run."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Collection
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from qnstop_jax.arrays import usual_promotion
from qnstop_jax.losses import SQUARES, Loss
from qnstop_jax.space.lattice import Lattice
from qnstop_jax.space.walls import Walls
from qnstop_jax.status import Status

jax.tree_util.register_static(Loss)

LEAST_SUBSPACE_BATCH = 12
"""A smaller `batch_size` leaves no room for a design in a subspace."""
MOST_SPANNED = 2000
"""Beyond this many variables, p × p products take longer than most objectives."""


def static(default: Any) -> Any:
    """Declare an option that fixes shapes or control flow, so that changing it recompiles."""
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setting:
    """What is known about the run. Shapes cannot depend on its arrays, which are traced."""

    max_evals: ArrayLike = np.inf
    """Evaluations that one start may spend; infinite if only time limits the run."""
    widths: ArrayLike = 1.0
    """(p,) sides of the box in the user's units (in log units for a log-scaled variable)."""
    steps: ArrayLike = 0.0
    """(p,) width in the unit cube of one value of an integer variable; 0 for a continuous one."""
    noisy: bool | None = static(None)
    """Whether a point can give different values; None if that is not known."""
    common_random_numbers: bool = static(False)
    """Whether the points of one `ask` share their random numbers."""
    differentiable: bool = static(False)
    """Whether the objective runs in JAX, so that the driver can supply its gradient."""
    constraints: int = static(0)
    """The number of inequality constraints."""
    equalities: int = static(0)
    lattice: Lattice | None = None
    """For the default method, the integers and choices, if there are any."""
    walls: Walls | None = None
    """Linear inequalities that all points of a method that `honors_equalities` have to satisfy."""
    tolerance: ArrayLike = 0.0
    """The violation up to which a point is feasible."""
    residuals: int = static(0)
    """Their number, for a method that `takes_residuals`."""
    has_value: bool = static(True)
    """Whether the objective is more than the residuals' part of it."""
    loss: Loss = dataclasses.field(default=SQUARES, metadata={"static": True})
    """Its `total(residuals)` is that part."""
    batch_size: int | None = static(None)
    """The points of one `ask`, for a method that `takes_batch_size`; None leaves it to choose."""
    scarce: bool = static(False)
    """For such a method, whether the budget is so small that each evaluation is worth a fit."""
    subspace: bool = static(False)
    """For such a method, whether there are too many variables for a design that spans them all."""
    layered: bool = static(False)
    """Whether the variables are the weights and biases of a network."""
    any_order: bool = static(False)
    """For a method that `takes_any_order`: one point an `ask`, and one a `tell`, of any age."""
    recalls: bool = static(False)
    """Whether there are earlier evaluations, and a budget small enough to make them matter."""
    lower: ArrayLike = 0.0
    upper: ArrayLike = 1.0
    """(p,) limits of the search. They differ from the cube's if the method `takes_open_limits`."""
    scale: ArrayLike = 1.0
    """(p,) changes that matter at the start, in the same coordinates."""
    tol: ArrayLike | None = None
    """The user's, for the default method: a descent with no more to gain ends the search."""
    search: str | None = static(None)
    """For the default method, the leg of its plan that is under way."""

    @property
    def constrained(self) -> bool:
        return bool(self.constraints or self.equalities or self.walls)

    @property
    def has_parts(self) -> bool:
        return self.constrained or self.residuals > 0

    @property
    def has_integers(self) -> bool:
        return np.ndim(self.steps) > 0

    @property
    def may_be_noisy(self) -> bool:
        return self.noisy is not False


def needs_subspace(
    dimension: int, evals: float, iters: float, batch_size: int | None, *, rough: bool
) -> bool:
    """Return whether a start's limits buy too few designs that span all variables.

    `batch_size` is the user's. It takes many designs to learn the shape of a `rough` objective,
    such as a noisy one or a network's loss.
    """
    if batch_size is None and evals == np.inf and iters < np.inf:
        # With `max_iters` alone, an iteration keeps its 2p + 1 points for as long as those fit.
        return dimension > 5 * MOST_SPANNED
    points = batch_size or np.inf
    if dimension > MOST_SPANNED or points < LEAST_SUBSPACE_BATCH:
        return dimension > MOST_SPANNED
    least, designs = (50, 250) if rough else (200, 5)
    return dimension > least and min(evals, iters * points) < designs * 2 * dimension


@dataclasses.dataclass(frozen=True)
class Method:
    """A search of the unit cube from one start, as three pure functions.

    A subclass is a frozen dataclass and becomes a pytree by itself. Its numbers are leaves, so they
    can be traced and swept without recompiling; strings, functions and `static` fields are not.
    The state is any pytree of arrays with a `center` attribute, of the same structure, shapes and
    types at every iteration. Its floats follow the type of `x0`.
    """

    name: ClassVar[str] = "custom"
    honors_constraints: ClassVar[bool] = False
    honors_equalities: ClassVar[bool] = False
    takes_open_limits: ClassVar[bool] = False
    takes_batch_size: ClassVar[bool] = False
    takes_residuals: ClassVar[bool] = False
    takes_any_order: ClassVar[bool] = False

    _setting: Setting | None = dataclasses.field(
        default=None, init=False, repr=False, compare=False
    )

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, _flatten, functools.partial(_unflatten, cls))
        # A user's own loop calls these directly, perhaps under strict promotion.
        for name in ("init", "ask", "tell", "recall", "status", "estimate"):
            if inspect.isfunction(own := vars(cls).get(name)):
                setattr(cls, name, usual_promotion()(own))

    def init(self, key: Array, x0: Array) -> Any:
        """Return the state of a search that starts at `x0`, of shape (p,)."""
        raise NotImplementedError

    def ask(self, state: Any) -> tuple[Array, Any]:
        """Return the next (n, p) points, all in the unit cube, and the state. n never changes."""
        raise NotImplementedError

    def tell(self, state: Any, points: Array, values: Array) -> Any:
        """Return the state after seeing the (n,) `values`, where NaN marks a failed evaluation.

        A method that `needs_gradients` also takes `gradients=`, (n, p), with respect to the unit
        cube. In a run with constraints it takes `constraints=`, (n, m), satisfied where >= 0, or
        in the last `setting.equalities` columns at 0. One that `takes_residuals` gets them as
        `residuals=`, (n, m), divided by their sigma. With `setting.any_order`, `asked=` has the
        points as `ask` gave them, before any rounding.
        """
        raise NotImplementedError

    def recall(self, state: Any, points: Array, values: Array, **parts: Array) -> Any:
        """Return the state from `init` after evaluations made before the run, as `tell` has them.

        The best comes first, and the others follow from the worst on. Rows of NaN pad them.
        """
        return state

    def status(self, state: Any) -> ArrayLike:
        """Return `Status.RUNNING`, or the reason why this start has nothing left to do."""
        return int(Status.RUNNING)

    def estimate(self, state: Any) -> Array:
        """Return the best guess at the minimizer, which is the answer under noise."""
        return state.center

    def default_starts(self, dimension: int, max_evals: float) -> int:
        """Return how many starts should share `max_evals` when the user does not say."""
        return 1

    def default_batch_size(self, dimension: int) -> int | None:
        """Return what `setting.batch_size` is to be when the user does not say."""
        return None

    @property
    def needs_gradients(self) -> bool:
        return False

    @property
    def setting(self) -> Setting:
        """The run that the driver has given this method to; defaults outside a run."""
        return self._setting or Setting()


def in_setting(method: Method, setting: Setting) -> Method:
    """Return a copy of `method` whose `setting` is the one given."""
    return _assemble(type(method), {**_values(method), "_setting": setting})


def with_float_options(method: Method) -> Method:
    """Return `method` with an option such as `gain=3` as a float, so that 3.5 compiles nothing."""
    values = _values(method)
    for field in dataclasses.fields(method):
        value = values[field.name]
        if type(value) is int and "float" in str(field.type) and not _is_static(field, value):
            values[field.name] = float(value)
    return _assemble(type(method), values)


def options(method: Method) -> dict[str, Any]:
    """Return the arguments that would construct `method`."""
    return {f.name: getattr(method, f.name) for f in dataclasses.fields(method) if f.init}


def check_number(
    name: str, value: Any, *, above: float | None = None, at_least: float | None = None
) -> None:
    """Refuse an option that is not a finite number in range. None and traced values pass."""
    if value is None or isinstance(value, jax.core.Tracer):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    if above is not None and (array <= above).any():
        raise ValueError(f"{name} must be greater than {above:g}, got {value}")
    if at_least is not None and (array < at_least).any():
        raise ValueError(f"{name} must be at least {at_least:g}, got {value}")


def check_count(name: str, value: Any, at_least: int = 1) -> None:
    """Refuse a size that is not an integer of at least `at_least`. None passes."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if value is not None and not (whole and value >= at_least):
        raise ValueError(f"{name} must be an integer of at least {at_least}, got {value!r}")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse an option that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def _values(method: Method) -> dict[str, Any]:
    return {f.name: getattr(method, f.name) for f in dataclasses.fields(method)}


def _is_static(field: dataclasses.Field[Any], value: Any) -> bool:
    leaves = jax.tree.leaves(value)
    return bool(field.metadata.get("static")) or any(
        callable(leaf) or isinstance(leaf, str) for leaf in leaves
    )


def _flatten(method: Method) -> tuple[list[Any], Any]:
    values = _values(method)
    fixed = {f.name for f in dataclasses.fields(method) if _is_static(f, values[f.name])}
    names = tuple(name for name in values if name not in fixed)
    statics = tuple((name, value) for name, value in values.items() if name in fixed)
    return [values[name] for name in names], (names, statics)


def _unflatten(cls: type[Method], structure: Any, children: Any) -> Method:
    names, statics = structure
    return _assemble(cls, {**dict(zip(names, children, strict=True)), **dict(statics)})


def _assemble(cls: type[Method], values: dict[str, Any]) -> Method:
    # JAX rebuilds pytrees with placeholder leaves, which `__post_init__` would reject.
    method = object.__new__(cls)
    method.__dict__.update(values)
    return method
