"""The adaptive mode: mirrored designs, a secant update, a trust region and restarts."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from qnstop_jax.linalg import matmul
from qnstop_jax.methods.protocol import Method, check_number


class AdaptiveState(NamedTuple):
    key: Array
    center: Array
    radius: Array
    axes: Array
    curvature: Array
    slopes: Array
    step: Array
    base: Array
    base_value: Array
    trust: Array
    noise: Array
    gain: Array
    stalled: Array
    best: Array
    best_value: Array

    @property
    def shape(self) -> Array:
        return jnp.linalg.inv(matmul(self.axes.T, self.axes))

    @property
    def hessian(self) -> Array:
        return self.curvature * self.shape

    @property
    def gradient(self) -> Array:
        return jnp.linalg.solve(self.axes, self.slopes)

    @property
    def mu(self) -> Array:
        return jnp.zeros_like(self.radius)


@dataclasses.dataclass(frozen=True)
class AdaptiveQNSTOP(Method):
    """QNSTOP that tunes itself. `radius` is the first design's, as a fraction of the diagonal."""

    name: ClassVar[str] = "adaptive"

    radius: ArrayLike = 0.1

    def __post_init__(self) -> None:
        check_number("radius", self.radius, above=0)

    def init(self, key: Array, x0: Array) -> AdaptiveState:
        p, zero = x0.size, jnp.zeros((), x0.dtype)
        radius = jnp.asarray(self.radius, x0.dtype) * p**0.5
        eye, flat, inf = jnp.eye(p, dtype=x0.dtype), jnp.zeros_like(x0), zero + jnp.inf
        return AdaptiveState(
            key, x0, radius, eye, zero, flat, flat, x0, inf, radius, zero, zero + 1, zero, x0, inf
        )

    def ask(self, state: AdaptiveState) -> tuple[Array, AdaptiveState]:
        key, draw = jax.random.split(state.key)
        v = jax.random.normal(draw, state.center.shape, state.center.dtype)
        turn = jnp.eye(v.size, dtype=v.dtype) - 2 * jnp.outer(v, v) / jnp.sum(v * v)
        axes = matmul(turn, state.axes)
        center, arms = state.center[None], state.radius * axes
        points = jnp.concatenate([center, center + arms, center - arms, center])
        slopes, step = matmul(turn, state.slopes), matmul(turn, state.step)
        return jnp.clip(points, 0, 1), state._replace(key=key, axes=axes, slopes=slopes, step=step)

    def tell(self, state: AdaptiveState, points: Array, values: Array) -> AdaptiveState:
        p, tau, info = state.center.size, state.radius, jnp.finfo(values.dtype)
        values = jnp.nan_to_num(jnp.where(jnp.isnan(values), jnp.nanmax(values), values))
        plus, minus, value = values[1 : p + 1], values[p + 1 : -1], (values[0] + values[-1]) / 2
        noise = 0.7 * state.noise + 0.3 * jnp.abs(values[0] - values[-1])
        slopes = (plus - minus) / (2 * tau)
        bends = jnp.abs(plus + minus - 2 * value) / tau**2
        bends = jnp.maximum(bends, bends.max() / 25) + 2 * noise / tau**2 + info.tiny
        mean = jnp.exp(jnp.log(bends).mean())
        fresh = jnp.isinf(state.base_value)
        curvature = jnp.where(fresh, mean, jnp.sqrt(state.curvature) * jnp.sqrt(mean))
        scales = (bends / mean) ** (-0.15 / (1 + (6 * noise / tau**2 / mean) ** 2))
        axes = scales[:, None] * state.axes

        length = jnp.linalg.norm(state.step)
        worse = value > state.base_value + 3 * noise
        trust = jnp.where(worse, length / 2, jnp.maximum(state.trust, 2 * length))
        turning = jnp.sum(slopes / curvature * state.slopes / curvature) < 0
        gain = jnp.clip(state.gain * jnp.where(turning & (noise > 0), 0.7, 1.3), 1e-3, 1)
        slopes = scales * jnp.where(worse, state.slopes, slopes)
        base = jnp.where(worse, state.base, points[0])
        value = jnp.where(worse, state.base_value + noise, value)
        step = -gain * jnp.clip(slopes / curvature, -1e6, 1e6)
        step *= jnp.minimum(1, trust / (jnp.linalg.norm(step) + info.tiny))
        radius = jnp.clip(jnp.linalg.norm(step) / gain, tau / 2, 1.5 * tau)
        radius = jnp.maximum(radius, jnp.minimum(jnp.sqrt(2 * noise / curvature), 1.2 * tau))
        radius = jnp.clip(radius, 10 * info.eps, 0.2 * p**0.5)

        stalled = jnp.where((value < state.base_value) | (noise > 0), 0, state.stalled + 1)
        record = (value < state.best_value) | (noise > 0)
        center = jnp.clip(base + matmul(step, axes), 0, 1)
        moved = AdaptiveState(
            state.key, center, radius, axes, curvature, slopes, step, base, value, trust, noise,
            gain, stalled, state.best, state.best_value,
        )  # fmt: skip
        key, draw = jax.random.split(state.key)
        restart = self.init(key, jax.random.uniform(draw, (p,), values.dtype))
        state = jax.tree.map(lambda a, b: jnp.where(stalled > 10 + p, a, b), restart, moved)
        return state._replace(
            best=jnp.where(record, base, moved.best),
            best_value=jnp.where(record, value, moved.best_value),
        )

    def estimate(self, state: AdaptiveState) -> Array:
        return state.best
