"""One step of the model descent, a trust-region search that pays one evaluation for it.

The model is fitted to the points already paid for, and a design point is bought only where that fit
is poor. The ellipsoid turns toward the model's Hessian.
"""

import jax.numpy as jnp

from qnstop_jax import linalg
from qnstop_jax.arrays import choose, ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Flag, Scalar, Values
from qnstop_jax.methods.adaptive.model import design, edge, integers, memory
from qnstop_jax.methods.adaptive.model.memory import Quadratic, Regression
from qnstop_jax.methods.adaptive.model.state import Descent
from qnstop_jax.methods.adaptive.noise import SIGMAS
from qnstop_jax.methods.adaptive.search import Responses, Search

# The factor on the radius after a failed step.
CUT = 0.6
# The radius after a step that gained over half of its promise, in steps. Others give half that.
GROWTH = 3.0
# A step within this share of the radius calls for a closer look.
SHORT = 0.2
# Under noise, the center and the radius follow one design point at this rate.
NOISY_RATE = 0.2


def tell(
    search: Search, descent: Descent, new: Responses, judged: Flag, sizes: Flag, own: Scalar
) -> Descent:
    """Judge the step, move the center, and learn from the points.

    A batch is not `judged` if it only repeats a point, or if its step is to be repeated. `sizes`
    says whether it may change the radius, and `own` is the noise of the values.
    """
    noise, merits = descent.limits.noise(own), _merits(descent, new)
    growth, failed = _judge(search, descent, new, merits, noise)
    tried = descent.limits.after_step(descent.in_arms(new.points[0]), new.constraints[0])
    stepped = descent.stepping & judged & jnp.isfinite(new.values[0])
    descent = descent._replace(limits=choose(stepped, tried, descent.limits))
    moved = remember(_move(descent, new, merits, failed | ~judged, noise), new, noise)
    resized = reshape(search, moved, jnp.where(sizes, growth, 1), len(merits))
    if search.region.lattice is not None and not search.setting.noisy:
        resized = choose(noise > 0, resized, integers.settled(resized, search.region.lattice))
    moved = choose(descent.fitted & judged, resized, moved)
    return learn(search, moved, len(merits), jnp.where(judged, failed, ~descent.stepping), own)


def learn(search: Search, descent: Descent, count: int, failed: Flag, own: Scalar) -> Descent:
    """Fit the model after `count` more points, aim, and choose between a step and a design."""
    noise = descent.limits.noise(own)
    descent, regression = _refit(search, descent._replace(spent=descent.spent + count), own, noise)
    descent = _aim(search, descent, regression, noise)
    doubtful = _is_poor(search, descent) & (failed | (descent.length < SHORT))
    doubtful |= descent.covariance.worst > descent.limits.most_variance
    visible = descent.promise > noise / 10 + jnp.finfo(noise.dtype).eps * abs(descent.model.level)
    # A step within the rounding of the variables would only repeat the center.
    least = search.region.grain(descent.center)
    visible &= jnp.any(jnp.abs(descent.target - descent.center) > least)
    return descent._replace(stepping=descent.fitted & visible & ~doubtful)


def refuted(descent: Descent, false_value: Scalar) -> Descent:
    """Forget a value, unless it is NaN, and the model that false values have bent."""
    rows = descent.memory.rows
    rows = rows._replace(values=jnp.where(rows.values == false_value, jnp.inf, rows.values))
    best = jnp.argmin(_merits(descent, rows))
    return descent._replace(
        center=rows.points[best],
        target=rows.points[best],
        model=Quadratic(rows.values[best], 0 * descent.center, 0 * descent.arms),
        memory=descent.memory._replace(rows=rows),
    )


def remember(descent: Descent, new: Responses, noise: Scalar) -> Descent:
    known = descent.memory.rows
    same = (new.points[:, None] == known.points).all(axis=2) & jnp.isfinite(known.values)
    # Without noise a point that is known already would make the fit singular.
    new = new._replace(values=jnp.where(same.any(axis=1) & (noise == 0), jnp.inf, new.values))
    return descent._replace(memory=descent.memory.after(descent.in_arms(known.points), new, noise))


