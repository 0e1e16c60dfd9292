"""One start in a loop of the user's: the steps of the compiled loop, with a state that is whole."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from qnstop_jax.driver.closing import Closing, Report
from qnstop_jax.driver.engines import start as one
from qnstop_jax.driver.engines.start import Proposal, Setup, Start
from qnstop_jax.driver.rules import status
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.methods import sampling
from qnstop_jax.methods.staged import StagedMethod
from qnstop_jax.results.result import Result
from qnstop_jax.status import Status


class State(NamedTuple):
    setup: Setup
    """Its coordinates follow the start point, which may be traced."""
    start: Start
    asked: Proposal
    shape: PyTree
    """What a restart keeps, if the method can."""


@jax.jit
def init(setup: Setup, origin: Float[Array, " P"]) -> State:
    start = one.begin(setup, jnp.int32(0), origin)
    asked = jax.tree.map(jnp.zeros_like, one.ask.eval_shape(setup, start)[1])
    return one.strongly_typed(State(setup, start, asked, _shape(setup, start)))


@jax.jit
def ask(state: State) -> State:
    start, asked = one.ask(state.setup, state.start)
    return state._replace(start=start, asked=asked)


@jax.jit
def tell(state: State, points: Float[Array, "n P"], response: FlatResponse) -> State:
    setup, old, asked, shape = state
    # Mapping an unchanged point back would change its last bits.
    same = setup.box.select(points == asked.points)
    units = jnp.where(same, asked.units, setup.box.to_unit(points))
    new = one.tell(setup, old, Proposal(units, points, asked.seeds), response)[0]
    # A loop of fixed length may go on after the search has ended.
    ended = jnp.where(old.tally.status > 0, old.tally.status, new.tally.status)
    new = new._replace(tally=new.tally._replace(status=ended))
    return state._replace(start=new, shape=_shape(setup, new, shape))


@jax.jit
def restart(state: State, origin: Float[Array, " P"]) -> State:
    seed = sampling.fold_in(state.setup.method_seed, jnp.uint32(2**31))
    setup = dataclasses.replace(state.setup, method_seed=jnp.asarray(seed))
    new = init(setup, setup.box.admit(origin))
    if state.shape is None:
        return new
    start = one.begin_shaped(setup, new.start, state.shape)
    return new._replace(start=start, shape=_shape(setup, start))


def is_done(state: State, iterations: int) -> Bool[Array, "*batch"]:
    tally = state.start.tally
    return jnp.asarray((tally.status != Status.RUNNING.value) | (tally.nit >= iterations))


@jax.jit(static_argnums=(1, 2))
def result(state: State, report: Report, iterations: int) -> Result:
    """Return the result without the closing evaluations, which only the user could make."""
    setup, start = state.setup, one.as_group(one.with_estimate(state.setup, state.start))
    known = setup.box, setup.misfit, setup.evaluation_seed, state.start.origin, start.findings
    forced = jnp.where(is_done(state, iterations), status.UNFORCED, Status.RUNNING.value)
    return Closing(report, *known, {}).result(start.tally, None, None, forced)


def _shape(setup: Setup, start: Start, before: PyTree = None) -> PyTree:
    method = setup.method
    return method._shape(start.state, before) if isinstance(method, StagedMethod) else None
