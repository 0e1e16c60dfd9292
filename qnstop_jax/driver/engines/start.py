"""One start of a traceable method as pure functions, which callers put under vmap."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree, UInt32

from qnstop_jax import loops
from qnstop_jax.arrays import AnyArray, Seed, Tree, choose, is_key, namespace, typed_like
from qnstop_jax.driver.known import Recalled
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules import incumbent, stopping
from qnstop_jax.driver.rules.feasibility import Feasibility
from qnstop_jax.driver.rules.findings import Findings
from qnstop_jax.driver.rules.incumbent import Tally
from qnstop_jax.evaluation.misfit import Misfit
from qnstop_jax.evaluation.objective import precision
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.evaluation.tracing import Traced
from qnstop_jax.methods import sampling
from qnstop_jax.methods.protocol import Method, with_float_options
from qnstop_jax.methods.shortlist import Shortlist
from qnstop_jax.methods.staged import Leg, StagedMethod
from qnstop_jax.results import history
from qnstop_jax.space.box import Box
from qnstop_jax.status import Status

Row = dict[str, Any]
"""Fields of the history, and of the log."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setup:
    """What all starts share. Its numbers are data, so a change of them compiles nothing."""

    method: Method
    box: Box
    method_seed: Seed
    evaluation_seed: Seed
    misfit: Misfit
    feasibility: Feasibility | None
    history: str = dataclasses.field(metadata={"static": True})
    logs: bool = dataclasses.field(metadata={"static": True})
    recalled: Recalled | None
    follows: bool = dataclasses.field(metadata={"static": True})
    """Whether the history has the fields for the progress plot."""
    seeded: bool = dataclasses.field(metadata={"static": True})
    """Whether points need seeds. Only a JAX objective without a key is known not to."""
    lists: bool = dataclasses.field(metadata={"static": True})
    """Whether the tally has a shortlist."""
    extras: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls, request: Request, method: Method, box: Box, leg: Leg, max_evals: float, followed: float
    ) -> "Setup":
        """`followed` is the number of starts whose course is wanted."""

        def in_type(leaf: object) -> object:
            if is_key(leaf) or np.result_type(getattr(leaf, "dtype", type(leaf))).kind != "f":
                return leaf
            return namespace(leaf).asarray(leaf, box.dtype)

        method = request.placed(with_float_options(method), box, float(max_evals), leg)
        streams = request.stream("method"), request.stream("evaluations")
        method, misfit = jax.tree.map(in_type, (method, request.task.misfit()))
        recalled = request.known.recalled if request.known and box is request.box else None
        follows = history.is_followed(followed, box.layout.size)
        seeded = request.objective.traced is None or request.task.randomness is not None
        kept = request.feasibility, request.history, request.logs, recalled, follows, seeded
        tallied = request.listed > 1, request.task.form.extras.size
        return cls(method, box, streams[0], streams[1], misfit, *kept, *tallied)

    @property
    def in_subspace(self) -> bool:
        """Whether a batch is a whole design in a subspace of very many variables."""
        return self.method.setting.subspace or self.method.setting.search == "subspace"


class Start(NamedTuple):
    state: PyTree
    """The method's."""
    number: Int[AnyArray, ""]
    """The start's place in the run, from which its random numbers derive."""
    origin: Float[Array, " P"]
    unit_origin: Float[Array, " p"]
    unit_x: Float[Array, " p"]
    tally: Tally
    """Its `estimate` is current only after `with_estimate`, which a loop calls once at its end."""
    findings: Findings
    """Likewise."""


class Proposal(NamedTuple):
    units: Float[Array, "n p"]
    points: Float[Array, "n P"]
    seeds: UInt32[Array, "n 2"]


class Shapes(NamedTuple):
    """The shapes and types of one start and of its proposal."""

    start: Start
    proposal: Proposal


def for_each(function: Callable[..., Tree]) -> Callable[[Any, Any], Tree]:
    """Turn `function(shared, *own)` for one start into `(shared, own)` for a group of them."""

    @functools.wraps(function)
    def group(shared: Any, own: tuple[Any, ...]) -> Tree:
        if len(jax.tree.leaves(own)[0]) > 1:
            return jax.vmap(functools.partial(function, shared))(*own)
        # vmap would take longer than the function's own tracing.
        return as_group(function(shared, *as_single(own)))

    return group