def reshape(search: Search, descent: Descent, growth: Scalar, count: int) -> Descent:
    """Scale the ellipsoid, and turn it toward the Hessian no faster than that is learned."""
    (curvatures, floor, axes), p = descent.curvatures(), descent.moving
    logs = jnp.log(jnp.maximum(curvatures + floor, 1e-4))
    # A Hessian takes some p² evaluations to learn. Residuals and constraints curve in their own
    # directions, which an ellipsoid as thin as the objective's valley would not sample.
    fastest = min(0.3, 0.03 * count**0.5 if search.setting.has_parts else 1)
    rate = jnp.minimum(fastest, 3 * count / jnp.maximum(p, 1) ** 2).astype(logs.dtype)
    moving = None if descent.held is None else matmul((~descent.held).astype(logs.dtype), axes**2)
    mean = jnp.mean(logs) if moving is None else ratio(jnp.sum(moving * logs), jnp.sum(moving))
    factors = growth * jnp.exp(rate * (mean - logs) / 2)
    # An axis stops growing when it spans the region.
    reach = jnp.abs(matmul(axes.T, descent.arms)) / search.region.span(descent.center)
    factors = jnp.minimum(factors, ratio(0.5, jnp.max(reach, axis=1)))
    change, undo = matmul(axes * factors, axes.T), matmul(axes / factors, axes.T)
    if descent.held is not None:
        apart, same = descent.held | descent.held[:, None], jnp.eye(len(axes), dtype=axes.dtype)
        change, undo = jnp.where(apart, same, change), jnp.where(apart, same, undo)
    arms, inverse = matmul(change, descent.arms), matmul(descent.inverse, undo)
    # A step of Newton's method keeps rounding from drawing the two apart.
    inverse = 2 * inverse - matmul(inverse, matmul(arms, inverse))
    return descent.turned(change)._replace(arms=arms, inverse=inverse)


def _is_poor(search: Search, descent: Descent) -> Flag:
    """Return whether the gradient's variance is well above that after the first design.

    Residuals and constraints tell a useful step even then.
    """
    return descent.covariance.worst > (30 if search.setting.has_parts else 2)


def _merits(descent: Descent, new: Responses) -> Values:
    """Return the values, with what their violations cost beyond the center's."""
    priced = descent.fitted & jnp.isfinite(descent.model.level)
    return descent.limits.merits(
        new, descent.in_arms(descent.target), priced, jnp.isinf(descent.model.level)
    )


def _judge(
    search: Search, descent: Descent, new: Responses, merits: Values, noise: Scalar
) -> tuple[Scalar, Flag]:
    """Return the factor on the radius, and whether a step has failed."""
    tried, poor = merits[: len(design.step_lengths(len(merits)))], _is_poor(search, descent)
    # The point that was tried may be a multiple or a rounding of the target.
    length, slack = linalg.norm(descent.in_arms(new.points[jnp.argmin(tried)])), SIGMAS * noise
    length *= ratio(descent.length, linalg.norm(descent.in_arms(descent.target)))
    share = ratio(descent.model.level - jnp.min(tried) + slack, descent.promise + slack)
    failed = ~(share > 0)
    cut = jnp.where(noise > 0, CUT, jnp.clip(CUT * length / SHORT, SHORT, CUT))
    # Shrink less if the fault may be that of a poor fit, or if noise hides so short a step.
    excused = poor | ((descent.promise < noise) & (length < SHORT) & (noise > 0))
    cut = jnp.where(excused & jnp.isfinite(tried).any(), 0.9, cut)
    # Beside an edge, a step that gave no value has moved that, and says nothing against the model.
    cut = jnp.where((descent.failures.recent.sum() > 3) & jnp.isinf(tried).all(), 0.8, cut)
    grown = GROWTH * length * jnp.where(share > 0.5, 1, 0.5)
    # Under noise a step is short because little can be seen, and a smaller design would see less.
    grown = jnp.maximum(grown, jnp.where(descent.promise > SIGMAS * slack, CUT, 1))

    # Under noise the ellipsoid grows for as long as the model predicts within the noise.
    errors = jnp.abs(descent.errors(new.points, new.values))
    errors += descent.limits.errors(descent.in_arms(new.points), new.constraints)
    misfit = jnp.mean(jnp.minimum(ratio(errors, slack), 3))
    designed = jnp.where(noise > 0, jnp.exp(NOISY_RATE * (1 - misfit)), jnp.where(poor, 1, SHORT))
    designed = jnp.where(jnp.isfinite(new.values).any(), designed, CUT)
    growth = jnp.where(descent.stepping, jnp.where(failed, cut, grown), designed)
    # Where noise hides a constraint's slopes, steps fail because the ellipsoid is too small.
    growth = jnp.where(
        SIGMAS * descent.limits.blur > 1, jnp.maximum(growth, 1 + NOISY_RATE), growth
    )
    if (lattice := search.region.lattice) is not None:
        # Only the neighbors of a lattice point can show whether they are better on average.
        least = jnp.minimum(1 / jnp.min(integers.reach_in_cells(descent, lattice)), 1 / CUT)
        growth = jnp.maximum(growth, (noise > 0) * least)
    return growth, descent.stepping & failed


