"""The answer of a run."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from qnstop_jax.arrays import AnyArray, Arrays, is_traced, namespace, nested, part
from qnstop_jax.results import batches, constraints, estimates, evaluations, printing
from qnstop_jax.results.constraints import Constraints
from qnstop_jax.results.evaluations import Evaluations
from qnstop_jax.results.history import History, side_by_side
from qnstop_jax.results.plots import plot_result
from qnstop_jax.space.choices import Choices, decoded
from qnstop_jax.space.layout import Layout, without_rest
from qnstop_jax.space.nodes import ordered_pytree
from qnstop_jax.status import Status, is_success
from qnstop_jax.storage import archive, pytrees
from qnstop_jax.storage import choices as stored_choices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Files hold the fields under these names.
_COUNTS = ("nfev", "nit", "nfailed")
_OF_ENDING = ("code", "agreements", "_unconverged", "_fallback")
_NUMBERS = ("fun", "fun_stderr", "constraint_violation", *_COUNTS, *_OF_ENDING)
_FACTS = ("method", "evaluation", "noisy", "maximize")
_OF_A_FIT = ("residuals", "jacobian", "covariance", "x_stderr", "weighted_residuals", "_notes")
_TREES = (*_OF_A_FIT, "extras", "_sides")
_OF_STARTS = ("fun", *_COUNTS, "status")


@ordered_pytree(shaped=("x",))
@dataclasses.dataclass(frozen=True, eq=False)
class Starts:
    """The outcome of each start, one row a start. `status` holds the numbers of `Status`."""

    x: PyTree
    fun: Float[AnyArray, " S"]
    nfev: Int[AnyArray, " S"]
    nit: Int[AnyArray, " S"]
    nfailed: Int[AnyArray, " S"]
    status: Int[AnyArray, " S"]

    def __len__(self) -> int:
        return np.shape(self.fun)[-1]


@ordered_pytree(shaped=("x", "_indices", *_TREES), static=(*_FACTS, "_choices"))
@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """A pytree, so that `solve` can return it under jit and vmap. Its numbers are then arrays."""

    x: PyTree
    """The best point evaluated; under noise, the method's estimate of the minimizer."""
    fun: float
    """The value at `x`; under noise, the mean of evaluations that took no part in choosing it."""
    fun_stderr: float
    """The standard error of that mean: 0 without noise, NaN until noise is excluded or measured."""
    constraint_violation: float
    """The largest at `x`."""
    nfev: int
    """Finished calls of the objective."""
    nit: int
    """Iterations of the start that ran longest."""
    nfailed: int
    """Evaluations that were NaN, infinite or masked, or raised under `on_error="skip"`."""
    code: int
    """`status` as a number."""
    starts: Starts
    history: History | None
    method: str
    evaluation: str
    """Where the objective ran: "jax" or "host"."""
    noisy: bool
    maximize: bool
    residuals: PyTree = None
    """At `x`, as the objective gave them; under noise, their mean. None unless a fit has ended."""
    jacobian: PyTree = None
    """Their derivatives. Each leaf of `residuals` is replaced by a pytree like `x`."""
    covariance: PyTree = None
    """Of the estimates, with the structure of `x` within that of `x`."""
    x_stderr: PyTree = None
    """NaN for a variable on a bound, and infinite for one that the data do not determine."""
    constraints: Constraints | None = None
    """Each one's value at `x`, and whether it is active."""
    evaluations: Evaluations | None = None
    """Every call of the objective, if the run had a `log`."""
    agreements: int = 0
    """How many restarts of the default method ended at the answer again."""
    weighted_residuals: PyTree = None
    """The residuals after `sigma`, and NaN where they have no weight."""
    extras: PyTree = None
    """Those of the `Response` at `x`; under noise, their means."""
    _sides: Int[AnyArray, " P"] | None = None
    """-1 for a variable on its lower bound, and 1 on its upper one."""
    _notes: Int[AnyArray, " P"] | None = None
    """For a fit, each variable's `Note`."""
    _unconverged: bool = False
    """Whether the method makes descents, of which none has converged."""
    _fallback: int = 0
    """The number of a `Fallback`."""
    _indices: PyTree = None
    """With choices, `x` and `starts.x` with each one as its index."""
    _choices: Choices = ()

    @property
    def status(self) -> Status:
        """A `Status`; under jit or from vmap, an array of its numbers."""
        return Status(int(self.code)) if self._is_single else cast(Status, self.code)

    @property
    def success(self) -> bool:
        """Whether the run ended by one of its stopping rules, with a finite and feasible value."""
        return bool(is_success(self.code)) if self._is_single else is_success(self.code)

    @property
    def message(self) -> str:
        """`status` in words; from vmap, an array of them."""
        if self._is_single:
            remarks = estimates.remarks(self._coded) + constraints.remarks(self.constraints)
            return " ".join([self._ending, *remarks])
        return np.array([status.message for status in Status])[np.asarray(self.code)]

    def save(self, path: archive.Path) -> None:
        """Write one .npz file, at exactly this path."""
        histories = [(self.history.arrays(), len(self.starts))] if self.history else []
        archive.write(path, content_of(self, histories))

    @classmethod
    def load(cls, path: archive.Path) -> "Result":
        """Read a saved result, or the result so far from a checkpoint."""
        with archive.complete(path):
            return _result_in(archive.read(path))

    def plot(self, path: archive.Path | None = None, **options: Any) -> "Figure":
        """Draw a figure, save it to any `path`, and return it.

        `kind` is "progress", "traces", "ellipsoids" or "fit". The default is a fit or the traces.
        """
        return plot_result(self._coded, path=path, **options)

    def __getitem__(self, index: Any) -> "Result":
        """Return the rows of a batch from vmap that an index, a slice or a mask names."""
        if not np.ndim(self.code):
            raise TypeError("only a batch of results, as from vmap, has rows")
        # JAX would answer an index past the end with the last row.
        places: Any = np.arange(np.size(self.code)).reshape(np.shape(self.code))
        places = jnp.asarray(places)[index] if is_traced(index) else places[index]
        where = namespace(places).unravel_index(places, np.shape(self.code))

        def rows(leaf: Any) -> Any:
            # A model's functions and settings have no rows.
            return leaf[where] if getattr(leaf, "ndim", 0) >= len(where) else leaf

        return without_spare_rows(jax.tree.map(rows, self))

    def __repr__(self) -> str:
        if not isinstance(self.code, int | np.number | AnyArray) or is_traced(self.code):
            return f"Result(x={self.x!r}, fun={self.fun!r}, status={self.code!r})"
        return printing.aligned((batches if np.ndim(self.code) else printing).rows(self._coded))

    @property
    def _coded(self) -> "Result":
        """The result with numbers alone: each choice is its index."""
        if self._indices is None:
            return self
        x, each = self._indices
        starts = dataclasses.replace(self.starts, x=each)
        return dataclasses.replace(self, x=x, starts=starts, _indices=None)

    @property
    def _layout(self) -> Layout:
        """That of the variables of one result."""
        layout = Layout.with_leaves(without_rest(self._coded.x)[0])[0]
        shapes = tuple(shape[np.ndim(self.code) :] for shape in layout.shapes)
        return dataclasses.replace(layout, shapes=shapes, choices=self._choices)

    @property
    def _ending(self) -> str:
        count, fallback = int(self.agreements), constraints.Fallback(int(self._fallback))
        again = f"{count} restart{'s' * (count > 1)} found this answer again." * bool(count)
        texts = self.status.message, constraints.FALLBACKS.get(fallback, again)
        return " ".join(filter(None, texts))

    @property
    def _is_single(self) -> bool:
        concrete = isinstance(self.code, int | np.number | np.ndarray | jax.Array)
        return concrete and np.ndim(self.code) == 0 and not is_traced(self.code)


