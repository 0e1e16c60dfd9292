"""How a model descent takes up evaluations that were made before the run."""

import jax
import jax.numpy as jnp
from jax import lax

from qnstop_jax import loops
from qnstop_jax.arrays import choose
from qnstop_jax.methods.adaptive.model import repeats
from qnstop_jax.methods.adaptive.model.descent import learn, remember, reshape
from qnstop_jax.methods.adaptive.model.repeats import Repeat
from qnstop_jax.methods.adaptive.model.state import Descent
from qnstop_jax.methods.adaptive.search import Responses, Search


def recalled(
    search: Search, descent: Descent, repeat: Repeat, known: Responses
) -> tuple[Descent, Repeat]:
    """Return a new descent at the first `known` point, after it has been told the others.

    They come from the worst to the best, and the ellipsoid closes in with them, so that it learns
    its shape from the far ones and the slopes from the near ones. Rows without a value are padding.
    """
    start, p, zero = descent.center, len(descent.center), descent.spent
    descent = descent._replace(
        center=known.points[0],
        model=descent.model._replace(level=known.values[0]),
        limits=descent.limits.with_margins(known.constraints[0]),
    )

    def take(old: Descent, row: Responses) -> Descent:
        new = remember(old, jax.tree.map(lambda a: a[None], row), zero)
        points, kept = new.memory.rows.points, jnp.isfinite(new.memory.rows.values)
        squares = jnp.sort(jnp.where(kept, jnp.sum(new.in_arms(points) ** 2, axis=1), jnp.inf))
        # It reaches halfway to as many points as a design has, or under noise to twice as many.
        reach = squares[jnp.minimum((4 if search.setting.noisy else 2) * p, jnp.sum(kept) - 1)]
        new = choose(reach > 0, reshape(search, new, jnp.sqrt(reach) / 2, 1), new)
        return learn(search, new, 1, jnp.asarray(True), zero)

    def take_if_any(old: Descent, row: Responses) -> tuple[Descent, None]:
        return loops.when(jnp.isfinite(row.values), lambda old: take(old, row), old), None

    descent = lax.scan(take_if_any, descent, known)[0]
    # An age beyond the descent's own tells a known point from a later one.
    memory = descent.memory._replace(ages=jnp.full_like(descent.memory.ages, descent.spent))
    # The start is evaluated first, unless it is known too.
    reason = jnp.where((known.points == start).all(axis=1).any(), repeats.NONE, repeats.START)
    return descent._replace(memory=memory), repeat._replace(reason=reason.astype(jnp.int32))
