"""The default method under constraints, beside COBYQA, SLSQP and pycma's augmented Lagrangian."""

import argparse
import contextlib
import functools
import json
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from arguments import new_parser, sized
from scipy import optimize
from threadpoolctl import threadpool_limits
from timing import describe_machine, print_header, print_row

import qnstop_jax as qn

# The least feasible value that gradient solvers found from each problem's own start.
LEAST = json.loads(Path(__file__).with_name("cutest_constrained.json").read_text())
TARGETS = np.logspace(2, -8, 51)
NOISE = 0.01


class Problem(NamedTuple):
    fun: Callable
    bounds: optimize.Bounds
    x0: np.ndarray
    constraints: list


class Spent(Exception):
    pass


def ours(problem: Problem, budget: int, **options: Any) -> np.ndarray:
    fun, bounds, x0, constraints = problem
    options |= {"constraints": constraints, "max_evals": budget, "evaluation": "host"}
    return qn.minimize(fun, bounds, x0, progress=False, **options).x


def peer(method: str, problem: Problem, budget: int) -> list[np.ndarray]:
    """Return the points that one of SciPy's methods evaluates within the budget, and its answer."""
    points: list[np.ndarray] = []

    def counted(x: np.ndarray) -> float:
        if len(points) == budget:
            raise Spent
        points.append(np.array(x))
        return problem.fun(x)

    options = {"maxfev": budget, "final_tr_radius": 1e-9} if method == "COBYQA" else {"ftol": 1e-14}
    given = {"bounds": problem.bounds, "constraints": problem.constraints, "method": method}
    # COBYQA raises a ValueError where a nonlinear constraint meets a pinned variable.
    with contextlib.suppress(Spent, ValueError), warnings.catch_warnings(action="ignore"):
        options |= {"maxiter": 100 * budget}
        points.append(optimize.minimize(counted, problem.x0, **given, options=options).x)
    return points


def cutest(pattern: str) -> Iterator[tuple[str, Any, Problem]]:
    from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load

    for name in filter(re.compile(pattern).search, sorted(LEAST)):
        it = s2mpj_load(name)
        constraints = [optimize.LinearConstraint(it.aub, ub=it.bub)] if len(it.bub) else []
        constraints += [optimize.LinearConstraint(it.aeq, it.beq, it.beq)] if len(it.beq) else []
        constraints += [optimize.NonlinearConstraint(it.cub, -np.inf, 0)] * bool(it.m_nonlinear_ub)
        constraints += [optimize.NonlinearConstraint(it.ceq, 0, 0)] * bool(it.m_nonlinear_eq)
        x0 = np.clip(it.x0, it.xl, it.xu)
        yield name, it, Problem(it.fun, optimize.Bounds(it.xl, it.xu), x0, constraints)


def stated(options: argparse.Namespace) -> None:
    """A peer has solved a problem if any of its points does, and we only if our answer does."""
    table, peers = [], ["COBYQA", "SLSQP"] * options.peers
    for name, it, problem in cutest(options.problems):
        goal, row = LEAST[name] + 1e-5 * abs(it.fun(problem.x0) - LEAST[name]), []
        for budget in (20 * it.n, 100 * it.n):
            tried = (
                [ours(problem, budget, target=goal, **options.ours)],
                *(peer(m, problem, budget) for m in peers),
            )
            row.append(
                [any(it.fun(x) <= goal and it.maxcv(x) <= 1e-6 for x in xs[::-1]) for xs in tried]
            )
        table.append(row)
        if options.verbose:
            print(name, *np.array(row, int), flush=True)
    print_header(f"CUTEst, solved of {len(table)}", "qnstop-jax", *peers)
    for factor, counts in zip((20, 100), np.sum(table, axis=0), strict=True):
        print_row(f"{factor}p", *counts)