def _move(descent: Descent, new: Responses, merits: Values, failed: Flag, noise: Scalar) -> Descent:
    """Center the model on the lowest point, or where noise hides that, on the one it predicts."""
    model, best = descent.model, jnp.where(descent.probing, 0, jnp.argmin(merits))
    # A probe's sites lie around one center.
    lower = (merits[best] < model.level) & ~(descent.probing & jnp.isfinite(model.level))
    lowest = jnp.where(lower, new.points[best], descent.center)
    hidden = (noise > 0) & descent.fitted & (merits[best] >= model.level - SIGMAS**2 * noise)
    drifted = descent.center + NOISY_RATE * (descent.target - descent.center)
    stepped = jnp.where(failed, descent.center, descent.target)
    center = jnp.where(hidden, jnp.where(descent.stepping, stepped, drifted), lowest)
    z = descent.in_arms(center)
    moved = model.moved(z)
    level = jnp.where(hidden, moved.level, jnp.where(lower, new.values[best], model.level))
    gain = jnp.where(hidden, -descent.rise(center), model.level - merits[best])
    clear = descent.fitted & (gain > SIGMAS * noise) & jnp.isfinite(gain)
    return descent._replace(
        center=center,
        model=moved._replace(level=level),
        limits=descent.limits.changed(Quadratic.moved, z),
        gained=descent.gained + jnp.where(clear, gain, 0),
    )


def _refit(
    search: Search, descent: Descent, own: Scalar, noise: Scalar
) -> tuple[Descent, Regression]:
    known, old, limits = descent.memory.rows, descent.model, descent.limits
    z = descent.in_arms(known.points)
    # A penalty in the first design is recognized only beside later values.
    values = jnp.where(limits.trusted(known, z), known.values, jnp.inf)
    errors = limits.errors_of_values(descent.objective.doubt(own, old), old)
    model, covariance, regression = memory.fit(values, z, old, *errors, held=descent.held)
    # Once noise hides the steps, slopes are a mean over the descent, which outlasts the memory.
    settled = (noise > 0) & (descent.promise < SIGMAS * noise)
    age = jnp.where(settled, descent.spent, 0) / (search.setting.batch_size or 1)
    objective, model = descent.objective.fit(search.setting, model, known, regression, noise, age)
    model = model._replace(level=jnp.where(noise > 0, model.level, old.level))
    limits = limits.fit(known, regression, descent.spent)
    sound = descent.fitted & jnp.isfinite(limits.lagrangian(model).variation + model.level)
    new = descent._replace(model=model, covariance=covariance, objective=objective, limits=limits)
    return choose(sound, new, descent), regression


def _aim(search: Search, descent: Descent, regression: Regression, noise: Scalar) -> Descent:
    center, region, failures = descent.center, search.region, descent.failures
    if descent.held is not None:
        lower, upper = (jnp.where(descent.held, center, a) for a in (region.lower, region.upper))
        region = region._replace(lower=lower, upper=upper)
    failed = descent.in_arms(failures.points)
    border = edge.find(regression.z, regression.weights > 0, failed, failures.recent)
    bend = descent.objective.bend(search.setting, descent.memory.rows, regression)
    frame = center, descent.arms, descent.inverse
    limits, step = descent.limits.step(descent.model, *frame, region, border, bend)
    face = jnp.where(step.sides > 0, region.upper, region.lower)
    target = jnp.where(step.sides != 0, face, center + matmul(step.bent, descent.arms))
    target = design.allowed(descent, jnp.where(jnp.isfinite(target), target, center), region)
    length = linalg.norm(step.straight)
    descent = descent._replace(limits=limits, target=target, length=length, promise=step.promise)
    if region.lattice is None:
        return descent
    # Under noise the center drifts between lattice points, and only what is evaluated is rounded.
    whole, stays = design.rounded(descent, target, region), noise > 0
    stays |= jnp.all(region.lattice.real | descent.held)
    length = linalg.norm(descent.in_arms(whole))
    promise = jnp.maximum(-descent.rise(whole), 0)
    return choose(stays, descent, descent._replace(target=whole, length=length, promise=promise))
