"""A rough count of the arithmetic in a traced program, which tells how costly it is."""

import math
from typing import Any

from jax.extend import core

# How long a while loop runs cannot be read from the program.
WHILE_TRIPS = 100
OPERATIONS_PER_RANDOM_WORD = 20
_RANDOM = {"random_bits", "random_split", "random_fold_in", "threefry2x32"}
_FACTORIZATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}


def operations(jaxpr: core.Jaxpr) -> float:
    """Return the operations of one call, or infinity if it calls back to the host."""
    return float(sum(map(_of_equation, jaxpr.eqns)))


def _of_equation(equation: Any) -> float:
    name, params = equation.primitive.name, equation.params
    if "callback" in name:
        return math.inf
    inner = [operations(jaxpr) for jaxpr in core.jaxprs_in_params(params)]
    if name == "cond":
        return max(inner)
    trips = WHILE_TRIPS if name == "while" else params["length"] if name == "scan" else 1
    own = _without_inner_programs(equation)
    return max(trips * sum(inner), own) if trips else own


def _without_inner_programs(equation: Any) -> float:
    name, params = equation.primitive.name, equation.params
    inputs: list[Any] = [getattr(variable.aval, "shape", ()) for variable in equation.invars]
    size = sum(math.prod(getattr(variable.aval, "shape", ())) for variable in equation.outvars)
    if name == "dot_general":
        contracted = params["dimension_numbers"][0][0]
        return 2 * size * math.prod(inputs[0][axis] for axis in contracted)
    if name == "conv_general_dilated":
        kernel_axes = params["dimension_numbers"].rhs_spec[1:]
        return 2 * size * math.prod(inputs[1][axis] for axis in kernel_axes)
    if name in _FACTORIZATIONS:
        return size * inputs[0][-1]
    if name.startswith(("reduce", "arg")):
        return math.prod(inputs[0])
    return size * (OPERATIONS_PER_RANDOM_WORD if name in _RANDOM else 1)
