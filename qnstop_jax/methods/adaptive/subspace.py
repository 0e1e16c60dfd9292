"""The iteration for many variables: a mirrored design in a subspace, with a diagonal shape.

A few arms follow recent steps and gradients, and the others have random signs. Time and memory are
those of the batch.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from qnstop_jax import linalg
from qnstop_jax.arrays import AnyArray, choose, ratio, typed_like
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Points, Scalar, Values, Vector
from qnstop_jax.methods import sampling
from qnstop_jax.methods.adaptive import ellipsoid, noise
from qnstop_jax.methods.adaptive.mirrored.design import finite_or, quantiles
from qnstop_jax.methods.adaptive.region import Region
from qnstop_jax.methods.adaptive.search import Responses
from qnstop_jax.methods.penalties import usable
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.methods.qnstop.trust_region import step_in_ball

# The guided arms: the last gradient, the last step, and the stiffest direction among such.
GUIDES = 3
PAIRS = np.array(list(itertools.combinations(range(GUIDES), 2)), np.int32)
# Both ends of each guide, and a point for each pair of them.
GUIDED = 2 * GUIDES + len(PAIRS)
# A sweep ends when its design has narrowed by this factor.
NARROWING = 100


class SubspaceState(NamedTuple):
    key: Array
    center: Vector
    position: Vector
    """The center before folding into the region."""
    lengths: Vector
    """How far a random arm moves each variable. The other vectors are in these units."""
    guides: Float[Array, "GUIDES p"]
    path: Vector
    """A descent's last step, or a fading sum of a sweep's."""
    trust: Scalar
    """The longest step of a descent, in guides, or the gain of a sweep."""
    base_value: Scalar
    """At the last center."""
    promise: Scalar
    failures: Scalar
    sweeping: Flag
    noisy: Flag
    age: Scalar
    """Iterations so far."""
    point: Vector
    """The lowest point, or under noise the mean of the centers."""
    value: Scalar
    mark: Scalar
    calm: Scalar
    """The value when it last fell by more than `tol`, and the evaluations since."""

    @property
    def margin(self) -> float:
        return 0.0


class Handover(NamedTuple):
    point: Vector


@dataclasses.dataclass(frozen=True)
class Subspace:
    """It has the methods of `Restarts`, but a start here can afford only one episode."""

    setting: Setting
    region: Region
    boldness: Scalar | float = 1.0

    def init(self, key: Array, x0: Vector) -> SubspaceState:
        zero, noisy = jnp.zeros((), x0.dtype), self.setting.noisy is True
        sweeping = jnp.asarray(noisy or self.region.has_integers)
        return SubspaceState(
            key=key,
            center=x0,
            position=self.region.unfold(x0),
            lengths=(self.boldness * self._first_lengths(sweeping)).astype(x0.dtype),
            guides=_signs(sampling.split(key, 3)[2], np.arange(GUIDES), x0, zero),
            path=0 * x0,
            trust=zero + 2,
            base_value=zero + jnp.inf,
            promise=zero,
            failures=zero,
            sweeping=sweeping,
            noisy=jnp.asarray(noisy),
            age=zero,
            point=x0,
            value=zero + jnp.inf,
            mark=zero + jnp.inf,
            calm=zero,
        )

    def init_shaped(self, key: Array, x0: Vector, shape: Vector) -> SubspaceState:
        usual = self.init(key, x0)
        return usual._replace(lengths=shape / jnp.max(shape / usual.lengths))

    def shape(self, state: SubspaceState, before: Vector | None) -> Vector:
        return state.lengths

    def ask(self, state: SubspaceState) -> tuple[Points, SubspaceState]:
        """Return the center, the guided points, the random arms' ends, and perhaps the center."""
        fold, guides, age = self.region.fold, state.guides, state.age
        guided = jnp.concatenate([guides, -guides, guides[PAIRS[:, 0]] + guides[PAIRS[:, 1]]])
        # A variable takes one of three values in a random arm, so only those have to be folded.
        up, down = (_once(fold(state.position + sign * state.lengths), age) for sign in (1, -1))
        arms = _random_arms(state, self.setting)[0]
        points = jnp.where(arms == 0, state.center, jnp.where(arms > 0, up, down))
        # Both sides of a selection are whole rows, which XLA runs in vectors as it does no update.
        places = np.arange(len(points), dtype=np.int32)[:, None] - 1
        for place, row in enumerate(_once(fold(state.position + state.lengths * guided), age)):
            points = jnp.where(places == place, row, points)
        return points, state

    def tell(self, state: SubspaceState, told: Responses, asked: None = None) -> SubspaceState:
        values, region = jnp.where(usable(told.values), told.values, jnp.inf), self.region
        lowest = told.points[jnp.argmin(values)], jnp.min(values)
        point, value = choose(lowest[1] < state.value, lowest, (state.point, state.value))
        noisy = state.noisy
        if self.setting.may_be_noisy and (len(values) - 1 - GUIDED) % 2:  # The center came twice.
            noisy |= noise.difference(values[0], values[-1]) > 0
        key, draw = sampling.split(state.key)
        new = _moved(state, values, draw, self.setting)
        new = self._next_phase(state._replace(key=key), new, values, point, noisy)

        position = region.reflect(new.position)[0]
        center, weight = region.fold(position), noise.mean_weight(state.age, window=10)
        least = jnp.maximum(region.resolution(center), region.steps / 2)
        gained = state.mark - value > (self.setting.tol if self.setting.tol is not None else 0)
        new = new._replace(
            key=key,
            center=center,
            position=position,
            lengths=jnp.clip(new.lengths, least, region.widest(center)),
            noisy=noisy,
            age=state.age + 1,
            point=jnp.where(noisy, state.point + weight * (center - state.point), point),
            value=value,
            mark=jnp.where(gained, value, state.mark),
            calm=jnp.where(gained | noisy | jnp.isinf(value), 0, state.calm + len(values)),
        )
        return typed_like(state, new)

    def is_done(self, state: SubspaceState) -> Flag:
        """It ends once the points of several full designs have gained no more than `tol`."""
        return (state.calm > 10 * len(state.center)) & (self.setting.tol is not None)

    def estimate(self, state: SubspaceState) -> Vector:
        return state.point

    def handover(self, state: SubspaceState) -> Handover:
        return Handover(state.point)

    def take_over(self, key: Array, handover: Handover) -> SubspaceState:
        return self.init(key, handover.point)

    def _next_phase(
        self, old: SubspaceState, new: SubspaceState, values: Values, best: Vector, noisy: Flag
    ) -> SubspaceState:
        """Go back to the `best` point after a step uphill or into failures, and for a new phase."""
        fresh = Subspace(self.setting, self.region).init(old.key, best)
        # Arriving there will pass for a success, so the failure counts twice.
        back = old._replace(
            position=fresh.position,
            guides=old.guides / 4,
            base_value=fresh.base_value,
            failures=old.failures + 2,
        )
        new = choose(~old.sweeping & (values[0] > old.base_value), back, new)
        # A descent gives way once its steps keep failing, and a sweep once it has narrowed.
        wide = self._first_lengths(True)
        goes_on = jnp.any(new.lengths > wide / NARROWING)
        # A network's first step uphill is enough, as its loss is nowhere near a quadratic.
        fails = new.failures >= (2 if self.setting.layered else 6)
        sweeping = noisy | jnp.where(old.sweeping, goes_on, fails)
        lost = jnp.isinf(jnp.where(old.sweeping, jnp.min(values), values[0]))
        new = choose(lost, fresh._replace(lengths=old.lengths / 2, failures=old.failures + 1), new)
        fresh = fresh._replace(lengths=jnp.where(sweeping, wide, new.lengths))
        return choose(sweeping != old.sweeping, fresh, new)._replace(sweeping=sweeping)

    def _first_lengths(self, sweeping: Flag | bool) -> Vector:
        """A descent's model is local, and a sweep smooths."""
        return jnp.where(sweeping, 0.5, 0.1) * self.region.scale


