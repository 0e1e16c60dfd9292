"""The default method's answers beside those of its peers."""

import contextlib
import functools
import itertools
import json
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import loky
import profiles
from arguments import new_parser, sized
from cases import Runner
from optimizers import OPTIMIZERS
from suites import FIRST_INSTANCE, QUICK, SUITES, Row
from threadpoolctl import threadpool_limits

Suite = Callable[[Namespace], Iterator[Row]]
OURS = "adaptive"


def parse() -> Namespace:
    names = [suite.__name__ for suite in SUITES]
    parser = new_parser(__doc__, options=True)
    add = parser.add_argument
    add("--suites", nargs="+", choices=names, default=names)
    add("--optimizers", nargs="+", choices=OPTIMIZERS, help="by default, each suite's own")
    add("--scale", type=float, default=1, help="a factor on the number of runs")
    add("--rows", default="", help="a regular expression for the rows to run")
    add("--quick", action="store_true", help="only our side, and a few rows of each suite")
    add("--jobs", type=int, help="processes that share the rows; 2 with --quick, and else 1")
    add("--first-instance", type=int, default=FIRST_INSTANCE, help="of bbob; tune on other ones")
    add("--baseline", type=Path, default=Path(__file__).with_name("baseline.json"))
    add("--record", type=Path, help="a file for our figures, to serve as a --baseline")
    add("--nist", type=Path, help="a folder with the .dat files of NIST's nonlinear regressions")
    add("--keep", type=Path, help="a folder for finished runs, which are then not made again")
    add("--profiles", type=Path, help="a picture for the held-out problems' data profiles")
    return parser.parse_args()


def chosen_rows(suite: Suite, options: Namespace) -> list[Row]:
    if suite.__name__ not in options.suites or (options.quick and suite not in QUICK):
        return []
    patterns = [options.rows, QUICK[suite] if options.quick else ""]
    rows = (row for row in suite(options) if all(re.search(p, row.name) for p in patterns))
    return list(itertools.islice(rows, sized(None, 1)))


def measure(row: Row, runners: list[Runner]) -> dict[str, str]:
    # On matrices this small, more BLAS threads only slow the peers down.
    with threadpool_limits(1):
        return {runner.name: row.measure(runner) for runner in runners}


def beside(figure: str, baseline: str | None) -> list[str]:
    """Return the baseline's cell, and the difference between the cells' first numbers."""
    if not (figure and baseline):
        return ["", ""]
    return [baseline, f"{float(figure.split()[0]) - float(baseline.split()[0]):+.3g}"]


def main() -> None:
    options = parse()
    runner = functools.cache(lambda n: Runner(n, options.keep, options.ours if n == OURS else {}))
    names = {
        suite: options.optimizers or [OURS, *([] if options.quick else peers)]
        for suite, peers in SUITES.items()
    }
    tables = {suite: rows for suite in SUITES if (rows := chosen_rows(suite, options))}
    work = [(row, list(map(runner, names[suite]))) for suite in tables for row in tables[suite]]

    # Figures can be compared only if they come from the same runs.
    runs = {"scale": options.scale, "first instance": options.first_instance, "tiny": options.tiny}
    recorded, figures = json.loads(options.baseline.read_text()), {}
    baseline = recorded["figures"] if recorded["runs"] == runs else {}

    jobs = options.jobs or (2 if options.quick else 1)
    with loky.ProcessPoolExecutor(jobs) if jobs > 1 else contextlib.nullcontext() as pool:
        results = (pool.map if pool else map)(lambda job: measure(*job), work)
        for suite, rows in tables.items():
            before = baseline.get(suite.__name__, {}) if OURS in names[suite] else {}
            header = ["", *names[suite], *["baseline", "difference"] * bool(before)]
            print(f"\n{suite.__doc__}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
            for row in rows:
                cells = next(results)
                change = beside(cells[OURS], before.get(row.name)) if before else []
                print(f"| {' | '.join([row.name, *cells.values(), *change])} |", flush=True)
                if OURS in cells:
                    figures.setdefault(suite.__name__, {})[row.name] = cells[OURS]
    if options.record:
        options.record.write_text(json.dumps({"runs": runs, "figures": figures}, indent=1) + "\n")
    if options.profiles:
        with threadpool_limits(1):
            profiles.draw(options, runner)


if __name__ == "__main__":
    main()
