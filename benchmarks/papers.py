"""Regenerate the papers' tables, and print the published figures beside ours as Markdown.

dual and wave are QNSTOP's rows of Tables 3 and 4 of Easterling et al.; strong is Table 3 of Chang,
Hong and Wan.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from arguments import new_parser, sized
from scipy.optimize import dual_annealing
from timing import print_header, print_row

import qnstop_jax as qn
from qnstop_jax.problems.strong import STRONG_GAPS
from qnstop_jax.study.trials import QUARTILES

PUBLISHED = {
    "quadratic-dual": (-1863.90, -1862.63, -1862.21, -1861.37, -1860.52),
    "wave-annihilation": (26.64, 27.10, 27.19, 27.30, 27.48),
}
# Algorithm 1 of Easterling et al. has N = 100 and τ = 1, which in the unit cube of 57 variables is
# this share of the diagonal. Each experiment has 100 starts from a Latin hypercube.
RADIUS, SITES, STARTS = 0.1325, 100, sized(100, 1)
QNSTOP_METHODS = {
    **{
        f"global, {label}": {
            "method": qn.GlobalQNSTOP(design_size=SITES, radius=RADIUS, gain=gain),
            "starts": STARTS,
        }
        for label, gain in (("fixed radius", None), ("gain 3", 3.0))
    },
    "adaptive": {"cheap": None},  # As `minimize` runs it.
}
# A peer asks for one point at a time, so the full budget would take it many minutes a run.
PEER_EVALS = sized(20_000, 100)
STRONG_RUNS = sized(20, 1)
SCENARIOS = sized(list(STRONG_GAPS), [1])
STRONG_METHODS = {"strong": "strong", "stochastic": "stochastic", "adaptive": {"cheap": None}}


def quartile_table(name: str, runs: int, digits: str, peers: dict[str, Callable]) -> None:
    problem, published = qn.problems.get(name), PUBLISHED[name]
    print_table(name, ["", *QUARTILES, "median against the published runs"])
    print_row("QNSTOP as published, 50 runs", *(f"{q:.2f}" for q in published), "")
    # A row takes minutes, so each is printed as it comes.
    ours = sized(QNSTOP_METHODS, dict([next(iter(QNSTOP_METHODS.items()))]))
    for label, method in (ours | peers).items():
        budget = PEER_EVALS if label in peers else sized(problem.budget, 500)
        comparison = run(problem, {label: method}, runs, budget, random_x0=True)
        found = comparison.quartiles(name, label)
        figures = (f"{q:{digits}}" for q in found)
        print_row(f"{label}, {runs} runs", *figures, verdict(found[2], published))


def verdict(median: float, published: Sequence[float]) -> str:
    least, low, _, high, most = published
    if low <= median <= high:
        return "agrees: between their quartiles"
    if least <= median <= most:
        return f"{'lower' if median < low else 'higher'}, within their range"
    return f"disagrees: {'below' if median < least else 'above'} them all"


def strong_table() -> None:
    title = f"STRONG's scenarios: mean relative gap of {STRONG_RUNS} runs"
    print_table(title, ["scenario", "p", "STRONG as published", *STRONG_METHODS])
    shares = []
    for number in SCENARIOS:
        problem, published = qn.problems.strong_scenario(number), STRONG_GAPS[number]
        comparison = run(problem, STRONG_METHODS, STRONG_RUNS, problem.budget)
        curves = [comparison.progress(problem.name, m, "relative-gap") for m in STRONG_METHODS]
        gaps = np.array(curves)[..., -1].mean(axis=1)
        print_row(str(number), str(problem.dimension), *(f"{g:.2e}" for g in (published, *gaps)))
        shares.append(gaps / published)
    print()
    numbers = np.array(SCENARIOS)
    for method, ratios in zip(STRONG_METHODS, np.transpose(shares), strict=True):
        far = {"below": numbers[ratios < 0.1], "above": numbers[ratios > 10]}
        print(
            f"- {method}: lower than published in {np.sum(ratios < 1)} of {len(ratios)}; "
            + "; ".join(
                f"over ten times {side} in {', '.join(map(str, which)) or 'none'}"
                for side, which in far.items()
            )
            + "."
        )


def run(*arguments: Any, **options: Any) -> qn.Comparison:
    comparison = qn.compare(*arguments, **options)
    if not comparison.complete:
        raise SystemExit("interrupted")
    return comparison


def print_table(title: str, header: list[str]) -> None:
    print(f"\n## {title}")
    print_header(*header)


def main() -> None:
    tables = ["dual", "wave", "strong"]
    parser = new_parser(__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--runs", type=int, help="10 for dual and 3 for wave; the paper has 50")
    arguments = parser.parse_args()
    if "dual" in arguments.tables:
        quartile_table("quadratic-dual", arguments.runs or sized(10, 1), ".2f", {})
    if "wave" in arguments.tables:
        peers = {f"SciPy's dual annealing, {PEER_EVALS:,} evaluations": dual_annealing}
        quartile_table("wave-annihilation", arguments.runs or sized(3, 1), ".3g", peers)
    if "strong" in arguments.tables:
        strong_table()


if __name__ == "__main__":
    main()
