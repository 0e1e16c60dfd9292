"""One start of a lockstep method as pure functions, which callers put under vmap."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnstop_jax.arrays import choose, is_key, namespace, nbytes
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.search import Standing, beats, best_of, violations
from qnstop_jax.evaluation.objective import precision
from qnstop_jax.evaluation.tracing import Traced
from qnstop_jax.methods import sampling
from qnstop_jax.methods.protocol import Method, in_setting, with_float_options
from qnstop_jax.space.box import Box
from qnstop_jax.status import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """What all starts share. Its numbers are data, so a change of them compiles nothing."""

    method: Method
    box: Box
    method_seed: Any
    evaluation_seed: Any
    history: str = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, request: Request, method: Method, box: Box, max_evals: float) -> "Plan":
        def in_type(leaf: Any) -> Any:
            if is_key(leaf) or np.result_type(getattr(leaf, "dtype", type(leaf))).kind != "f":
                return leaf
            return namespace(leaf).asarray(leaf, box.dtype)

        setting = request.setting(box, float(max_evals))
        method = in_setting(with_float_options(method), setting)
        if method.needs_gradients and not isinstance(request.objective.with_gradient, Traced):
            method = in_setting(method, dataclasses.replace(setting, differentiable=False))
        method = jax.tree.map(in_type, method)
        streams = request.stream("method"), request.stream("evaluations")
        return cls(method, box, *streams, request.history)


class Track(NamedTuple):
    """The method's state, and the driver's notes on it. Checkpoints store these names."""

    state: Any
    number: Array
    """The start's place in the run, from which its random numbers derive."""
    origin: Array
    unit_origin: Array
    x: Array
    unit_x: Array
    value: Array
    violation: Array
    unit_estimate: Array
    recent: Array
    nit: Array
    nfailed: Array
    status: Array


class Proposal(NamedTuple):
    state: Any
    units: Array
    points: Array
    seeds: Array


@jax.jit
def begin(plan: Plan, number: Array, origin: Array) -> Track:
    """Return a start at `origin`. A negative `number` pads a group, and never runs."""
    unit = plan.box.to_unit(origin)
    key = sampling.as_key(sampling.fold_in(plan.method_seed, number.astype(jnp.uint32)))
    state = jax.tree.map(_strong, plan.method.init(key, unit))
    none, zero = jnp.full((), jnp.inf, origin.dtype), jnp.int32(0)
    status = jnp.where(number < 0, Status.CONVERGED.value, zero)
    best = origin, unit, none, none
    return Track(state, number, origin, unit, *best, unit, none, zero, zero, status)


def to_user(box: Box, track: Track, units: Any) -> Any:
    """Map points out of the unit cube. The start point comes back exactly as it was given."""
    xp = namespace(units, track.origin)
    return xp.where(box.spread(units == track.unit_origin), track.origin, box.to_user(units))


@jax.jit
def propose(plan: Plan, track: Track) -> Proposal:
    units, state = plan.method.ask(track.state)
    if jnp.ndim(units) != 2 or units.shape[1] != plan.box.dimension:
        raise ValueError(
            f"ask must return points of shape (n, {plan.box.dimension}), got {jnp.shape(units)}"
        )
    # Whatever a method proposes, the objective sees only points within the bounds.
    units = jnp.clip(jnp.where(jnp.isnan(units), 0.5, units), 0, 1).astype(track.x.dtype)
    rows = np.arange(len(units))
    if plan.method.setting.common_random_numbers:
        seeds = sampling.fold_in(plan.evaluation_seed, jnp.full(len(units), track.nit))
    else:
        own = sampling.fold_in(plan.evaluation_seed, track.number.astype(jnp.uint32))
        seeds = sampling.fold_in(sampling.fold_in(own, track.nit), rows)
    return Proposal(_like(track.state, state), units, to_user(plan.box, track, units), seeds)


