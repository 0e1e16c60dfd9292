"""One start's batch, evaluated on several devices."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, UInt32

from qnstop_jax import meshes
from qnstop_jax.driver.hardware import devices
from qnstop_jax.evaluation.response import FlatResponse
from qnstop_jax.evaluation.tracing import Traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spread:
    """Every device holds the search's state, and evaluates its share of the points."""

    objective: Traced
    mesh: Mesh = dataclasses.field(metadata={"static": True})

    def __call__(self, points: Float[Array, "n P"], seeds: UInt32[Array, "n 2"]) -> FlatResponse:
        def share(objective: Traced, own: tuple[Array, Array]) -> FlatResponse:
            return jax.vmap(objective)(*own)

        padding = (0, -len(points) % self.mesh.size), (0, 0)
        own = jnp.pad(points, padding, "edge"), jnp.pad(seeds, padding, "edge")
        return meshes.first_rows(devices.over(self.mesh, share)(self.objective, own), len(points))


def placed(
    objective: Traced | None, mesh: Mesh | None, starts: int
) -> tuple[Traced | Spread | None, Mesh | None]:
    """Return the objective and the mesh for the starts. A single start spreads its batch."""
    if objective is None or mesh is None or starts > 1 or mesh.size == 1 or mesh.is_multi_process:
        return objective, mesh
    return Spread(objective, mesh), None
