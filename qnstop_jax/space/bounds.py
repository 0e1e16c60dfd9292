"""The box that a search stays in, as the user states it."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    """Lower and upper limits of the variables, both included.

    `lower` and `upper` are arrays, scalars that broadcast against `x0`, or pytrees; with pytrees,
    the objective receives the same pytree. A variable whose limits are equal is pinned. `log`
    searches on a logarithmic scale and `integer` allows whole numbers only; each is one flag for
    all variables, or a mask shaped like them.
    """

    lower: Any
    upper: Any
    log: Any = False
    integer: Any = False
