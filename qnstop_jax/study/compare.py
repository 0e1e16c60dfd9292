"""Run several methods on several problems, over many seeds."""

from __future__ import annotations  # So that help() shows the aliases of types by name.

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from jax.sharding import Mesh

from qnstop_jax.api.arguments import DEFAULT_EVALS
from qnstop_jax.driver.hardware.devices import DevicesLike, as_mesh
from qnstop_jax.driver.progress import counter
from qnstop_jax.evaluation.objective import OnError
from qnstop_jax.methods.protocol import check_count, check_number
from qnstop_jax.problems import Problem, get
from qnstop_jax.storage.archive import Path
from qnstop_jax.study import runs
from qnstop_jax.study.compared_methods import ComparedMethod, as_compared_methods, check_names
from qnstop_jax.study.comparison import Comparison
from qnstop_jax.study.families import families, share_program
from qnstop_jax.study.lockstep import Lane, in_lockstep
from qnstop_jax.study.peers.meter import Meter
from qnstop_jax.study.saving import Finished
from qnstop_jax.study.scoring import Scorer, Trajectory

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
    target: float | Callable[[Problem], float] | None = None,
    constraint_tol: float = 1e-6,
    workers: Any = None,
    devices: DevicesLike = None,
    on_error: OnError = "raise",
    checkpoint: Path | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run every method on every problem once for each seed, in float64.

    A run is judged by the noise-free value at its answer, which must be feasible. Ctrl-C returns
    what has finished; an exception carries that as `partial_result`.

    Args:
        problems: A name that `problems.get` knows or a `Problem`, or a list of them.
        methods: A list, or a dict whose keys are labels. Each is one of our methods, by name or as
            an object; a strategy of evosax's; "cma" or a function of pycma's; a function of SciPy's
            or the name of a method of its `minimize`; a function
            `peer(fun, bounds, x0, max_evals, seed)`, which may leave parameters out; or a dict of
            such a "method" and its keywords, as in `{"method": "global", "starts": 20}`.
        seeds: A count, or the seeds themselves.
        max_evals: The budget of one run, or a function that gives it for a problem. The default is
            1,000 for each variable.
        starts: How many starts share a run's budget. By default each method chooses.
        random_x0: Start each seed at its own random point, the same for every method, and not at
            the problem's `x0`.
        target: A value at which a run without noise ends, or a function of the problem.
        constraint_tol: The violation up to which a point is feasible, for all methods.
        workers: As in `minimize`. Peers run in this process.
        devices: Share the runs in lockstep among these JAX devices: "all", a count or a list.
        on_error: As in `minimize`.
        checkpoint: A file that keeps the finished runs. Those that it has are not made again.
        progress: None shows a bar on a terminal or in a notebook after two seconds.
    """
    seed_list, mesh = _as_seeds(seeds), as_mesh(devices)
    compared = [_with_starts(method, starts) for method in as_compared_methods(methods)]
    check_number("constraint_tol", 0 if constraint_tol is None else constraint_tol, at_least=0)
    scorers = [Scorer(one, on_error, constraint_tol or 0) for one in _as_problems(problems)]
    budgets = [_budget(scorer.problem, max_evals) for scorer in scorers]
    lanes = {
        scorer: _lanes(scorer, seed_list, random_x0, budget, target)
        for scorer, budget in zip(scorers, budgets, strict=True)
    }
    study = _Study(lanes, compared, Finished(checkpoint), random_x0)
    total = len(scorers) * len(compared) * len(seed_list)
    done = sum(len(trials.seeds) for trials in study.comparison(False))
    bar = counter("runs", total, progress, initial=done, leave=False)
    complete = False
    try:
        for family in families(scorers, budgets):
            for label in study.run(family, workers, mesh):
                bar.set_description(label, refresh=False)
                bar.update()
        complete = True
    except KeyboardInterrupt:
        pass
    except Exception as error:
        error.add_note(f"compare was {study.doing}")
        vars(error)["partial_result"] = study.comparison(False)
        raise
    finally:
        bar.close()
        study.finished.write(complete, last=True)
    return study.comparison(complete)


class _Study:
    """The runs that a call asks for, and those of them that have finished."""

    def __init__(
        self,
        lanes: dict[Scorer, list[Lane]],
        methods: list[ComparedMethod],
        finished: Finished,
        random_x0: bool,
    ) -> None:
        self._lanes, self._methods, self._random_x0 = lanes, methods, random_x0
        self.finished, self.doing = finished, "beginning"
        for scorer, own in lanes.items():
            for method in methods:
                finished.check(scorer.problem.name, method.label, self._settings(own[0], method))
        finished.write()  # A path that cannot be written shows before any run is paid for.

    def run(self, family: list[Scorer], workers: Any, mesh: Mesh | None) -> Iterator[str]:
        """Make the runs that are missing, and yield the name of each."""
        self.doing = f"checking {family[0].problem.name}"
        parts = [family] if share_program(family) else [[scorer] for scorer in family]
        for scorer in family:
            saved = (self.finished.get(scorer.problem.name, m.label) for m in self._methods)
            if (trials := next(filter(None, saved), None)) is not None:
                self.finished.check_function(scorer, trials)
        for part in parts:
            lanes = [_aimed(lane) for scorer in part for lane in self._lanes[scorer]]
            for method in self._methods:
                for lane, run in self._runs(method, lanes, workers, mesh):
                    trials = lane.scorer.trials(method.label, lane.seed, lane.x0, lane.budget, run)
                    settings = self._settings(self._lanes[lane.scorer][0], method)
                    self.finished.add(dataclasses.replace(trials, settings=settings))
                    self.finished.write()
                    yield f"{lane.scorer.problem.name}, {method.label}"

    def comparison(self, complete: bool) -> Comparison:
        found = []
        for scorer, lanes in self._lanes.items():
            for method in self._methods:
                if (trials := self.finished.get(scorer.problem.name, method.label)) is not None:
                    trials = trials._of_seeds(lane.seed for lane in lanes)
                    found += [dataclasses.replace(trials, problem=scorer.problem)]
        return Comparison(tuple(trials for trials in found if len(trials.seeds)), complete)

    def _runs(
        self, method: ComparedMethod, lanes: list[Lane], workers: Any, mesh: Mesh | None
    ) -> Iterator[tuple[Lane, Trajectory]]:
        def is_done(lane: Lane) -> bool:
            trials = self.finished.get(lane.scorer.problem.name, method.label)
            return trials is not None and lane.seed in trials.seeds

        first, lockstep = lanes[0], None
        self.doing = f"running {method.label} on {first.scorer.problem.name}"
        if first.scorer.traceable and method.strategy is not None:
            lockstep = method.strategy.lockstep(first)
        elif first.scorer.traceable and method.peer is None and workers is None:
            lockstep = runs.as_lockstep(first, method.options)
            # A run on its own is better off with `minimize`, which uses all cores.
            if lockstep and min(len(lanes), lockstep.most) == 1 and mesh is None:
                lockstep = None
        if lockstep is not None:
            yield from in_lockstep(lockstep, lanes, is_done, mesh)
            return
        for lane in (lane for lane in lanes if not is_done(lane)):
            self.doing = f"running {method.label} on {lane.scorer.problem.name}"
            if method.peer is None:
                yield lane, runs.run_alone(lane, method.options, workers)
            else:
                yield lane, Meter(lane).run(method.peer)

    def _settings(self, lane: Lane, method: ComparedMethod) -> dict[str, object]:
        scorer = lane.scorer
        return {
            "method": method.description,
            "budget": lane.budget,
            "target": repr(lane.target),
            "start": "random" if self._random_x0 else repr(scorer.start.tolist()),
            "box": repr([scorer.box.lower.tolist(), scorer.box.upper.tolist()]),
            "constraint_tol": float(scorer.constraint_tol),
        }


def _with_starts(method: ComparedMethod, starts: int | None) -> ComparedMethod:
    for count in (starts, method.options.get("starts")):
        check_count("starts", count)
    if method.peer is not None:
        return method
    description = method.description + f" with {starts} starts" * (starts is not None)
    options = {"starts": starts, **method.options}
    return dataclasses.replace(method, description=description, options=options)


def _lanes(scorer: Scorer, seeds: list[int], random: bool, budget: int, target: Any) -> list[Lane]:
    value = target(scorer.problem) if callable(target) else target
    check_number("target", value)

    def start(seed: int) -> Any:
        rng = np.random.default_rng([seed, _START_STREAM])
        return scorer.random_point(rng) if random else scorer.start

    value = -np.inf if value is None else float(value)
    return [Lane(scorer, seed, start(seed), budget, value) for seed in seeds]


def _aimed(lane: Lane) -> Lane:
    """Under noise a lucky draw would reach the target, so there is none."""
    return lane._replace(target=-np.inf) if lane.scorer.noisy else lane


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


def _as_seeds(seeds: Any) -> list[int]:
    if not isinstance(seeds, Iterable):
        check_count("seeds", 0 if seeds is None else seeds)
        return list(range(seeds))
    listed = list(seeds)
    for seed in listed:
        # SciPy's and pycma's seeds have 32 bits.
        if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**32:
            raise ValueError(f"each seed must be an integer from 0 to 2**32 - 1, got {seed!r}")
    check_names("seeds", list(map(int, listed)), "a repeated run would count double")
    return list(map(int, listed))


def _budget(problem: Problem, max_evals: Any) -> int:
    budget = max_evals(problem) if callable(max_evals) else max_evals
    if budget is None:
        return DEFAULT_EVALS * problem.dimension
    if isinstance(budget, float) and budget.is_integer():  # Such as 1e6.
        budget = int(budget)
    # A curve needs one point for the start and one for the answer.
    check_count("max_evals", budget, at_least=2)
    return int(budget)
