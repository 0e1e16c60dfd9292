"""How a descent takes up evaluations that were made before the run."""

import jax
import jax.numpy as jnp
from jax import lax

from qnstop_jax import loops
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.methods.qnstop.adaptive import model_descent
from qnstop_jax.methods.qnstop.adaptive.memory import Memory, Quadratic
from qnstop_jax.methods.qnstop.adaptive.model_state import Descent
from qnstop_jax.methods.qnstop.adaptive.region import Region


def recalled(descent: Descent, known: Memory, setting: Setting, region: Region) -> Descent:
    """Return a new descent at the first `known` point, after it has been told the others.

    They come from the worst to the best, and the ellipsoid closes in with them, so that it learns
    its shape from the far ones and the slopes from the near ones. Rows without a value are padding.
    """
    p, zero = len(descent.center), jnp.zeros((), descent.center.dtype)
    model, limits = descent.model._replace(level=known.values[0]), descent.constraints
    if limits is not None and known.constraints is not None:
        models: Quadratic = limits.models._replace(level=known.constraints[0])
        limits = limits._replace(models=models)
    descent = descent._replace(center=known.points[0], model=model, constraints=limits)

    def take(old: Descent, row: Memory) -> Descent:
        new = model_descent.remember(old, jax.tree.map(lambda a: a[None], row), zero)
        kept = jnp.isfinite(new.memory.values)
        squares = jnp.where(kept, jnp.sum(new.in_arms(new.memory.points) ** 2, axis=1), jnp.inf)
        # It reaches halfway to as many points as a design has, or under noise to twice as many.
        reach = jnp.sort(squares)[jnp.minimum((4 if setting.noisy else 2) * p, jnp.sum(kept) - 1)]
        growth = jnp.sqrt(reach) / 2
        return model_descent.learn(new, 1, growth, reach > 0, True, (zero, zero), setting, region)

    def take_if_any(old: Descent, row: Memory) -> tuple[Descent, None]:
        return loops.when(jnp.isfinite(row.values), lambda old: take(old, row), old), None

    descent = lax.scan(take_if_any, descent, known)[0]
    # An age beyond the descent's own tells a known point from a later one.
    ages = jnp.full_like(descent.memory.ages, descent.spent)
    return descent._replace(memory=descent.memory._replace(ages=ages))
