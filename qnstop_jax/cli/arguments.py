"""The command's flags, and the notation of their values."""

import argparse
import contextlib
import re
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

import qnstop_jax as qn
from qnstop_jax.cli import limits

_OBJECTIVE = (
    "a name from `qnstop problems`, or a function or Problem as FILE.py:NAME or MODULE:NAME"
)
_METHOD = "a name, with options as in global:radius=0.2,gain=3, or FILE.py:NAME of your own"
_MODES = ["adaptive", "global", "stochastic"]
_OF_A_PROGRAM = {f"--{name}": name for name in ("template", "files", "results", "outputs", "limit")}
_OF_A_PROGRAM |= {"--objective": "goal", "--folder": "folder"}
_LIMITS = re.compile(r"([^:]*):([^:x]*)((?::(?:log|int))*)(?:x([1-9]\d*))?")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"qnstop: error: {message} (see `{self.prog} --help`)\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Return the arguments, or exit with one line that names the mistake."""
    joined: list[str] = []
    for word in argv:
        # argparse takes a value such as -1:1 or -1e3 for a flag, unless it follows an equals sign.
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-([\d.]|inf)", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    parser = _parser()
    arguments = parser.parse_args(joined)
    if arguments.subcommand == "run":
        if (arguments.objective is None) == (arguments.command is None):
            parser.error("run needs either an objective or --command")
        given = [flag for flag, name in _OF_A_PROGRAM.items() if getattr(arguments, name)]
        if given and not arguments.command:
            parser.error(f"{' and '.join(given)} can only go with --command")
        if (arguments.limit or len(arguments.outputs or ()) > 1) and not arguments.goal:
            parser.error("say with --objective which output is to be minimized")
    return arguments


