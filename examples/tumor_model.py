"""Estimate a stochastic model that can be simulated but has no likelihood (Amos et al., Example 2).

Each evaluation simulates 400 patients, and measures how far their times to a second tumor are from
116 observed times.
"""

import numpy as np

import qnstop_jax as qn

problem = qn.problems.tumor_recurrence()  # Pass observed= to fit your own times.
result = qn.minimize(problem.fun, problem.bounds, problem.x0, max_evals=4000)
truth = np.log10([0.3, 0.01, 2e-9, 1e-9])

# The estimate fits as well as the true rates do. Yet 116 times pin down only the systemic rate.
print(f"{'':10}{'distance':>10}{'growth':>11}{'systemic':>11}{'detection':>11}{'metastasis':>11}")
for name, x in {"start": problem.x0, "estimate": result.x, "truth": truth}.items():
    print(f"{name:10}{problem.true_value(x):10.4f}", *(f"{rate:10.2g}" for rate in 10**x))
