"""What `qnstop problems`, `run`, `compare` and `plot` do."""

import contextlib
import ctypes
import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import qnstop_jax as qn
from qnstop_jax.cli import FAILED, INTERRUPTED
from qnstop_jax.cli.loading import by_name, load_compared, load_method, load_problem, load_target
from qnstop_jax.results.plots.canvas import matplotlib
from qnstop_jax.space.key_order import key_order, with_key_order
from qnstop_jax.study.tables import aligned


def list_problems(arguments: Namespace) -> int:
    facts = ("dimension", "noisy", "minimum", "citation")
    rows = [{"name": name, **_named(qn.problems.get(name), *facts)} for name in qn.problems.names()]
    if arguments.json:
        _print_json(rows)
        return 0
    table = [["name", "source", "variables", "noisy", "minimum"]]
    for row in rows:
        parts = row["citation"].split(", ")
        source = f"{parts[0]}{' et al.' * (' and ' not in parts[0])}, {parts[-1]}"
        least = "unknown" if row["minimum"] is None else f"{row['minimum']:.6g}"
        noisy = "yes" if row["noisy"] else "no"
        table.append([row["name"], source, str(row["dimension"]), noisy, least])
    print(aligned(table, left=2))
    return 0


def run(arguments: Namespace) -> int:
    _check_outputs([arguments.output, arguments.checkpoint, arguments.log], [arguments.plot])
    with _quiet_stdout(arguments):
        problem = load_target(arguments)
        limited = arguments.max_iters or arguments.max_time
        variables = problem.x0 if problem.bounds is None else problem.bounds
        result = qn.minimize(
            problem.fun,
            problem.bounds,
            problem.x0,
            constraints=problem.constraints,
            method=load_method(arguments.method),
            max_evals=arguments.max_evals or (None if limited else problem.budget),
            scale=by_name(arguments.scale, variables),
            dtype=np.float64 if arguments.float64 else None,
            **_shared_options(arguments),
            **_named(arguments, "seed", "batch_size", "max_iters", "max_time", "target", "tol"),
            **_named(arguments, "cheap", "maximize", "asynchronous", "timeout"),
            **_named(arguments, "checkpoint", "log", "known", "noisy", "constraint_tol"),
        )
    minimum = None if arguments.maximize else problem.minimum
    try:
        if arguments.json:
            _print_json({"problem": problem.name, **_report(result)})
        else:
            print(result)
            if minimum is not None:
                print(f"The known minimum of {problem.name} is {minimum:.6g}.")
    finally:  # Whoever reads stdout may have gone.
        if arguments.output:
            result.save(arguments.output)
        if arguments.plot:
            result.plot(arguments.plot, **({} if minimum is None else {"minimum": minimum}))
    if result.status == qn.Status.INTERRUPTED:
        return INTERRUPTED
    return 0 if result.success else FAILED


def compare(arguments: Namespace) -> int:
    pictures = [arguments.plot, arguments.profile, arguments.runtimes]
    _check_outputs([arguments.output, arguments.checkpoint], pictures)
    with _quiet_stdout(arguments):
        comparison = qn.compare(
            [load_problem(word, arguments.bounds, arguments.x0) for word in arguments.objectives],
            {word: load_compared(word) for word in arguments.methods},
            **_shared_options(arguments),
            **_named(arguments, "seeds", "max_evals", "random_x0", "checkpoint"),
        )
    if arguments.output and comparison.trials:
        comparison.to_csv(arguments.output)
    if arguments.json:
        _print_json(comparison.records())
    else:
        print(comparison.table(arguments.measure or "value"))
    if arguments.plot and comparison.trials:
        comparison.plot(arguments.plot, measure=arguments.measure)
    if arguments.profile and comparison.trials:
        comparison.plot(arguments.profile, kind="profile")
    if arguments.runtimes and comparison.trials:
        comparison.plot(arguments.runtimes, kind="runtime")
    return 0 if comparison.complete else INTERRUPTED


def plot(arguments: Namespace) -> int:
    output = arguments.output or str(Path(arguments.file).with_suffix(".png"))
    _check_outputs([], [output])
    qn.Result.load(arguments.file).plot(output, kind=arguments.kind)
    print(output)
    return 0


COMMANDS = {"problems": list_problems, "run": run, "compare": compare, "plot": plot}


def _report(result: qn.Result) -> dict[str, Any]:
    report = {"status": result.status.name.lower(), **_named(result, "x", "fun", "fun_stderr")}
    report |= _named(result, "nfev", "nit", "nfailed", "success", "message")
    report |= _named(result, "evaluation", "agreements")
    if result.extras is not None:
        report["extras"] = result.extras
    if result.residuals is not None:
        report |= _named(result, "x_stderr", "covariance", "residuals")
    if result.constraints is not None:
        report["constraint_violation"] = result.constraint_violation
        report["constraints"] = vars(result.constraints)
    return report


def _shared_options(arguments: Namespace) -> dict[str, Any]:
    on_error = "skip" if arguments.skip_errors else "raise"
    return {"on_error": on_error, **_named(arguments, "starts", "workers", "progress")}


def _named(source: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


@contextlib.contextmanager
def _quiet_stdout(arguments: Namespace) -> Iterator[None]:
    """With --json, what the user's code prints goes to stderr, so that stdout can be parsed."""
    with contextlib.ExitStack() as undo:
        if arguments.json:
            # Workers, and libraries in C, write to the descriptor itself.
            undo.callback(os.close, saved := os.dup(1))
            undo.callback(os.dup2, saved, 1)
            if os.name == "posix":
                undo.callback(ctypes.CDLL(None).fflush, None)
            os.dup2(2, 1)
            undo.enter_context(contextlib.redirect_stdout(sys.stderr))
        yield


def _check_outputs(files: list[str | None], plots: list[str | None]) -> None:
    """Refuse before the run what would fail after it."""
    paths = [Path(name).absolute() for name in files + plots if name]
    for path in paths:
        if paths.count(path) > 1:
            raise ValueError(f"{path} is named twice, so one output would overwrite the other")
        if path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder")
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise ValueError(f"cannot write {path}: {path.parent} is not a writable folder")
    for path in map(Path, filter(None, plots)):
        formats = matplotlib("backend_bases").FigureCanvasBase.get_supported_filetypes()
        if path.suffix[1:].lower() not in formats:
            raise ValueError(f"cannot draw {path}: end the name in .png, .pdf or .svg")


def _print_json(content: Any) -> None:
    print(
        json.dumps(
            with_key_order(jax.tree.map(_plain, content), key_order(content)), allow_nan=False
        )
    )


def _plain(leaf: Any) -> Any:
    """Return numbers as Python's, with None for NaN and infinities, which JSON lacks."""
    array = np.asarray(leaf)
    if array.dtype.kind == "f":
        array = np.where(np.isfinite(array), array.astype(object), np.array(None))
    return array.tolist()
