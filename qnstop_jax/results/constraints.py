"""The constraints at the answer of a run."""

import dataclasses
import enum

import jax
import numpy as np
from jaxtyping import Bool, Float

from qnstop_jax.arrays import AnyArray
from qnstop_jax.results.estimates import measured

# A printed table has at most this many rows, the violated and the active ones first.
MOST_ROWS = 20


class Fallback(enum.IntEnum):
    """What a run has had to do about noisy inequalities. Files store the numbers."""

    NONE = 0
    SAFER = 1
    START = 2
    UNSHOWN = 3


FALLBACKS: dict[int, str] = {
    Fallback.SAFER: "The search's estimate was not shown to be feasible, so the run fell back to "
    "a safer point.",
    Fallback.START: "No better point was shown to be feasible, so the run fell back to x0.",
    Fallback.UNSHOWN: "No point was shown to be feasible: x is within the noise of a limit.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Constraints:
    """One entry for each value of each constraint, followed by those of the `Response`."""

    name: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    """The user's, or else such as "constraints[1][0]" or "inequalities[2]"."""
    value: Float[AnyArray, " k"]
    """Under noise, a mean of evaluations that took no part in choosing the answer."""
    stderr: Float[AnyArray, " k"]
    lower: Float[AnyArray, " k"]
    upper: Float[AnyArray, " k"]
    violation: Float[AnyArray, " k"]
    active: Bool[AnyArray, " k"]
    satisfied: Bool[AnyArray, " k"]
    """Within the tolerance, and under noise within three standard errors."""


ARRAYS = tuple(field.name for field in dataclasses.fields(Constraints))[1:]


def table(constraints: Constraints) -> str:
    order = np.lexsort([~np.asarray(constraints.active), constraints.satisfied])
    shown, width = sorted(order[:MOST_ROWS]), max(map(len, constraints.name))
    lines = [f"{constraints.name[i]:<{width}}  {_state(constraints, i)}" for i in shown]
    if len(order) > MOST_ROWS:
        lines.append(f"and {len(order) - MOST_ROWS} more")
    return "\n".join(lines)


def remarks(constraints: Constraints | None) -> list[str]:
    """Return a sentence that names the most violated constraint, if there is one."""
    if constraints is None:
        return []
    excess = np.where(constraints.satisfied, 0, np.nan_to_num(constraints.violation))
    worst = int(np.argmax(excess))
    text = f"The most violated is {constraints.name[worst]}, by {excess[worst]:.3g}."
    return [text] if excess[worst] else []


def _state(constraints: Constraints, i: int) -> str:
    lower, upper, error = constraints.lower[i], constraints.upper[i], constraints.stderr[i]
    text = measured(float(constraints.value[i]), float(error))
    if lower == upper:
        text += f" = {lower:.6g}"
    elif np.isfinite(upper):
        text = f"{lower:.6g} ≤ " * bool(np.isfinite(lower)) + f"{text} ≤ {upper:.6g}"
    else:
        text += f" ≥ {lower:.6g}"
    text += " (active)" if constraints.active[i] else ""
    return text if constraints.satisfied[i] else f"{text} (violated)"
