"""The evaluations outside the search, which make the answer an honest one.

Without noise, each start's last estimate is evaluated once. With noise, the starts are ranked on
fresh evaluations of their estimates, and the winner is then measured on others. If nobody has said
which it is, a probe repeats the best point first.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnstop_jax.arrays import namespace, part
from qnstop_jax.driver.search import Standing, best_of, violations
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.methods import sampling

# Two standard errors from 24 values cover the mean 94% of the time, and from 6 values 90%.
WANTED_FINAL = 24
MOST_FINAL = 2000
MOST_RANKING = 200
# Sums in another order differ by less than this share of their value.
ROUNDING = 1e-10
# A repeat that differs by more than this factor is a stray penalty, not noise.
PENALTY = 1e9
# A value this many times the median marks a failure, as 1e20 does. Real costs stay far below.
FAILURE_MARK = 1e15


class Sizes(NamedTuple):
    probes: int
    ranking: int
    """Evaluations of each start's estimate."""
    final: int

    def cost(self, starts: int) -> int:
        return self.probes + self.ranking * starts + self.final


def sizes(budget: float, spare: float, starts: int, noisy: bool | None) -> Sizes:
    """Return how to close a run of `budget` evaluations with at most `spare` of them."""
    budget, spare = int(min(budget, 1e18)), int(min(spare, 1e18))
    if noisy is False:
        return Sizes(0, int(spare >= starts), 0)
    probes = min(spare, 2 if budget >= 50 else 1) if noisy is None else 0
    spare -= probes
    ranking = 0 if starts == 1 else min(max(budget // 20 // starts, 1), MOST_RANKING)
    ranking = max(0, min(ranking, (spare - 1) // starts))
    final = min(max(budget // 40, min(WANTED_FINAL, budget // 8), 2), MOST_FINAL)
    return Sizes(probes, ranking, min(final, spare - ranking * starts))


def replicate_seeds(words: Any, replicates: int, starts: int, common: bool) -> Any:
    """Return (replicates * starts, 2) seeds. With `common`, the starts share those of a round."""
    rows = np.arange(replicates * starts)
    return sampling.fold_in(words, rows // starts if common else rows)


def summarize(responses: Any, dtype: Any) -> tuple[Any, Any, Any]:
    """Return the mean, its standard error and the violation, from (replicates, ..., 1 + m)."""
    xp = namespace(responses)
    worked = violations(responses, dtype) < xp.inf
    magnitudes = xp.where(worked, xp.abs(responses[..., 0]), xp.inf)
    usual = xp.sort(magnitudes, axis=0)[max(0, len(responses) - 1) // 2]
    worked = (worked & (magnitudes / FAILURE_MARK <= xp.maximum(usual, 1)))[..., None]
    count = worked.sum(axis=0)
    with np.errstate(all="ignore"):
        mean = (xp.where(worked, responses, 0) / count).sum(axis=0)
        deviations = xp.where(worked, responses - mean, 0)[..., 0]
        # Scaled, since squares of a small or a large objective leave float32's range.
        scale = xp.maximum(xp.abs(deviations).max(axis=0), xp.finfo(responses.dtype).tiny)
        count = count[..., 0]
        error = scale * xp.sqrt(((deviations / scale) ** 2).sum(axis=0) / (count * (count - 1)))
    return xp.where(count > 0, mean[..., 0], xp.inf), error, violations(mean, dtype)


class Closing:
    """The batches "probe", "ranking" and "final", and the "earlier" ones that still count."""

    def __init__(self, seed: NDArray[np.uint32], width: int, common: bool) -> None:
        self.batches: dict[str, Batch] = {}
        self._seed, self._width, self._common = seed, width, common
        self._reference = math.nan

    @property
    def begun(self) -> bool:
        return "ranking" in self.batches

    @property
    def waiting(self) -> Batch | None:
        return next((batch for batch in self.batches.values() if not batch.done.all()), None)

    @property
    def spent(self) -> int:
        return sum(len(batch.done) for batch in self.batches.values())

    @property
    def found_noise(self) -> bool | None:
        """The probe's verdict, once it has one."""
        probe = self.batches.get("probe")
        if probe is None or not probe.done.all():
            return None
        size = abs(self._reference)
        changes = [abs(value - self._reference) for value in probe.responses[:, 0].tolist()]
        return any(ROUNDING * size < change < PENALTY * max(size, 1) for change in changes)

    def probe(self, standing: Standing, count: int) -> None:
        best = best_of(standing.value, standing.violation)
        self._reference = float(standing.value[best])
        owners = np.array([best] if self._reference < math.inf else [], int)
        self._add("probe", standing.x, owners, count)

    def rank(self, standing: Standing, owners: NDArray[np.int64], replicates: int) -> None:
        self._add("ranking", standing.estimate, owners, replicates)

    def measure(self, standing: Standing, winner: int, replicates: int) -> None:
        self._add("final", standing.estimate, np.array([winner]), replicates)

    def retire(self, batch: Batch) -> None:
        """Keep the finished rows of a batch that has lost its purpose, as they were paid for."""
        parts = [self.batches.get("earlier", batch.rows([])), batch.rows(batch.done)]
        self.batches["earlier"] = Batch.joined(parts)

    def reopen(self) -> None:
        """Let the search go on."""
        for name in ("ranking", "final"):
            if name in self.batches:
                self.retire(self.batches.pop(name))

    def arrays(self) -> dict[str, NDArray[Any]]:
        arrays = {"reference": np.array(self._reference)}
        for name, batch in self.batches.items():
            arrays |= {f"{name}/{field}": array for field, array in vars(batch).items()}
        return arrays

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._reference = float(arrays["reference"])
        for name in ("earlier", "probe", "ranking", "final"):
            if fields := part(name, arrays):
                self.batches[name] = Batch.restored(fields)

    def _add(self, name: str, points: Any, owners: NDArray[np.int64], replicates: int) -> None:
        # The count so far sets each batch's seeds apart from all that came before.
        words = sampling.fold_in(self._seed, self.spent)
        seeds = replicate_seeds(words, replicates, len(owners), self._common)
        owners = np.tile(owners, replicates)
        self.batches[name] = Batch.of(points[owners], seeds, owners, self._width)
