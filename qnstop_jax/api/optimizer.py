"""Ask and tell, for evaluations that happen somewhere else."""

from __future__ import annotations  # So that help() shows the aliases of types by name.

import contextlib
import pickle
from collections.abc import Sequence
from typing import Self

import cloudpickle
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from qnstop_jax.api.arguments import Arguments, SeedLike, as_request
from qnstop_jax.api.given import as_points, enter, originals
from qnstop_jax.api.known import KnownLike
from qnstop_jax.api.scipy_words import translating
from qnstop_jax.arrays import is_transformed
from qnstop_jax.driver import checkpoint, dispatch, recovery
from qnstop_jax.driver.closing import Phase
from qnstop_jax.driver.run import Run
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.constraints import ConstraintsLike
from qnstop_jax.evaluation.response import Response
from qnstop_jax.methods.protocol import check_count
from qnstop_jax.methods.registry import MethodLike
from qnstop_jax.results.history import Level
from qnstop_jax.results.result import Result
from qnstop_jax.space.bounds import BoundsLike
from qnstop_jax.space.starts import AdaptiveStarts, PointLike, StartsLike, box_and_points
from qnstop_jax.storage import archive, identity

_KEPT_AS_SAVED = ("noisy", "maximize", "constraint_tol", "dtype", "history")


