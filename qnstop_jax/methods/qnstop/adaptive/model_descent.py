"""The descent with a memory: a trust-region search that pays one evaluation for a step.

The model is fitted to the points already paid for, and a design point is bought only where that fit
is blind. The ellipsoid is center + z·arms with |z| ≤ 1, and it turns toward the model's Hessian.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qnstop_jax import linalg
from qnstop_jax.arrays import choose, ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Matrix, Points, Scalar, Values, Vector
from qnstop_jax.methods import sampling
from qnstop_jax.methods.penalties import usable
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.methods.qnstop.adaptive import gauss_newton, memory
from qnstop_jax.methods.qnstop.adaptive.bounded_step import bounded_step, response_to_tilt
from qnstop_jax.methods.qnstop.adaptive.gauss_newton import Planes
from qnstop_jax.methods.qnstop.adaptive.memory import Blindness, Memory, Quadratic, Regression
from qnstop_jax.methods.qnstop.adaptive.region import Region

# The fit is blind where the gradient's variance is this many times that after the first design.
# Residuals tell a useful step long before that, and each step teaches their model too.
BLIND = 2.0
BLIND_TO_RESIDUALS = 30.0
# Their first design is this share of the ellipsoid, unless there is noise to rise above.
FIRST_DESIGN = 0.1
# The factor on the radius after a failed step, and if blindness may have been the cause.
CUT = 0.6
BLIND_CUT = 0.9
# The radius after a step that gained over half of its promise, in steps. Others give half that.
GROWTH = 3.0
# A step within this share of the radius calls for a closer look.
SHORT = 0.2
# The shape's rate of change. A Hessian takes some p² evaluations to learn, so it falls with that.
# Residuals curve alike whatever their Hessian, so a needle along its valley would misjudge them.
SHAPE_RATE = 0.3
SHAPE_RATE_OF_RESIDUALS = 0.03
# A step is bent to follow the residuals only if that changes it by less than this share.
MOST_BEND = 0.5
# Differences within this many times the noise prove nothing.
SIGMAS = 3.0
# Under noise, the center and the radius follow one design point at this rate.
NOISY_RATE = 0.2
# Residuals keep no Hessians, so curvature that a fit put down to noise would bias their level. It
# is told of no more noise than this share of the model's variation.
MOST_DOUBT = 0.03
# Under noise their slopes are a mean over about the last 1 / SLOPE_WINDOW of the descent.
SLOPE_WINDOW = 5.0


class Descent(NamedTuple):
    center: Vector
    arms: Matrix
    inverse: Matrix
    model: Quadratic
    memory: Memory
    blindness: Blindness
    target: Vector
    """The model's minimum in the ellipsoid."""
    spent: Scalar
    """Evaluations so far."""
    stepping: Flag
    """Whether the next batch tries the target. Otherwise it is all design."""
    planes: Planes | None = None
    straight: Vector | None = None
    """With residuals, the step in arms before it was bent, by which its gain is predicted."""

    def in_arms(self, points: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
        return matmul(points - self.center, self.inverse)

    def errors(self, points: Points, values: Values) -> Values:
        """Return by how much the values lie above the model, which is 0 until there is one."""
        errors = values - self.model.level - self.model.rise(self.in_arms(points))
        return jnp.where(self.fitted & jnp.isfinite(errors), errors, 0)

    @property
    def fitted(self) -> Flag:
        """Whether the first design, which is the center and a step along each axis, is in."""
        return self.spent > len(self.center)

    @property
    def promise(self) -> Scalar:
        """The decrease that the model predicts at the target."""
        step = self.in_arms(self.target) if self.straight is None else self.straight
        return -self.model.rise(step)

    @property
    def blind(self) -> Flag:
        return self.blindness.worst > (BLIND if self.planes is None else BLIND_TO_RESIDUALS)


def begin(center: Vector, lengths: Vector, setting: Setting) -> Descent:
    zero, axes = jnp.zeros((), center.dtype), jnp.eye(len(center), dtype=center.dtype)
    close = setting.residuals and not setting.noisy
    flat = Quadratic(zero + jnp.inf, 0 * center, 0 * axes)
    return Descent(
        center=center,
        arms=axes * lengths,
        inverse=axes / lengths,
        model=flat,
        memory=memory.empty(center, setting),
        blindness=Blindness(zero + jnp.inf, axes * (FIRST_DESIGN if close else 1)),
        target=center,
        spent=zero,
        stepping=jnp.asarray(False),
        planes=gauss_newton.begin(setting.residuals, flat) if setting.residuals else None,
        straight=0 * center if setting.residuals else None,
    )


def ask(descent: Descent, key: Array, region: Region, count: int) -> Points:
    """Return steps and design points. A batch with room tries the step at several lengths."""
    design, lengths = _design(descent, key, region, count), _step_lengths(count)
    beyond = (lengths[:, None] - 1).astype(design.dtype) * (descent.target - descent.center)
    steps = region.clip(descent.target + beyond)
    return jnp.where(descent.stepping, jnp.concatenate([steps, design])[:count], design)


def tell(descent: Descent, new: Memory, judged: Flag, noise: Scalar, setting: Setting) -> Descent:
    """Judge the step, move the center, reshape the ellipsoid, fit the model and aim again.

    A batch is not `judged` if it only repeats a point, or if its step is to be repeated.
    """
    points, values, region = new.points, new.values, Region.of(setting, descent.center)
    growth, failed = _judge(descent, points, values, noise)
    failed = jnp.where(judged, failed, True)
    moved = _remember(_move(descent, points, values, failed, noise), new, noise)
    failed &= judged | ~descent.stepping
    moved = choose(descent.fitted & judged, _reshape(moved, growth, len(values), region), moved)
    moved = moved._replace(spent=descent.spent + len(values))
    return _aim(*_refit(moved, noise, setting), failed, noise, setting)


def refuted(descent: Descent, false_value: Scalar) -> Descent:
    """Forget a value, unless it is NaN, and the model that false values have bent."""
    known = descent.memory
    values = jnp.where(known.values == false_value, jnp.inf, known.values)
    model = Quadratic(jnp.min(values), 0 * descent.center, 0 * descent.arms)
    center = known.points[jnp.argmin(values)]
    return descent._replace(
        center=center, target=center, model=model, memory=known._replace(values=values)
    )


def screen(descent: Descent, values: Values) -> Values:
    """Return `values` with infinity for each failure and penalty."""
    fine = usable(jnp.concatenate([values, descent.memory.values]), padded=True)[: len(values)]
    return jnp.where(fine, values, jnp.inf)


def _step_lengths(count: int) -> np.ndarray:
    return np.array([1, 2, 0.5][: (count + 2) // 3])


def _design(descent: Descent, key: Array, region: Region, count: int) -> Points:
    """Return ends of the blindest axes, then their other ends, and then random points."""
    p, dtype = len(descent.center), descent.center.dtype
    # The first design begins with the center, and may take several batches.
    rows = np.arange(count) + jnp.where(descent.fitted, 0, descent.spent.astype(int) - 1)
    draws = sampling.normal(key, (count, p), dtype)
    z = jnp.where((rows < 2 * p)[:, None], descent.blindness.directions[rows % p], draws / p**0.5)
    z *= (rows >= 0)[:, None]
    if descent.planes is not None:
        # Under noise a third of the points lie near the center, to tell level from curvature.
        near = (descent.planes.excess != 0) & (jnp.abs(draws[:, :1]) < 0.5)
        z *= jnp.where(near, FIRST_DESIGN, 1)
    # Beside a step, design points serve the model at the next center.
    hub = descent.center + descent.stepping * (descent.target - descent.center)
    ends = [region.clip(hub + sign * matmul(z, descent.arms)) for sign in (1, -1)]
    reached = [jnp.abs(jnp.sum(matmul(end - hub, descent.inverse) * z, axis=1)) for end in ends]
    # Chance chooses the end, unless a face has cut off half of one.
    forward = reached[0] * jnp.where(draws[:, 0] > 0, 2, 0.5) >= reached[1]
    again = (rows >= p) & (jnp.minimum(*reached) > 0)
    points = jnp.where((forward ^ again)[:, None], ends[0], ends[1])
    return jnp.where(((rows >= p) & ~again)[:, None], (hub + points) / 2, points)


def _judge(descent: Descent, points: Points, values: Values, noise: Scalar) -> tuple[Scalar, Flag]:
    """Return the factor on the radius, and whether a step has failed."""
    tried, blind = values[: len(_step_lengths(len(values)))], descent.blind
    length, slack = linalg.norm(descent.in_arms(points[jnp.argmin(tried)])), SIGMAS * noise
    if descent.straight is not None:
        length *= ratio(linalg.norm(descent.straight), linalg.norm(descent.in_arms(descent.target)))
    share = ratio(descent.model.level - jnp.min(tried) + slack, descent.promise + slack)
    failed = ~(share > 0)
    cut = jnp.where(noise > 0, CUT, jnp.clip(CUT * length / SHORT, SHORT, CUT))
    cut = jnp.where(blind & jnp.isfinite(tried).any(), BLIND_CUT, cut)
    grown = GROWTH * length * jnp.where(share > 0.5, 1, 0.5)
    # Under noise a step is short because little can be seen, and a smaller design would see less.
    grown = jnp.maximum(grown, jnp.where(descent.promise > SIGMAS * slack, CUT, 1))

    # Under noise the ellipsoid grows for as long as the model predicts within the noise.
    misfit = jnp.mean(jnp.minimum(ratio(jnp.abs(descent.errors(points, values)), slack), 3))
    designed = jnp.where(noise > 0, jnp.exp(NOISY_RATE * (1 - misfit)), jnp.where(blind, 1, SHORT))
    designed = jnp.where(jnp.isfinite(values).any(), designed, CUT)
    growth = jnp.where(descent.stepping, jnp.where(failed, cut, grown), designed)
    return growth, descent.stepping & failed


def _move(descent: Descent, points: Points, values: Values, failed: Flag, noise: Scalar) -> Descent:
    """Center the model on the lowest point, or where noise hides that, on the one it predicts."""
    model, best = descent.model, jnp.argmin(values)
    lowest = jnp.where(values[best] < model.level, points[best], descent.center)
    hidden = (noise > 0) & descent.fitted & (values[best] >= model.level - SIGMAS**2 * noise)
    drifted = descent.center + NOISY_RATE * (descent.target - descent.center)
    stepped = jnp.where(failed, descent.center, descent.target)
    center = jnp.where(hidden, jnp.where(descent.stepping, stepped, drifted), lowest)
    z = descent.in_arms(center)
    level = jnp.where(hidden, model.level + model.rise(z), jnp.minimum(values[best], model.level))
    model = Quadratic(level, model.slopes + matmul(model.hessian, z), model.hessian)
    return descent._replace(center=center, model=model)


def _remember(descent: Descent, new: Memory, noise: Scalar) -> Descent:
    known, points, values = descent.memory, new.points, new.values
    # Without noise a point that is known already would make the fit singular.
    twice = ((points[:, None] == known.points).all(axis=2) & jnp.isfinite(known.values)).any(axis=1)
    values = jnp.where(twice & (noise == 0), jnp.inf, values)
    z = descent.in_arms(known.points)
    return descent._replace(memory=memory.remember(known, z, new._replace(values=values), noise))


def _reshape(descent: Descent, growth: Scalar, count: int, region: Region) -> Descent:
    """Scale the ellipsoid, and turn it toward the Hessian no faster than that is learned."""
    model, p = descent.model, len(descent.center)
    curvatures, axes = linalg.eigh(ratio(model.hessian, model.variation), few=True)
    # A curvature that is slight beside the slope says nothing of the right shape.
    floor = ratio(linalg.norm(model.slopes), model.variation) / 10
    logs = jnp.log(jnp.maximum(jnp.abs(curvatures) + floor, 1e-4))
    rate = SHAPE_RATE * min(1, 10 * count / p**2)
    if descent.planes is not None:
        rate = min(rate, SHAPE_RATE_OF_RESIDUALS * count**0.5)
    factors = growth * jnp.exp(rate * (jnp.mean(logs) - logs) / 2)
    # An axis stops growing when it spans the region.
    reach = jnp.max(jnp.abs(matmul(axes.T, descent.arms)) / region.span(descent.center), axis=1)
    factors = jnp.minimum(factors, ratio(0.5, reach))
    change, undo = matmul(axes * factors, axes.T), matmul(axes / factors, axes.T)
    arms, inverse = matmul(change, descent.arms), matmul(descent.inverse, undo)
    # A step of Newton's method keeps rounding from drawing the two apart.
    inverse = 2 * inverse - matmul(inverse, matmul(arms, inverse))
    planes = descent.planes and descent.planes.turned(change)
    return descent._replace(arms=arms, inverse=inverse, model=model.turned(change), planes=planes)


def _refit(descent: Descent, noise: Scalar, setting: Setting) -> tuple[Descent, Regression]:
    known, old, planes = descent.memory, descent.model, descent.planes
    # A penalty in the first design is recognized only beside later values.
    values = jnp.where(usable(known.values, padded=True), known.values, jnp.inf)
    doubt = noise if planes is None else jnp.minimum(noise, MOST_DOUBT * old.variation)
    model, blindness, regression = memory.fit(values, descent.in_arms(known.points), old, doubt)
    if planes is not None:
        settled = (noise > 0) & (descent.promise < SIGMAS * noise)
        rate = jnp.where(
            settled, jnp.minimum(SLOPE_WINDOW * (setting.batch_size or 1) / descent.spent, 1), 1
        )
        planes, model = gauss_newton.fit(planes, known, regression, noise, rate, setting)
    model = model._replace(level=jnp.where(noise > 0, model.level, old.level))
    sound = descent.fitted & jnp.isfinite(model.variation + model.level)
    new = descent._replace(model=model, blindness=blindness, planes=planes)
    return choose(sound, new, descent), regression


def _aim(
    descent: Descent, regression: Regression, failed: Flag, noise: Scalar, setting: Setting
) -> Descent:
    """Find the target, and decide whether it or a design point is the better buy."""
    center, model, region = descent.center, descent.model, Region.of(setting, descent.center)
    gradient = matmul(descent.inverse, model.slopes)
    walk = bounded_step(model, descent.arms, gradient, region.lower - center, region.upper - center)
    step = matmul(walk.step, descent.arms)
    if descent.planes is not None:
        # This is the geodesic acceleration of Transtrum and Sethna.
        tilt = gauss_newton.tilt(descent.planes, descent.memory, regression, walk.step, setting)
        bend, size = matmul(response_to_tilt(model, walk, tilt), descent.arms), region.size(center)
        step += jnp.where(linalg.norm(bend / size) < MOST_BEND * linalg.norm(step / size), bend, 0)
        descent = descent._replace(straight=walk.step)
    target = jnp.where(walk.sides > 0, region.upper, region.lower)
    target = jnp.where(walk.sides != 0, target, center + step)
    descent = descent._replace(target=jnp.where(jnp.isfinite(target), region.clip(target), center))
    doubtful = descent.blind & (failed | (linalg.norm(walk.step) < SHORT))
    visible = descent.promise > noise / 10 + jnp.finfo(center.dtype).eps * jnp.abs(model.level)
    return descent._replace(stepping=descent.fitted & visible & ~doubtful)
