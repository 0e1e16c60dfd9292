"""A design that must perform well although it is never built exactly as drawn."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qnstop_jax.arrays import usual_promotion
from qnstop_jax.linalg.shapes import Scalar, Vector
from qnstop_jax.methods.protocol import check_count
from qnstop_jax.problems import citations
from qnstop_jax.problems.problem import Problem, as_floats, cube

_TOLERANCE = 0.1
_WELLS = ((-0.5, 0.03, 1.0), (0.4, 0.3, 0.7))  # Position, width and depth.


def robust_design(dimension: int = 2, *, samples: int = 10) -> Problem:
    """The mean loss of `samples` products, each off its design by a normal error of 0.1.

    In each variable the loss has a deep narrow well at -0.5, best on paper, and a shallow wide one
    at 0.4, best in production. The paper gives only the form of such problems; this loss is ours.
    It is differentiable, and its expectation has a closed form.
    """
    check_count("dimension", dimension)
    check_count("samples", samples)

    @usual_promotion()
    def sampled_loss(x: Vector, key: Array) -> Scalar:
        x = as_floats(x)
        built = x + _TOLERANCE * jax.random.normal(key, (samples, dimension), x.dtype)
        return jnp.sum(_expected_loss(built, tolerance=0.0)) / samples

    position, width, depth = _WELLS[1]
    return Problem(
        f"robust-design-{dimension}",
        sampled_loss,
        cube(-1, 1, dimension),
        x0=np.zeros(dimension),
        # The narrow well is too far away to matter here, even in float64.
        minimum=dimension * (1 - depth * width / float(np.hypot(width, _TOLERANCE))),
        minimizer=np.full(dimension, position),
        noise_free=_expected_loss,
        citation=f"{citations.AMOS}, Example 3",
    )


def _expected_loss(x: Float[Array, "*n p"], tolerance: float = _TOLERANCE) -> Float[Array, "*n"]:
    """A normal error turns each Gaussian well into a wider and shallower one."""
    x = as_floats(x)
    loss = jnp.ones_like(x)
    for position, width, depth in _WELLS:
        blurred = (width**2 + tolerance**2) ** 0.5
        loss -= depth * width / blurred * jnp.exp(-(((x - position) / blurred) ** 2) / 2)
    return jnp.sum(loss, axis=-1)
