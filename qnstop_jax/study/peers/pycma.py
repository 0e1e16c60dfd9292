"""pycma's CMA-ES as a peer."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from qnstop_jax.study.peers import steps
from qnstop_jax.study.peers.meter import Meter


def run_pycma(name: str, keywords: dict[str, Any], meter: Meter) -> None:
    """Run `cma.fmin2`, or the variant with a surrogate if `name` is that of its function.

    `keywords` are the function's own, such as `sigma0`, `options` and `restarts`.
    """
    try:
        import cma
    except ImportError as error:
        raise ImportError("the method 'cma' needs pycma: pip install cma") from error
    lane, scorer, box, keywords = meter.lane, meter.scorer, meter.scorer.box, dict(keywords)
    rng = np.random.default_rng(lane.seed)

    def padded(vector: Any) -> Any:
        """pycma cannot bound a single variable, so it gets a second that is never read."""
        return np.resize(vector, max(box.dimension, 2))

    def point(free: Any) -> Any:
        return steps.points(box, np.asarray(free)[: box.dimension])

    def margins(free: Any) -> list[float]:
        """Return numbers that are at most 0 where the constraints hold."""
        rows = meter.read(point(free), "excess")[0]
        return (rows - scorer.constraint_tol / 2).tolist()

    low, high = (padded(box.select(end)).tolist() for end in box.ends())
    whole = np.flatnonzero(box.select(np.array(box.integer) & ~np.array(box.log))).tolist()
    options = {"verbose": -9, "seed": int(rng.integers(1, 2**31)), "bounds": [low, high]}
    options |= {"integer_variables": whole} if whole else {}
    options |= {} if "sigma0" in keywords else {"CMA_stds": padded(steps.first_steps(box, lane.x0))}
    options |= keywords.pop("options", None) or keywords.pop("inopts", None) or {}
    starts = itertools.chain([lane.x0], iter(lambda: scorer.random_point(rng).tolist(), None))

    def start() -> Any:
        return padded(steps.coordinates(box, np.array(next(starts))))

    def recommend(strategy: Any) -> None:
        meter.recommend(point(strategy.result.xfavorite))

    def fun(free: Any) -> float:
        return meter.value(point(free))

    objective, callbacks = fun, [recommend] * scorer.noisy
    if scorer.form.margins:
        objective = cma.ConstrainedFitnessAL(fun, margins, logging=0, archives=False)
        callbacks.append(objective.update)  # type: ignore[attr-defined]
        options = {"tolstagnation": 0} | options  # The merit function changes as it goes.
    given = keywords.pop("callback", None) or []
    keywords["callback"] = callbacks + (list(given) if np.iterable(given) else [given])
    fmin = cma.fmin_lq_surr2 if name.startswith("fmin_lq_surr") else cma.fmin2
    with _leaving_no_trace():
        fmin(objective, start, keywords.pop("sigma0", 1), options, **keywords)


@contextlib.contextmanager
def _leaving_no_trace() -> Iterator[None]:
    """pycma seeds NumPy's global generator, and makes a folder even if it logs nothing."""
    state, had_folder = np.random.get_state(), os.path.exists("outcmaes")
    try:
        yield
    finally:
        np.random.set_state(state)
        with contextlib.suppress(OSError):
            if not had_folder:
                os.rmdir("outcmaes")
