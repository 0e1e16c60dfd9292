"""The model descent when values come back one by one, and in any order."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qnstop_jax import linalg
from qnstop_jax.arrays import choose
from qnstop_jax.linalg.shapes import Count, Flag, Points, Vector
from qnstop_jax.methods import sampling
from qnstop_jax.methods.adaptive.model import design, repeats
from qnstop_jax.methods.adaptive.model.search import Model, ModelState
from qnstop_jax.methods.adaptive.model.state import Descent
from qnstop_jax.methods.adaptive.restarts import Restarts
from qnstop_jax.methods.adaptive.search import Info, Record, Responses
from qnstop_jax.methods.adaptive.state import AdaptiveState

# A point that is still out after so many later ones is taken for lost.
WINDOW = 256
# A stale point is out for an earlier episode. Checkpoints store the numbers.
BACK, STALE, OUT = range(3)
# A point adds little to one that is out within this share of its distance from the center.
NEAR = 0.25


class Pending(NamedTuple):
    """A ring of the latest points that were asked for."""

    points: Float[Array, "WINDOW p"]
    roles: Int[Array, " WINDOW"]
    asked: Count

    @property
    def live(self) -> Bool[Array, " WINDOW"]:
        return self.roles == OUT

    def sent(self, point: Vector) -> "Pending":
        place = self.asked % WINDOW
        points, roles = self.points.at[place].set(point), self.roles.at[place].set(OUT)
        return Pending(points, roles, self.asked + 1)

    def received(self, point: Vector) -> tuple["Pending", Count]:
        """Return the ring without the point, and its role, which is BACK if it was never out."""
        roles = jnp.where((self.points == point).all(axis=1), self.roles, BACK)
        place = jnp.argmax(roles)
        return self._replace(roles=self.roles.at[place].add(-roles[place])), roles[place]


@dataclasses.dataclass(frozen=True)
class AnyOrder(Restarts):
    """Its search takes the `Pending` points in `ask`, and the one asked for in `tell`."""

    search: Any

    def ask(self, state: AdaptiveState) -> tuple[Points, AdaptiveState]:
        key, draw = sampling.split(state.key)
        points, search = self.search.ask(state.search, draw, state.waiting)
        return points, state._replace(key=key, search=search, waiting=state.waiting.sent(points[0]))

    def tell(
        self, state: AdaptiveState, told: Responses, asked: Points | None = None
    ) -> AdaptiveState:
        """Take one point. It is a rounding of the one `asked`, if that was ever asked for."""
        point = (told.points if asked is None else asked)[0]
        pending, role = state.waiting.received(point)
        new, info = self.search.tell(state.search, state.record, told, point, pending.live.sum())
        state = state._replace(waiting=pending)
        return choose(role == STALE, state, self._follow(state, new, info, told))

    def _none(self, record: Record) -> Pending:
        points = jnp.tile(record.point, (WINDOW, 1))
        return Pending(points, jnp.zeros(WINDOW, np.int32), jnp.int32(0))

    def _outdated(self, waiting: Pending) -> Pending:
        """The points that are still out would draw a new episode back to the old one."""
        return waiting._replace(roles=jnp.minimum(waiting.roles, STALE))


@dataclasses.dataclass(frozen=True)
class OneByOne(Model):
    def ask(self, state: ModelState, key: Array, pending: Pending) -> tuple[Points, ModelState]:  # type: ignore[override]
        repeat = state.repeat
        is_out = jnp.any((pending.points == repeat.point).all(axis=1) & pending.live)
        due = (repeat.reason != repeats.NONE) & ~is_out
        return jnp.where(due, repeat.point, self._fresh(pending, state.descent, key))[None], state

    def tell(  # type: ignore[override]
        self, old: ModelState, record: Record, told: Responses, asked: Vector, others: Count
    ) -> tuple[ModelState, Info]:
        repeat = old.repeat
        awaited = (repeat.reason != repeats.NONE) & (asked != repeat.point).any()
        descent, sizes = _as_tried(old.descent, asked, told.points[0])
        reason = jnp.where(awaited, repeats.NONE, repeat.reason)
        tried = old._replace(descent=descent, repeat=repeat._replace(reason=reason))
        new, info = Model.tell(self, tried, record, told, sizes, awaited, others)
        return new._replace(repeat=choose(awaited, repeat, new.repeat)), info

    def _fresh(self, pending: Pending, descent: Descent, key: Array) -> Vector:
        """Return the first step, or else design point, that none of those out is close to."""
        count, out = 2 * len(descent.center) + 7, jnp.sum(pending.live)
        length = linalg.norm(descent.in_arms(descent.target))
        # Design points lie half a step from the target, so that each is a step too.
        spread = jnp.where(descent.stepping, jnp.minimum(length / 2, 1), 1)
        points = design.ask(self, descent, key, count, out, spread)
        z, steps = descent.in_arms(points), descent.stepping & (np.arange(count) < 3)
        gaps = jnp.sum((z[:, None] - descent.in_arms(pending.points)) ** 2, axis=2)
        hub, known = descent.stepping * z[0], descent.memory.rows
        needed = jnp.where(steps, (NEAR * length) ** 2, NEAR * jnp.sum((z - hub) ** 2, axis=1))
        fresh = jnp.min(gaps, axis=1, where=pending.live, initial=jnp.inf) > needed
        same = (points[:, None] == known.points).all(axis=2) & jnp.isfinite(known.values)
        return points[jnp.argmax((fresh & ~same.any(axis=1)).at[-1].set(True))]


def _as_tried(descent: Descent, asked: Vector, point: Vector) -> tuple[Descent, Flag]:
    """Return the descent as if it had just asked for `point`, and whether that sets its radius.

    The model has moved on since, so a point is judged as a step only if it still looks like one:
    within reach, and with a good part of the target's promise.
    """
    length, promise = linalg.norm(descent.in_arms(point)), -descent.rise(point)
    aimed = (asked == descent.target).all()
    step = descent.fitted & (aimed | ((promise > 0.3 * descent.promise) & (length < 2.5)))
    return descent._replace(
        target=jnp.where(step, point, descent.target),
        length=jnp.where(aimed, descent.length, length),
        promise=jnp.where(aimed | ~step, descent.promise, promise),
        stepping=step,
    ), step | ~descent.stepping
