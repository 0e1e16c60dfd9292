"""Policy search on gymnax's tasks, as objectives of a network's weights."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import gymnax
import jax
import jax.numpy as jnp
from arguments import sized

TASKS = "Pendulum-v1", "Acrobot-v1", "CartPole-v1"
NETWORKS = {"tiny": (6,), "small": (14,), "large": (64, 64)}
STEPS = sized(200, 5)


class Policy(nn.Module):
    hidden: tuple[int, ...]
    outputs: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for width in self.hidden:
            x = jnp.tanh(nn.Dense(width)(x))
        return nn.Dense(self.outputs)(x)


def policy_search(task: str, size: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the cost of one episode as a function of weights and a key, and the first weights."""
    env, settings = gymnax.make(task)
    discrete = hasattr(space := env.action_space(settings), "n")
    policy = Policy(NETWORKS[size], space.n if discrete else space.shape[0])

    def cost(weights: Any, key: jax.Array) -> jax.Array:
        def step(carry: Any, _: None) -> tuple[Any, jax.Array]:
            seen, state, alive = carry
            out = policy.apply(weights, seen)
            action = jnp.argmax(out) if discrete else space.high * jnp.tanh(out)
            seen, state, reward, done, *_ = env.step_env(key, state, action, settings)
            return (seen, state, alive & ~done), alive * reward.sum()

        return -jax.lax.scan(step, (*env.reset(key, settings), True), length=STEPS)[1].sum()

    blank = jnp.zeros(env.observation_space(settings).shape)
    return cost, lambda seed: policy.init(jax.random.key(seed), blank)