def _moved(state: SubspaceState, values: Values, key: Array, setting: Setting) -> SubspaceState:
    """Make the move of the present phase. One product with the arms serves either."""
    (arms, owners), count = _random_arms(state, setting), _arm_count(setting)
    (center,), guided, sites, spare = jnp.split(values, np.cumsum([1, GUIDED, 2 * count]))
    liked, rises = _preferences(jnp.append(guided[: 2 * GUIDES], sites)), _rises(sites, center)
    # Each variable is in two arms of a descent, whose mean rise is half their curvature.
    weights = jnp.where(state.sweeping, liked[2 * GUIDES :], (1 - rises) / 4)
    direction = matmul(jnp.pad(weights, (1 + GUIDED, len(spare))), arms)
    along = matmul(liked[:GUIDES] - liked[GUIDES : 2 * GUIDES], state.guides)
    stiffness = jnp.where(_is_mirrored(state), (rises[:count] + rises[count:])[owners] / 2, 1)
    return choose(
        state.sweeping,
        _sweep(state, direction + along, center, sites, key, setting),
        _descend(state, center, guided, direction, stiffness),
    )


def _preferences(values: Values) -> Values:
    """Weigh by rank, evenly: under heavy noise the best few are mostly lucky."""
    return 4 * (0.5 - quantiles(values)) / len(values)