@jax.jit
def absorb(
    plan: Plan, track: Track, proposal: Proposal, responses: Array
) -> tuple[Track, dict[str, Array]]:
    """Return the start after the responses to a proposal, and the iteration's row of history."""
    method, box = plan.method, plan.box
    width = 1 + method.setting.constraints
    violation = violations(responses[:, :width], box.dtype)
    worked = violation < jnp.inf
    values = jnp.where(worked, responses[:, 0], jnp.nan)
    extras = {"constraints": responses[:, 1:width]} if width > 1 else {}
    if method.needs_gradients:
        extras["gradients"] = box.unit_gradient(proposal.points, responses[:, width:])
    state = _like(track.state, method.tell(proposal.state, proposal.units, values, **extras))

    ranked = jnp.where(worked, values, jnp.inf)
    best = best_of(ranked, violation) if width > 1 else jnp.argmin(ranked)
    found = proposal.points[best], proposal.units[best], ranked[best], violation[best]
    kept = track.x, track.unit_x, track.value, track.violation
    x, unit_x, value, least = choose(beats(*found[2:], *kept[2:]), found, kept)
    count = jnp.sum(worked, dtype=jnp.int32)
    estimate = jnp.asarray(method.estimate(state), box.dtype)
    new = track._replace(
        state=state,
        x=x,
        unit_x=unit_x,
        value=value,
        violation=least,
        unit_estimate=jnp.clip(jnp.where(jnp.isnan(estimate), track.unit_estimate, estimate), 0, 1),
        recent=jnp.where(count > 0, jnp.sum(jnp.where(worked, values / count, 0)), jnp.inf),
        nit=track.nit + 1,
        nfailed=track.nfailed + len(values) - count,
        status=jnp.asarray(method.status(state), jnp.int32),
    )
    return new, _record(plan, new, proposal, ranked)


def iterate(plan: Plan, objective: Traced, track: Track) -> tuple[Track, dict[str, Array]]:
    """Run one iteration with a JAX objective, unless the start has ended."""
    proposal = propose(plan, track)
    responses = jax.vmap(objective)(proposal.points, proposal.seeds)
    return unless_ended(track, *absorb(plan, track, proposal, responses))


def unless_ended(old: Track, new: Track, row: dict[str, Array]) -> tuple[Track, dict[str, Array]]:
    running = old.status == Status.RUNNING.value
    return choose(running, new, old), {k: jnp.where(running, a, jnp.nan) for k, a in row.items()}


def standing(box: Box, tracks: Track, step_cost: int) -> Standing:
    """Return the standing of stacked starts."""
    # Mapped again, the best point might round otherwise and pass for a new one.
    known = (tracks.unit_estimate == tracks.unit_x).all(axis=1, keepdims=True)
    mapped = to_user(box, tracks, tracks.unit_estimate)
    estimate = namespace(mapped).where(known, tracks.x, mapped)
    nit, nfailed = tracks.nit.astype(int), tracks.nfailed.astype(int)
    best = tracks.x, tracks.value, tracks.violation
    return Standing(*best, estimate, tracks.recent, nit, nit * step_cost, nfailed, tracks.status)


def sizes(plan: Plan) -> tuple[Track, int, int]:
    """Return one start's shapes and types, its points an iteration, and the bytes of both."""
    origin = jax.ShapeDtypeStruct((plan.box.layout.size,), plan.box.dtype)
    with precision(plan.box.dtype):
        track = begin.eval_shape(plan, jax.ShapeDtypeStruct((), np.int32), origin)
        proposal = propose.eval_shape(plan, track)
    return track, len(proposal.points), nbytes((proposal, track._replace(state=None)))


def iterations_within(max_evals: float, max_iters: float, step_cost: int) -> float:
    return min(max_iters, max_evals // step_cost if max_evals < np.inf else np.inf)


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


def _record(plan: Plan, track: Track, proposal: Proposal, ranked: Array) -> dict[str, Array]:
    if plan.history == "none":
        return {}
    first_site = min(1, len(ranked) - 1)
    values = ranked[0], jnp.min(ranked[first_site:]), track.value
    names = "center_value", "best_site_value", "best_value"
    row = {k: jnp.where(v < jnp.inf, v, jnp.nan) for k, v in zip(names, values, strict=True)}
    if plan.history == "values":
        return row
    row["center"] = proposal.points[0]
    row["best_site"] = proposal.points[first_site + jnp.argmin(ranked[first_site:])]
    row["best_x"] = track.x
    row["estimate"] = to_user(plan.box, track, track.unit_estimate)
    for name, shape in (("radius", ()), ("shape", (plan.box.dimension,) * 2)):
        value = getattr(proposal.state, name, None)
        if isinstance(value, jax.Array) and value.shape == shape:
            row[name] = value.astype(plan.box.dtype)
    return row


def _strong(leaf: Any) -> Any:
    """Fix a leaf's type, as a weakly typed one would compile the loop a second time."""
    return leaf if is_key(leaf) else jnp.asarray(leaf, jnp.result_type(leaf))


def _like(old: Any, new: Any) -> Any:
    def cast(old: Array, new: Any) -> Array:
        if jnp.shape(new) != old.shape:
            raise ValueError(
                f"a method's state must keep its shapes, but {old.shape} became {jnp.shape(new)}"
            )
        return new if is_key(new) else jnp.asarray(new, old.dtype)

    return jax.tree.map(cast, old, new)