def with_choices(result: Result, choices: Choices) -> Result:
    """Put the values of choices in place of their indices."""
    if not choices:
        return result
    x, each = (decoded(a, choices) for a in (result.x, result.starts.x))
    starts, log = dataclasses.replace(result.starts, x=each), result.evaluations
    log = None if log is None else log.with_choices(choices)
    own = {"_indices": (result.x, result.starts.x), "_choices": choices}
    return dataclasses.replace(result, x=x, starts=starts, evaluations=log, **own)  # type: ignore[arg-type]


def as_given(result: Result, layout: Layout) -> Result:
    """Put back what no program can return: the values of choices, or a model around its weights."""
    if layout.rest is None:
        return with_choices(result, layout.choices)
    x, each = (layout.assemble(jax.tree.leaves(a)) for a in (result.x, result.starts.x))
    return dataclasses.replace(result, x=x, starts=dataclasses.replace(result.starts, x=each))


def without_spare_rows(result: Result) -> Result:
    """Drop the unused rows from the log of one traced run, which has room for all it could make."""
    if result.evaluations is None or not result._is_single or is_traced(result):
        return result
    used = np.asarray(result.evaluations.start) >= 0
    log = jax.tree.map(lambda array: array[used], result.evaluations)
    return dataclasses.replace(result, evaluations=log)


