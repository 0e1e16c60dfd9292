"""The descent with a memory: a trust-region search that pays one evaluation for a step.

The model is fitted to the points already paid for, and a design point is bought only where that fit
is blind. The ellipsoid turns toward the model's Hessian.
"""

import jax.numpy as jnp

from qnstop_jax import linalg
from qnstop_jax.arrays import choose, ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Scalar, Values
from qnstop_jax.methods.penalties import is_penalty, usable
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.methods.qnstop.adaptive import constraints, gauss_newton, memory, model_design
from qnstop_jax.methods.qnstop.adaptive.bounded_step import bounded_step, response_to_tilt
from qnstop_jax.methods.qnstop.adaptive.memory import Memory, Quadratic, Regression
from qnstop_jax.methods.qnstop.adaptive.model_state import Descent
from qnstop_jax.methods.qnstop.adaptive.region import Region

# The factor on the radius after a failed step, and if blindness may have been the cause.
CUT = 0.6
BLIND_CUT = 0.9
# The radius after a step that gained over half of its promise, in steps. Others give half that.
# A bent step fails more suddenly as it gets longer.
GROWTH = 3.0
BENT_GROWTH = 2.5
# A step within this share of the radius calls for a closer look.
SHORT = 0.2
# The shape's rate of change. A Hessian takes some p² evaluations to learn, so it falls with that.
# Residuals curve alike whatever their Hessian, so a needle along its valley would misjudge them.
SHAPE_RATE = 0.3
SHAPE_RATE_OF_RESIDUALS = 0.03
# With constraints, a fit that is this blind gets a design point whatever the last step did.
VERY_BLIND = 1000.0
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


def tell(
    descent: Descent,
    new: Memory,
    judged: Flag,
    own: Scalar,
    setting: Setting,
    region: Region,
    sizes: Flag | None = None,
) -> Descent:
    """Judge the step, move the center, and learn from the points.

    A batch is not `judged` if it only repeats a point, or if its step is to be repeated. `own` is
    the noise of the values. `sizes` says whether a point among many out may change the radius.
    """
    noise, merits = descent.noise(own), _merits(descent, new)
    growth, failed = _judge(descent, new, merits, noise, region)
    growth = growth if sizes is None else jnp.where(sizes, growth, 1)
    failed = jnp.where(judged, failed, True)
    moved = remember(_move(descent, new, merits, failed, noise), new, noise)
    failed &= judged | ~descent.stepping
    reshapes = descent.fitted & judged
    return learn(moved, len(merits), growth, reshapes, failed, (own, noise), setting, region)


def learn(
    descent: Descent,
    count: int,
    growth: Scalar,
    reshapes: Flag,
    failed: Flag | bool,
    noises: tuple[Scalar, Scalar],
    setting: Setting,
    region: Region,
) -> Descent:
    """Reshape the ellipsoid, fit the model and aim again, after `count` more points.

    `noises` are that of the values, and that of the merit with its constraints.
    """
    own, noise = noises
    moved = choose(reshapes, _reshape(descent, growth, count, region), descent)
    moved, regression = _refit(moved._replace(spent=descent.spent + count), own, noise, setting)
    moved, length = _aim(moved, regression, setting, region)
    # Is the target or a design point the better buy?
    doubtful = moved.blind & (failed | (length < SHORT))
    if moved.constraints is not None:
        # Steps along a constraint succeed without showing the slopes across it.
        doubtful |= moved.blindness.worst > VERY_BLIND
    visible = moved.promise > noise / 10 + jnp.finfo(noise.dtype).eps * jnp.abs(moved.model.level)
    return moved._replace(stepping=moved.fitted & visible & ~doubtful)


def refuted(descent: Descent, false_value: Scalar) -> Descent:
    """Forget a value, unless it is NaN, and the model that false values have bent."""
    known = descent.memory
    known = known._replace(values=jnp.where(known.values == false_value, jnp.inf, known.values))
    best = jnp.argmin(_merits(descent, known))
    model = Quadratic(known.values[best], 0 * descent.center, 0 * descent.arms)
    return descent._replace(
        center=known.points[best], target=known.points[best], model=model, memory=known
    )


def screen(descent: Descent, values: Values) -> Values:
    """Return `values` with infinity for each failure and penalty."""
    known = descent.memory.values
    if descent.constraints is None:
        fine = usable(jnp.concatenate([values, known]), padded=True)[: len(values)]
    else:
        # On a constraint many values may be equal, so their usual gap says nothing.
        largest = jnp.max(jnp.abs(known), where=jnp.isfinite(known), initial=0)
        fine = jnp.isfinite(values) & ~(is_penalty(values, largest, fitted=True) & (largest > 0))
    return jnp.where(fine, values, jnp.inf)


