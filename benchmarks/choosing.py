"""Every method with its default settings on seven kinds of problem, as a Markdown table."""

import sys

import numpy as np
from arguments import new_parser, sized

import qnstop_jax as qn
from qnstop_jax.methods.registry import METHODS

# Each column is a problem and the evaluations of one run.
COLUMNS = {
    "Smooth": ("rosenbrock-10", 3000),
    "Rippled": ("griewank-10", 5000),
    "Kinked": ("quadratic-dual-4", 5000),
    "Additive noise": ("strong-21", 4000),
    "Relative noise": ("strong-4", 4000),
    "Smooth, 200 calls": ("rosenbrock-2", 200),
    "Many basins, 200 calls": ("shubert", 200),
}
COLUMNS = sized(COLUMNS, {"Smooth": ("rosenbrock-2", 40)})
# The treed Gaussian process is for a few hundred evaluations, and would take hours on thousands.
TGP_MAX_EVALS = 400
# Gaps below this are rounding error, and count as equal.
SOLVED = 1e-12


def median_gaps(problem: str, budget: int, names: list[str], seeds: int) -> dict[str, float]:
    # No method sees the objective's gradient, and the default plans as it does in `minimize`.
    special = {"interior-point": qn.InteriorPoint(gradient="central"), "adaptive": {"cheap": None}}
    methods = {n: special.get(n, n) for n in names if n != "tgp-pattern" or budget <= TGP_MAX_EVALS}
    if not methods:
        return {}
    comparison = qn.compare(problem, methods, seeds, budget, random_x0=True)
    name = comparison.problems[0]
    print(problem, "is done", file=sys.stderr)
    return {m: np.median(comparison.progress(name, m, "gap")[:, -1]) for m in methods}


def cell(gaps: dict[str, float], method: str) -> str:
    """Return the method's gap, in bold if it is within a factor of two of the best."""
    if method not in gaps:
        return ""
    gap, best = max(gaps[method], SOLVED), max(min(gaps.values()), SOLVED)
    text = "0" if gap == SOLVED else np.format_float_scientific(gap, 0, exp_digits=1, trim="-")
    if 0.01 <= gap < 1000:
        text = np.format_float_positional(gap, 2, fractional=False, trim="-")
    return f"**{text}**" if gap <= 2 * best and len(gaps) > 1 else text


if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("--seeds", type=int, default=sized(5, 1))
    methods = sized(list(METHODS), ["interior-point", "pattern"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=methods)
    arguments = parser.parse_args()
    names = arguments.methods
    columns = [median_gaps(*column, names, arguments.seeds) for column in COLUMNS.values()]
    rows = [["Method", *COLUMNS], ["---", *["---:"] * len(COLUMNS)]]
    rows += [[f'`"{method}"`', *(cell(gaps, method) for gaps in columns)] for method in names]
    print(*(f"| {' | '.join(row)} |" for row in rows), sep="\n")