def _parser() -> _Parser:
    parser = _Parser(prog="qnstop", description="Minimize noisy and rough functions.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="subcommand", required=True)
    problems = commands.add_parser("problems", help="list the built-in problems")
    run = commands.add_parser("run", help="minimize one function")
    compare = commands.add_parser("compare", help="compare methods over problems and seeds")
    plot = commands.add_parser("plot", help="draw a run's progress, also while it goes")

    add = run.add_argument
    add("objective", nargs="?", help=_OBJECTIVE)
    add("--command", help='a program in its place, as in "./simulate --rate {rate} {seed}"')
    several: Any = {"action": "extend", "nargs": "+"}
    add("--template", **several, metavar="FILE", help="input files with such fields, for each call")
    add(
        "--files",
        **several,
        metavar="FILE",
        help="files or folders that each call gets as they are",
    )
    add("--results", metavar="FILE", help="read this file of the program's, not what it prints")
    add(
        "--objective",
        dest="goal",
        type=limits.output_name,
        metavar="NAME",
        help="the output to minimize, from a line such as NAME = 1.5",
    )
    add("--limit", **several, type=limits.limits, help="on an output, in quotes: 'gain>=60'")
    add(
        "--outputs",
        **several,
        type=limits.output,
        metavar="NAME[=PATTERN]",
        help="more outputs to log, or how to find one: 'gain=G: (\\S+)'",
    )
    add("--folder", help="keep each call's folder in this one, numbered as in the log")
    add("--timeout", type=float, metavar="SECONDS", help="end a call after this, as failed")
    add("--asynchronous", action="store_true", help="give a free worker a new point at once")
    add("--log", metavar="FILE.csv", help="append every evaluation to this file")
    add("--known", action="append", metavar="FILE.csv", help="earlier evaluations, at no cost")
    add("--method", default="adaptive", help=f"{_METHOD} (default: adaptive)")
    add("--seed", type=int, default=0, help="fixes the run's random numbers (default: 0)")
    add("--scale", type=_point, help="a change that matters, for all variables or for each")
    add("--batch-size", type=_count, metavar="N", help="points of an iteration, for each start")
    add("--max-iters", type=_count, metavar="N", help="iterations of each start")
    add("--max-time", type=float, metavar="SECONDS", help="begin no call after this long")
    add("--target", type=float, metavar="VALUE", help="stop on reaching this value")
    add("--tol", type=float, help="stop at the first descent with no more than this to gain")
    add("--noisy", action=argparse.BooleanOptionalAction, help="whether a point's values vary")
    add("--constraint-tol", type=float, metavar="TOL", help="the violation that counts as none")
    add("--cheap", action=argparse.BooleanOptionalAction, help="save time, or else evaluations")
    add("--maximize", action="store_true", help="search for the maximum")
    add("--float64", action="store_true", help="run a JAX objective in double precision")
    add("--checkpoint", metavar="FILE", help="written as the run goes; resumed from if it exists")
    add("--output", metavar="FILE.npz", help="save the result, for qnstop_jax.Result.load")
    add("--out", dest="output", help=argparse.SUPPRESS)  # Else it could be short for --outputs.
    add("--plot", metavar="FILE.png", help="draw each start's progress")

    add = plot.add_argument
    add("file", metavar="FILE.npz", help="a checkpoint or a saved result")
    add("-o", "--output", metavar="FILE.png", help="the default is the file's name with .png")
    add("--kind", default="progress", choices=("progress", "traces", "fit"))

    add = compare.add_argument
    add("objectives", nargs="+", metavar="objective", help=_OBJECTIVE)
    add("--methods", nargs="+", default=_MODES, help=f"each {_METHOD} (default: QNSTOP's modes)")
    add("--seeds", type=_count, default=10, metavar="N", help="runs of each method (default: 10)")
    add("--random-x0", action="store_true", help="begin each seed at its own random point")
    add("--measure", choices=("value", "gap", "relative-gap"), help="what to tabulate and draw")
    add("--output", metavar="FILE.csv", help="save one row for each run")
    add("--plot", metavar="FILE.png", help="draw median progress with quartile bands")
    add("--profile", metavar="FILE.png", help="draw the data profile")
    add("--runtimes", metavar="FILE.png", help="draw the runtime distribution over COCO's targets")
    add("--checkpoint", metavar="FILE.npz", help="keep the finished runs here, and resume from it")

    for command in (run, compare):
        add = command.add_argument
        add(
            "--bounds",
            type=_bounds,
            help="as in -1:1,1e-3:10:log,0:inf or -5:5x20, or with names: rate=0:1,n=1:9:int, "
            "and in quotes choices: 'rule=fifo|lifo,ohms=1e3|2.2e3|4.7e3:ordered'",
        )
        add("--x0", type=_point, help="the first point, as in 0.5,-1 or rate=0.5,n=3")
        add("--starts", type=_count, metavar="N", help="searches that share the budget")
        add("--max-evals", type=_count, metavar="N", help="the budget, as in 5000 or 1e6")
        add("--workers", type=_count, metavar="N", help="processes that evaluate the function")
        add("--skip-errors", action="store_true", help="count an exception as a failed evaluation")
        add("--quiet", dest="progress", action="store_false", default=None, help="show no progress")
        add("--progress", action="store_true", default=None, help="show it even off a terminal")
    for command in (problems, run, compare):
        command.add_argument("--json", action="store_true", help="print JSON in place of a table")
    for command in (problems, run, compare, plot):
        command.add_argument("--traceback", action="store_true", help="show errors in full")
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print(qn.__version__)
        parser.exit()


def _count(text: str) -> int:
    if re.fullmatch(r"\s*\d{1,3}([.,]\d{3})+\s*", text):
        plain = re.sub(r"\D", "", text)
        raise argparse.ArgumentTypeError(f"{text!r} is unclear: write {plain} if that is meant")
    numbers = _numbers(text)
    if len(numbers) != 1 or not numbers[0].is_integer() or numbers[0] < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, got {text!r}")
    return int(numbers[0])


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numeric") from None


def _named(text: str) -> dict[str, str] | None:
    """Return the entries of NAME=...,NAME=..., or None if the text has no names."""
    if "=" not in text:
        return None
    pairs = [[side.strip() for side in part.split("=", 1)] for part in text.split(",")]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise argparse.ArgumentTypeError(f"either all variables have a name or none, got {text!r}")
    if len(named := dict(pairs)) < len(pairs):
        raise argparse.ArgumentTypeError(f"a name comes twice in {text!r}")
    return named


def _point(text: str) -> list[float] | dict[str, float | str]:
    named = _named(text)
    return _numbers(text) if named is None else {k: _value(v) for k, v in named.items()}


def _value(text: str) -> float | str:
    """Return a number if the text is one, and else the label of a choice."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text.strip()


def _bounds(text: str) -> object:
    if (named := _named(text)) is None:
        variables = [variable for part in text.split(",") for variable in _limits(part)]
        return qn.Bounds(*map(np.array, zip(*variables, strict=True)))
    kinds: dict[str, object] = {}
    for name, part in named.items():
        if "|" in part:
            values = part.removesuffix(":ordered").split("|")
            try:
                kinds[name] = qn.Choice(map(_value, values), ordered=part.endswith(":ordered"))
            except ValueError as error:
                raise argparse.ArgumentTypeError(f"for {name}, {error}") from None
            continue
        (low, high, log, whole), *more = _limits(part)
        lower, upper = (np.full(1 + len(more), side) if more else side for side in (low, high))
        kinds[name] = (qn.Integer if whole else qn.Real)(lower, upper, log)
    return kinds


def _limits(part: str) -> list[tuple[float, float, bool, bool]]:
    """Return the low and the high limit, and the flags log and int, of each variable meant."""
    if not (match := _LIMITS.fullmatch(part.strip())):
        raise argparse.ArgumentTypeError(
            f"expected LOW:HIGH for each variable, as in -1:1,0:5, or NAME=A|B|C, got {part!r}"
        )
    low, high, flags, repeats = match.groups()
    sides = _numbers(low or "-inf")[0], _numbers(high or "inf")[0]
    return [(*sides, "log" in flags, "int" in flags)] * int(repeats or 1)
