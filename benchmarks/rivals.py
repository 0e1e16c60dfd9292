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


def strong() -> None:
    problems = [qn.problems.strong_scenario(number) for number in SCENARIOS]
    study = qn.compare(problems, STRONG_VARIANTS, STRONG_RUNS, STRONG_BUDGET)
    gaps = [study.progress(t.problem.name, t.method, "relative-gap")[:, -1].mean() for t in study]
    table = np.c_[[STRONG_GAPS[n] for n in SCENARIOS], np.reshape(gaps, (len(problems), -1))]
    rows = [
        [str(n), *(f"{gap:.1e}" for gap in row)] for n, row in zip(SCENARIOS, table, strict=True)
    ]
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
        (trials,) = qn.compare(problem, qn.Surrogate(radius=radius), SURROGATE_RUNS, budget)
        ours = (f"{value:.3g}" for value in quartiles(trials.value))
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
