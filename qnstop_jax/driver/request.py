"""The checked arguments of one run."""

import dataclasses
import functools
import math
from typing import Any, cast

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from qnstop_jax.arrays import AnyArray, Seed, is_traced
from qnstop_jax.driver.known import Known
from qnstop_jax.driver.rules.budget import POLISH_SHARE, SCARCE_WITH_PARTS, is_scarce
from qnstop_jax.driver.rules.feasibility import Feasibility
from qnstop_jax.driver.rules.noise import Noisiness
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import Form
from qnstop_jax.evaluation.objective import Objective
from qnstop_jax.evaluation.task import Task
from qnstop_jax.evaluation.tracing import Traced
from qnstop_jax.methods import sampling
from qnstop_jax.methods.protocol import MOST_SPANNED, Method, Setting, in_setting, needs_subspace
from qnstop_jax.methods.shortlist import LISTED
from qnstop_jax.methods.staged import Facts, Leg, StagedMethod
from qnstop_jax.space import starts
from qnstop_jax.space.box import Box

_STREAMS = ("method", "evaluations", "closing", "starts", "derivatives")
_DEFAULT_CAN = 'method="adaptive" can'


@dataclasses.dataclass(frozen=True)
class Request:
    objective: Objective
    noise: Noisiness
    box: Box
    """In the run's type."""
    exact_box: Box
    """In float64."""
    method: Method
    polish: Method | None
    given: Float[AnyArray, "given P"]
    """The start points that the user named."""
    scale: Float[AnyArray, " P"] | None
    batch_size: int | None
    """The user's, or the one that a method without legs prefers for this budget."""
    batch_is_given: bool
    count: int | None
    """The number of starts, unless the method chooses it."""
    generator: starts.AdaptiveStarts | None
    seed: Seed
    max_evals: float
    max_iters: float
    max_time: float
    target: Any
    """For the value to minimize; -inf if there is none. It may be traced."""
    tol: Any
    """None, or a number, which may be traced."""
    cheap: bool | None
    constraint_tol: float | None
    history: str
    mesh: Mesh | None
    earlier: Batch | None = None
    """Evaluations from before the run, in float64."""
    logs: bool = False
    any_order: bool = False
    """Whether a method that can is to give single points, and take their values in any order."""
    stepped: bool = True
    """Whether Python drives the run, which else is one traced program."""
    subspace: bool = False
    """`Setting.subspace`. A checkpoint keeps it, as a larger budget must not change the state."""
    layered: bool = False
    """`Setting.layered`. A checkpoint keeps it, as the coordinates depend on it."""

    @property
    def task(self) -> Task:
        return self.objective.task

    @functools.cached_property
    def known(self) -> Known | None:
        return None if self.earlier is None else Known(self.earlier, self.task, self.box)

    @property
    def fitted_variables(self) -> int | None:
        """The number of variables that get error bars, or None without residuals."""
        return len(self.box.continuous) if self.task.form.residuals.size else None

    @property
    def feasibility(self) -> Feasibility | None:
        """That of a start before any evaluation. Other methods have no tolerance by default."""
        default = None if self.method.honors_equalities else 0.0
        given = default if self.constraint_tol is None else self.constraint_tol
        return Feasibility.of(self.task.form, given, self.box.dtype)

    @property
    def listed(self) -> int:
        """The number of candidates for the answer that a start has under noise."""
        lists = isinstance(self.method, StagedMethod) and self.polish is None
        may_be_noisy = self.task.form.inequalities and self.noise.present is not False
        return LISTED if lists and may_be_noisy else 1

    def stream(self, name: str) -> Seed:
        """Return the seed of one use of random numbers."""
        seed = sampling.fold_in(self.seed, _STREAMS.index(name))
        # A run that goes on from known evaluations must not draw their noise again.
        fresh = name in ("evaluations", "closing")
        return sampling.fold_in(seed, len(self.earlier.done)) if self.earlier and fresh else seed

    def placed(self, method: Method, box: Box, max_evals: float, leg: Leg | None = None) -> Method:
        """Return the method with what it is told about its search of `box`."""
        form, any_order = self.task.form, self.any_order and method.takes_any_order
        setting = Setting(
            max_evals=max_evals,
            widths=box.widths,
            steps=box.steps,
            noisy=self.noise.present,
            common_random_numbers=self.task.common_random_numbers,
            differentiable=self.objective.traced is not None,
            constraints=form.inequalities,
            equalities=form.equalities,
            lattice=box.lattice if isinstance(method, StagedMethod) else None,
            walls=box.walls,
            tolerance=feasibility.tolerances[0] if (feasibility := self.feasibility) else 0.0,
            residuals=form.residuals.size * method.takes_residuals,
            has_value=form.has_value,
            loss=self.task.misfit().loss,
            layered=self.layered,
            any_order=any_order,
            recalls=self.earlier is not None and self._affords_fits,
            **self._batching(method, any_order, leg),
        )
        if box.frame is not None:
            (lower, upper), scale = box.limits, box.select(box.frame.scale)
            setting = dataclasses.replace(setting, lower=lower, upper=upper, scale=scale)
        method = in_setting(method, setting)
        if method.needs_gradients and not isinstance(self.objective.with_gradient, Traced):
            return in_setting(method, dataclasses.replace(setting, differentiable=False))
        return method

    def _batching(self, method: Method, any_order: bool, leg: Leg | None) -> dict[str, Any]:
        """Return the fields of the `Setting` that depend on how the method divides its work."""
        if isinstance(method, StagedMethod):
            given = self.batch_size if self.batch_is_given else None
            search, batch_size = (None, given) if leg is None else (leg.search, leg.batch_size)
            return {"search": search, "batch_size": batch_size, "tol": self.tol}
        if any_order or not method.takes_batch_size:
            return {"batch_size": 1, "scarce": method.takes_batch_size} if any_order else {}
        parts = any(self.task.form.sizes) or self.box.walls is not None
        sizes = self.count or 1, self.box.dimension
        scarce = is_scarce(self.max_evals, self.max_iters, *sizes, parts)
        return {"batch_size": self.batch_size, "scarce": scarce, "subspace": self.subspace}

    def legs(self, method: Method, box: Box, starts: int) -> tuple[Leg, ...]:
        """Return the method's plan for a stage of so many starts. Most have one nameless leg."""
        if not isinstance(method, StagedMethod):
            return (Leg("", None),)
        if box is self.box:
            starts = self.count or starts
            evals = self.max_evals * (1 - POLISH_SHARE * bool(self.polish)) / starts
        else:
            evals = self.max_evals * POLISH_SHARE
        facts = Facts(box.dimension, evals, self.max_iters, starts, self.cheap, self.objective.work)
        plan = cast(StagedMethod, self.placed(method, box, evals))._plan(facts)
        return tuple(leg for leg in plan if leg.iterations)

    def with_form(self, form: Form) -> "Request":
        """Return the request for responses of this form, with the batch size that suits them."""
        for each in filter(None, (self.method, self.polish)):
            if (self.task.constraints or form.margins) and not each.honors_constraints:
                raise ValueError(f"method {each.name!r} cannot honor constraints; {_DEFAULT_CAN}")
            equal = form.equalities or any(
                (c.lower == c.upper).any() for c in self.task.constraints
            )
            if equal and not each.honors_equalities:
                raise ValueError(
                    f"method {each.name!r} cannot honor equality constraints; {_DEFAULT_CAN}"
                )
        task = dataclasses.replace(self.task, form=form)
        new = dataclasses.replace(self, objective=dataclasses.replace(self.objective, task=task))
        new = dataclasses.replace(new, subspace=new._needs_subspace())
        if self.batch_is_given or isinstance(self.method, StagedMethod):
            return new
        method = dataclasses.replace(new, batch_size=None, any_order=False).placed(
            self.method, self.box, math.inf
        )
        return dataclasses.replace(new, batch_size=method.default_batch_size(self.box.dimension))

    @property
    def can_stream(self) -> bool:
        """Whether the method can give a point while others are out."""
        return self.method.takes_any_order or getattr(self.method, "asynchronous", False)

    def in_any_order(self) -> "Request":
        if not self.can_stream:
            raise ValueError(
                f"method {self.method.name!r} has to wait for each whole batch, so it cannot give "
                'a point while others are out; "adaptive", "pattern" and "tgp-pattern" can'
            )
        return dataclasses.replace(self, any_order=True)

    def default_count(self) -> int:
        if self.tol is not None:  # The first descent that meets it is to end the run.
            return self.count or 1
        method = self.placed(self.method, self.box, self.max_evals)
        return self.count or method.default_starts(self.box.dimension, self.max_evals)

    def _needs_subspace(self) -> bool:
        """Constraints, and residuals while that can be afforded, are modeled in all variables."""
        form, p = self.task.form, self.box.dimension
        if form.margins or self.box.linear or (form.residuals.size and p <= MOST_SPANNED):
            return False
        limits = self.exact_box.lower, self.exact_box.upper
        roams = bool(self.noise.present) and not is_traced(limits) and bool(np.isinf(limits).all())
        evals, given = self.max_evals / (self.count or 1), self.batch_is_given and self.batch_size
        return needs_subspace(p, evals, self.max_iters, given or None, rough=roams)

    @property
    def _affords_fits(self) -> bool:
        """With `max_iters` alone, an iteration has to keep its size."""
        unlimited = self.max_evals == self.max_iters == math.inf
        return unlimited or self.max_evals <= min(SCARCE_WITH_PARTS, self.max_iters)

    def origins(self, count: int) -> Float[AnyArray, "starts P"]:
        shape = (count, self.box.dimension)
        cells = np.arange(math.prod(shape) if len(self.given) < count else count)
        bits = sampling.fold_in(self.stream("starts"), cells).reshape(count, -1, 2)
        points = starts.fill(self.box, self.given, bits)
        return points if self.box.linear is None else self.box.admit(points)
