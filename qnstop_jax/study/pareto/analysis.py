"""The entry point."""

from __future__ import annotations  # So that help() shows the aliases of types by name.

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from qnstop_jax.api.arguments import Arguments, SeedLike, as_request
from qnstop_jax.api.known import KnownLike
from qnstop_jax.api.minimize import UNUSED_WORKERS
from qnstop_jax.driver.progress import counter
from qnstop_jax.driver.request import Request
from qnstop_jax.driver.rules.noise import ROUNDING
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.constraints import ConstraintsLike
from qnstop_jax.evaluation.evaluator import Evaluator
from qnstop_jax.evaluation.host.workers import ExecutorLike, check_workers
from qnstop_jax.evaluation.objective import Evaluation, OnError
from qnstop_jax.evaluation.objectives import Objectives
from qnstop_jax.space.bounds import Bounds, BoundsLike, as_bounds
from qnstop_jax.space.starts import PointLike, box_and_points
from qnstop_jax.storage.archive import Path
from qnstop_jax.study.pareto.front import Front
from qnstop_jax.study.pareto.record import Record
from qnstop_jax.study.pareto.rounds import Rounds
from qnstop_jax.warn import warn

_LEAST_EVALS = 20
# A step of a round has two to eight points, which a JAX objective gets in one call.
_BLOCKS = (33, 64), (5, 8), (3, 4), (2, 2), (0, 1)
_UNUSED = dict.fromkeys(["starts", "scale", "max_iters", "target", "tol"])


def pareto(
    fun: Callable[..., object],
    bounds: BoundsLike | None = None,
    x0: PointLike | None = None,
    *,
    args: object = (),
    max_evals: int | None = None,
    seed: SeedLike = 0,
    noisy: bool | None = None,
    constraints: ConstraintsLike = None,
    constraint_tol: float | None = None,
    evaluation: Evaluation = "auto",
    workers: int | ExecutorLike | None = None,
    on_error: OnError = "raise",
    timeout: float | None = None,
    dtype: DTypeLike | None = None,
    log: bool | Path | None = False,
    known: KnownLike = None,
    progress: bool | None = None,
) -> Front:
    """Find the best trade-offs between two to four objectives, which are all minimized.

    `fun` returns one number for each objective, as a sequence or a dict, or a `Response` with
    those as its value. The objectives need no common scale. The other arguments are those of
    `minimize`, and `known` also takes an earlier front.

    Ctrl-C returns the front so far. An exception carries it as `partial_result`.
    """
    known = [*map(_as_source, known)] if isinstance(known, list) else _as_source(known)
    fixed = {"fun": Objectives(fun), "method": "adaptive", "maximize": False, "history": "none"}
    request = as_request(
        Arguments.of(locals() | _UNUSED | fixed), *box_and_points(bounds, x0, None)
    )
    if not _LEAST_EVALS <= request.max_evals < np.inf:
        raise ValueError(f"pareto needs a finite max_evals of at least {_LEAST_EVALS}")
    check_workers(workers)
    if workers not in (None, 1) and request.objective.on_host_if_plain().traced is not None:
        warn(UNUSED_WORKERS)
    # Limits in the shape of a point, since a search gets no x0 that could lend them one.
    limits, linear = _shaped(bounds, request), [one.as_linear() for one in request.task.built_in]
    options = {"bounds": limits, "constraints": linear, "constraint_tol": constraint_tol}
    with (
        Evaluator(request.objective.on_host_if_plain(), workers, 1, _BLOCKS) as evaluator,
        counter("evaluations", int(request.max_evals), progress) as bar,
    ):
        record = Record(request, evaluator, bar.update)
        if not isinstance(log, bool | None):
            record.log.attach(log)
        try:
            _begin(request, record)
            Rounds(request, record, options).run()
        except KeyboardInterrupt:
            if not record.form.known:
                raise
            return _front(request, record, "It was interrupted.")
        except Exception as error:
            if record.form.known and record.nfev:
                vars(error)["partial_result"] = _front(request, record, "It broke off.")
            raise
        finally:
            record.log.close()
    return _front(request, record)


def _as_source(known: KnownLike) -> KnownLike:
    return known.evaluations if isinstance(known, Front) else known


def _shaped(bounds: BoundsLike | None, request: Request) -> Bounds:
    box, given = request.exact_box, as_bounds(bounds)
    shaped = box.layout.bare.coded.unravel
    return dataclasses.replace(given, lower=shaped(box.lower), upper=shaped(box.upper))


def _begin(request: Request, record: Record) -> None:
    """Evaluate until two points have worked, and repeat the second to look for noise.

    The first is the start, at which noise that is proportional to the values may vanish.
    """
    points = np.asarray(request.origins(min(record.left // 4, 100 * request.box.dimension)))
    batches = (record.evaluate(point[None]) for point in points)
    if not (worked := [*itertools.islice((b for b in batches if not b.response.failed[0]), 2)]):
        errors = "".join([f" The first error was {e}" for e in record.everything().errors if e][:1])
        raise ValueError(f"all of the first {record.nfev} evaluations have failed.{errors}")
    if record.noisy is None:
        # Counts may come out the same once by chance.
        draws = Batch.joined([worked[-1], record.evaluate(np.repeat(worked[-1].points, 2, axis=0))])
        parts = (a for a in (record.values(draws), draws.response.margins) if a is not None)
        record.noisy = not all(np.allclose(a[1:], a[0], rtol=ROUNDING, atol=0) for a in parts)
    if request.earlier is not None:
        record.recall(request.earlier)


def _front(request: Request, record: Record, ending: str = "") -> Front:
    table, names = record.table(), [*record.columns]

    def shaped(columns: np.ndarray) -> Any:
        is_listed = names == [*map(str, range(len(names)))]
        return columns if is_listed else dict(zip(names, columns.T, strict=True))

    ending = ending or ("" if len(table.points) else "No point was shown to be feasible.")
    layout = request.box.layout
    return Front(
        layout.unravel(table.points),
        shaped(table.values),
        shaped(table.errors),
        record.nfev,
        bool(record.noisy),
        success=not ending,
        message=f"The search made {record.nfev:,} evaluations. {ending}".strip(),
        evaluations=record.log.evaluations().with_choices(layout.choices),
        _others=record.values(record.everything()),
    )
