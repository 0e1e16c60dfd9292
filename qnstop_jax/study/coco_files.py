"""Runs on bbob in the files of COCO's logger, which cocopp reads."""

import pathlib
import re
from collections.abc import Iterable

import numpy as np

from qnstop_jax.problems.suites import BBOB_NAME
from qnstop_jax.storage.archive import Path
from qnstop_jax.study.trials import Trials

_HEADING = (
    "% f evaluations | g evaluations | best noise-free fitness - Fopt ({minimum:.12e}) + sum g_i+ "
    "| measured fitness | best measured fitness or single-digit g-values\n"
)


def write_coco(study: Iterable[Trials], folder: Path) -> list[str]:
    """Write a folder for each method, and return their paths."""
    grouped: dict[str, dict[tuple[int, int], list[tuple[str, Trials]]]] = {}
    for trials in study:
        found = BBOB_NAME.fullmatch(trials.problem.name)
        if found is None or trials.problem.minimum is None:
            raise ValueError(
                f"COCO's files are for qn.problems.bbob, and {trials.problem.name} is not one of "
                "them. select(problems=...) leaves it out, and to_csv takes any problem."
            )
        own = grouped.setdefault(trials.method, {})
        own.setdefault((int(found[1]), int(found[2])), []).append((found[3] or "1", trials))
    names = [re.sub(r"[^\w.=-]+", "_", method).strip("_.") or "method" for method in grouped]
    names = [name if names.count(name) == 1 else f"{name}-{i}" for i, name in enumerate(names)]
    roots = [pathlib.Path(folder).expanduser() / name for name in names]
    for root in roots:
        if root.exists() and any(root.iterdir()):
            raise FileExistsError(f"{root} is not empty, and cocopp would mix its runs with these")
    for root, own in zip(roots, grouped.values(), strict=True):
        for (function, dimension), runs in sorted(own.items()):
            _write_function(root, function, dimension, runs)
    return list(map(str, roots))


def _write_function(
    root: pathlib.Path, function: int, dimension: int, runs: list[tuple[str, Trials]]
) -> None:
    data, blocks, endings = f"data_f{function}/bbobexp_f{function}_DIM{dimension}", [], []
    for instance, trials in runs:
        minimum = float(trials.problem.minimum or 0)
        for steps, nfev in zip(trials.steps, trials.nfev, strict=True):
            rows = steps if steps[-1, 0] == nfev else np.r_[steps, [[nfev, steps[-1, 1]]]]
            lines = (f"{n:.0f} 0 {max(f - minimum, 0):+.9e} {f:+.9e} {f:+.9e}\n" for n, f in rows)
            blocks.append(_HEADING.format(minimum=minimum) + "".join(lines))
            endings.append(f"{instance}:{nfev}|{max(steps[-1, 1] - minimum, 0):.1e}")
    (root / data).parent.mkdir(parents=True, exist_ok=True)
    # One file is meant for the targets reached and one for fixed budgets. All steps serve both.
    for suffix in (".dat", ".tdat"):
        (root / f"{data}{suffix}").write_text("".join(blocks), encoding="utf-8")
    with open(root / f"bbobexp_f{function}.info", "a", encoding="utf-8") as index:
        index.write(
            f"suite = 'bbob', funcId = {function}, DIM = {dimension}, Precision = 1.000e-08, "
            f"algId = '{root.name}', logger = 'bbob', data_format = 'bbob-new2'\n% \n"
            f"{data}.dat, {', '.join(endings)}\n"
        )
