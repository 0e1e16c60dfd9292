"""Pattern search with points suggested by a treed Gaussian process (Taddy et al., 2008)."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from qnstop_jax.arrays import Arrays
from qnstop_jax.linalg.shapes import HostPoints, HostValues, HostVector
from qnstop_jax.methods import penalties
from qnstop_jax.methods.pattern.method import PatternSearch, PatternState
from qnstop_jax.methods.protocol import check_count, check_number, static
from qnstop_jax.methods.stateful import Lattice
from qnstop_jax.methods.tgp import oracle, ranking
from qnstop_jax.methods.tgp import tree as trees
from qnstop_jax.methods.tgp.oracle import Advice, Evidence
from qnstop_jax.methods.tgp.tree import Tree
from qnstop_jax.status import Status
from qnstop_jax.stored_names import table

# Rounds grow with the run, so that the number of fits grows only as its logarithm.
ROUND_SHARE = 0.03
# Ranked points kept for workers that would otherwise be idle.
SPARE = 32
# Once its steps are this short the pattern only refines its minimum, so one in every few of its
# turns goes to a step of random length. The model alone can take long to find a narrow basin.
SHORT_STEP, LEAP_PERIOD = 4e-3, 2


@dataclasses.dataclass(frozen=True)
class TGPPatternSearch(PatternSearch):
    """A Latin hypercube first; then the model's ranked points, and pattern search between them.

    It takes the options of `PatternSearch`, and these.

    Args:
        design_size: Points in the first Latin hypercube: 10p by default, or a third of a smaller
            budget.
        ranked: How many of the model's points go ahead of the pattern after each fit, or 3% of the
            evaluations so far if that is more.
        candidates: Points in the Latin hypercube that they are chosen from. The ball adds half as
            many.
        exponent: g in the improvement max(best - f, 0) ** g. A larger one explores more.
        patience: Stop after this many evaluations without a better point, once the pattern has
            converged. The default is 200 + 50p.
    """

    name: ClassVar[str] = "tgp-pattern"

    min_step: float = 1e-6
    design_size: int | None = static(None)
    ranked: int = static(4)
    candidates: int = static(2000)
    exponent: float = 1.0
    patience: int | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("design_size", self.design_size, at_least=0)
        check_count("ranked", self.ranked)
        check_count("candidates", self.candidates)
        check_number("exponent", self.exponent, at_least=0)
        check_count("patience", self.patience, at_least=0)

    def begin(self, seed: np.ndarray, x0: HostVector, lattice: Lattice) -> "GuidedState":
        return GuidedState(self, seed, x0, lattice)


class GuidedState(PatternState):
    method: TGPPatternSearch

    def __init__(
        self, method: TGPPatternSearch, seed: np.ndarray, x0: HostVector, lattice: Lattice
    ) -> None:
        super().__init__(method, seed, x0, lattice)
        size = method.design_size
        if size is None:
            size = int(min(10 * len(x0), float(np.asarray(method.setting.max_evals)) / 3))
        self.queue = ranking.latin_hypercube(self._generator("design"), size, len(x0))
        """The points that go ahead of the pattern: the design, and later the model's."""
        self.spare = self.queue[:0]
        self.trees: dict[str, Tree | None] = {"box_tree": None, "window_tree": None}
        self.next_fit = max(size, len(x0) + 2)
        """The model is fitted again when this many values are known."""
        self.fits = self.last_move = 0
        self.favorite = x0
        """The evaluated point where the last model's mean is lowest."""

    @property
    def status(self) -> Status:
        patience = self.method.patience
        patience = 200 + 50 * self.dimension if patience is None else patience
        waited = len(self.cache.values) - self.last_move >= patience
        finished = self.used_up or (self.converged and waited and not len(self.queue))
        return Status.CONVERGED if finished else Status.RUNNING

    def tell(self, points: HostPoints, values: HostValues) -> None:
        before = self.value
        super().tell(points, values)
        if self.value < before:
            self.last_move = len(self.cache.values)

    def recall(self, points: HostPoints, values: HostValues) -> None:
        super().recall(points, values)
        self.queue = self.queue[len(values) :]  # They stand in for as much of the design.

    def due_fit(self) -> Callable[[], dict[str, Advice]] | None:
        if len(self.cache.values) < self.next_fit or len(self.queue) or self.value == math.inf:
            return None
        # All that the fit reads is copied here, because the search goes on while it runs.
        evidence, starts, count = self._evidence(), dict(self.trees), self._ranked_count()
        rng = self._generator("fit", self.fits)
        advisers = {"box_tree": (oracle.advise, count + SPARE)}
        if not self.converged:
            advisers["window_tree"] = (oracle.advise_nearby, count // 2)
        candidates, exponent = self.method.candidates, self.method.exponent
        return lambda: {
            name: advise(rng, evidence, starts[name], oracle.Options(n, candidates, exponent))
            for name, (advise, n) in advisers.items()
        }

    def finish_fit(self, outcome: dict[str, Advice]) -> None:
        count, wide = self._ranked_count(), outcome["box_tree"].points
        near = outcome["window_tree"].points if "window_tree" in outcome else wide[:0]
        self.queue = np.vstack([near, wide[: count - len(near)]])
        self.spare = wide[count - len(near) :]
        self.trees |= {name: advice.tree for name, advice in outcome.items()}
        self.favorite = outcome["box_tree"].favorite
        self.fits += 1
        # Between two fits, the pattern gets as many evaluations as the model.
        self.next_fit = len(self.cache.values) + 2 * count

    def estimate(self) -> HostVector:
        return self.favorite if self.fits else self.center

    def arrays(self) -> Arrays:
        tables = {name: trees.to_array(tree) for name, tree in self.trees.items() if tree}
        return super().arrays() | tables

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        super().restore(arrays)
        for name in self.trees.keys() & arrays.keys():
            self.trees[name] = trees.from_array(arrays[name])

    _stored = PatternState._stored | table("queue spare next_fit fits last_move favorite")

    @property
    def _needs_random_points(self) -> bool:
        return super()._needs_random_points or self.converged

    def _next_point(self) -> HostVector | None:
        """The design and the model's points come first, and then the pattern."""
        if not self.cache:
            return self.center
        point, self.queue = self._first_new(self.queue)
        if point is None:
            point = self._coordinate_jump()
        if point is None:
            point = super()._next_point()
        if point is None:
            point, self.spare = self._first_new(self.spare)
        return self._random_point() if point is None else point

    def _coordinate_jump(self) -> HostVector | None:
        """Return the center with one variable drawn anew, if that is due."""
        if self.steps.max() >= SHORT_STEP or len(self.cache) % LEAP_PERIOD:
            return None
        rng, point = self._generator("leap", len(self.cache)), self.center.copy()
        axis = rng.integers(self.dimension)
        point[axis] = self.lattice.snap(rng.random(self.dimension))[axis]
        return None if point in self.cache else point

    def _first_new(self, queue: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        for row, point in enumerate(self.lattice.snap(queue)):
            if point not in self.cache:
                return point, queue[row + 1 :]
        return None, queue[:0]

    def _ranked_count(self) -> int:
        return max(self.method.ranked, int(ROUND_SHARE * len(self.cache.values)))

    def _evidence(self) -> Evidence:
        known = self.cache.arrays()
        usual = float(penalties.usual_size(known["values"]))
        values = penalties.without_penalties(known["values"], usual)
        return Evidence(known["points"], values, known["pending"], self.noisy)
