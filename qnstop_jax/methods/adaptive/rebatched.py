"""Serves a search's designs in batches of the size that the user has set."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qnstop_jax import loops
from qnstop_jax.arrays import choose, typed_like
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Count, Points
from qnstop_jax.methods import sampling
from qnstop_jax.methods.adaptive.restarts import Restarts
from qnstop_jax.methods.adaptive.search import Record, Responses, design_size
from qnstop_jax.methods.adaptive.state import AdaptiveState


class Queue(NamedTuple):
    design: Responses
    served: Count
    """The rows that have their responses."""


@dataclasses.dataclass(frozen=True)
class Rebatched(Restarts):
    def ask(self, state: AdaptiveState) -> tuple[Points, AdaptiveState]:
        (design, served), (points, asked) = state.waiting, Restarts.ask(self, state)
        points, search = choose(served == 0, (points, asked.search), (design.points, state.search))
        rows, (_, p) = served + np.arange(self.search.setting.batch_size or 0), points.shape
        # Rows beyond the design are further samples of the ellipsoid, which may set a record.
        z = sampling.normal(state.key, (len(rows), p), points.dtype) / p**0.5
        spare = self.search.region.snap(points[0] + matmul(z, search.arms))
        asked = asked._replace(search=search, waiting=Queue(design._replace(points=points), served))
        return jnp.where((rows < len(points))[:, None], points[rows], spare), asked

    def tell(
        self, state: AdaptiveState, told: Responses, asked: Points | None = None
    ) -> AdaptiveState:
        rows = state.waiting.served + np.arange(len(told.values))
        design = jax.tree.map(
            lambda old, new: old.at[rows].set(new, mode="drop"), state.waiting.design, told
        )
        complete = rows[-1] + 1 >= len(design.values)
        queue = typed_like(state.waiting, Queue(design, jnp.where(complete, 0, rows[-1] + 1)))
        state = state._replace(waiting=queue)
        return loops.when(complete, lambda state: Restarts.tell(self, state, design), state)

    def _none(self, record: Record) -> Queue:
        setting = self.search.setting
        points = jnp.tile(record.point, (design_size(setting, len(record.point)), 1))
        return Queue(Responses.blank(points, setting), jnp.int32(0))
