"""Minimum distance estimation of a model of tumor recurrence."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike, NDArray

from qnstop_jax.arrays import usual_promotion
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import HostValues, Scalar, Vector
from qnstop_jax.methods.protocol import check_count
from qnstop_jax.problems import citations
from qnstop_jax.problems.problem import Problem, as_floats, like
from qnstop_jax.space.bounds import Bounds

TRUE_RATES = np.array([0.3, 0.01, 2e-9, 1e-9])
"""Growth, systemic origin, detection and metastasis, per month, behind the default data."""

_FOLLOWED = 3  # Tumors of each kind that are simulated; later ones are seldom found second.
_DRAWS = 1 + 4 * _FOLLOWED
_REFERENCE_PATIENTS = 8192
Floats = Array | np.ndarray


def tumor_recurrence(observed: ArrayLike | None = None, *, patients: int = 400) -> Problem:
    """Fit four rates, as their base-10 logarithms, to the months between first and second tumors.

    One evaluation simulates `patients` and returns the Cramér-von Mises distance to `observed`,
    which by default is 116 times simulated at `TRUE_RATES`. The noise-free value is the distance
    for one fixed sample of 8,192 patients.
    """
    check_count("patients", patients)
    if observed is None:
        observed = recurrence_times(TRUE_RATES, _fixed_draws(116, seed=0))
    times = np.asarray(observed, dtype=float)
    if times.ndim != 1 or not times.size or not np.all(np.isfinite(times) & (times >= 0)):
        raise ValueError("observed must be a vector of finite times that are not negative")
    times = np.sort(times)

    def distance(x: Vector, key: Array) -> Scalar:
        x = as_floats(x)
        return _distance(x, jax.random.exponential(key, (_DRAWS, patients), x.dtype), times)

    return Problem(
        "tumor",
        distance,
        Bounds(np.array([-1.0, -3.5, -10, -11]), np.array([0.0, -1, -7, -8])),
        x0=np.array([-0.2, -3.0, -8, -10]),
        noise_free=functools.partial(
            _distance, draws=_fixed_draws(_REFERENCE_PATIENTS, seed=1), observed=times
        ),
        citation=f"{citations.AMOS}, Example 2",
    )


def recurrence_times(rates: Floats, draws: Float[Floats, "13 n"]) -> Float[Floats, " n"]:
    """Turn unit exponentials, a column a patient, into times from first to second detection.

    Every event inverts its cumulative hazard. NumPy and JAX arrays both work.
    """
    xp = draws.__array_namespace__()
    growth, systemic, detection, metastasis = rates

    def age(hazard: Floats, rate: Floats | float) -> Floats:
        """When a process of intensity rate * exp(growth * t) has used up `hazard`."""
        return xp.log(1 + growth * hazard / rate) / growth

    first = removal = age(draws[0], detection)
    second = xp.full_like(first, xp.inf)
    shed = arisen = xp.zeros_like(first)
    for shedding, arising, *detecting in draws[1:].reshape(_FOLLOWED, 4, -1):
        shed, arisen = shed + shedding, arisen + arising
        origin = age(shed, metastasis)
        origins = xp.where(origin < removal, origin, xp.inf), arisen / systemic
        for origin, hazard in zip(origins, detecting, strict=True):
            found = origin + age(hazard, detection)
            first, second = xp.minimum(first, found), xp.minimum(second, xp.maximum(first, found))
    return second - first


@usual_promotion()
def _distance(x: Vector, draws: Floats, observed: HostValues) -> Scalar:
    x = as_floats(x)
    times = jnp.asarray(recurrence_times(10**x, jnp.asarray(draws, x.dtype)))
    earlier = (times <= like(observed, x)[:, None]).astype(x.dtype)
    simulated = matmul(earlier, jnp.ones_like(times)) / len(times)
    empirical = like((np.arange(len(observed)) + 0.5) / len(observed), x)
    return jnp.mean((simulated - empirical) ** 2)


def _fixed_draws(patients: int, seed: int) -> NDArray[np.float64]:
    # RandomState, unlike Generator and JAX's keys, promises the same stream in every version.
    return np.random.RandomState(seed).exponential(size=(_DRAWS, patients))
