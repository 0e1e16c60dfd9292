"""Spall's simultaneous perturbation stochastic approximation, and its finite-difference form."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from qnstop_jax import linalg, loops
from qnstop_jax.arrays import choose, typed_like
from qnstop_jax.linalg.shapes import Flag, Points, Scalar, Values, Vector
from qnstop_jax.methods import differences, parts, penalties, sampling
from qnstop_jax.methods.protocol import Method, check_choice, check_number, static

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState

# A calibration evaluates the center this often, to see the noise, and two points on each axis.
REPEATS = 4
# Iterations a variable between calibrations, which then take under a tenth of the evaluations.
CALIBRATION_PERIOD = 20
# No calibrated step moves a variable by more than this share of its side.
MAX_STEP = 0.2
# The first perturbation, as a share of each side: wide enough to rise above noise, and otherwise
# narrow, as its square biases the slopes.
WIDE_SPACING, NARROW_SPACING = 0.1, 0.001


class State(NamedTuple):
    key: Array
    center: Array
    iteration: Array
    average: Array
    """The mean of the centers, weighted by about the cube of their iteration."""
    scales: Array
    """(p,) relative sizes of the perturbation, in which the curvatures are about equal."""
    widening: Array
    """(p,) factors on the spacing of the calibration, above 1 where a narrow one saw nothing."""
    gains: Array
    """(p,) calibrated gains before their decay."""
    probes: Array
    """The values of the calibration under way."""
    probed: Array
    """How many of them are in; all of them between calibrations."""
    fallback: Array
    """The last center that was not blocked."""
    fallback_value: Array
    caution: Array
    """The share of the calibrated gain in use, which blocked steps lower."""
    noise: Array
    """A running estimate of the standard deviation of one value."""
    optimizer: "OptState"
    recent: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class SPSA(Method):
    """Gradient descent on slopes from two evaluations, whatever the number of variables.

    Iteration k, from 0, has the gain a / (k + 1 + A)^alpha and the perturbation c / (k + 1)^gamma,
    both in the unit cube.

    Args:
        a: the gain. By default each variable gets its own, from curvatures measured as it runs.
        c: the perturbation, as a share of each side: 0.1, or 0.001 without noise. That default
            widens up to 0.1 where it sees no change.
        stability: A; by default a tenth of the iterations that the budget allows.
        alpha: the exponent of the gain's decay.
        gamma: the exponent of the perturbation's decay.
        perturbation: "simultaneous", or "coordinate" for finite differences on 2p points.
        blocking: whether to evaluate each center and undo a step that made it worse. By default
            on, unless `a`, `optimizer` or `injected_noise` is given.
        tolerance: the rise that blocks a step; by default twice the measured noise.
        injected_noise: the standard deviation, as a share of each side, of a random move that is
            added to the first step and fades slowly.
        optimizer: an Optax optimizer that turns gradients into steps, in place of the gain. It
            works in the unit cube.
    """

    name = "spsa"

    a: ArrayLike | None = None
    c: ArrayLike | None = None
    stability: ArrayLike | None = None
    alpha: ArrayLike = 0.602
    gamma: ArrayLike = 0.101
    perturbation: str = "simultaneous"
    blocking: bool | None = static(None)
    tolerance: ArrayLike | None = None
    injected_noise: ArrayLike | None = None
    optimizer: "GradientTransformation | None" = static(None)  # noqa: RUF009

    def __post_init__(self) -> None:
        check_number("a", self.a, above=0)
        check_number("c", self.c, above=0)
        for name in ("stability", "alpha", "gamma", "tolerance", "injected_noise"):
            check_number(name, getattr(self, name), at_least=0)
        check_choice("perturbation", self.perturbation, ("simultaneous", "coordinate"))
        if self.blocking not in (None, True, False):
            raise ValueError(f"blocking must be True, False or None, got {self.blocking!r}")
        if self.optimizer is None:
            return
        if not all(callable(getattr(self.optimizer, name, None)) for name in ("init", "update")):
            raise TypeError(
                "optimizer must be an Optax optimizer such as optax.adam(0.01), "
                f"got {self.optimizer!r}"
            )
        if self.a is not None:
            raise ValueError("Give a or optimizer, not both: each sets the length of the steps")

    def init(self, key: Array, x0: Vector) -> State:
        key, center = parts.begin(key, x0)
        one = jnp.ones((), center.dtype)
        probes = jnp.zeros(REPEATS + 2 * len(center), center.dtype)
        return State(
            key=key,
            center=center,
            iteration=jnp.int32(0),
            average=center,
            scales=jnp.ones_like(center),
            widening=jnp.ones_like(center),
            gains=jnp.zeros_like(center),
            probes=probes,
            probed=jnp.int32(0 if self._calibrates else len(probes)),
            fallback=center,
            fallback_value=jnp.inf * one,
            caution=one,
            noise=0 * one,
            optimizer=None if self.optimizer is None else self.optimizer.init(center),
            recent=parts.no_memory(self._batch_size(len(center)), center),
        )

    def ask(self, state: State) -> tuple[Points, State]:
        """Return the center if steps can be blocked, the forward points, and the backward ones."""
        key, sign_key = sampling.split(state.key)
        center = state.center
        if self.perturbation == "coordinate":
            directions = jnp.eye(len(center), dtype=center.dtype)
        else:
            directions = jnp.sign(sampling.uniform(sign_key, (1, len(center)), center.dtype) - 0.5)
        # A perturbation must span several floats, and a whole value of an integer variable.
        least = jnp.maximum(8 * jnp.finfo(center.dtype).eps, self.setting.steps)
        sizes = jnp.maximum(self._spacing(state) * state.scales, least)
        offsets = directions * jnp.where(state.scales > 0, sizes, 0).astype(center.dtype)
        pairs = parts.snap(center + jnp.concatenate([offsets, -offsets]), self.setting.steps)
        points = jnp.concatenate([center[None], pairs]) if self._blocks else pairs
        if self._calibrates:
            points = jnp.where(_probing(state), self._probe_points(state, len(points)), points)
        return points, state._replace(key=key)

    def tell(self, state: State, points: Points, values: Values) -> State:
        points, values = (jnp.asarray(a, state.center.dtype) for a in (points, values))
        new = typed_like(state, self._iterate(state, points, values))
        if not self._calibrates:
            return new
        rows = state.probed + jnp.arange(len(values))
        probing = state._replace(
            probes=state.probes.at[rows].set(values, mode="drop"), probed=state.probed + len(values)
        )
        probing = loops.when(_probing(state) & ~_probing(probing), self._calibrate, probing)
        return choose(_probing(state), probing, new)

    def estimate(self, state: State) -> Vector:
        # Calibrated gains stay large to the end, so single centers scatter around the minimizer.
        averaged = self._calibrates and self.setting.may_be_noisy
        return state.average if averaged else state.center

    @property
    def _calibrates(self) -> bool:
        return self.a is None and self.optimizer is None

    @property
    def _blocks(self) -> bool:
        if self.blocking is None:
            return self._calibrates and self.injected_noise is None
        return self.blocking

    def _pairs(self, dimension: int) -> int:
        return dimension if self.perturbation == "coordinate" else 1

    def _batch_size(self, dimension: int) -> int:
        return 2 * self._pairs(dimension) + self._blocks

    @property
    def _first_spacing(self) -> ArrayLike:
        if self.c is None:
            return WIDE_SPACING if self.setting.noisy else NARROW_SPACING
        return self.c

    def _spacing(self, state: State) -> Scalar:
        spacing = self._first_spacing / (state.iteration + 1.0) ** self.gamma
        return jnp.asarray(spacing, state.center.dtype)

    def _neighbors(self, state: State) -> Float[Array, "2 p"]:
        spacing = self._spacing(state) * state.widening
        return differences.neighbors(state.center, spacing, self.setting.steps)

    def _iterate(self, state: State, points: Points, values: Values) -> State:
        key, noise_key, rounding_key, escape_key = sampling.split(state.key, 4)
        recent, values = parts.screen(state.recent, values)
        if self._blocks:
            # The center stands in for a failed point, or the search would freeze beside failures.
            failed = jnp.isnan(values)
            points = jnp.where(failed[:, None], points[0], points)
            values = jnp.where(failed, values[0], values)
        gradient = _gradient(points[self._blocks :], values[self._blocks :])
        step, optimizer = self._step(state, gradient, jnp.nanmean(values))
        if self.injected_noise is not None:
            # Maryak and Chin's rate, whose variance falls as 1 / (k log log k).
            # The offset makes the double logarithm 1 at the first step.
            k = state.iteration + 1.0
            spread = self.injected_noise / jnp.sqrt(k * jnp.log(jnp.log(k - 1 + jnp.e**jnp.e)))
            step += spread * sampling.normal(noise_key, step.shape, step.dtype)
        if self.setting.has_integers:
            # Rounding at random keeps the mean step, and an integer off the edges of its cell.
            dither = sampling.uniform(rounding_key, step.shape, step.dtype) - 0.5
            step += dither * self.setting.steps
        center = parts.snap(state.center + jnp.nan_to_num(step), self.setting.steps)
        new = state._replace(center=center, optimizer=optimizer)
        if self._blocks:
            new = self._block(state, new, values[0])
        else:
            # Even without blocking, a step to where the objective fails is undone.
            worked = new._replace(fallback=state.center, fallback_value=jnp.nanmin(values))
            failed = jnp.all(jnp.isnan(values))
            new = choose(failed, state._replace(center=state.fallback), worked)
        lost = ~jnp.isfinite(new.fallback_value)
        random_point = sampling.uniform(escape_key, center.shape, center.dtype)
        iteration = state.iteration + 1
        due = iteration % (CALIBRATION_PERIOD * -(-len(center) // self._pairs(len(center)))) == 0
        due |= jnp.all(state.gains == 0)
        return new._replace(
            key=key,
            center=jnp.where(lost, random_point, new.center),
            iteration=iteration,
            average=state.average + (new.fallback - state.average) * 4 / (iteration + 3),
            probed=jnp.where(due & ~lost & self._calibrates, 0, state.probed),
            recent=recent,
        )

    def _step(self, state: State, gradient: Vector, value: Scalar) -> tuple[Vector, "OptState"]:
        if self.optimizer is not None:
            import optax  # It takes half a second to load, and whoever made the optimizer has it.

            update = optax.with_extra_args_support(self.optimizer).update
            return update(gradient, state.optimizer, state.center, value=value)
        stability = self.stability
        if stability is None:
            iterations = self.setting.max_evals / self._batch_size(len(gradient))
            stability = jnp.where(jnp.isfinite(iterations), iterations / 10, 100)
        decay = 1 / (state.iteration + 1.0 + stability) ** self.alpha
        if self.a is not None:
            return -gradient * decay * self.a, None
        gains = state.gains * state.caution * decay * (1.0 + stability) ** self.alpha
        return jnp.clip(-gains * gradient, -MAX_STEP, MAX_STEP), None

    def _block(self, old: State, new: State, value: Scalar) -> State:
        """Go back to the last good center if this one is worse by more than the tolerance."""
        rise = parts.failures_last(value) - old.fallback_value
        # After a blocked step the same point is evaluated again, which shows the noise.
        again = jnp.all(old.center == old.fallback) & jnp.isfinite(rise)
        noise = jnp.where(again, 0.9 * old.noise + 0.1 * jnp.abs(rise), old.noise)
        tolerance = 2 * noise if self.tolerance is None else self.tolerance
        # The gain holds steady when one step in five is blocked.
        kept = new._replace(
            fallback=old.center,
            fallback_value=parts.failures_last(value),
            caution=jnp.minimum(1.1 * old.caution, 1),
        )
        undone = old._replace(center=old.fallback, caution=jnp.maximum(0.7 * old.caution, 1e-3))
        return choose((rise > tolerance) & ~again, undone, kept)._replace(noise=noise)

    def _probe_points(self, state: State, count: int) -> Points:
        neighbors = self._neighbors(state)
        position = state.probed + jnp.arange(count) - REPEATS
        variable = position % len(state.center)
        moved = (jnp.arange(len(state.center)) == variable[:, None]) & (position >= 0)[:, None]
        return jnp.where(moved, neighbors[position // len(state.center) % 2], state.center)

    def _calibrate(self, state: State) -> State:
        """Scale each variable by its curvature, and set the gain of Newton's step in that scale."""
        center, steps = state.center, self.setting.steps
        probes = jnp.where(penalties.usable(state.probes), state.probes, jnp.nan)
        value = jnp.nanmean(probes[:REPEATS])
        noise = jnp.nan_to_num(linalg.norm(jnp.nan_to_num(probes[:REPEATS] - value)) / 3**0.5)
        offsets = self._neighbors(state) - parts.snap(center, steps)
        rises = probes[REPEATS:].reshape(2, -1) - value
        slopes, curvatures = differences.derivatives(offsets, rises)
        # A curvature below this cannot be told from noise or rounding.
        hidden = (2 * noise + 4 * jnp.finfo(center.dtype).eps * jnp.abs(value)) / offsets[0] ** 2
        # With no curvature a step should stop at the face ahead, or this variable's slope would
        # swamp those of the others.
        room = jnp.clip(jnp.where(slopes > 0, center, 1 - center), 1e-6, MAX_STEP)
        seen = jnp.abs(curvatures) + jnp.abs(slopes) / room
        stiffness = seen + hidden
        free = ~differences.settled_integers(rises, steps) & (stiffness > 0)
        # Each perturbation should change the value equally, by at least what one integer step does.
        spacing = self._spacing(state)
        effect = _common_effect(stiffness * (spacing * state.widening) ** 2, free, seen > hidden)
        effect = jnp.max(stiffness * steps**2, where=free, initial=effect)
        widest = jnp.maximum(spacing * state.widening, MAX_STEP * self.setting.has_integers)
        sizes = jnp.minimum(jnp.sqrt(effect / stiffness), jnp.maximum(widest, steps))
        # Every simultaneous slope carries those of the other variables as noise.
        perturbed = jnp.maximum(jnp.sum(free), 1) if self.perturbation == "simultaneous" else 1
        # On a plateau, under a large constant or under noise, look again with a wider spacing.
        unseen = (seen <= hidden) | (jnp.nanmax(probes[:REPEATS]) > jnp.nanmin(probes[:REPEATS]))
        unseen &= (self._first_spacing * state.widening < WIDE_SPACING / 2) & (self.c is None)
        return state._replace(
            widening=jnp.where(unseen, 10 * state.widening, state.widening),
            probed=jnp.where(jnp.any(unseen), 0, state.probed),
            scales=jnp.where(free, sizes / spacing, 0),
            gains=jnp.where(free, sizes**2 / (perturbed * effect), 0),
            caution=jnp.ones_like(state.caution),
            noise=noise,
        )


def _common_effect(effects: Vector, free: Bool[Array, " p"], visible: Bool[Array, " p"]) -> Scalar:
    """Return the least effect of a free variable, among those that have one if there are any."""
    counted = free & (visible | ~jnp.any(free & visible))
    return jnp.min(effects, where=counted, initial=jnp.inf)


def _probing(state: State) -> Flag:
    return state.probed < len(state.probes)


def _gradient(points: Points, values: Values) -> Vector:
    """Divide each pair's change of value by its change in each variable; 0 for a failed pair."""
    forward, backward = jnp.split(points, 2)
    rises = jnp.subtract(*jnp.split(values, 2))
    slopes = rises[:, None] / (forward - backward)
    return jnp.sum(jnp.where(jnp.isfinite(slopes), slopes, 0), axis=0)