def _merits(descent: Descent, new: Memory) -> Values:
    """Return the values, with what their violations cost beyond the center's."""
    if descent.constraints is None or new.constraints is None:
        return new.values
    merits = new.values + descent.constraints.surcharge(new.constraints)
    # Until there are prices, the first point that works is the center.
    first = jnp.arange(len(merits)) == jnp.argmax(jnp.isfinite(merits))
    strays = descent.constraints.strays(new.constraints)
    counts = jnp.where(
        descent.fitted & jnp.isfinite(descent.model.level),
        ~strays,
        first & jnp.isinf(descent.model.level),
    )
    return jnp.where(counts & jnp.isfinite(merits), merits, jnp.inf)


def _judge(
    descent: Descent, new: Memory, merits: Values, noise: Scalar, region: Region
) -> tuple[Scalar, Flag]:
    """Return the factor on the radius, and whether a step has failed."""
    tried, blind = merits[: len(model_design.step_lengths(len(merits)))], descent.blind
    length, slack = linalg.norm(descent.in_arms(new.points[jnp.argmin(tried)])), SIGMAS * noise
    if descent.forecast is not None:
        length *= ratio(descent.forecast.length, linalg.norm(descent.in_arms(descent.target)))
    share = ratio(descent.model.level - jnp.min(tried) + slack, descent.promise + slack)
    failed = ~(share > 0)
    cut = jnp.where(noise > 0, CUT, jnp.clip(CUT * length / SHORT, SHORT, CUT))
    cut = jnp.where(blind & jnp.isfinite(tried).any(), BLIND_CUT, cut)
    grown = (BENT_GROWTH if descent.forecast else GROWTH) * length * jnp.where(share > 0.5, 1, 0.5)
    # Under noise a step is short because little can be seen, and a smaller design would see less.
    grown = jnp.maximum(grown, jnp.where(descent.promise > SIGMAS * slack, CUT, 1))

    errors, limits = descent.errors(new.points, new.values), descent.constraints
    if limits is not None and new.constraints is not None:
        missed = jnp.nan_to_num(new.constraints - limits.at(descent.in_arms(new.points)))
        errors = jnp.abs(errors) + matmul(jnp.abs(missed), limits.weights)
    # Under noise the ellipsoid grows for as long as the model predicts within the noise.
    misfit = jnp.mean(jnp.minimum(ratio(jnp.abs(errors), slack), 3))
    designed = jnp.where(noise > 0, jnp.exp(NOISY_RATE * (1 - misfit)), jnp.where(blind, 1, SHORT))
    designed = jnp.where(jnp.isfinite(new.values).any(), designed, CUT)
    growth = jnp.where(descent.stepping, jnp.where(failed, cut, grown), designed)
    if limits is not None:
        # Where noise hides a constraint's slopes, steps fail because the ellipsoid is too small.
        growth = jnp.maximum(growth, (SIGMAS * limits.blur > 1) * (1 + NOISY_RATE))
    if region.has_integers:
        # Only the neighbors of a lattice point can show whether they are better on average.
        least = jnp.minimum(1 / jnp.min(model_design.cells(descent, region)), 1 / CUT)
        growth = jnp.maximum(growth, (noise > 0) * least)
    return growth, descent.stepping & failed


def _move(descent: Descent, new: Memory, merits: Values, failed: Flag, noise: Scalar) -> Descent:
    """Center the model on the lowest point, or where noise hides that, on the one it predicts."""
    model, best = descent.model, jnp.argmin(merits)
    lower = merits[best] < model.level
    lowest = jnp.where(lower, new.points[best], descent.center)
    hidden = (noise > 0) & descent.fitted & (merits[best] >= model.level - SIGMAS**2 * noise)
    drifted = descent.center + NOISY_RATE * (descent.target - descent.center)
    stepped = jnp.where(failed, descent.center, descent.target)
    center = jnp.where(hidden, jnp.where(descent.stepping, stepped, drifted), lowest)
    z = descent.in_arms(center)
    moved, forecast = model.moved(z), descent.forecast
    level = jnp.where(hidden, moved.level, jnp.where(lower, new.values[best], model.level))
    if forecast is not None:
        gain = jnp.where(hidden, -descent.rise(center), model.level - merits[best])
        clear = descent.fitted & (gain > SIGMAS * noise) & jnp.isfinite(gain)
        forecast = forecast._replace(gained=forecast.gained + jnp.where(clear, gain, 0))
    limits = descent.constraints and descent.constraints.changed(Quadratic.moved, z)
    model = moved._replace(level=level)
    return descent._replace(center=center, model=model, constraints=limits, forecast=forecast)


def remember(descent: Descent, new: Memory, noise: Scalar) -> Descent:
    known, limits = descent.memory, descent.constraints
    same = (new.points[:, None] == known.points).all(axis=2) & jnp.isfinite(known.values)
    if limits is not None and known.constraints is not None and new.constraints is not None:
        pair = known.constraints[jnp.argmax(same[-1])], new.constraints[-1]
        limits = constraints.with_repeat(
            limits, *pair, same[-1].any() & jnp.isfinite(new.values[-1])
        )
    # Without noise a point that is known already would make the fit singular.
    new = new._replace(values=jnp.where(same.any(axis=1) & (noise == 0), jnp.inf, new.values))
    known = memory.remember(known, descent.in_arms(known.points), new, noise)
    return descent._replace(memory=known, constraints=limits)


