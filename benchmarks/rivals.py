"""The five lockstep rivals of QNSTOP beside their papers' figures."""

import dataclasses
from typing import Any

import jax
import numpy as np
from arguments import new_parser, sized
from scipy.stats import qmc

import qnstop_jax as qn
from qnstop_jax.problems.strong import STRONG_BUDGET, STRONG_GAPS
from qnstop_jax.study.tables import aligned
from qnstop_jax.study.trials import QUARTILES, quartiles

STRONG_RUNS, DUAL_RUNS, SURROGATE_RUNS = sized((20, 10, 50), (2, 2, 2))
SCENARIOS = sized(list(STRONG_GAPS), [1])
# papers.py has the default.
STRONG_VARIANTS = {
    "Cauchy step": qn.STRONG(step="cauchy"),
    "radius 10": qn.STRONG(radius=10.0),
}
# Table 3 of Easterling et al. Their annealings have eight processors and begin at T = 5000.
DUAL = {
    "SPAN": (
        qn.Annealing(chains=8, temperature=5000.0),
        (-1861.53, -1859.93, -1859.20, -1858.69, -1857.43),
    ),
    "independent chains": (
        qn.Annealing(chains=8, temperature=5000.0, neighborhood="independent"),
        (-1146.16, -1110.06, -1095.66, -1084.64, -1030.77),
    ),
    "SPSA": (qn.SPSA(injected_noise=0.01), (253.30, 604.44, 688.00, 759.65, 893.00)),
    "interior point": (
        qn.InteriorPoint(gradient="central"),
        (-1864.74, -1827.05, -1825.67, -1808.06, -1609.60),
    ),
}
# Table 3 of Giunta and Eldred, one run each: the first radius, the evaluations and the value.
SINUSOID = (
    (0.001, 80, 0.276),
    (0.05, 72, 0.221),
    (0.2, 72, 0.074),
    (0.5, 64, 0.127),
    (0.8, 80, 0.074),
    (1.0, 64, 0.060),
)


def strong_gaps(method: qn.STRONG, numbers: list[int]) -> dict[int, float]:
    """Return the mean relative gap of each scenario. They have one size, and share one program."""
    problems = [qn.problems.strong_scenario(number) for number in numbers]
    bounds, x0 = problems[0].bounds, problems[0].x0

    def fun(x: jax.Array, index: jax.Array, key: jax.Array) -> jax.Array:
        return jax.lax.switch(index, [problem.fun for problem in problems], x, key)

    def solve(key: jax.Array, index: int) -> jax.Array:
        options: dict[str, Any] = {"max_evals": STRONG_BUDGET, "history": "none"}
        return qn.solve(fun, bounds, key, x0, args=(index,), method=method, **options).x

    runs = jax.jit(jax.vmap(solve, (0, None)))
    keys = jax.random.split(jax.random.key(0), STRONG_RUNS)
    return {
        number: np.mean(problem.true_value(runs(keys, index))) / problem.true_value(x0)
        for index, (number, problem) in enumerate(zip(numbers, problems, strict=True))
    }


def strong() -> None:
    sizes = {number: qn.problems.strong_scenario(number).dimension for number in SCENARIOS}
    columns = [[STRONG_GAPS[number] for number in SCENARIOS]]
    for method in STRONG_VARIANTS.values():
        gaps: dict[int, float] = {}
        for size in set(sizes.values()):
            gaps |= strong_gaps(method, [number for number in sizes if sizes[number] == size])
        columns.append([gaps[number] for number in sizes])
    table = np.transpose(columns)
    rows = [[str(n), *(f"{gap:.1e}" for gap in row)] for n, row in zip(sizes, table, strict=True)]
    ratios = table[:, 1:] / table[:, :1]
    for label, met in ("over 10 times higher", ratios > 10), ("over 10 times lower", ratios < 0.1):
        rows.append([label, "", *map(str, met.sum(axis=0))])
    print(f"STRONG: mean relative gap of {STRONG_RUNS} runs of {STRONG_BUDGET} evaluations")
    print(aligned([["scenario", "published", *STRONG_VARIANTS], *rows]))


def dual_values(method: qn.Method) -> jax.Array:
    """Return the answers of runs from the points of a Latin hypercube, as in the paper."""
    problem = qn.problems.quadratic_dual()
    starts = qmc.scale(qmc.LatinHypercube(problem.dimension, rng=0).random(DUAL_RUNS), *problem.box)

    def solve(key: jax.Array, x0: jax.Array) -> jax.Array:
        options: dict[str, Any] = {"max_evals": sized(10**6, 1000), "history": "none"}
        return qn.solve(problem.fun, problem.bounds, key, x0, method=method, **options).fun

    return jax.vmap(solve)(jax.random.split(jax.random.key(0), DUAL_RUNS), starts)


def dual() -> None:
    rows = [["", *QUARTILES]]
    for name, (method, published) in DUAL.items():
        ours = quartiles(np.asarray(dual_values(method)))
        for label, values in (name, ours), ("  published", published):
            rows.append([label, *(f"{value:.2f}" for value in values)])
    print(f"Quadratic dual: {DUAL_RUNS} runs of 1,000,000 evaluations")
    print(aligned(rows))


def surrogate() -> None:
    # The paper gives no box for Rosenbrock's function.
    rosenbrock = dataclasses.replace(qn.problems.rosenbrock(), bounds=[(-2, 2)] * 2, x0=np.zeros(2))
    cases = [(rosenbrock, 0.2, 208, 0.004), (rosenbrock, 0.2, 400, None)]
    cases += [(qn.problems.quasi_sinusoid(), *case) for case in SINUSOID]
    rows = [["problem", "radius", "evaluations", "published", *QUARTILES]]
    for problem, radius, budget, published in sized(cases, cases[-1:]):
        options: dict[str, Any] = {"method": qn.Surrogate(radius=radius), "max_evals": budget}
        values = [
            qn.minimize(problem.fun, problem.bounds, problem.x0, seed=seed, **options).fun
            for seed in range(SURROGATE_RUNS)
        ]
        ours = (f"{value:.3g}" for value in quartiles(np.array(values)))
        rows.append([problem.name, str(radius), str(budget), str(published or ""), *ours])
    print(f"Surrogate: {SURROGATE_RUNS} runs")
    print(aligned(rows))


if __name__ == "__main__":
    tables = {"strong": strong, "dual": dual, "surrogate": surrogate}
    parser = new_parser(__doc__)
    parser.add_argument("--table", choices=tables, help="print only this one")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in [arguments.table] if arguments.table else tables:
        tables[name]()
        print(flush=True)
