"""Ask and tell, for evaluations that happen somewhere else."""

import pickle
from collections.abc import Sequence
from typing import Self

import cloudpickle
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from qnstop_jax.api.arguments import SeedLike, as_request, with_constraints_counted
from qnstop_jax.api.linear_constraints import built_in
from qnstop_jax.driver import checkpoint
from qnstop_jax.driver.run import Run
from qnstop_jax.evaluation.constraints import ConstraintsLike, as_constraints
from qnstop_jax.evaluation.objective import Objective, check_noisy, float_type
from qnstop_jax.evaluation.response import Response
from qnstop_jax.evaluation.task import Task
from qnstop_jax.methods.registry import MethodLike, as_method
from qnstop_jax.results.history import Level
from qnstop_jax.results.result import Result
from qnstop_jax.space.bounds import BoundsLike
from qnstop_jax.space.box import Box
from qnstop_jax.space.starts import AdaptiveStarts, PointLike, StartsLike, box_and_points
from qnstop_jax.storage import archive, identity


class Optimizer:
    """The search of `minimize`, with the evaluations left to the caller.

    The arguments mean what they do in `minimize`. The last batches are smaller, and may repeat a
    point: they test for noise and measure the answer.
    """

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
        seed: SeedLike = 0,
        noisy: bool | None = None,
        maximize: bool = False,
        constraints: ConstraintsLike = None,
        constraint_tol: float | None = None,
        polish: MethodLike | None = None,
        dtype: DTypeLike | None = None,
        history: Level = "values",
    ) -> None:
        (box, given), method = box_and_points(bounds, x0, starts), as_method(method)
        task, box = built_in(_task(box, maximize, constraints), box, given, method, polish)
        request = as_request(
            Objective(task, float_type(dtype, np.float64), check_noisy(noisy)),
            box,
            given,
            method,
            starts,
            seed,
            max_evals=max_evals,
            max_iters=max_iters,
            target=target,
            history=history,
            scale=scale,
            batch_size=batch_size,
            constraint_tol=constraint_tol,
            polish=polish,
        )
        self._run, self._asked = Run(with_constraints_counted(request)), False

    @property
    def done(self) -> bool:
        return not self._run.proceed()

    def ask(self) -> PyTree:
        """Return the (n, p) points to evaluate, the same ones until `tell`.

        With pytree bounds it is that pytree, with a leading axis of n in every leaf.
        """
        if self.done:
            raise RuntimeError("the run is done, so there is nothing to evaluate; call result()")
        batch, self._asked = self._run.ask(), True
        return self._run.request.box.layout.unravel(batch.points[~batch.done])

    def tell(self, values: ArrayLike | Response | Sequence[float | Response | None]) -> None:
        """Take the (n,) values of the points from `ask`. NaN, None or a mask marks a failure.

        A `Response` has one row a point in each part. A list may hold one for each point.
        """
        if not self._asked:
            raise RuntimeError("tell needs the values of points from ask; call ask first")
        batch = self._run.ask()
        rows = np.flatnonzero(~batch.done)
        task, told = self._run.request.task, batch.rows(rows)
        if isinstance(values, Sequence) and any(isinstance(one, Response) for one in values):
            if len(values) != len(rows):
                raise ValueError(f"tell needs {len(rows)} responses, but got {len(values)}")
            for i, one in enumerate(values):
                task.enter(
                    np.nan if one is None else one, told, slice(i, i + 1), None, "tell needs"
                )
        else:
            task.enter(values, told, slice(None), len(rows), "tell needs")
        batch.fill(rows, told.response, told.form)
        self._asked = False
        self._run.proceed()

    def result(self) -> Result:
        """Return the result so far."""
        return self._run.result()

    def save(self, path: archive.Path) -> None:
        """Write the whole state. Points that were asked for can be told after `load`."""
        archive.write(path, checkpoint.snapshot(self._run))

    @classmethod
    def load(
        cls,
        path: archive.Path,
        *,
        max_evals: float | None = None,
        max_iters: float | None = None,
        method: MethodLike | None = None,
        polish: MethodLike | None = None,
        starts: AdaptiveStarts | None = None,
        constraints: ConstraintsLike = None,
    ) -> Self:
        """Continue a saved run, perhaps with larger limits.

        A file holds no code, so a method of your own, one with a schedule, `AdaptiveStarts` and
        `constraints` have to be passed again.
        """
        header, arrays = content = checkpoint.read(path)
        with archive.complete(path):
            saved, limits = header["identity"], header["limits"]
            if saved["adaptive starts"] and starts is None:
                raise ValueError(f"{path} has adaptive starts; pass them again as starts=")
            if (saved["linear constraints"] or header["form"]["counts"]) and not constraints:
                raise ValueError(f"{path} has constraints; pass them again as constraints=")
            box, given = identity.saved_box(saved, arrays), arrays["identity/given"]
            method = as_method(method or identity.saved_method(saved["method"], "method"))
            polish = polish or (
                saved["polish"] and identity.saved_method(saved["polish"], "polish")
            )
            task, box = built_in(
                _task(box, saved["maximize"], constraints), box, given, method, polish
            )
            request = as_request(
                Objective(task, np.dtype(saved["dtype"]), saved["noisy"]),
                box,
                given,
                method,
                starts or saved["starts"],
                arrays["identity/seed"],
                max_evals=limits["max_evals"] if max_evals is None else max_evals,
                max_iters=limits["max_iters"] if max_iters is None else max_iters,
                target=limits["target"] * (-1 if saved["maximize"] else 1),
                history=saved["history"],
                scale=saved["scale"] and identity.shaped_like(box, saved["scale"]),
                batch_size=None,
                constraint_tol=saved["constraint_tol"],
                polish=polish,
            )
        optimizer = object.__new__(cls)
        optimizer._run = run = checkpoint.resume(request, content, path)
        optimizer._asked = run.proceed() and run.phase in run.batches
        return optimizer

    def __getstate__(self) -> dict[str, object]:
        # The run holds devices and compiled programs, and its request may hold lambdas.
        run = cloudpickle.dumps((self._run.request, checkpoint.snapshot(self._run)))
        return vars(self) | {"_run": run}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        request, content = pickle.loads(state["_run"])
        vars(self).update(state, _run=checkpoint.resume(request, content, "of a copy"))


def _task(box: Box, maximize: bool, constraints: ConstraintsLike) -> Task:
    unravel, given = box.layout.unravel, as_constraints(constraints, box.layout.size)
    return Task(None, unravel=unravel, sign=-1.0 if maximize else 1.0, constraints=given)
