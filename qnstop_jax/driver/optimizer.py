"""Ask and tell, for evaluations that happen somewhere else."""

from typing import Any

import numpy as np

from qnstop_jax.driver import archive, checkpoint, identity
from qnstop_jax.driver.request import Request, as_request
from qnstop_jax.driver.result import Result
from qnstop_jax.driver.run import Run
from qnstop_jax.evaluation.objective import Objective, check_noisy, float_type
from qnstop_jax.evaluation.task import Task
from qnstop_jax.methods.hosted import HostMethod
from qnstop_jax.methods.registry import as_method
from qnstop_jax.space.starts import AdaptiveStarts, box_and_points


class Optimizer:
    """The search of `minimize`, with the evaluations left to the caller.

    The arguments mean what they do in `minimize`. The last batches are smaller, and may repeat a
    point: they test for noise and measure the answer.
    """

    def __init__(
        self,
        bounds: Any,
        x0: Any = None,
        *,
        method: Any = "adaptive",
        starts: Any = None,
        max_evals: float | None = None,
        max_iters: float | None = None,
        target: float | None = None,
        seed: Any = 0,
        noisy: bool | None = None,
        maximize: bool = False,
        polish: Any = None,
        dtype: Any = None,
        history: str = "values",
    ) -> None:
        settings = {"max_evals": max_evals, "max_iters": max_iters, "target": target}
        settings |= {"starts": starts, "seed": seed, "polish": polish}
        method = as_method(method)
        if noisy is None and isinstance(method, HostMethod):
            noisy = False  # These methods promise not to repeat a point, which a probe would.
        self._run = Run(
            _request(bounds, x0, noisy, maximize, dtype, method=method, history=history, **settings)
        )
        self._asked = False

    @property
    def done(self) -> bool:
        return not self._run.proceed()

    def ask(self) -> Any:
        """Return the (n, p) points to evaluate, the same ones until `tell`.

        With pytree bounds it is that pytree, with a leading axis of n in every leaf.
        """
        if self.done:
            raise RuntimeError("the run is done, so there is nothing to evaluate; call result()")
        batch, self._asked = self._run.ask(), True
        return self._run.request.box.layout.unravel(batch.points[~batch.done])

    def tell(self, values: Any) -> None:
        """Take the (n,) values of the points from `ask`. NaN marks a failed evaluation."""
        if not self._asked:
            raise RuntimeError("tell needs the values of points from ask; call ask first")
        batch, array = self._run.ask(), np.asarray(values)
        rows = np.flatnonzero(~batch.done)
        if array.dtype.kind not in "biuf" or np.squeeze(array).ndim > 1 or array.size != len(rows):
            raise ValueError(
                f"tell needs {len(rows)} real numbers, one for each point from ask, but got "
                f"shape {array.shape} and type {array.dtype}"
            )
        batch.fill(rows, self._run.request.sign * array.reshape(-1, 1).astype(float))
        self._asked = False
        self._run.proceed()

    def result(self) -> Result:
        """Return the result so far."""
        return self._run.result()

    def save(self, path: archive.Path) -> None:
        """Write the whole state. Points that were asked for can be told after `load`."""
        checkpoint.save(self._run, path)

    @classmethod
    def load(
        cls,
        path: archive.Path,
        *,
        max_evals: float | None = None,
        max_iters: float | None = None,
        method: Any = None,
        polish: Any = None,
        starts: AdaptiveStarts | None = None,
    ) -> "Optimizer":
        """Continue a saved run, perhaps with larger limits.

        A file holds no code, so a method of your own, one with a schedule, and `AdaptiveStarts`
        have to be passed again.
        """
        header, arrays = checkpoint.read(path)
        with archive.complete(path):
            saved, limits = header["identity"], header["limits"]
            bounds, given = identity.saved_bounds(saved, arrays)
            if saved["adaptive starts"] and starts is None:
                raise ValueError(f"{path} has adaptive starts; pass them again as starts=")
            listed = len(given) > 1
            target = limits["target"] * (-1 if saved["maximize"] else 1)
            request = _request(
                bounds,
                None if listed else next(iter(given), None),
                *(saved[name] for name in ("noisy", "maximize", "dtype")),
                method=method or identity.saved_method(saved, "method"),
                polish=polish or identity.saved_method(saved, "polish"),
                starts=starts or (given if listed else saved["starts"]),
                max_evals=limits["max_evals"] if max_evals is None else max_evals,
                max_iters=limits["max_iters"] if max_iters is None else max_iters,
                target=target,
                seed=arrays["identity/seed"],
                history=saved["history"],
            )
        optimizer = object.__new__(cls)
        optimizer._run = run = checkpoint.resume(request, path, header, arrays)
        optimizer._asked = run.proceed() and (run.pending is not None or not run.searching)
        return optimizer


def _request(bounds: Any, x0: Any, noisy: Any, maximize: bool, dtype: Any, **rest: Any) -> Request:
    box, given = box_and_points(bounds, x0, rest["starts"])
    task = Task(None, sign=-1.0 if maximize else 1.0)
    objective = Objective(task, float_type(dtype, np.float64), check_noisy(noisy))
    return as_request(objective, box, given, **rest)
