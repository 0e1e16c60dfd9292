"""Paired tests between methods, and their table as text, Markdown or LaTeX."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qnstop_jax.study.trials import quartiles

OVERALL = "all problems"
_MARKS = {1: "+", 0: "", -1: "-"}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\~{}", "^": r"\^{}", "<": "$<$", ">": "$>$", "|": "$|$"}


class PairedTest(NamedTuple):
    """One method against the reference on one problem."""

    problem: str
    method: str
    runs: int
    median_gap: float
    p_value: float
    """Of Wilcoxon's signed-rank test, after Holm's correction for the number of methods."""
    verdict: int
    """1 if it is better than the reference, -1 if it is worse, and 0 if neither is shown."""


def paired_tests(
    gaps: Mapping[str, Mapping[str, Float[np.ndarray, " runs"]]],
    reference: str,
    tolerance: float,
    significance: float,
) -> list[PairedTest]:
    """Test the gaps, which are given by problem and then by method.

    Several problems get a last test together, with each one's median as one run (Demšar, 2006).
    """
    gaps = dict(gaps)
    if len(each := list(gaps.values())) > 1:
        gaps[OVERALL] = {m: np.array([quartiles(own[m])[2] for own in each]) for m in each[0]}
    tests = []
    for problem, own in gaps.items():
        logs = {m: np.log(np.clip(a, tolerance, np.finfo(float).max)) for m, a in own.items()}
        p_values, sides = np.array([_wilcoxon(logs[reference] - log) for log in logs.values()]).T
        p_values[list(logs).index(reference)] = np.nan
        for (method, a), p, side in zip(own.items(), _holm(p_values).tolist(), sides, strict=True):
            verdict = int(side) * (p <= significance)
            tests.append(PairedTest(problem, method, len(a), float(quartiles(a)[2]), p, verdict))
    return tests


def _wilcoxon(gains: np.ndarray) -> tuple[float, float]:
    """Return the p-value, and the sign of the sum of the signed ranks."""
    from scipy.stats import rankdata, wilcoxon

    gains = gains.round(9)  # Rounding errors are ties.
    if len(gains := gains[gains != 0]) < 2:
        return 1.0, 0
    return wilcoxon(gains).pvalue, np.sign(rankdata(abs(gains)) @ np.sign(gains))


def formatted(
    tests: list[PairedTest], reference: str, tolerance: float, significance: float, style: str
) -> str:
    """Return the tests as a table with a caption. `style` is "text", "markdown" or "latex"."""
    escaped = {"markdown": _for_markdown, "latex": _for_latex}.get(style, lambda text: text)
    methods = list(dict.fromkeys(test.method for test in tests))
    rows = {"": ["problem", "runs", *map(escaped, methods)]}
    for test in tests:
        row = rows.setdefault(test.problem, [escaped(test.problem), str(test.runs)])
        row.append(_cell(test, tolerance, style))
    counts = [
        [test.verdict for test in tests if test.method == method and test.problem != OVERALL].count
        for method in methods
    ]
    totals = [f"{count(1)} / {count(0)} / {count(-1)}" for count in counts]
    totals[methods.index(reference)] = ""
    header, *body = [*rows.values(), ["better / unclear / worse", "", *totals]]
    caption = (
        f"Median gap to the minimum. (+) is better than {escaped(reference)} and (-) is worse, by "
        f"Wilcoxon's signed-rank test with Holm's correction at the level {significance:g}. Gaps "
        f"below {tolerance:g} count as equal."
        + " Fewer than six runs can never show a difference." * any(t.runs < 6 for t in tests)
        + f" In the row for {OVERALL}, each one's median is a run." * (OVERALL in rows)
    )
    if style == "text":
        return f"{aligned([header, *body])}\n{textwrap.fill(caption, 90)}"
    if style == "markdown":
        lines = [header, ["---", *["---:"] * (len(header) - 1)], *body]
        return "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{caption}\n"
    first, *middle, last = (" & ".join(line) + r" \\" for line in [header, *body])
    return "\n".join(
        [
            *(r"\begin{table}", r"\centering", rf"\caption{{{caption}}}"),
            rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
            *(r"\hline", first, r"\hline", *middle, r"\hline", last, r"\hline"),
            *(r"\end{tabular}", r"\end{table}", ""),
        ]
    )


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Return rows of cells as lines, with the first `left` columns flush left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def _holm(p_values: np.ndarray) -> np.ndarray:
    """Correct the p-values for their number. NaN stands for no test."""
    count, corrected = np.isfinite(p_values).sum(), np.full(len(p_values), np.nan)
    order = np.argsort(p_values)[:count]
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(count, 0, -1)).clip(max=1)
    return corrected


def _cell(test: PairedTest, tolerance: float, style: str) -> str:
    number = f"<{tolerance:g}" if test.median_gap < tolerance else f"{test.median_gap:.3g}"
    if style == "latex":
        number = re.sub(r"e\+?(-?)0?(\d+)", r"\\cdot 10^{\1\2}", number).replace("inf", r"\infty")
        number = f"${number}$"
    return number + f" ({_MARKS[test.verdict]})" * bool(test.verdict)


def _for_markdown(text: str) -> str:
    return re.sub(r"([\\|*<`\[])", r"\\\1", text)


def _for_latex(text: str) -> str:
    return re.sub(r"[\\~^<>|&%$#_{}]", lambda found: _LATEX.get(found[0], f"\\{found[0]}"), text)