def as_single(group: Tree) -> Tree:
    return jax.tree.map(lambda array: lax.squeeze(array, [0]), group)


def as_group(single: Tree) -> Tree:
    return jax.tree.map(lambda array: lax.expand_dims(array, [0]), single)


@jax.jit
def begin(setup: Setup, number: Int[Array, ""], origin: Float[Array, " P"]) -> Start:
    """Return a start at `origin`. A negative `number` pads a group, and never runs."""
    unit = jnp.asarray(setup.box.to_unit(origin))
    key = sampling.as_key(sampling.fold_in(setup.method_seed, number.astype(jnp.uint32)))
    state = strongly_typed(setup.method.init(key, unit))
    if setup.recalled is not None:
        units = jnp.asarray(setup.box.to_unit(setup.recalled.points))
        values, extras = _as_told(setup, setup.recalled.points, setup.recalled.response)
        state = loops.when(
            number == 0, lambda state: setup.method.recall(state, units, values, **extras), state
        )
    status = jnp.where(number < 0, Status.CONVERGED.value, jnp.int32(0))
    tally = Tally.at(origin, origin.dtype, setup.feasibility, setup.extras)._replace(status=status)
    if setup.lists and setup.feasibility is not None:
        tally = tally._replace(shortlist=Shortlist.of(origin, len(setup.feasibility.sizes)))
    return Start(state, number, origin, unit, unit, tally, Findings.of(state, setup.box))


@jax.jit
def handover(setup: Setup, start: Start) -> PyTree:
    return cast(StagedMethod, setup.method)._handover(start.state)


@jax.jit
def take_over(setup: Setup, start: Start, handed: PyTree) -> Start:
    """Return the start with the first state of the setup's leg."""
    state = cast(StagedMethod, setup.method)._take_over(_fresh_key(setup, start), handed)
    return start._replace(state=strongly_typed(state))


def begin_afresh(setup: Setup, start: Start) -> Start:
    """Return the start with a new state at its origin."""
    state = setup.method.init(_fresh_key(setup, start), start.unit_origin)
    return start._replace(state=strongly_typed(state))


def begin_shaped(setup: Setup, start: Start, shape: PyTree) -> Start:
    """Return `begin_afresh` for an objective of which the method has learned the `shape`."""
    method, key = cast(StagedMethod, setup.method), _fresh_key(setup, start)
    state = method._init_shaped(key, start.unit_origin, shape)
    return start._replace(state=typed_like(start.state, state))


def begin_again(setup: Setup, start: Start, noisy: Bool[Array, ""]) -> Start:
    """Return the start with a new state at its best point, which under noise is its estimate."""
    unit = jnp.where(noisy, setup.box.to_unit(start.tally.estimate), start.unit_x)
    return start._replace(state=begin_afresh(setup, start._replace(unit_origin=unit)).state)


@jax.jit
def ask(setup: Setup, start: Start) -> tuple[Start, Proposal]:
    units, state = setup.method.ask(start.state)
    if jnp.ndim(units) != 2 or units.shape[1] != setup.box.dimension:
        raise ValueError(
            f"ask must return points of shape (n, {setup.box.dimension}), got {jnp.shape(units)}"
        )
    # Whatever a method proposes, the objective sees only points within the bounds.
    units = jnp.clip(jnp.where(jnp.isnan(units), 0.5, units), *setup.box.limits)
    units = units.astype(setup.box.dtype)
    start = start._replace(state=typed_like(start.state, state))
    return start, Proposal(
        units, _to_user(setup.box, start, units), _seeds(setup, start, len(units))
    )


