"""Small parts for methods that run as a state machine over batches of one size."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from qnstop_jax.linalg.shapes import Count, Values, Vector
from qnstop_jax.methods import penalties, sampling
from qnstop_jax.methods.protocol import Setting, check_number
from qnstop_jax.status import Status

Option = ArrayLike | None


def check_share(name: str, value: Option) -> None:
    """Refuse an option that is not strictly between 0 and 1. None and traced values pass."""
    check_number(name, value, above=0)
    if value is not None and not isinstance(value, jax.core.Tracer) and np.max(value) >= 1:
        raise ValueError(f"{name} must be less than 1, got {value}")


def check_ratio_rules(eta0: ArrayLike, eta1: ArrayLike, gamma1: Option, gamma2: Option) -> None:
    """Refuse trust-region constants unless 0 < eta0 ≤ eta1 < 1 and 0 < gamma1 < 1 ≤ gamma2."""
    for name, value in (("eta0", eta0), ("eta1", eta1), ("gamma1", gamma1)):
        check_share(name, value)
    check_number("gamma2", gamma2, at_least=1)
    if not isinstance(eta0, jax.core.Tracer):
        check_number("eta1", eta1, at_least=float(np.min(eta0)))


def refuse_stray_constraints(setting: Setting, constraints: Array | None) -> None:
    if constraints is not None and not setting.constraints + setting.equalities:
        raise TypeError(
            "a method alone has no room for constraints in its state; "
            "qn.Search(bounds, like=qn.Response(0.0, inequalities=...)) has"
        )


def begin(key: Array, x0: ArrayLike) -> tuple[Array, Vector]:
    """Return the key in the one form that states hold, and the start as floats."""
    x0 = jnp.asarray(x0)
    return sampling.as_key(sampling.key_words(key)), x0.astype(jnp.result_type(x0, float))


def stop_if(condition: ArrayLike, status: Status) -> Count:
    """Return the number of `status` if the condition holds, and that of RUNNING if not."""
    return jnp.where(condition, status.value, Status.RUNNING.value)


def snap(points: Float[Array, "*n p"], steps: ArrayLike) -> Float[Array, "*n p"]:
    """Clip points to the unit cube, and move integer variables to the middle of their cells."""
    points = jnp.clip(points, 0, 1)
    if not jnp.ndim(steps):
        return points
    steps = jnp.asarray(steps, points.dtype)
    middles = jnp.minimum((jnp.floor(points / steps) + 0.5) * steps, 1 - steps / 2)
    return jnp.where(steps > 0, middles, points)


def failures_last(values: Array) -> Array:
    """Replace NaN by infinity, so that a failed evaluation loses every comparison."""
    return jnp.where(jnp.isfinite(values), values, jnp.inf)


def no_memory(batch_size: int, like: Array) -> Float[Array, " m"]:
    """Return the empty record of recent values that `screen` keeps."""
    # A few values alone cannot tell a penalty from a steep slope.
    return jnp.full(max(16, 3 * batch_size), jnp.nan, like.dtype)


def screen(recent: Float[Array, " m"], values: Values) -> tuple[Float[Array, " m"], Values]:
    """Return the new record of recent values, and `values` with NaN for every penalty."""
    known = jnp.concatenate([recent, jnp.asarray(values, recent.dtype)])
    screened = jnp.where(penalties.usable(known), known, jnp.nan)
    return known[len(values) :], screened[len(recent) :]
