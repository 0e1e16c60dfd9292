"""The default method's answers beside those of its peers."""

import itertools
import json
import re
import sys
import warnings
from argparse import Namespace
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import loky
from arguments import new_parser, sized
from peers import PEERS
from suites import FIRST_INSTANCE, QUICK, SUITES, Row
from threadpoolctl import threadpool_limits
from timing import print_header, print_row

import qnstop_jax as qn

OURS = "adaptive"


def parse() -> Namespace:
    names = [suite.__name__ for suite in SUITES]
    parser = new_parser(__doc__, options=True)
    add = parser.add_argument
    add("--suites", nargs="+", choices=names, default=names)
    add("--optimizers", nargs="+", choices=[OURS, *PEERS], help="by default, each row's own")
    add("--scale", type=float, default=1, help="a factor on the number of bbob's instances")
    add("--rows", default="", help="a regular expression for the rows to run")
    add("--quick", action="store_true", help="only our side, and a few rows of each suite")
    add("--jobs", type=int, default=1, help="processes that share the work")
    add("--first-instance", type=int, default=FIRST_INSTANCE, help="of bbob; tune on other ones")
    add("--baseline", type=Path, default=Path(__file__).with_name("baseline.json"))
    add("--record", type=Path, help="a file for our figures, to serve as a --baseline")
    add("--nist", type=Path, help="a folder with the .dat files of NIST's nonlinear regressions")
    add("--keep", type=Path, help="a folder for checkpoints, whose runs are not made again")
    add("--profiles", type=Path, help="a picture for the data profile of the last row")
    options = parser.parse_args()
    options.files = sorted(options.nist.glob("*.dat")) if options.nist else []
    return options


def study(title: str, row: Row, name: str, options: Namespace) -> tuple[str, qn.Comparison]:
    method = options.ours if name == OURS else PEERS[name]
    if name in ("TPE", "CatCMAwM"):
        method = {"method": method, "unordered": row.unordered}
    path = options.keep and options.keep / re.sub(r"\W+", "-", f"{title} {row.name} {name}")
    # On matrices this small, more BLAS threads only slow the peers down.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        comparison = qn.compare(
            row.problems(),
            {name: method},
            row.seeds,
            lambda problem: round(sized(row.factor, 8) * problem.dimension),
            target=row.target,
            constraint_tol=row.constraint_tol,
            checkpoint=path,
            progress=False,
        )
    if not comparison.complete:
        raise KeyboardInterrupt
    if row.figure is not None:
        return row.figure(comparison), comparison
    solved = sum(trials.value[0] <= row.target(trials.problem) for trials in comparison)
    return f"{solved} of {len(comparison.trials)}", comparison


def figure(*arguments: object) -> str:
    return study(*arguments)[0]


def main() -> None:
    options, work = parse(), []
    for suite in (suite for suite in SUITES if suite.__name__ in options.suites):
        patterns = options.rows, QUICK.get(suite, "$^") if options.quick else ""
        rows = (row for row in suite(options) if all(re.search(p, row.name) for p in patterns))
        for row in itertools.islice(rows, sized(None, 1)):
            names = options.optimizers or [OURS, *row.peers.split() * (not options.quick)]
            work.append((suite, row, names))
    # Figures can be compared only if they come from the same runs.
    runs = {"scale": options.scale, "first instance": options.first_instance, "tiny": options.tiny}
    recorded, figures = json.loads(options.baseline.read_text()), {}
    baseline = recorded["figures"] if recorded["runs"] == runs else {}
    jobs = [(suite.__name__, row, name, options) for suite, row, names in work for name in names]
    spread = loky.get_reusable_executor(options.jobs).map if options.jobs > 1 else map
    results = spread(figure, *zip(*jobs, strict=True)) if jobs else iter(())
    for (suite, names), rows in itertools.groupby(work, lambda job: job[::2]):
        before = baseline.get(suite.__name__, {}) if OURS in names else {}
        print(f"\n{suite.__doc__}")
        print_header("", *names, *["baseline", "difference"] * bool(before))
        for _, row, _ in rows:
            cells, change = {name: next(results) for name in names}, []
            if old := before.get(row.name):
                change = [old, f"{float(cells[OURS].split()[0]) - float(old.split()[0]):+.3g}"]
            print_row(row.name, *cells.values(), *change)
            figures.setdefault(suite.__name__, {})[row.name] = cells.get(OURS)
    if options.record:
        options.record.write_text(json.dumps({"runs": runs, "figures": figures}, indent=1) + "\n")
    if options.profiles:
        every = (study(*job)[1].trials for job in jobs[-len(work[-1][2]) :])
        qn.Comparison(sum(every, ())).plot(options.profiles, kind="profile", tolerance=1e-5)


if __name__ == "__main__":
    main()
