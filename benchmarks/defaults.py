"""Whether GlobalQNSTOP's cheaper defaults give answers as good as the published settings."""

import jax
import numpy as np
import timing
from arguments import new_parser, sized

import qnstop_jax as qn

SETTINGS = {"default": {}, "published": {"oversampling": 5, "eigenvalues": "clip"}}
# The problem, the method's options, the starts, and the iterations of each.
CASES = [
    ("griewank-2", {"gain": 5}, 2048, 100),
    ("rosenbrock-2", {"gain": 5}, 2048, 100),
    ("griewank-10", {"gain": 5}, 256, 100),
    ("rosenbrock-10", {"gain": 5}, 256, 100),
    ("rosenbrock-40", {"gain": 5}, 64, 100),
    ("griewank-100", {"gain": 5}, 16, 100),
    ("quadratic-dual", {"design_size": 100, "radius": 0.1325, "gain": 3}, 100, 99),
]
CASES = sized(CASES, [("rosenbrock-2", {"gain": 5}, 2, 3)])

if __name__ == "__main__":
    new_parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    print(timing.describe_machine())
    print("The median over the starts of the gap to the minimum, and its quartiles.")
    timing.print_header("problem", "starts", *SETTINGS)
    for name, options, starts, iterations in CASES:
        problem, cells = qn.problems.get(name), []
        for settings in SETTINGS.values():
            method = qn.GlobalQNSTOP(**options, **settings)
            sizes = {"starts": starts, "max_iters": iterations}
            result = qn.minimize(problem.fun, problem.bounds, method=method, **sizes)
            quartiles = np.quantile(result.starts.fun - problem.minimum, [0.5, 0.25, 0.75])
            cells.append("{:.3g} ({:.3g} to {:.3g})".format(*quartiles))
        timing.print_row(name, starts, *cells)
