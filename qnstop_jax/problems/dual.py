"""The nonsmooth dual of an integer quadratic program."""

import jax.numpy as jnp
import numpy as np

from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Scalar, Vector
from qnstop_jax.methods.protocol import check_count
from qnstop_jax.problems import citations
from qnstop_jax.problems.problem import Problem, as_floats, cube, like, ordinary_point

_B = np.array(
    [
        [1, -1, 0, -1, 2, 0, 1, -2, 1, 1],
        [1, -1, 1, -1, -1, 0, -2, 2, 0, 1],
        [2, 2, -1, -1, 2, -2, 0, 0, -1, 1],
    ]
)
_F = 1e-2 * np.array(
    [
        1.491803633709836,
        3.0717213019723066,
        5.246230264266409,
        -6.718373452055033,
        3.969549763760797,
        7.502845410079123,
        5.622108089244097,
        -1.9585631018739558,
        -2.729844702016424,
        8.26721052052138,
    ]
)
_BLOCK_MINIMIZER = np.array([6.0, -4.0, 12.0])


def quadratic_dual(blocks: int = 19) -> Problem:
    """Q(σ) = σᵀσ/2 − Σ|f + Bᵀσ|: three variables a block, and 2^blocks nearly equal minima."""
    check_count("blocks", blocks)
    bounds = cube(-41.569, 41.569, 3 * blocks)
    best = _BLOCK_MINIMIZER
    return Problem(
        "quadratic-dual" if blocks == 19 else f"quadratic-dual-{blocks}",
        _dual,
        bounds,
        x0=ordinary_point(bounds),
        minimum=blocks * float(best @ best / 2 - np.abs(_F + best @ _B).sum()),
        minimizer=np.tile(best, blocks),
        citation=f"{citations.EASTERLING}, section 3",
        budget=10**6,
    )


def _dual(x: Vector) -> Scalar:
    x = as_floats(x)
    a, b, c = x[0::3], x[1::3], x[2::3]
    # B repeats one 3 x 10 block. Written out, it fuses into a single pass over the blocks.
    columns = like(np.vstack([_B, _F]).T, x)
    kinks = sum(jnp.abs(i * a + j * b + k * c + f) for i, j, k, f in columns)
    # On the CPU, XLA runs a large batch of these several times faster than with `jnp.sum`.
    return matmul((a * a + b * b + c * c) / 2 - kinks, jnp.ones_like(a))
