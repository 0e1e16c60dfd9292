"""Simulated annealing with an adaptive neighborhood, as Easterling et al. describe it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from qnstop_jax.arrays import choose, typed_like
from qnstop_jax.linalg.shapes import Count, Points, Scalar, Values, Vector
from qnstop_jax.methods import parts, penalties, sampling
from qnstop_jax.methods.protocol import Method, check_choice, check_count, check_number, static
from qnstop_jax.status import Status

# A schedule that is fitted to the budget ends at this share of the first temperature: cold enough
# to settle the weakest variable of an ill-scaled objective.
FINAL_TEMPERATURE = 1e-10
# Rounds at each temperature when there is no budget to fit them to.
ROUNDS_WITHOUT_BUDGET = 5


class State(NamedTuple):
    """C chains. A round is a few sweeps over the variables, with neighborhoods held fixed."""

    key: Array
    center: Array
    """The point of the lowest chain."""
    points: Array
    values: Array
    neighborhoods: Array
    """(C, p) half-widths of the interval from which a variable's next value is drawn."""
    accepted: Array
    """(C, p) moves accepted in this round."""
    move: Array
    """Moves made in this round; -1 while the chains' own points are to be evaluated."""
    round: Array
    temperature: Array
    """0 until it has been measured."""
    changes: Array
    """The sum of log |change of value| over the moves so far, and their number."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Annealing(Method):
    """A global search that moves one variable at a time and accepts some moves uphill.

    Args:
        temperature: the first temperature, in the objective's units. By default the typical
            change of value in the first round.
        cooling: the factor from one temperature to the next.
        rounds: the rounds at each temperature. By default as many as spread the budget over ten
            decades of temperature, or 5 if only time limits the run.
        sweeps: the passes of each chain over all variables in a round. By default enough for
            eight moves of each variable in a neighborhood.
        chains: the number of chains, which is also the number of points in one `ask`.
        neighborhood: "shared" is SPAN, whose chains pool their counts after each round and go on
            from the lowest one. "independent" chains never meet.
        radius: the first half-width of the neighborhood, as a share of each side.
        min_radius: stop when every half-width is below this share of its side.
    """

    name = "annealing"

    temperature: ArrayLike | None = None
    cooling: ArrayLike = 0.85
    rounds: ArrayLike | None = None
    sweeps: int | None = static(None)
    chains: int = static(4)
    neighborhood: str = "shared"
    radius: ArrayLike = 0.5
    min_radius: ArrayLike = 0.0

    def __post_init__(self) -> None:
        check_number("temperature", self.temperature, above=0)
        parts.check_share("cooling", self.cooling)
        check_number("rounds", self.rounds, above=0)
        check_count("sweeps", self.sweeps)
        check_count("chains", self.chains)
        check_choice("neighborhood", self.neighborhood, ("shared", "independent"))
        check_number("radius", self.radius, above=0)
        check_number("min_radius", self.min_radius, at_least=0)

    def init(self, key: Array, x0: Vector) -> State:
        key, center = parts.begin(key, x0)
        key, points_key = sampling.split(key)
        shape, dtype = (self.chains, len(center)), center.dtype
        neighborhoods = jnp.full(shape, jnp.minimum(self.radius, 1), dtype)
        others = _draw_near(points_key, center, neighborhoods if self._shared else jnp.ones(shape))
        return State(
            key=key,
            center=center,
            points=others.at[0].set(center),
            values=jnp.full(self.chains, jnp.inf, dtype),
            neighborhoods=neighborhoods,
            accepted=jnp.zeros(shape, dtype),
            move=jnp.int32(-1),
            round=jnp.int32(0),
            temperature=jnp.asarray(0 if self.temperature is None else self.temperature, dtype),
            changes=jnp.zeros(2, dtype),
        )

    def ask(self, state: State) -> tuple[Points, State]:
        """Return each chain's point with one variable drawn anew."""
        key, move_key = sampling.split(state.key)
        variable = state.move % len(state.center)
        # An integer variable must be able to reach the values next to its own.
        widths = jnp.maximum(state.neighborhoods, self.setting.steps)[:, variable]
        drawn = _draw_near(move_key, state.points[:, variable], widths)
        return jnp.where(_moving(state), drawn[:, None], state.points), state._replace(key=key)

    def tell(self, state: State, points: Points, values: Values) -> State:
        new = typed_like(state, self._accept(state, jnp.asarray(points), jnp.asarray(values)))
        over = new.move == self._sweeps * len(state.center)
        new = choose(over, typed_like(new, self._end_round(new)), new)
        return new._replace(center=new.points[jnp.argmin(new.values)])

    def status(self, state: State) -> Count:
        return parts.stop_if(jnp.max(state.neighborhoods) < self.min_radius, Status.MIN_RADIUS)

    @property
    def _shared(self) -> bool:
        return self.neighborhood == "shared"

    @property
    def _sweeps(self) -> int:
        return self.sweeps or -(-8 // (self.chains if self._shared else 1))

    def _accept(self, state: State, points: Points, values: Values) -> State:
        """Apply Metropolis's rule: go uphill by d with probability exp(-d / T)."""
        key, accept_key = sampling.split(state.key)
        values = parts.failures_last(values).astype(state.values.dtype)
        chances = sampling.uniform(accept_key, values.shape, values.dtype)
        allowance = -state.temperature * jnp.log(chances)
        accepted = (values <= state.values + allowance) | (state.move < 0)
        sizes = jnp.log(jnp.abs(values - state.values))
        counted = jnp.isfinite(sizes) & penalties.usable(values) & (state.move >= 0)
        return state._replace(
            key=key,
            points=jnp.where(accepted[:, None], points, state.points),
            values=jnp.where(accepted, values, state.values),
            accepted=state.accepted + (accepted[:, None] & _moving(state)),
            move=state.move + 1,
            changes=state.changes + jnp.stack([jnp.sum(sizes, where=counted), jnp.sum(counted)]),
        )

    def _end_round(self, state: State) -> State:
        rates = state.accepted / self._sweeps
        if self._shared:
            rates, lowest = jnp.mean(rates, axis=0), jnp.argmin(state.values)
            state = state._replace(
                points=jnp.broadcast_to(state.points[lowest], state.points.shape),
                values=jnp.full_like(state.values, state.values[lowest]),
            )
        return state._replace(
            neighborhoods=_toward_half_acceptance(state.neighborhoods, rates),
            accepted=jnp.zeros_like(state.accepted),
            # Under noise a round begins with fresh values, as a lucky draw would freeze its chain.
            move=jnp.int32(-1 if self.setting.may_be_noisy else 0),
            round=state.round + 1,
            temperature=self._cool(state),
        )

    def _cool(self, state: State) -> Scalar:
        dimension = len(state.center)
        drops = self._drops(state.round + 1, dimension) - self._drops(state.round, dimension)
        # Cooling stops short of 0, which marks a temperature that has not been measured.
        tiny = jnp.finfo(state.values.dtype).tiny
        cooled = jnp.maximum(state.temperature * self.cooling**drops, tiny)
        total, count = state.changes
        measured = jnp.where(count > 0, jnp.exp(total / count), 0)
        return jnp.where(state.temperature > 0, cooled, measured)

    def _drops(self, rounds: Count, dimension: int) -> Scalar:
        """Return how often the temperature has fallen after so many rounds."""
        if self.rounds is not None:
            return jnp.floor(rounds / self.rounds)
        cost = self.chains * (self._sweeps * dimension + self.setting.may_be_noisy)
        spent = rounds * (cost / self.setting.max_evals)
        fitted = spent * jnp.log(FINAL_TEMPERATURE) / jnp.log(self.cooling)
        limited = jnp.isfinite(self.setting.max_evals)
        return jnp.floor(jnp.where(limited, fitted, rounds / ROUNDS_WITHOUT_BUDGET))


def _moving(state: State) -> Bool[Array, " p"]:
    """Mark the variable that the present move changes."""
    dimension = len(state.center)
    return (jnp.arange(dimension) == state.move % dimension) & (state.move >= 0)


def _draw_near(key: Array, centers: Array, widths: Array) -> Array:
    """Draw uniformly from the part of each interval that lies in the cube."""
    low, high = jnp.maximum(centers - widths, 0), jnp.minimum(centers + widths, 1)
    drawn = low + (high - low) * sampling.uniform(key, widths.shape, centers.dtype)
    return jnp.clip(drawn, 0, 1).astype(centers.dtype)


def _toward_half_acceptance(neighborhoods: Points, rates: Array) -> Points:
    """Widen where over 60% of moves were accepted and narrow under 40%, by up to three times."""
    widen, narrow = (1 + 5 * jnp.maximum(excess, 0) for excess in (rates - 0.6, 0.4 - rates))
    return jnp.clip(neighborhoods * widen / narrow, jnp.finfo(neighborhoods.dtype).eps, 1)
