"""The default method's answers beside those of pycma, differential evolution and Py-BOBYQA."""

import argparse
import re

from optimizers import OPTIMIZERS
from suites import SUITES
from threadpoolctl import threadpool_limits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    parser.add_argument("--scale", type=float, default=1, help="a factor on the number of runs")
    parser.add_argument("--rows", default="", help="a regular expression for the rows to run")
    options = parser.parse_args()
    for suite in (SUITES[name] for name in options.suites):
        print(f"\n{suite.__doc__}\n\n| | {' | '.join(options.optimizers)} |")
        print("|---" * (len(options.optimizers) + 1) + "|")
        for row in suite(options.scale):
            if not re.search(options.rows, row.name):
                continue
            cells = (row.measure(OPTIMIZERS[name]) for name in options.optimizers)
            print(f"| {row.name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    # On matrices this small, more BLAS threads only slow the peers down.
    with threadpool_limits(1):
        main()