def content_of(
    result: Result, histories: Sequence[tuple[Mapping[str, AnyArray], int]]
) -> archive.Content:
    """Return what a file holds of a result. Each stage has a history and a number of starts."""
    result = result._coded
    arrays = _stored("result", result, _NUMBERS)
    arrays |= _stored("result/starts", result.starts, _OF_STARTS)
    for i, (history, _) in enumerate(histories):
        arrays |= nested(f"history/{i}", {name: np.asarray(a) for name, a in history.items()})
    header = {name: getattr(result, name) for name in _FACTS}
    x, rest = without_rest(result.x)
    starts_x = result.starts.x if rest is None else rest.variables(result.starts.x)
    header["x"] = pytrees.pack(x, "result/x", arrays)
    header["starts"] = pytrees.pack(starts_x, "result/starts/x", arrays)
    header |= {k: pytrees.pack(getattr(result, k), f"result/{k}", arrays) for k in _TREES}
    if result.constraints is not None:
        header["constraints"] = result.constraints.name
        arrays |= _stored("result/constraints", result.constraints, constraints.ARRAYS)
    if result.evaluations is not None:
        header["evaluations"] = evaluations.pack(result.evaluations, arrays)
    header["choices"] = stored_choices.pack(result._choices)
    header["histories"] = [count for _, count in histories]
    return archive.Content({"result": header}, arrays)


def _stored(prefix: str, source: object, names: Sequence[str]) -> Arrays:
    return nested(prefix, {name: np.asarray(getattr(source, name)) for name in names})


def _result_in(content: archive.Content) -> Result:
    header, arrays = content.header["result"], content.arrays
    numbers: dict[str, Any] = {name: arrays[f"result/{name}"] for name in _NUMBERS}
    starts = {name: arrays[f"result/starts/{name}"] for name in _OF_STARTS}
    histories = [(part(f"history/{i}", arrays), n) for i, n in enumerate(header["histories"])]
    names, limits = header.get("constraints"), cast(Any, part("result/constraints", arrays))
    log = header.get("evaluations")
    result = Result(
        evaluations=log and evaluations.unpack(log, arrays),
        constraints=Constraints(tuple(names), **limits) if names else None,
        x=pytrees.unpack(header["x"], arrays),
        starts=Starts(pytrees.unpack(header["starts"], arrays), **starts),
        history=side_by_side(histories) if histories else None,
        **{name: array if array.ndim else array.item() for name, array in numbers.items()},
        **{name: header[name] for name in _FACTS},
        **{name: pytrees.unpack(header.get(name), arrays) for name in _TREES},
    )
    return with_choices(result, stored_choices.unpack(header.get("choices")))