@jax.jit
def tell(
    setup: Setup,
    start: Start,
    proposal: Proposal,
    response: FlatResponse,
    asked: Float[Array, "n p"] | None = None,
) -> tuple[Start, Row]:
    """Return the start after the response to its proposal, and the iteration's row of history."""
    method, box, tally = setup.method, setup.box, start.tally
    values, extras = _as_told(setup, proposal.points, response, tally.feasibility)
    extras |= {} if asked is None else {"asked": asked}
    ranked = jnp.where(jnp.isnan(values), jnp.inf, values)
    state = typed_like(start.state, method.tell(start.state, proposal.units, values, **extras))

    gain = jnp.asarray(method._margin(state), box.dtype) if isinstance(method, StagedMethod) else 0
    counted, pick = incumbent.count_and_pick(tally, proposal.points, response, least_gain=gain)
    unit_x = pick(proposal.units, start.unit_x)
    worked = ranked < jnp.inf
    if counted.feasibility is not None and (margins := response.inequalities) is not None:
        # A target has to be reached where the constraints hold.
        worked &= (margins >= -counted.feasibility.allowances[: margins.shape[1]]).all(axis=1)
    count = jnp.sum(worked, dtype=jnp.int32)
    recent = jnp.where(count > 0, jnp.sum(jnp.where(worked, ranked / count, 0)), jnp.inf)
    sized = method.setting.batch_size is not None or method.setting.search is not None
    if sized and not setup.in_subspace and (share := len(values) / (2 * box.dimension)) < 1:
        # A batch this small may be a lucky one, so those before it count too.
        blended = tally.recent + share * (recent - tally.recent)
        recent = jnp.where(jnp.isfinite(blended), blended, jnp.minimum(recent, tally.recent))
    tally = counted._replace(
        recent=recent,
        nit=tally.nit + 1,
        status=jnp.asarray(method.status(state), jnp.int32),
    )
    away = stopping.runs_away(box, unit_x, jnp.asarray(tally.value))
    tally = tally._replace(status=jnp.where(away, Status.UNBOUNDED.value, tally.status))
    new = start._replace(state=state, unit_x=unit_x, tally=tally)
    return new, _row(setup, start, new, proposal, ranked)


def with_estimate(setup: Setup, start: Start) -> Start:
    def placed(units: AnyArray) -> Array:
        units = jnp.asarray(units, setup.box.dtype)
        units = jnp.clip(jnp.where(jnp.isnan(units), start.unit_x, units), *setup.box.limits)
        # Mapping the incumbent again might change its last bits, and make it look like a new point.
        known = jnp.all(units == start.unit_x, axis=-1, keepdims=True)
        return jnp.where(known, start.tally.x, _to_user(setup.box, start, units))

    if start.tally.shortlist is None:
        tally = start.tally._replace(estimate=placed(setup.method.estimate(start.state)))
    else:
        listed = cast(StagedMethod, setup.method)._shortlist(start.state)
        points, errors = placed(listed.points), jnp.asarray(listed.errors)
        # The best draw stands in for a safer point that is missing: exact constraints hold there.
        missing = (points[-1] == points[0]).all()
        points = points.at[-1].set(jnp.where(missing, start.tally.x, points[-1]))
        errors = errors.at[-1].set(jnp.where(missing, 0, errors[-1]))
        listed = typed_like(start.tally.shortlist, Shortlist(points, listed.margins, errors))
        tally = start.tally._replace(estimate=listed.points[0], shortlist=listed)
    if (
        tally.feasibility
        and (own := getattr(start.state, "constraint_variations", None)) is not None
    ):
        tally = tally._replace(feasibility=tally.feasibility._replace(nearby=own))
    return start._replace(tally=tally, findings=Findings.of(start.state, setup.box))


def only_if(active: Array, old: Start, new: Start, row: Row) -> tuple[Start, Row]:
    return choose(active, new, old), {k: jnp.where(active, a, jnp.nan) for k, a in row.items()}


def shapes(setup: Setup) -> Shapes:
    origin = jax.ShapeDtypeStruct((setup.box.layout.size,), setup.box.dtype)
    with precision(setup.box.dtype):
        start = begin.eval_shape(setup, jax.ShapeDtypeStruct((), np.int32), origin)
        proposal = ask.eval_shape(setup, start)[1]
    return Shapes(start, proposal)


