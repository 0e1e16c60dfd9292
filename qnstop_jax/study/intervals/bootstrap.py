"""The bootstrap: refit to errors like those of the data, and see how far the estimates move."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qnstop_jax import linalg
from qnstop_jax.arrays import Seed, ratio
from qnstop_jax.methods import sampling
from qnstop_jax.study.intervals.refits import Refits, Tilt
from qnstop_jax.study.intervals.result import Ends

Errors = Float[Array, "draws m"]

# The rounds in which the steps for a likelihood's curvature find their lengths.
SIZING_ROUNDS = 8
# Under noise, that curvature is a mean over this many sets of common random numbers.
NOISY_REPEATS = 16


def bootstrap(
    refits: Refits,
    residuals: Float[Array, " m"] | None,
    absolute: bool,
    level: float,
    draws: int,
    seed: Seed,
) -> Ends:
    """`residuals` are the fit's. With a `value` beside or in place of them, there are none."""
    center, seeds = jnp.asarray(refits.center), sampling.fold_in(seed, np.arange(3))
    changes = refits.unchanged(jnp.tile(center, (draws, 1)), seeds[0])
    if residuals is None:
        changes = changes._replace(tilt=_tilts(refits, draws, seeds[1]))
    else:
        white = jnp.asarray(refits.misfit.whiten(residuals))
        changes = changes._replace(errors=white + _errors(refits, white, absolute, draws, seeds[1]))
    found = refits.refit(changes, np.ones(draws, bool))
    moves, worked = found.point - center, jnp.isfinite(found.value)
    limits = refits.on_axes(refits.limits)
    on_bound = (found.point == limits[0]) | (found.point == limits[1])
    if residuals is not None and not absolute:
        # Each refit is judged by its own misfit, as the fit is, which gives Student's interval.
        share = ratio(refits.misfit.loss.total(white) / refits.variance, found.value)
        moves *= jnp.where(on_bound | _is_saturated(refits), 1, jnp.sqrt(share)[:, None])
    points = jnp.where(on_bound, found.point, jnp.clip(center + moves, *limits))
    points = jnp.where(worked[:, None], points, jnp.nan)
    ends = _quantiles(points, [(1 - level) / 2, (1 + level) / 2])
    is_open = jnp.stack([ends[0] <= limits[0], ends[1] >= limits[1]])
    if refits.noisy:  # A bias moves the refits one way, and means that the truth lies the other.
        reach = _quantiles(jnp.abs(points - center), [level])[0]
        ends = jnp.stack(
            [jnp.minimum(ends[0], center - reach), jnp.maximum(ends[1], center + reach)]
        )
    converged = jnp.mean(found.converged & worked) >= level
    return Ends(ends, is_open, jnp.full(ends.shape, converged), center, 0 * center[0], points[None])


def _is_saturated(refits: Refits) -> Array:
    """Return whether the residuals cannot show the data's scatter, but a simulator can."""
    return jnp.asarray(refits.noisy & (refits.freedom < 1))


def _quantiles(points: Array, shares: list[float]) -> Array:
    """The k-th of n draws has k / (n + 1) of the distribution below it, on average."""
    count = jnp.sum(~jnp.isnan(points[:, 0]))
    places = (np.array(shares, points.dtype) * (count + 1) - 1) / (count - 1)
    return jnp.nanquantile(points, jnp.clip(places, 0, 1), axis=0)


def _errors(
    refits: Refits, white: Float[Array, " m"], absolute: bool, draws: int, seed: Array
) -> Errors:
    """Return errors as large as the data's: a simulator's own, and beyond those the residuals."""
    key, kept = sampling.as_key(seed), jnp.asarray(refits.misfit.kept(jnp.ones_like(white)))
    count, center = kept.sum(), jnp.asarray(refits.center)
    saturated = _is_saturated(refits) & (not absolute)
    freedom = jnp.where(saturated, 1, jnp.maximum(refits.freedom, 0))
    wanted = count if absolute else jnp.sum(white**2) * count / freedom
    if absolute:
        errors = jax.random.normal(key, (draws, len(white)), white.dtype)
    else:
        pool = (white - white.sum() / count) * kept
        pool *= ratio(jnp.sqrt(wanted), linalg.norm(pool))
        errors = jax.random.choice(key, pool, (draws, len(white)), p=kept / count)
    if not refits.noisy:
        return errors * kept
    seeds = sampling.fold_in(seed, np.arange(draws))
    runs = refits.evaluate(jnp.tile(center, (draws, 1)), seeds).residuals
    assert runs is not None
    runs = jnp.asarray(refits.misfit.whiten(runs))
    runs = jnp.where(jnp.isfinite(runs), runs, jnp.nan)
    own = jnp.nan_to_num(runs - jnp.nanmean(runs, axis=0)) * (draws / (draws - 1)) ** 0.5
    share = jnp.where(saturated, 1, ratio(jnp.sum(own**2) / draws, wanted))
    rest = errors * kept * jnp.sqrt(jnp.maximum(1 - share, 0))
    return own / jnp.sqrt(jnp.maximum(share, 1)) + rest


def _tilts(refits: Refits, draws: int, seed: Array) -> Tilt:
    """Return the slopes that χ² would have for other data. They vary as twice its Hessian."""
    q, center, limits = len(refits.varied), refits.center, refits.on_axes(refits.limits)
    axes, repeats = np.eye(q, dtype=center.dtype), NOISY_REPEATS if refits.noisy else 1

    def means(points: Array) -> Array:
        seeds = sampling.fold_in(seed, np.arange(repeats).repeat(len(points)))
        values = refits.evaluate(jnp.tile(points, (repeats, 1)), seeds).value / refits.variance
        return jnp.reshape(values, (repeats, -1)).mean(axis=0)

    def bends(steps: Array, directions: np.ndarray) -> Array:
        middle = jnp.clip(center, limits[0] + steps, limits[1] - steps)
        values = means(middle + steps * np.concatenate([0 * axes[:1], directions, -directions]))
        return (values[1:] - values[0]).reshape(2, -1).sum(axis=0)

    def resize(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # χ² is to bend by a quarter, and under noise by four.
        factors = ratio(4 if refits.noisy else 0.25, jnp.maximum(bends(state[1], axes), 0)) ** 0.5
        factors = jnp.clip(jnp.nan_to_num(factors), 0.03, 30)
        return state[0] + 1, jnp.minimum(state[1] * factors, (limits[1] - limits[0]) / 4)

    first = jnp.int32(0), jnp.minimum(refits.sizes / 10, (limits[1] - limits[0]) / 4)
    steps = refits.repeat(lambda state: state[0] < SIZING_ROUNDS, resize, first)[1]
    rows, columns = np.triu_indices(q, 1)
    found = bends(steps, np.concatenate([axes, axes[rows] + axes[columns]]))
    pairs = (found[q:] - found[rows] - found[columns]) / 2
    mixed = jnp.zeros_like(axes).at[rows, columns].set(pairs)
    curvatures, vectors = linalg.eigh(jnp.diag(found[:q]) + mixed + mixed.T)
    # Along a flat direction any slope carries a refit far away, as it should.
    root = vectors * jnp.sqrt(jnp.maximum(curvatures, 1e-6) / 2) / steps[:, None]
    normal = jax.random.normal(sampling.as_key(seed), (draws, q), center.dtype)
    return Tilt(normal, jnp.tile(root, (draws, 1, 1)), means(center[None]).repeat(draws))