def _rises(sites: Values, center: Scalar) -> Values:
    """Return how far the sites lie above the center, as multiples of their mean."""
    rises, worked = finite_or(sites - center, 0), jnp.isfinite(sites - center)
    mean = ratio(jnp.sum(rises), jnp.sum(worked, dtype=rises.dtype))
    usual = jnp.maximum(jnp.abs(mean), 0.01 * jnp.mean(jnp.abs(rises)))
    return 1 + jnp.where(worked, ratio(rises - mean, usual), 0)


def _descend(
    state: SubspaceState, center: Scalar, guided: Values, newton: Vector, stiffness: Vector
) -> SubspaceState:
    """Step to the minimum of the quadratic in the guides. The random arms give the next of them."""
    plus, minus, pairs = jnp.split(guided - center, [GUIDES, 2 * GUIDES])
    # A failed end counts as uphill by as much as its mirror image differs from the center.
    plus, minus = finite_or(plus, jnp.abs(minus)), finite_or(minus, jnp.abs(plus))
    slopes, bends = finite_or((plus - minus) / 2, 0), finite_or(plus + minus, 0)
    mixed = finite_or(pairs - plus[PAIRS].sum(axis=1), 0)
    hessian = jnp.diag(bends).at[*PAIRS.T].set(mixed).at[*PAIRS.T[::-1]].set(mixed)
    failed = ~(state.base_value - center > state.promise / 4)
    trust = jnp.where(failed, state.trust / 2, jnp.minimum(state.trust * 1.5, 4))
    size = jnp.maximum(linalg.magnitude(hessian), linalg.magnitude(slopes))
    z = step_in_ball(slopes / size, hessian / size, trust, few=True)[0]
    z = jnp.where(jnp.any(slopes != 0), z, 0)
    step = matmul(z, state.guides)
    curvatures, axes = linalg.eigh(hessian / size, few=True)
    stiffest = matmul(axes[:, jnp.argmax(curvatures)], state.guides)

    # The random arms are to be about as long as their own Newton steps. A network barely curves
    # along them, so they are also held to three times the last step.
    reach = jnp.minimum(ellipsoid.length(newton), 3 * ellipsoid.length(step)) / len(step) ** 0.5
    factors = jnp.clip(reach, 0.5, 2) ** 0.5 * ellipsoid.rough_power(
        jnp.clip(stiffness, 0.1, 10), -0.15
    )
    guides = _orthogonal(jnp.stack([newton, stiffest, step]) / factors)
    return state._replace(
        position=state.position + state.lengths * step,
        lengths=state.lengths * factors,
        guides=guides * jnp.clip(reach, 0.1, 100) * len(step) ** 0.5,
        path=step,
        trust=trust,
        base_value=center,
        promise=-jnp.sum(z * (slopes + matmul(hessian, z) / 2)),
        failures=jnp.maximum(state.failures + jnp.where(failed, 1, -1), 0),
    )


