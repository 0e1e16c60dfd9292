"""The default method's public class, which hands each call to the search of the present leg."""

import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from qnstop_jax.methods import parts
from qnstop_jax.methods.adaptive.designed.search import Designed
from qnstop_jax.methods.adaptive.mirrored.search import RADIUS, Mirrored
from qnstop_jax.methods.adaptive.mixed.search import Mixed
from qnstop_jax.methods.adaptive.model.any_order import AnyOrder, OneByOne
from qnstop_jax.methods.adaptive.model.search import Model
from qnstop_jax.methods.adaptive.plan import plan
from qnstop_jax.methods.adaptive.rebatched import Rebatched
from qnstop_jax.methods.adaptive.region import Region
from qnstop_jax.methods.adaptive.restarts import Restarts
from qnstop_jax.methods.adaptive.search import Responses
from qnstop_jax.methods.adaptive.subspace import Subspace
from qnstop_jax.methods.protocol import check_number
from qnstop_jax.methods.shortlist import Shortlist
from qnstop_jax.methods.staged import Facts, Leg, StagedMethod
from qnstop_jax.status import Status


@dataclasses.dataclass(frozen=True)
class AdaptiveQNSTOP(StagedMethod):
    """QNSTOP that sets its own radius, gain and restarts, and detects noise.

    For a costly objective an iteration is at first one point, chosen by a model of those already
    paid for. Later, or for a cheap objective, it is a design of the center and 2p mirrored sites.
    With very many variables, it is a batch of fixed size in a subspace.

    Args:
        radius: The first steps are in proportion to this. In a tight box it is the radius of the
            first mirrored design, as a fraction of the diagonal. Lower it for a start in a narrow
            basin.
    """

    name: ClassVar[str] = "adaptive"
    takes_open_limits: ClassVar[bool] = True
    takes_batch_size: ClassVar[bool] = True
    takes_residuals: ClassVar[bool] = True
    takes_any_order: ClassVar[bool] = True
    honors_constraints: ClassVar[bool] = True
    honors_equalities: ClassVar[bool] = True

    radius: ArrayLike = RADIUS

    def __post_init__(self) -> None:
        check_number("radius", self.radius, above=0)

    def init(self, key: Array, x0: Array) -> Any:
        key, x0 = parts.begin(key, x0)
        return self._leg(x0).init(key, x0)

    def ask(self, state: Any) -> tuple[Array, Any]:
        return self._at(state).ask(state)

    def tell(
        self,
        state: Any,
        points: Array,
        values: Array,
        residuals: Array | None = None,
        constraints: Array | None = None,
        asked: Array | None = None,
    ) -> Any:
        told = self._responses(state, points, values, residuals, constraints)
        return self._at(state).tell(state, told, asked)

    def recall(self, state: Any, points: Array, values: Array, **parts: Array) -> Any:
        if self.setting.search == "subspace":  # Its designs have no place for them.
            return state
        return self._at(state).recall(state, self._responses(state, points, values, **parts))

    def status(self, state: Any) -> ArrayLike:
        return parts.stop_if(self._at(state).is_done(state), Status.CONVERGED)

    def estimate(self, state: Any) -> Array:
        return self._at(state).estimate(state)

    def default_starts(self, dimension: int, max_evals: float) -> int:
        # A start can use this many designs: for the whole series of sweeps, or under noise for the
        # mean to settle. Starts share nothing, so their number grows only as fast as their budget.
        enough = 1_500 if self.setting.noisy else 10_000
        shares = max_evals / (2 * dimension + 2) / enough
        return max(1, round(math.sqrt(shares))) if math.isfinite(shares) else 1

    def _plan(self, facts: Facts) -> tuple[Leg, ...]:
        return plan(self.setting, facts)

    def _handover(self, state: Any) -> Any:
        return self._at(state).handover(state)

    def _take_over(self, key: Array, handover: Any) -> Any:
        return self._at(handover).take_over(key, handover)

    def _shape(self, state: Any, before: Any = None) -> Any:
        return self._at(state).shape(state, before)

    def _init_shaped(self, key: Array, x0: Array, shape: Any) -> Any:
        return self._leg(x0).init_shaped(key, x0, shape)

    def _shortlist(self, state: Any) -> Shortlist:
        return self._at(state).shortlist(state)

    def _margin(self, state: Any) -> ArrayLike:
        return state.margin

    def _at(self, state: Any) -> Any:
        """Return the search with the sizes that a state or a handover has learned."""
        if self.setting.search == "subspace":
            return self._leg(state.point)
        return self._leg(state.record.point).sized(state.record)

    def _leg(self, like: Array) -> Any:
        """Return the search that the plan has named. Outside a run that is the mirrored one."""
        setting, region = self.setting, Region.of(self.setting, like)
        boldness = (jnp.asarray(self.radius) / RADIUS).astype(like.dtype)
        if setting.search == "subspace":
            return Subspace(setting, Region.of(setting, jnp.zeros_like(like)), boldness)
        if setting.search in ("model", "mixed"):
            model, episodes = (OneByOne, AnyOrder) if setting.any_order else (Model, Restarts)
            mixed = setting.search == "mixed"
            return episodes(
                Mixed(setting, region, model) if mixed else model(setting, region), boldness
            )
        search = (Designed if setting.search == "designed" else Mirrored)(setting, region)
        return (Restarts if setting.batch_size is None else Rebatched)(search, boldness)

    def _responses(
        self,
        state: Any,
        points: Array,
        values: Array,
        residuals: Array | None = None,
        constraints: Array | None = None,
    ) -> Responses:
        parts.refuse_stray_constraints(self.setting, constraints)
        points, values = (jnp.asarray(a, state.center.dtype) for a in (points, values))
        tables = (points[:, :0] if part is None else part for part in (residuals, constraints))
        return Responses(points, parts.failures_last(values), *tables)
