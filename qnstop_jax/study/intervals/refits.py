"""A fit's objective in units of χ², and many fits of it at once, each changed in its own way.

Points are the variables that get an interval, as logarithms if they are log-scaled.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt32

from qnstop_jax.api.optimizer import Optimizer
from qnstop_jax.api.solve import solve
from qnstop_jax.arrays import AnyArray, exp_where, log_where, namespace
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import Form
from qnstop_jax.evaluation.misfit import Misfit
from qnstop_jax.evaluation.response import FlatResponse, Response
from qnstop_jax.evaluation.tracing import Traced
from qnstop_jax.methods import sampling
from qnstop_jax.results.result import Result
from qnstop_jax.space.bounds import Bounds
from qnstop_jax.status import Status

Points = Float[Any, "*n q"]
State = TypeVar("State")

# What a refit may leave to gain, in χ². It moves the end of an interval by about 0.1%.
TOL = 0.01


class Tilt(NamedTuple):
    """The slope that other data would give a likelihood at the estimates."""

    draw: Points
    """Standard normal numbers."""
    root: Float[AnyArray, "*n q q"]
    """χ² rises by about the squared length of a move times this."""
    least: Float[AnyArray, "*n"]

    def at(self, moves: Points, values: Float[AnyArray, "*n"]) -> Float[AnyArray, "*n"]:
        """Where χ² flattens the tilt does too, or it would have no minimum."""
        xp = namespace(moves, values)
        z = (moves[..., None] * self.root).sum(axis=-2)
        share = (xp.maximum(values - self.least, 0) + 1) / ((z**2).sum(axis=-1) + 1)
        return 2 * (self.draw * z).sum(axis=-1) * share**0.5


class Change(NamedTuple):
    """What sets one refit apart."""

    start: Points
    free: Int[AnyArray, "*n k"]
    """The variables that it may move."""
    errors: Float[AnyArray, "*n m"]
    """They are taken from the weighted residuals."""
    seed: UInt32[Any, "*n 2"]
    tilt: Tilt | None = None


class Outcome(NamedTuple):
    point: Points
    value: Float[Any, "*n"]
    converged: Bool[AnyArray, "*n"]


def freedom_of(form: Form, misfit: Misfit, variables: int) -> Any:
    """Return how many residuals are left to show the scatter of the data."""
    return form.residuals.size - misfit.omissions - variables + form.equalities


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Refits:
    """For a JAX objective. The refits run in lockstep, and all of it can be traced."""

    traced: Traced | None
    misfit: Misfit
    x: Float[AnyArray, " P"]
    limits: Float[AnyArray, "2 P"]
    """These two are of all variables, as the objective gets them."""
    sizes: Points
    variance: Float[AnyArray, ""]
    """The rise of the objective that is one unit of χ²."""
    varied: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    log: tuple[bool, ...] = dataclasses.field(metadata=_STATIC)
    form: Form = dataclasses.field(metadata=_STATIC)
    noisy: bool = dataclasses.field(metadata=_STATIC)
    options: tuple[tuple[str, Any], ...] = dataclasses.field(metadata=_STATIC)

    @property
    def center(self) -> Points:
        return self.on_axes(self.x)

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Which of all variables get an interval, and the places of those in a point."""
        is_varied = np.isin(np.arange(len(self.x)), self.varied)
        return is_varied, np.maximum(np.cumsum(is_varied) - 1, 0)

    @property
    def freedom(self) -> Any:
        return freedom_of(self.form, self.misfit, len(self.varied))

    def on_axes(self, x: Float[AnyArray, "*n P"]) -> Points:
        return log_where(self.log, x[..., np.array(self.varied)])

    def whole(self, points: Points) -> Float[AnyArray, "*n P"]:
        xp, (is_varied, places) = namespace(points, self.x), self.places
        own = exp_where(self.log, points)[..., places]
        return xp.clip(xp.where(is_varied, own, self.x), *self.limits)

    def unchanged(self, starts: Points, seed: UInt32[AnyArray, "2"]) -> Change:
        count, q = starts.shape
        errors = jnp.zeros((count, self.form.residuals.size), starts.dtype)
        free, seeds = np.tile(np.arange(q), (count, 1)), sampling.fold_in(seed, np.arange(count))
        return Change(starts, free, errors, seeds)

    def evaluate(self, points: Points, seeds: UInt32[AnyArray, "n 2"]) -> FlatResponse:
        assert self.traced is not None
        return jax.vmap(self.traced)(jnp.asarray(self.whole(points)), jnp.asarray(seeds))

    def refit(self, changes: Change, wanted: Bool[AnyArray, " n"]) -> Outcome:
        """Return the outcomes, of which only the `wanted` ones mean anything."""

        def one(change: Change) -> Outcome:
            def objective(z: Array, key: Array) -> Response:
                point = jnp.asarray(change.start).at[change.free].set(z)
                assert self.traced is not None
                response = self.traced(jnp.asarray(self.whole(point)), sampling.key_words(key))
                return self._changed(change, point, response)

            options = self._options(change)
            return self._outcome(
                change, solve(objective, key=change.seed, evaluation="jax", **options)
            )

        return jax.vmap(one)(jax.tree.map(jnp.asarray, changes))

    def repeat(
        self, goes_on: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        return lax.while_loop(goes_on, step, state)

    def _options(self, change: Change) -> dict[str, Any]:
        limits = self.on_axes(self.limits)[:, change.free]
        exact = {"scale": self.sizes[change.free], "tol": TOL}
        return {
            "bounds": Bounds(*limits),
            "x0": namespace(limits, change.start).clip(change.start[change.free], *limits),
            "noisy": self.noisy,
            "history": "none",
            "dtype": self.x.dtype,
            **({} if self.noisy else exact),
            **dict(self.options),
        }

    def _changed(self, change: Change, points: Points, response: FlatResponse) -> Response:
        xp, value, residuals = namespace(response.value, points), response.value, None
        if response.residuals is not None:
            value = value - self.misfit.total(response.residuals)
            residuals = self.misfit.whiten(response.residuals) - change.errors
            if self.misfit.loss.name != "linear":
                residuals = xp.sign(residuals) * self.misfit.loss.total(residuals[..., None]) ** 0.5
            residuals /= self.variance**0.5
        value = value / self.variance
        if change.tilt is not None:
            value -= change.tilt.at(points - self.center, response.value / self.variance)
        return Response(
            value if self.form.has_value else None,
            residuals=residuals,
            inequalities=response.inequalities,
            equalities=response.equalities,
        )

    def _outcome(self, change: Change, found: Result) -> Outcome:
        point = jnp.asarray(change.start).at[change.free].set(found.x)
        value = jnp.where(found.code == Status.INFEASIBLE.value, jnp.inf, found.fun)
        cut_short = found._unconverged & (not self.noisy)
        return Outcome(point, value, jnp.logical_not(cut_short))


@dataclasses.dataclass(frozen=True)
class HostRefits(Refits):
    """For any other objective. Each round evaluates the points of all refits as one batch."""

    fill: Callable[[Batch], None]
    advance: Callable[[], object]
    """It is called for each refit that ends."""

    def evaluate(self, points: Points, seeds: UInt32[AnyArray, "n 2"]) -> FlatResponse:
        whole, owners = np.asarray(self.whole(np.asarray(points))), np.zeros(len(points), int)
        self.fill(batch := Batch.of(whole, np.asarray(seeds), owners, self.form))
        return batch.response

    def refit(self, changes: Change, wanted: Bool[AnyArray, " n"]) -> Outcome:
        changes, count = jax.tree.map(np.asarray, changes), len(wanted)
        outcomes = Outcome(changes.start.copy(), np.full(count, np.inf), np.ones(count, bool))
        own = {i: jax.tree.map(operator.itemgetter(i), changes) for i in np.flatnonzero(wanted)}
        running = {i: Optimizer(**self._options(c), seed=c.seed) for i, c in own.items()}
        spent = dict.fromkeys(running, 0)
        while running:
            points, seeds = {}, []
            for i, optimizer in running.items():
                asked = optimizer.ask()
                points[i] = np.tile(own[i].start, (len(asked), 1))
                points[i][:, own[i].free] = asked
                seeds.append(sampling.fold_in(own[i].seed, spent[i] + np.arange(len(asked))))
                spent[i] += len(asked)
            response = self.evaluate(np.concatenate([*points.values()]), np.concatenate(seeds))
            ends = np.cumsum([len(table) for table in points.values()])
            for (i, table), end in zip(points.items(), ends, strict=True):
                rows = response.map(operator.itemgetter(slice(end - len(table), end)))
                running[i].tell(self._changed(own[i], table, rows))
                if running[i].done:
                    found = self._outcome(own[i], running.pop(i).result())
                    for column, entry in zip(outcomes, found, strict=True):
                        column[i] = entry
                    self.advance()
        return outcomes

    def repeat(
        self, goes_on: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        while goes_on(state):
            state = step(state)
        return state
