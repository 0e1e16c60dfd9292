"""Run several methods on several problems, over many seeds."""

import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm.auto import tqdm

from qnstop_jax.evaluation.objective import OnError
from qnstop_jax.methods.protocol import check_count
from qnstop_jax.problems import Problem, get
from qnstop_jax.study.compared_methods import as_compared_methods, check_names
from qnstop_jax.study.comparison import Comparison
from qnstop_jax.study.peers import run_peer
from qnstop_jax.study.runs import run_seeds
from qnstop_jax.study.scoring import Scorer
from qnstop_jax.study.trials import Trials

EVALS_PER_VARIABLE = 1000
# Keeps a random start apart from the numbers that a peer draws from the same seed.
_START_STREAM = 3


def compare(
    problems: Any,
    methods: Any = ("adaptive", "global", "stochastic"),
    seeds: int | Iterable[int] = 10,
    max_evals: int | Callable[[Problem], int] | None = None,
    *,
    starts: int | None = None,
    random_x0: bool = False,
    workers: Any = None,
    on_error: OnError = "raise",
    progress: bool | None = None,
) -> Comparison:
    """Run every method on every problem once for each seed, in float64.

    A run is judged by the noise-free value at the point that it returns. Ctrl-C returns what has
    finished; an exception carries that as `partial_result`.

    Args:
        problems: A name from `problems.names()` or a `Problem`, or a list of them.
        methods: A list, or a dict whose keys are labels. Each is a method's name or object; a dict
            of arguments for `minimize`, such as `{"method": "global", "starts": 20}`; or a peer's
            function `peer(fun, bounds, x0, max_evals, seed)`, which may leave parameters out.
        seeds: A count, or the seeds themselves.
        max_evals: The budget of one run, or a function that gives it for a problem. The default is
            1,000 for each variable.
        starts: How many starts share a run's budget. By default each method chooses.
        random_x0: Start each seed at its own random point, the same for every method, and not at
            the problem's `x0`.
        workers: As in `minimize`. Peers run in this process.
        on_error: As in `minimize`.
        progress: None shows a bar on a terminal or in a notebook after two seconds.
    """
    compared, seed_list = as_compared_methods(methods), _as_seeds(seeds)
    for count in (starts, *(method.options.get("starts") for method in compared)):
        check_count("starts", count)
    budgets = {problem: _budget(problem, max_evals) for problem in _as_problems(problems)}
    host = {"workers": workers, "on_error": on_error}
    finished: list[Trials] = []
    bar = tqdm(
        total=len(budgets) * len(compared) * len(seed_list),
        unit="run",
        leave=False,
        delay=0 if progress else 2,
        disable=None if progress is None else not progress,
    )
    doing = "compare began"
    try:
        for problem, budget in budgets.items():
            doing = f"compare was checking {problem.name}"
            scorer = Scorer(problem, on_error)
            points = np.array([_start(scorer, seed, random_x0) for seed in seed_list])
            for method in compared:
                doing = f"compare was running {method.label} on {problem.name}"
                bar.set_description(f"{problem.name}, {method.label}", refresh=False)
                if method.peer is None:
                    options = {"max_evals": budget, "starts": starts, **method.options}
                    pending = run_seeds(scorer, seed_list, points, options, host)
                else:
                    pairs = zip(seed_list.tolist(), points, strict=True)
                    pending = (run_peer(method.peer, scorer, x0, budget, s) for s, x0 in pairs)
                runs = []
                for run in pending:
                    runs.append(run)
                    bar.update()
                finished.append(scorer.trials(method.label, seed_list, points, budget, runs))
    except KeyboardInterrupt:
        return Comparison(tuple(finished), complete=False)
    except Exception as error:
        error.add_note(doing)
        vars(error)["partial_result"] = Comparison(tuple(finished), complete=False)
        raise
    finally:
        bar.close()
    return Comparison(tuple(finished))


def _start(scorer: Scorer, seed: int, random: bool) -> NDArray[np.float64]:
    if not random:
        return scorer.start
    rng = np.random.default_rng([seed, _START_STREAM])
    return scorer.box.to_user(rng.random(scorer.box.dimension))


def _as_problems(given: Any) -> list[Problem]:
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    problems = [get(problem) if isinstance(problem, str) else problem for problem in listed]
    for problem in problems:
        if not isinstance(problem, Problem):
            raise TypeError(
                f"a problem must be a name or a Problem(name, fun, bounds), got {problem!r}"
            )
    check_names("problems", [problem.name for problem in problems], "give each its own name")
    return problems


def _as_seeds(seeds: Any) -> NDArray[np.int64]:
    if not isinstance(seeds, Iterable):
        check_count("seeds", 0 if seeds is None else seeds)
        return np.arange(seeds)
    listed = list(seeds)
    for seed in listed:
        # SciPy's and pycma's seeds have 32 bits.
        if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**32:
            raise ValueError(f"each seed must be an integer from 0 to 2**32 - 1, got {seed!r}")
    check_names("seeds", list(map(int, listed)), "a repeated run would count double")
    return np.array(listed, np.int64)


def _budget(problem: Problem, max_evals: Any) -> int:
    budget = max_evals(problem) if callable(max_evals) else max_evals
    if budget is None:
        return EVALS_PER_VARIABLE * problem.dimension
    if isinstance(budget, float) and budget.is_integer():  # Such as 1e6.
        budget = int(budget)
    # A curve needs one point for the start and one for the answer.
    check_count("max_evals", budget, at_least=2)
    return int(budget)
