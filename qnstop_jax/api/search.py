"""The search as a pure state, for a loop of the user's own."""

from __future__ import annotations  # So that help() shows the aliases of types by name.

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, PyTree

from qnstop_jax import loops
from qnstop_jax.api import arguments
from qnstop_jax.api.arguments import Arguments, SeedLike
from qnstop_jax.api.scipy_words import translating
from qnstop_jax.arrays import usual_promotion
from qnstop_jax.driver.closing import Report
from qnstop_jax.driver.engines import pure
from qnstop_jax.driver.engines.legs import Legs
from qnstop_jax.driver.engines.pure import State
from qnstop_jax.driver.rules.budget import AMPLE
from qnstop_jax.evaluation.constraints import ConstraintsLike
from qnstop_jax.evaluation.form import Form
from qnstop_jax.evaluation.response import BadValueError, FlatResponse, Response
from qnstop_jax.evaluation.tracing import completed
from qnstop_jax.methods.registry import MethodLike, as_method
from qnstop_jax.results.result import Result, as_given
from qnstop_jax.space.bounds import BoundsLike
from qnstop_jax.space.starts import PointLike, box_and_points


class Search:
    """One start of the search as pure functions of a state, for `lax.scan`, jit and vmap.

    The arguments are those of `solve`, and `like` is one response, which shows the parts and shapes
    of them all. The budget sets the pace of the search, and your loop decides when it ends.

    Attributes:
        batch_size: The number of points that `ask` returns.
        iterations: How many times the budget allows `ask` and `tell`.
    """

    @translating
    def __init__(
        self,
        bounds: BoundsLike | None = None,
        x0: PointLike | None = None,
        *,
        like: Response | ArrayLike = 0.0,
        scale: PointLike | None = None,
        method: MethodLike = "adaptive",
        batch_size: int | None = None,
        max_evals: float | None = None,
        max_iters: float | None = None,
        tol: ArrayLike | None = None,
        cheap: bool | None = None,
        noisy: bool | None = None,
        maximize: bool = False,
        constraints: ConstraintsLike = None,
        constraint_tol: float | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        method = as_method(method)
        arguments.refuse_host_state(method, "a Search")
        dtype = arguments.jax_type(dtype, eager=False)
        fixed = {"starts": 1, "seed": 0, "target": None, "history": "none", "log": False}
        given = Arguments.of(locals() | fixed), *box_and_points(bounds, x0, None)
        self._request = request = arguments.as_request(*given, traced_type=dtype, eager=False)
        if request.max_evals == request.max_iters == math.inf:
            raise ValueError("a Search needs a finite max_evals or max_iters")
        with _ours():
            # The evaluations will be compiled code, which is taken for cheap unless the user says.
            objective = dataclasses.replace(request.objective, work=0)
            request = dataclasses.replace(request, objective=objective)
            self._request = request = request.with_form(self._form_of(like))
            legs = Legs(request, method, request.box, 1)
            # A state has one structure, so it takes one leg of the plan.
            index = -int(legs.plan[0].search == "model" and cheap is None)
            self._leg, self.batch_size = legs.plan[index], legs.batch_size(index)
        if request.max_evals < self.batch_size:
            raise ValueError(f"max_evals={max_evals} is too few for one batch of {self.batch_size}")
        self.iterations = int(min(request.max_evals / self.batch_size, request.max_iters, AMPLE))

    def init(self, key: SeedLike, x0: PointLike | None = None) -> State:
        """Return the first state. An `x0` here, which may be traced, replaces the search's own."""
        request = dataclasses.replace(self._request, seed=arguments.seed_words(key))
        with _ours():
            if x0 is not None:
                given, box = request.exact_box.point(x0, "x0")[None], request.exact_box
                box = arguments.search_box(box, given, request.scale, request.method, self._dtype)
                request = dataclasses.replace(request, given=given, box=box)
            budget = self.iterations * self.batch_size
            setup = pure.Setup.of(request, request.method, request.box, self._leg, budget, math.inf)
            return pure.init(dataclasses.replace(setup, seeded=False), request.origins(1)[0])

    def ask(self, state: State) -> tuple[PyTree, State]:
        """Return the next points, with one row each in every leaf, and the state to `tell`."""
        with _ours():
            state = pure.ask(_single(state))
            return self._request.box.layout.unravel(state.asked.points), state

    def tell(self, state: State, points: PyTree, responses: Response | ArrayLike) -> State:
        """Return the state after the values, or a `Response` with one row a point in each part."""
        request, count = self._request, self.batch_size
        with _ours():
            rows = request.box.layout.ravel_rows(points, "points", jnp).astype(self._dtype)
            if len(rows) != count:
                raise ValueError(f"tell needs the {count} points from ask, but got {len(rows)}")
            response, form = self._complete(rows, responses, count, "tell needs")
            if str(form) != str(request.task.form):
                raise BadValueError(
                    f"tell got {form}, but the search expects {request.task.form}. "
                    "Give it one such response as qn.Search(..., like=qn.Response(...))."
                )
            request.task.form.check(form)
            return pure.tell(_single(state), rows, response)

    def restart(self, state: State, x0: PointLike | None = None) -> State:
        """Begin again for a changed objective, at the answer so far or at `x0`.

        It forgets all values and counts. The default method keeps the shape that it has learned.
        """
        with _ours():
            start = self.result(state).x if x0 is None else x0
            origin = jnp.asarray(self._request.exact_box.point(start, "x0"), self._dtype)
            return pure.restart(_single(state), origin)

    def done(self, state: State) -> Bool[Array, ""]:
        """Return whether the search has converged or spent its budget."""
        return pure.is_done(state, self.iterations)

    def result(self, state: State) -> Result:
        """Return the answer so far. Under noise `fun` is a mean of the last values."""
        request = self._request
        report = Report.of(request, request.noise)
        report = report._replace(layout=request.box.layout.bare, evaluation="jax")
        with _ours():
            return as_given(
                pure.result(_single(state), report, self.iterations), request.box.layout
            )

    @property
    def _dtype(self) -> np.dtype:
        return self._request.box.dtype

    def _form_of(self, like: object) -> Form:
        forms = []

        def read(rows: Array) -> None:
            forms.append(self._complete(rows, like, None, "like must be a Response or")[1])

        jax.eval_shape(read, jax.ShapeDtypeStruct((1, self._request.box.layout.size), self._dtype))
        return forms[0]

    def _complete(
        self, rows: Array, responses: Any, count: int | None, demand: str
    ) -> tuple[FlatResponse, Form]:
        """Return the responses with the margins of the separate constraints, and their form."""
        task, forms = self._request.task, []
        response, form = task.read(responses, count, demand, jnp)

        def complete(x: Array, own: FlatResponse) -> FlatResponse:
            own, whole = completed(task, x, own.map(lambda part: part[None]), form)
            forms.append(whole)
            return own

        return jax.vmap(complete)(rows, response), forms[0]


@contextlib.contextmanager
def _ours() -> Iterator[None]:
    with usual_promotion(), loops.fixed(loops.are_fixed(None)):
        yield


def _single(state: State) -> State:
    if not isinstance(state, State):
        raise TypeError(f"expected a state from init, ask or tell, got {type(state).__name__}")
    if jnp.ndim(state.start.number):
        raise TypeError("this is a batch of states; call the search's functions under jax.vmap")
    return state
