"""Estimate a stochastic model that can be simulated but has no likelihood (Amos et al., Example 2).

Each evaluation simulates 400 patients, and measures how far their times to a second tumor are from
116 observed times.
"""

import numpy as np

import qnstop_jax as qn

problem = qn.problems.tumor_recurrence()  # Pass observed= to fit your own times.
result = qn.minimize(problem.fun, problem.bounds, problem.x0, max_evals=4000)

growth, systemic, detection, metastasis = 10**result.x
print(f"distance: {problem.true_value(problem.x0):.4f} at the start, ", end="")
print(f"{problem.true_value(result.x):.4f} at the estimate, ", end="")
print(f"{problem.true_value(np.log10([0.3, 0.01, 2e-9, 1e-9])):.4f} at the true rates")
print(f"growth rate             {growth:.3f} (true 0.3)")
print(f"systemic rate           {systemic:.4f} (true 0.01)")
# A smaller detection rate delays every tumor alike, so the data show little more than this ratio.
print(f"metastasis / detection  {metastasis / detection:.2f} (true 0.5)")