def _sweep(
    state: SubspaceState,
    direction: Vector,
    center: Scalar,
    sites: Values,
    key: Array,
    setting: Setting,
) -> SubspaceState:
    """Move toward the sites that rank best, and go faster while the steps keep their direction."""
    p = len(direction)
    # This is a standard normal number if the ranks are random.
    persistence = p**0.5 * jnp.sum(ellipsoid.unit(direction) * ellipsoid.unit(state.path))
    # One batch shows little of a gradient in so many variables, so the step is mostly the path.
    path = state.path + (direction - state.path) / 5
    # A run may pass its planned budget by a little.
    left = jnp.clip(1 - state.age * (setting.batch_size or 1) / setting.max_evals, 0.01, 1)
    step = (direction + 3 * path) * jnp.sqrt(left)  # It settles as the budget ends.
    # Within limits only the gain answers, since under noise a narrower design would see less.
    wanted = state.trust * ellipsoid.rough_exp(0.04 * jnp.clip(persistence, -3, 3))
    # Exact values also show that the last step has overshot.
    wanted *= jnp.where((center > state.base_value) & ~state.noisy, 0.9, 1)
    gain = jnp.clip(wanted, 0.5, jnp.maximum(state.trust, 4))
    # If the center beats every site, curvature hides the slopes. The design narrows, and the gain
    # keeps the steps as long as they were. Noise and integers need the width.
    too_wide = (center < jnp.min(sites)) & ~state.noisy & (not setting.has_integers)
    gain = jnp.where(too_wide, jnp.minimum(1.2 * wanted, 4 * NARROWING), gain)
    return state._replace(
        position=state.position + state.trust * state.lengths * step,
        lengths=state.lengths * wanted / gain,
        trust=gain,
        base_value=center,
        guides=_signs(sampling.split(key)[1], np.arange(GUIDES), direction, state.age),
        path=path,
    )


def _arm_count(setting: Setting) -> int:
    return ((setting.batch_size or 0) - 1 - GUIDED) // 2


def _random_arms(
    state: SubspaceState, setting: Setting
) -> tuple[Float[Array, "n p"], Int[Array, " p"]]:
    """Return a row for each point, zero outside two sets of arms, and the first set's owners.

    A sweep's arms move every variable. A descent's share them out, each to one owner in a set, to
    tell their curvatures. All rows come from one formula, as XLA is slow to join large arrays.
    """
    count, p, mirrors = _arm_count(setting), len(state.center), _is_mirrored(state)
    sets, arms = np.divmod(np.arange(setting.batch_size or 0, dtype=np.int32) - 1 - GUIDED, count)
    for_signs, for_turns = sampling.split(state.key, 4)[2:]
    turns = (sampling.bits(for_turns, (2, -(-p // count), 1)) % count).astype(np.int32)
    owners = ((turns + np.arange(count, dtype=np.int32)) % count).reshape(2, -1)[:, :p]
    owners = _once(owners, state.age)
    fresh = (sets == 1) & ~mirrors
    moves = state.sweeping | (jnp.where(fresh[:, None], owners[1], owners[0]) == arms[:, None])
    sides = (sets == 0) + (sets == 1) * jnp.where(mirrors, -1, 1).astype(state.center.dtype)
    signs = _signs(for_signs, arms + count * fresh, state.center, state.age)
    return jnp.where(moves, sides[:, None] * signs, 0), owners[0]


def _is_mirrored(state: SubspaceState) -> Flag:
    """A descent's arms curve nearly alike, so only every fourth design has both of their ends."""
    return state.sweeping | (state.age % 4 == 0)


def _signs(key: Array, rows: Int[AnyArray, " n"], like: Vector, age: Scalar) -> Float[Array, "n p"]:
    """Return the top bits of products of random words, which cost one product a sign."""
    for_rows, for_columns = sampling.split(key)
    factors = sampling.fold_in(sampling.key_words(for_rows), rows)[:, :1] | 1
    words = _once(factors, age), _once(sampling.bits(for_columns, like.shape), age)
    return jnp.where((words[0] * words[1]) >> 31 > 0, 1, -1).astype(like.dtype)


def _once(array: Array, age: Scalar) -> Array:
    """Divide by 1. XLA works out a quotient once, and would repeat all else for every point."""
    return lax.div(array, (age >= 0).astype(array.dtype))


def _orthogonal(rows: Float[Array, "GUIDES p"]) -> Float[Array, "GUIDES p"]:
    """Return unit vectors that span the rows, by Gram and Schmidt's method."""
    done: list[Vector] = []
    for row in rows:
        for other in done:
            row -= jnp.sum(row * other) * other
        done.append(ellipsoid.unit(row))
    return jnp.stack(done)
