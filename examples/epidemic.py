"""Fit a stochastic epidemic to weekly counts of cases, by the method of simulated moments."""

import numpy as np

import qnstop_jax as qn

POPULATION, WEEKS = 50_000, 16
TRUTH = {"contacts": 0.36, "recovery": 0.15, "seeds": 60.0}


def weekly_cases(x: dict[str, float], rng: np.random.Generator) -> np.ndarray:
    """One outbreak of a chain-binomial model, in steps of a day."""
    infected = rng.poisson(x["seeds"])
    healthy, cases = POPULATION - infected, np.zeros(7 * WEEKS)
    for day in range(len(cases)):
        cases[day] = new = rng.binomial(healthy, -np.expm1(-x["contacts"] * infected / POPULATION))
        healthy, infected = healthy - new, infected + new - rng.binomial(infected, x["recovery"])
    return cases.reshape(WEEKS, 7).sum(axis=1)


def residuals(x: dict[str, float], observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.sqrt(weekly_cases(x, rng)) - np.sqrt(observed)  # Roots even out the noise of counts.


rng = np.random.default_rng(0)
observed = weekly_cases(TRUTH, rng)
# An outbreak that begins early stays ahead, so the errors of its weeks are far from independent.
others = [np.sqrt(weekly_cases(TRUTH, rng)) for _ in range(300)]

fit = qn.least_squares(
    residuals,
    x0={"contacts": 0.5, "recovery": 0.25, "seeds": 30},
    bounds={"contacts": (0.1, 1), "recovery": (0.05, 0.5), "seeds": (5, 200)},
    sigma=np.cov(others, rowvar=False),
    absolute_sigma=True,
    args=(observed,),
    max_evals=1500,
)
print(fit)
print("the truth:", TRUTH)
fit.plot("epidemic.png")
