"""The default method's answers beside those of its peers."""

import argparse
import functools
import re
from pathlib import Path

import profiles
from cases import Runner
from optimizers import OPTIMIZERS
from suites import SUITES
from threadpoolctl import threadpool_limits


def main() -> None:
    suites = {suite.__name__: suite for suite in SUITES}
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--suites", nargs="+", choices=suites, default=list(suites))
    add("--optimizers", nargs="+", choices=OPTIMIZERS, help="by default, each suite's own")
    add("--scale", type=float, default=1, help="a factor on the number of runs")
    add("--rows", default="", help="a regular expression for the rows to run")
    add("--nist", type=Path, help="a folder with the .dat files of NIST's nonlinear regressions")
    add("--keep", type=Path, help="a folder for finished runs, which are then not made again")
    add("--profiles", type=Path, help="a picture for the held-out problems' data profiles")
    options = parser.parse_args()
    runner = functools.cache(lambda name: Runner(name, options.keep))
    for suite in (suites[name] for name in options.suites):
        names = options.optimizers or ["adaptive", *SUITES[suite]]
        print(f"\n{suite.__doc__}\n\n| | {' | '.join(names)} |")
        print("|---" * (len(names) + 1) + "|")
        for row in suite(options):
            if re.search(options.rows, row.name):
                cells = (row.measure(runner(name)) for name in names)
                print(f"| {row.name} | {' | '.join(cells)} |", flush=True)
    if options.profiles:
        profiles.draw(options, runner)


if __name__ == "__main__":
    # On matrices this small, more BLAS threads only slow the peers down.
    with threadpool_limits(1):
        main()