def objective_for(request: Request, method: Method) -> Traced | None:
    """Return the traced objective, with its gradient if the method needs that."""
    if not method.needs_gradients:
        return request.objective.traced
    if isinstance(request.objective.with_gradient, Traced):
        return request.objective.with_gradient
    raise ValueError(
        f'method {method.name!r} with gradient="autodiff" needs an objective that JAX can '
        f"differentiate, but {request.objective.with_gradient}"
    )


def strongly_typed(state: Tree) -> Tree:
    """A weakly typed leaf would compile the loop a second time."""
    return jax.tree.map(
        lambda leaf: leaf if is_key(leaf) else jnp.asarray(leaf, jnp.result_type(leaf)), state
    )


def _fresh_key(setup: Setup, start: Start) -> Array:
    # The offset keeps it apart from the key that the start began with.
    own = sampling.fold_in(setup.method_seed, start.number.astype(jnp.uint32) + 2**30)
    return sampling.as_key(sampling.fold_in(own, start.tally.nit))


def _as_told(
    setup: Setup, points: AnyArray, response: FlatResponse, feasibility: Feasibility | None = None
) -> tuple[Array, dict[str, Any]]:
    """Return the values, with NaN for a failure, and the keywords for the other parts."""
    ranked = jnp.asarray(incumbent.score(response, setup.box.dtype).value)
    extras: dict[str, Any] = {}
    if (margins := response.margins) is not None:
        # No model can fit an infinite margin, so it stands in as the largest one so far.
        sizes = jnp.max(jnp.abs(margins), axis=0, where=jnp.isfinite(margins), initial=0)
        sizes = sizes if feasibility is None else jnp.maximum(sizes, feasibility.sizes)
        extras["constraints"] = jnp.where(
            margins == jnp.inf, jnp.where(sizes > 0, sizes, 1), margins
        )
    if response.residuals is not None and setup.method.setting.residuals:
        extras["residuals"] = setup.misfit.whiten(response.residuals)
    if response.gradient is not None:
        extras["gradients"] = setup.box.unit_gradient(points, response.gradient)
    return jnp.where(ranked < jnp.inf, ranked, jnp.nan), extras


def _seeds(setup: Setup, start: Start, count: int) -> UInt32[Array, "n 2"]:
    if not setup.seeded:
        return jnp.zeros((count, 2), jnp.uint32)
    if setup.method.setting.common_random_numbers:
        return sampling.fold_in(setup.evaluation_seed, jnp.full(count, start.tally.nit))
    own = sampling.fold_in(setup.evaluation_seed, start.number.astype(jnp.uint32))
    return sampling.fold_in(sampling.fold_in(own, start.tally.nit), np.arange(count))


def _to_user(box: Box, start: Start, units: Array) -> Array:
    """Map points out of the unit cube. The start point comes back exactly as it was given."""
    points = jnp.where(box.spread(units == start.unit_origin), start.origin, box.to_user(units))
    return points if box.linear is None else box.snap(points)


def _row(setup: Setup, old: Start, new: Start, proposal: Proposal, ranked: Array) -> Row:
    first, tally, full = min(1, len(ranked) - 1), new.tally, setup.history == "full"
    values = ranked[0], jnp.min(ranked[first:]), tally.value
    best_site = proposal.points[first + jnp.argmin(ranked[first:])]
    estimate = (with_estimate(setup, new) if full else new).tally.estimate
    points, course = (proposal.points[0], best_site, tally.x, estimate), None
    if setup.follows:
        # A few of the points show the design's size as well as all of them.
        shown = proposal.units[:: -max(1, len(ranked) // 8)]
        course = jnp.max(abs(shown - old.unit_x) / setup.method.setting.scale), tally.nfailed
    violation = None if tally.feasibility is None else tally.violation
    row = history.row(setup.history, values, points, violation, course)
    for name, shape in (("radius", ()), ("shape", (setup.box.dimension,) * 2)):
        value = getattr(old.state, name, None)
        if full and isinstance(value, jax.Array) and value.shape == shape:
            row[name] = value.astype(setup.box.dtype)
    return row
