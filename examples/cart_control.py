"""Model-predictive control: move a cart with a hanging load, and leave the load at rest.

At each tick a short search plans the next forces, and the first is applied. The whole closed loop,
searches included, is one compiled program.
"""

from typing import Any

import jax
import jax.numpy as jnp

import qnstop_jax as qn

TICK, HORIZON, TICKS = 0.2, 10, 40
GOAL, TRACK, MOST_FORCE = 1.0, 1.05, 2.0


def advance(state: jax.Array, force: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The state is the cart's place and speed, and the rope's angle and its rate."""
    place, speed, angle, rate = state
    speed += TICK * (force - 0.3 * jnp.tanh(10 * speed))
    rate -= TICK * (9.8 * jnp.sin(angle) + force * jnp.cos(angle))
    state = jnp.stack([place + TICK * speed, speed, angle + TICK * rate, rate])
    return state, state


def outlook(forces: jax.Array, state: jax.Array) -> qn.Response:
    path = jax.lax.scan(advance, state, forces)[1]
    misses = {"state": path - jnp.array([[GOAL, 0, 0, 0]]), "effort": 0.1 * forces}
    return qn.Response(residuals=misses, inequalities=TRACK - jnp.abs(path[:, 0]))


rest, idle = jnp.zeros(4), jnp.zeros(HORIZON)
search = qn.Search((-MOST_FORCE, MOST_FORCE), idle, like=outlook(idle, rest), max_iters=5)


def tick(carry: Any, _: None) -> tuple[Any, tuple[jax.Array, jax.Array]]:
    state, planning = carry

    def improve(planning: Any, _: None) -> tuple[Any, None]:
        plans, planning = search.ask(planning)
        return search.tell(planning, plans, jax.vmap(outlook, (0, None))(plans, state)), None

    planning = jax.lax.scan(improve, planning, length=search.iterations)[0]
    plan = search.result(planning).x
    state = advance(state, plan[0])[0]
    # The next search begins with what is left of this plan.
    return (state, search.restart(planning, jnp.append(plan[1:], plan[-1]))), (state, plan[0])


states, forces = jax.lax.scan(tick, (rest, search.init(jax.random.key(0))), length=TICKS)[1]
print("seconds  force  place  angle")
for i in range(0, TICKS, 3):
    print(f"{TICK * (i + 1):7.1f} {forces[i]:6.2f} {states[i, 0]:6.2f} {states[i, 2]:6.2f}")