def noise(options: argparse.Namespace) -> None:
    """Each response gets noise of 1% of its size at the start, or of 0.01 if that is less."""
    table, peers = [], ["COBYQA"] * options.peers
    for name, it, problem in cutest(options.problems):
        if len(it.beq) or it.m_nonlinear_eq:
            continue

        @functools.lru_cache(maxsize=8)  # S2MPJ is slow, and each point is asked for twice.
        def responses(point: tuple[float, ...], it: Any = it) -> np.ndarray:
            x = np.array(point)
            return np.r_[it.fun(x) - LEAST[it.name], it.aub @ x - it.bub, it.cub(x)]

        def exact(x: np.ndarray, responses: Callable = responses) -> np.ndarray:
            return responses(tuple(x))

        rng, at_start = np.random.default_rng(0), np.abs(exact(problem.x0))
        sigma = NOISE * np.r_[at_start[0], np.maximum(at_start[1:], 1)]

        def draw(x: np.ndarray, sigma: Any = sigma, rng: Any = rng) -> np.ndarray:
            return exact(x) + sigma * rng.normal(size=len(sigma))

        limit = optimize.NonlinearConstraint(lambda x: draw(x)[1:], -np.inf, 0)
        noisy = problem._replace(fun=lambda x: draw(x)[0], constraints=[limit])
        budget = sized(500, 50) * it.n
        answers = [ours(noisy, budget, noisy=True, **options.ours)]
        answers += [peer(method, noisy, budget)[-1] for method in peers]
        table.append([np.all(exact(x) <= np.r_[2 * sigma[0], sigma[1:]]) for x in answers])
        if options.verbose:
            print(
                name,
                *((exact(x)[0] / sigma[0], np.max(exact(x)[1:] / sigma[1:])) for x in answers),
                flush=True,
            )
    print_header(f"With noise, of {len(table)}", "qnstop-jax", *peers)
    print_row("Within 2% of the gap, and feasible within the noise", *np.sum(table, axis=0))


def coco(options: argparse.Namespace) -> None:
    """The gap is that of the best feasible point above the optimum, which COCO writes to a file."""
    import cocoex

    print_header("bbob-constrained, 1000p", "qnstop-jax", *["pycma"] * options.peers, "Problems")
    for p in options.dimensions:
        scores, budget = [], sized(1000, 50) * p
        suite = cocoex.Suite("bbob-constrained", "", f"dimensions:{p} instance_indices:1")
        for problem in filter(lambda one: re.search(options.problems, one.id), suite):
            limit = optimize.NonlinearConstraint(problem.constraint, -np.inf, 0)
            box, x0, least = optimize.Bounds(-5, 5), problem.initial_solution, _optimum(problem)
            keywords = {"constraint_tol": 0, "target": least + 1e-8} | options.ours
            x = ours(Problem(problem, box, x0, [limit]), budget, **keywords)
            gaps = [problem(x) - least if problem.constraint(x).max() <= 0 else np.inf]
            if options.peers:
                gaps.append(pycma(problem, budget) - least)
            scores.append(np.less_equal.outer(gaps, TARGETS).mean(axis=1))
            if options.verbose:
                print(problem.id, *gaps, flush=True)
        print_row(f"p = {p}", *np.mean(scores, axis=0).round(3), len(scores))


def pycma(problem: Any, budget: int) -> float:
    """Return the least feasible value that its augmented Lagrangian finds, with restarts."""
    import cma

    spent, lowest = 0, np.inf
    for restart in range(100):
        merit = cma.ConstrainedFitnessAL(problem, problem.constraint, logging=0)
        settings = {"verbose": -9, "seed": restart + 1, "tolstagnation": 0}
        strategy = cma.CMAEvolutionStrategy(problem.initial_solution, 1, settings)
        while not strategy.stop() and spent + strategy.popsize <= budget:
            strategy.tell(points := strategy.ask(), [merit(x) for x in points])
            merit.update(strategy)
            spent += strategy.popsize
        lowest = min(lowest, np.inf if merit.best_feas.f is None else merit.best_feas.f)
        if spent + strategy.popsize > budget:
            break
    return lowest


def _optimum(problem: Any) -> float:
    problem._best_parameter("print")
    path = Path("._bbob_problem_best_parameter.txt")
    best = np.loadtxt(path)
    path.unlink()
    return problem(best)


def main() -> None:
    parts = {part.__name__: part for part in (stated, noise, coco)}
    parser = new_parser(__doc__, options=True)
    add = parser.add_argument
    add("--parts", nargs="+", choices=parts, default=list(parts))
    add("--problems", default=sized("", "^ZECEVIC2$|f001"), help="a regular expression for names")
    add("--dimensions", nargs="+", type=int, default=sized([5, 10], [2]), help="for COCO")
    add("--no-peers", dest="peers", action="store_false")
    add("--verbose", action="store_true", help="print each problem's outcome")
    options = parser.parse_args()
    print(describe_machine())
    with threadpool_limits(1), np.errstate(all="ignore"):
        for name in options.parts:
            parts[name](options)


if __name__ == "__main__":
    main()
