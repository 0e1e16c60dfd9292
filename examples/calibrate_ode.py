"""Calibrate a SciPy ODE model that fails in part of the box, on two workers, with a checkpoint.

Stop it at any moment and run it again: it resumes from calibration.npz. Delete that file to start
afresh.
"""

import numpy as np
from scipy.integrate import solve_ivp

import qnstop_jax as qn

TIMES = np.linspace(0, 6, 25)
TRUTH = {"heating": 0.3, "cooling": 1.0, "depletion": 0.25}


def simulate(rates: dict[str, float]) -> np.ndarray:
    """Heat and fuel of a reaction that heats itself. If heating outruns cooling, it blows up."""

    def slopes(_: float, state: np.ndarray) -> list[float]:
        heat, fuel = state
        burning = fuel * (1 + heat) ** 2
        return [rates["heating"] * burning - rates["cooling"] * heat, -rates["depletion"] * fuel]

    def runaway(_: float, state: np.ndarray) -> float:
        return state[0] - 100

    runaway.terminal = True
    solution = solve_ivp(slopes, TIMES[[0, -1]], [0, 1], t_eval=TIMES, events=runaway, rtol=1e-5)
    if solution.status != 0:
        raise RuntimeError("thermal runaway")
    return solution.y


def misfit(rates: dict[str, float], measured: np.ndarray) -> float:
    return np.sqrt(np.mean((simulate(rates) - measured) ** 2))


if __name__ == "__main__":
    measured = simulate(TRUTH) + np.random.default_rng(0).normal(0, 0.002, (2, len(TIMES)))
    result = qn.minimize(
        misfit,
        qn.Bounds(dict.fromkeys(TRUTH, 0.05), dict.fromkeys(TRUTH, 3.0), log=True),
        x0={"heating": 1.5, "cooling": 0.3, "depletion": 0.3},  # This first guess blows up.
        args=(measured,),
        max_evals=600,
        workers=2,
        on_error="skip",  # A runaway counts as a failed evaluation, and the search moves away.
        checkpoint="calibration.npz",
    )
    print(f"misfit {result.fun:.4f}; {result.nfailed} of {result.nfev} simulations failed")
    for name, true_rate in TRUTH.items():
        print(f"{name:10} {result.x[name]:.3f} (true {true_rate})")