def _reshape(descent: Descent, growth: Scalar, count: int, region: Region) -> Descent:
    """Scale the ellipsoid, and turn it toward the Hessian no faster than that is learned."""
    limits, p = descent.constraints, len(descent.center)
    model = limits.lagrangian(descent.model) if limits else descent.model
    curvatures, axes = linalg.eigh(ratio(model.hessian, model.variation), few=True)
    # A curvature that is slight beside the slope says nothing of the right shape.
    floor = ratio(linalg.norm(model.slopes), model.variation) / 10
    logs = jnp.log(jnp.maximum(jnp.abs(curvatures) + floor, 1e-4))
    rate = SHAPE_RATE * min(1, 10 * count / p**2)
    if descent.forecast is not None:
        rate = min(rate, SHAPE_RATE_OF_RESIDUALS * count**0.5)
    factors = growth * jnp.exp(rate * (jnp.mean(logs) - logs) / 2)
    # An axis stops growing when it spans the region.
    reach = jnp.max(jnp.abs(matmul(axes.T, descent.arms)) / region.span(descent.center), axis=1)
    factors = jnp.minimum(factors, ratio(0.5, reach))
    change, undo = matmul(axes * factors, axes.T), matmul(axes / factors, axes.T)
    arms, inverse = matmul(change, descent.arms), matmul(descent.inverse, undo)
    return descent._replace(
        arms=arms,
        # A step of Newton's method keeps rounding from drawing the two apart.
        inverse=2 * inverse - matmul(inverse, matmul(arms, inverse)),
        model=descent.model.turned(change),
        planes=descent.planes and descent.planes.turned(change),
        constraints=limits and limits.changed(Quadratic.turned, change),
    )


def _refit(
    descent: Descent, own: Scalar, noise: Scalar, setting: Setting
) -> tuple[Descent, Regression]:
    known, old, planes, limits = descent.memory, descent.model, descent.planes, descent.constraints
    # A penalty in the first design is recognized only beside later values.
    z = descent.in_arms(known.points)
    fine = ~constraints.wild(known, z) if limits else usable(known.values, padded=True)
    values = jnp.where(fine, known.values, jnp.inf)
    doubt = own if planes is None else jnp.minimum(own, MOST_DOUBT * old.variation)
    model, blindness, regression = memory.fit(
        values, z, old, doubt, limits.blur if limits else None
    )
    if planes is not None:
        settled = (noise > 0) & (descent.promise < SIGMAS * noise)
        window = jnp.minimum(SLOPE_WINDOW * (setting.batch_size or 1) / descent.spent, 1)
        rate = jnp.where(settled, window, 1)
        planes, model = gauss_newton.fit(planes, known, regression, noise, rate, setting)
    model = model._replace(level=jnp.where(noise > 0, model.level, old.level))
    sound = descent.fitted & jnp.isfinite(model.variation + model.level)
    if limits is not None:
        limits = constraints.fit(limits, known, regression, descent.spent)
        sound &= jnp.isfinite(limits.models.hessian).all()
    new = descent._replace(model=model, blindness=blindness, planes=planes, constraints=limits)
    return choose(sound, new, descent), regression


def _aim(
    descent: Descent, regression: Regression, setting: Setting, region: Region
) -> tuple[Descent, Scalar]:
    """Find the target, and say how many arms long the step is before any bend."""
    center, model, arms = descent.center, descent.model, descent.arms
    if region.has_integers:
        held = model_design.settled(descent, region)
        lower, upper = (jnp.where(held, center, limit) for limit in (region.lower, region.upper))
        region = region._replace(lower=lower, upper=upper)
    if descent.constraints is not None:
        limits, (z, bent, sides, promise) = constraints.step(
            descent.constraints, model, center, arms, region
        )
        descent, step = descent._replace(constraints=limits), matmul(bent, arms)
    else:
        gradient = matmul(descent.inverse, model.slopes)
        walk = bounded_step(model, arms, gradient, region.lower - center, region.upper - center)
        z, sides, step, promise = (
            walk.step,
            walk.sides,
            matmul(walk.step, arms),
            -model.rise(walk.step),
        )
        if descent.planes is not None:
            # This is the geodesic acceleration of Transtrum and Sethna.
            tilt = gauss_newton.tilt(descent.planes, descent.memory, regression, z, setting)
            bend, size = matmul(response_to_tilt(model, walk, tilt), arms), region.size(center)
            step += jnp.where(
                linalg.norm(bend / size) < MOST_BEND * linalg.norm(step / size), bend, 0
            )
    target = jnp.where(sides != 0, jnp.where(sides > 0, region.upper, region.lower), center + step)
    target, length = jnp.where(jnp.isfinite(target), region.clip(target), center), linalg.norm(z)
    if region.walls is not None:
        target = model_design.allowed(descent, target, region)
    forecast = descent.forecast and descent.forecast._replace(length=length, promise=promise)
    return descent._replace(target=target, forecast=forecast), length
