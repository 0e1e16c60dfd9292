"""Design a welded cantilever for the least cost, under limits on stress, buckling and deflection.

This is the textbook welded beam, in inches and pounds. One analysis gives the cost and all margins.
"""

import numpy as np
from scipy.optimize import LinearConstraint

import qnstop_jax as qn

LOAD, SPAN, YOUNG, SHEAR = 6000, 14, 30e6, 12e6


def analyze(x: np.ndarray) -> qn.Response:
    weld, length, height, width = x
    reach = np.hypot(length, weld + height) / 2
    inertia = 2 * np.sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twisting = (
        LOAD / (np.sqrt(2) * weld * length),
        LOAD * (SPAN + length / 2) * reach / inertia,
    )
    shear = np.sqrt(direct**2 + direct * twisting * length / reach + twisting**2)
    bending = 6 * LOAD * SPAN / (width * height**2)
    deflection = 4 * LOAD * SPAN**3 / (YOUNG * height**3 * width)
    buckling = 4.013 * YOUNG * height * width**3 / (6 * SPAN**2)
    buckling *= 1 - height / (4 * SPAN) * np.sqrt(YOUNG / SHEAR)
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (SPAN + length)
    margins = [13_600 - shear, 30_000 - bending, 0.25 - deflection, buckling - LOAD]
    return qn.Response(cost, inequalities=margins)


result = qn.minimize(
    analyze,
    [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)],
    x0=[0.4, 4, 6, 0.5],
    constraints=LinearConstraint(
        [1, 0, 0, -1], ub=0, keep_feasible=True
    ),  # No weld is wider than its bar.
    max_evals=200,
)
print(result)
result.plot("welded_beam.png")