class Optimizer:
    """The search of `minimize`, with the evaluations left to the caller.

    The arguments mean what they do in `minimize`. The last batches are smaller, and may repeat a
    point: they test for noise and measure the answer.

    Examples:
        >>> import qnstop_jax as qn
        >>> optimizer = qn.Optimizer([(-5, 5)] * 2, max_evals=60)
        >>> while not optimizer.done:
        ...     optimizer.tell(((optimizer.ask() - 1) ** 2).sum(axis=1))
        >>> optimizer.result().x.round(3)
        array([1., 1.])
    """

    _starved = False
    """Whether the last `ask` gave nothing, and nothing has been told since."""

    @translating
    def __init__(
        self,
        bounds: BoundsLike | None = None,
        x0: PointLike | None = None,
        *,
        scale: PointLike | None = None,
        method: MethodLike = "adaptive",
        batch_size: int | None = None,
        starts: StartsLike | None = None,
        max_evals: float | None = None,
        max_iters: float | None = None,
        target: float | None = None,
        tol: float | None = None,
        cheap: bool | None = None,
        seed: SeedLike = 0,
        noisy: bool | None = None,
        maximize: bool = False,
        constraints: ConstraintsLike = None,
        constraint_tol: float | None = None,
        polish: MethodLike | None = None,
        dtype: DTypeLike | None = None,
        history: Level = "values",
        log: bool | archive.Path | None = False,
        known: KnownLike = None,
    ) -> None:
        _refuse_tracing(bounds, x0, seed)
        request = as_request(Arguments.of(locals()), *box_and_points(bounds, x0, starts))
        self._run, self._log = Run(request), log
        recovery.attach_log(self._run, log)

    @property
    def done(self) -> bool:
        run = self._run
        while run.proceed():
            # A batch may consist of known points.
            if run.request.known is None or run.request.any_order or not run.ask().done.all():
                return False
        return True

    @property
    def pending(self) -> PyTree:
        """The points that were asked for and have not been told, the oldest first."""
        return self._run.request.box.layout.unravel(self._run.out.points.copy())

    def ask(self, n: int | None = None) -> PyTree:
        """Return the (n, p) points to evaluate. With pytree bounds, each leaf has a leading axis.

        Without `n` they are a batch, the same one until `tell`. With `n` they are new ones,
        whatever is still out. Near the end of the budget there are fewer, or none until more is
        told. Asking again after getting none gives up the points that are out.
        """
        _refuse_tracing()
        check_count("n", n)
        run = self._run
        if n is not None:
            run.stream()
        if self.done:
            raise RuntimeError("the run is done, so there is nothing to evaluate; call result()")
        if n is None:
            batch = dispatch.take_all(run)
        else:
            batch = dispatch.take(run, n)
            if not len(batch.done) and (self._starved or not len(run.out.done)):
                dispatch.give_up(run)
                batch = batch if self.done else dispatch.take(run, n)
        self._starved = not len(batch.done)
        return run.request.box.layout.unravel(batch.points.copy())

    def tell(
        self,
        values: ArrayLike | Response | Sequence[float | Response | None],
        points: PyTree = None,
    ) -> None:
        """Take the (n,) values of the last `ask`, or of `points`. NaN or None marks a failure.

        A `Response` has one row a point in each part. A list may hold one for each point.
        `points` may be any that are out, in any order and rounded, or were never asked for.
        """
        _refuse_tracing(values, points)
        run, box = self._run, self._run.request.box
        if points is None:
            if not (run.latest or self._starved):
                raise RuntimeError("tell needs the values of points from ask; call ask first")
            told = asked = np.array(run.out.points[len(run.out.done) - run.latest :])
        else:
            told = as_points(box.layout, points, "points")
            asked = originals(box, run.out, told)
            # Rounding may have pushed a point over a bound.
            out = run.out.places_of(Batch.at(asked)) >= 0
            told = np.where(out[:, None], box.admit(told), asked)
            exact = out.all() and (told == asked).all()
            if run.phase is Phase.SEARCH and not exact and run.request.can_stream:
                # A problem may be too large for that. Its strays only count, as other methods' do.
                with contextlib.suppress(ValueError):
                    run.stream()
        enter(run.request.task, batch := Batch.at(told, run.form), values, "tell needs")
        if len(told):
            dispatch.give(run, batch, asked)
            self._starved = False
            run.latest *= points is not None  # An older point that is out may equal one of them.
            if not run.proceed() and run.log is not None:
                run.log.close()
            elif run.log is not None:
                run.log.check()

    def result(self) -> Result:
        """Return the result so far."""
        return self._run.result()

    def save(self, path: archive.Path) -> None:
        """Write the whole state. Points that were asked for can be told after `load`."""
        header, arrays = checkpoint.snapshot(self._run)
        archive.write(path, archive.Content(header | {"starved": self._starved}, arrays))

    @classmethod
    def load(
        cls,
        path: archive.Path,
        *,
        max_evals: float | None = None,
        max_iters: float | None = None,
        tol: float | None = None,
        method: MethodLike | None = None,
        polish: MethodLike | None = None,
        starts: AdaptiveStarts | None = None,
        constraints: ConstraintsLike = None,
        log: bool | archive.Path | None = False,
    ) -> Self:
        """Continue a saved run, perhaps with larger limits or another `tol`.

        A file holds no code, so a method of your own, one with a schedule, `AdaptiveStarts` and
        `constraints` have to be passed again. So does the path of a `log`.
        """
        header, arrays = content = checkpoint.read(path)
        with archive.complete(path):
            saved, limits = header["identity"], header["limits"]
            if saved["adaptive starts"] and starts is None:
                raise ValueError(f"{path} has adaptive starts; pass them again as starts=")
            if (saved["linear constraints"] or header["form"]["counts"]) and not constraints:
                raise ValueError(f"{path} has constraints; pass them again as constraints=")
            box, given = identity.saved_box(saved, arrays), arrays["identity/given"]
            arguments = Arguments(
                method=method or identity.saved_method(saved["method"], "method"),
                polish=polish
                or (saved["polish"] and identity.saved_method(saved["polish"], "polish")),
                starts=starts or saved["starts"],
                seed=arrays["identity/seed"],
                scale=saved["scale"] and identity.shaped_like(box, saved["scale"]),
                max_evals=limits["max_evals"] if max_evals is None else max_evals,
                max_iters=limits["max_iters"] if max_iters is None else max_iters,
                target=limits["target"] * (-1 if saved["maximize"] else 1),
                tol=limits["tol"] if tol is None else tol,
                constraints=constraints,
                log=log,
                **{name: saved[name] for name in _KEPT_AS_SAVED},
            )
            request = as_request(arguments, box, given, content)
        optimizer, run = object.__new__(cls), checkpoint.resume(request, content, path)
        # A checkpoint of `minimize`, or of format 1, does not say what was asked for.
        if (
            "starved" not in header
            and not run.request.any_order
            and run.proceed()
            and run.phase in run.batches
        ):
            dispatch.take_all(run)
        optimizer._run, optimizer._log, optimizer._starved = run, log, header.get("starved", False)
        recovery.attach_log(run, log)
        return optimizer

    def __getstate__(self) -> dict[str, object]:
        # The run holds devices and compiled programs, and its request may hold lambdas.
        run = cloudpickle.dumps((self._run.request, checkpoint.snapshot(self._run)))
        return vars(self) | {"_run": run}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        request, content = pickle.loads(state["_run"])
        vars(self).update(state, _run=checkpoint.resume(request, content, "of a copy"))
        recovery.attach_log(self._run, self._log)


def _refuse_tracing(*given: object) -> None:
    if is_transformed(given):
        raise TypeError(
            "an Optimizer keeps its state in Python, so it cannot run under jit or vmap; "
            "qn.Search is the same search as a pure state"
        )
