"""The answer of a run."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from qnstop_jax.arrays import is_traced, nested, part
from qnstop_jax.driver import archive
from qnstop_jax.driver.history import History, side_by_side
from qnstop_jax.results.plots import plot_result
from qnstop_jax.status import Status

_NUMBERS = ("fun", "fun_stderr", "constraint_violation", "nfev", "nit", "nfailed", "code")
_FACTS = ("method", "evaluation", "noisy", "maximize")


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Starts:
    """The outcome of each start, one row a start. `status` holds the numbers of `Status`."""

    x: Any
    fun: Any
    nfev: Any
    nit: Any
    nfailed: Any
    status: Any

    def __len__(self) -> int:
        return np.shape(self.fun)[-1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """A pytree, so that `solve` can return it from under jit and vmap."""

    x: Any
    """The best point evaluated; under noise, the method's estimate of the minimizer."""
    fun: Any
    """The value at `x`; under noise, the mean of evaluations that took no part in choosing it."""
    fun_stderr: Any
    """The standard error of that mean: 0 without noise, NaN if too few evaluations were made."""
    constraint_violation: Any
    nfev: Any
    nit: Any
    """Iterations of the start that ran longest."""
    nfailed: Any
    """Evaluations that were NaN or infinite, or raised under `on_error="skip"`."""
    code: Any
    """`status` as a number."""
    starts: Starts
    history: History | None
    method: str = _static()
    evaluation: str = _static()
    """Where the objective ran: "jax" or "host"."""
    noisy: bool = _static()
    maximize: bool = _static()

    @property
    def status(self) -> Any:
        """A `Status`; under jit or from vmap, an array of its numbers."""
        return Status(int(self.code)) if self._is_single else self.code

    @property
    def success(self) -> Any:
        """Whether the run ended by one of its stopping rules, with a finite and feasible value."""
        ended = (self.code > Status.RUNNING.value) & (self.code < Status.INTERRUPTED.value)
        return bool(ended) if self._is_single else ended

    @property
    def message(self) -> Any:
        """`status` in words; from vmap, an array of them."""
        if self._is_single:
            return self.status.message
        return np.array([status.message for status in Status])[np.asarray(self.code)]

    def save(self, path: archive.Path) -> None:
        """Write one .npz file, at exactly this path."""
        history = [self.history.arrays()] if self.history else []
        archive.write(path, *packed(self, history, [len(self.starts)]))

    @classmethod
    def load(cls, path: archive.Path) -> "Result":
        """Read a saved result, or the result so far from a checkpoint."""
        header, arrays = archive.read(path)
        with archive.complete(path):
            return _unpacked(header["result"], arrays)

    def plot(self, path: archive.Path | None = None, **options: Any) -> Any:
        """Draw each start's progress, save it if `path` is given, and return the figure."""
        return plot_result(self, path=path, **options)

    def __repr__(self) -> str:
        if not self._is_single:
            return f"Result(x={self.x!r}, fun={self.fun!r}, status={self.code!r})"
        with np.printoptions(precision=6, threshold=12, linewidth=80):
            x = str(jax.tree.map(lambda leaf: _Text(np.asarray(leaf)), self.x))
        rows = {
            "status": f"{self.status.name}: {self.message}",
            "success": self.success,
            "fun": f"{self.fun:.10g}",
            "x": x.replace("\n", "\n" + " " * 11),
            "violation": f"{self.constraint_violation:.3g}" if self.constraint_violation else None,
            "nfev": f"{self.nfev:,}" + (f" ({self.nfailed:,} failed)" if self.nfailed else ""),
            "nit": f"{self.nit:,}",
            "starts": f"{len(self.starts):,}",
            "method": f"{self.method} ({self.evaluation} objective{', noisy' * self.noisy})",
        }
        if self.noisy:
            rows["fun"] = f"{self.fun:.6g} ± {self.fun_stderr:.2g}"
        return "\n".join(f"{name:>9}: {text}" for name, text in rows.items() if text is not None)

    @property
    def _is_single(self) -> bool:
        concrete = isinstance(self.code, int | np.number | np.ndarray | jax.Array)
        return concrete and np.ndim(self.code) == 0 and not is_traced(self.code)


class _Text(str):
    """Shows an array inside a dict as it prints alone."""

    def __repr__(self) -> str:
        return str(self)


def packed(
    result: Result, histories: Sequence[Any], counts: Sequence[int]
) -> tuple[dict[str, Any], archive.Arrays]:
    """Return the header and arrays of a file, with the history as that of searches side by side."""
    arrays = nested("result", {name: np.asarray(getattr(result, name)) for name in _NUMBERS})
    starts = {name: np.asarray(a) for name, a in vars(result.starts).items() if name != "x"}
    arrays |= nested("result/starts", starts)
    for i, history in enumerate(histories):
        arrays |= nested(f"history/{i}", {name: np.asarray(a) for name, a in history.items()})
    header = {name: getattr(result, name) for name in _FACTS}
    header["x"] = archive.pack(result.x, "result/x", arrays)
    header["starts"] = archive.pack(result.starts.x, "result/starts/x", arrays)
    header["histories"] = list(counts) if histories else []
    return {"result": header}, arrays


def _unpacked(header: dict[str, Any], arrays: archive.Arrays) -> Result:
    numbers: dict[str, Any] = {name: arrays[f"result/{name}"] for name in _NUMBERS}
    names = [field.name for field in dataclasses.fields(Starts)][1:]
    counts = header["histories"]
    histories = [part(f"history/{i}", arrays) for i in range(len(counts))]
    return Result(
        x=archive.unpack(header["x"], arrays),
        starts=Starts(
            archive.unpack(header["starts"], arrays), *(arrays[f"result/starts/{n}"] for n in names)
        ),
        history=side_by_side(histories, counts) if counts else None,
        **{name: array if array.ndim else array.item() for name, array in numbers.items()},
        **{name: header[name] for name in _FACTS},
    )
