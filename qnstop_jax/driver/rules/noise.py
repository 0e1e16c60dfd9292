"""Whether a run treats its objective as noisy, and whether it may call a value exact."""

from typing import NamedTuple

import numpy as np

from qnstop_jax.arrays import AnyArray
from qnstop_jax.driver.rules.incumbent import score
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.objective import Objective
from qnstop_jax.methods.penalties import is_penalty
from qnstop_jax.status import is_success

# Sums in another order differ by less than this share of their value, in float64.
ROUNDING = 1e-10


class Noisiness(NamedTuple):
    present: bool | None
    """None until a probe, which repeats the best point, has told."""
    excluded: bool
    """Whether the user, a trace or a probe has shown that there is none."""
    implausible: bool = False
    """Whether the objective's code shows no source of it, in a run that makes no probe."""

    def is_ruled_out(self, status: AnyArray) -> AnyArray:
        """Return whether a result with this status may call its value exact."""
        return self.excluded | (self.implausible & is_success(status))


def before_run(
    objective: Objective, *, can_probe: bool, avoids_repeats: bool, on_lattice: bool
) -> Noisiness:
    """Return what is known at the outset. A traced program cannot change course after a probe.

    A run `on_lattice` repeats no point unless the objective's code leaves room for noise.
    """
    if objective.noisy is not None:
        return Noisiness(objective.noisy, not objective.noisy)
    code = objective.code
    suspect = code is not None and code.mentions_randomness
    avoids_repeats |= on_lattice and code is not None and code.is_closed
    if can_probe and (suspect or not avoids_repeats):
        return Noisiness(None, False)
    return Noisiness(suspect, False, not suspect and code is not None and code.is_closed)


def after_probe(probe: Batch, reference: float, dtype: np.dtype, *, method_saw: bool) -> Noisiness:
    """Compare the probe's values with the one that its point had given before."""
    values = score(probe.response, dtype, probe.done).value
    changes = abs(values[values < np.inf].astype(float) - reference)
    rounding = max(ROUNDING, 8 * float(np.finfo(dtype).eps)) * abs(reference)
    # Noise with few distinct values can pass the probe by chance.
    found = method_saw or bool(np.any((changes > rounding) & ~is_penalty(changes, abs(reference))))
    if (margins := probe.response.margins) is not None and len(kept := margins[values < np.inf]):
        found |= not np.allclose(kept, kept[0], rtol=ROUNDING, atol=0)
    return Noisiness(found, not found)
