"""What the residuals and their Jacobian say of their sum of squares, or of its robust form."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from qnstop_jax.arrays import ratio
from qnstop_jax.linalg import matmul
from qnstop_jax.linalg.shapes import Matrix, Scalar, Vector
from qnstop_jax.losses import Loss


def weights(loss: Loss, residuals: Float[Array, " m"]) -> tuple[Array, Array]:
    """Return each residual's weight in the gradient and in the Hessian."""
    # Far out a loss has no curvature, and its exact weights would make every step too long.
    first, second = loss.weights(residuals)
    return first, (first + second) / 2


def gauss_newton(
    loss: Loss, residuals: Float[Array, " m"], jacobian: Float[Array, "p m"]
) -> tuple[Vector, Matrix]:
    """Return the gradient, and the Hessian without the residuals' own curvature."""
    first, second = weights(loss, residuals)
    return 2 * matmul(jacobian, first * residuals), 2 * matmul(jacobian * second, jacobian.T)


def difference_steps(point: Vector, length: Scalar, variance: Scalar, slopes: Vector) -> Vector:
    """Return the steps that change the residuals by 1% of their `length`, or well beyond noise.

    `variance` is the sum of theirs, and `slopes` has the length of each variable's derivatives.
    """
    # The model's output is not known, but each variable accounts for about this much of it.
    rounding = float(jnp.finfo(point.dtype).eps) ** 0.4 * jnp.max(slopes * jnp.abs(point))
    return ratio(jnp.maximum(length / 100 + rounding, 3 * jnp.sqrt(variance)), slopes)
