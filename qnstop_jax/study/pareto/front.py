"""What `pareto` returns."""

import dataclasses
import itertools
from typing import Any

import moocore
import numpy as np
from jaxtyping import Float, PyTree

from qnstop_jax.results.evaluations import Evaluations
from qnstop_jax.results.plots import canvas
from qnstop_jax.study.pareto.gaps import spans


@dataclasses.dataclass(frozen=True, eq=False)
class Front:
    """The feasible points that no other beats in every objective, in the order of the first."""

    x: PyTree
    """Like a point, with one row for each of the front's in every leaf."""
    fun: Any
    """(n, objectives), or a dict of columns. Under noise they are means of fresh evaluations."""
    fun_stderr: Any
    nfev: int
    noisy: bool
    success: bool
    message: str
    evaluations: Evaluations
    """Every call of the objective. The objectives are among its extras."""
    _others: Float[np.ndarray, "n m"]

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        ends = zip(self._names, self._table.T, strict=True) if len(self) else ()
        lines = (f"\n  {name}: from {a.min():.6g} to {a.max():.6g}" for name, a in ends)
        count = f"{len(self):,} point{'s' * (len(self) != 1)}"
        return f"A front of {count}. {self.message}{''.join(lines)}"

    def hypervolume(self, reference: Any) -> float:
        """Return the volume between the front and a point that has one number an objective."""
        point = [reference[k] for k in self._names] if isinstance(reference, dict) else reference
        if np.shape(point) != (len(self._names),) or not np.isfinite(point).all():
            raise ValueError(f"reference needs a number for each of {self._names}, got {reference}")
        return float(moocore.hypervolume(self._table, ref=point)) if len(self) else 0.0

    def plot(self, path: canvas.Path = None) -> Any:
        """Draw each pair of objectives, with the other evaluations in gray. Return the figure."""
        if not len(self):
            raise ValueError(f"there is no front to plot. {self.message}")
        pairs, front = [*itertools.combinations(range(len(self._names)), 2)], self._table
        rows, columns = -(-len(pairs) // 3), min(len(pairs), 3)
        figure = canvas.new_figure(path, 1.5 + 4 * columns, 4 * rows)
        # Early evaluations may be worse by orders of magnitude, and would leave the front a dot.
        view = np.c_[front.min(axis=0), front.max(axis=0)] + np.outer(spans(front), [-0.06, 0.5])
        errors = _as_table(self.fun_stderr).T if self.noisy else [None] * len(view)
        for place, (i, j) in enumerate(pairs, 1):
            ax = figure.add_subplot(rows, columns, place)
            ax.plot(*self._others.T[[i, j]], ".", color="0.75", ms=3, label="other evaluations")
            look: dict[str, Any] = {
                "fmt": "o",
                "ms": 3,
                "lw": 0.8,
                "color": canvas.COLORS[0],
                "label": "front",
            }
            ax.errorbar(front[:, i], front[:, j], errors[j], errors[i], **look)
            ax.set(xlabel=self._names[i], ylabel=self._names[j], xlim=view[i], ylim=view[j])
            canvas.tidy(ax)
        figure.axes[0].legend(loc="upper right", **canvas.LEGEND)
        return canvas.finish(figure, path)

    @property
    def _table(self) -> Float[np.ndarray, "n m"]:
        return _as_table(self.fun)

    @property
    def _names(self) -> list[str]:
        numbered = [f"objective {i}" for i in range(self._table.shape[1])]
        return [*self.fun] if isinstance(self.fun, dict) else numbered


def _as_table(fun: Any) -> np.ndarray:
    return np.column_stack([*fun.values()]) if isinstance(fun, dict) else fun
