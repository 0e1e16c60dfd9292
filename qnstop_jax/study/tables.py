"""Paired tests between methods, and their table as text, Markdown or LaTeX."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qnstop_jax.study.trials import quartiles

_MARKS = {1: "+", 0: "", -1: "-"}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\~{}", "^": r"\^{}", "<": "$<$", ">": "$>$", "|": "$|$"}


class PairedTest(NamedTuple):
    """One method against the reference on one problem."""

    problem: str
    method: str
    runs: int
    median_gap: float
    p_value: float
    """Of Wilcoxon's signed-rank test, after Holm's correction over the whole table."""
    verdict: int
    """1 if it is better than the reference, -1 if it is worse, and 0 if neither is shown."""


def paired_tests(
    gaps: Mapping[str, Mapping[str, Float[np.ndarray, " runs"]]],
    reference: str,
    tolerance: float,
    significance: float,
) -> list[PairedTest]:
    """Test the logarithms of the gaps, which are given by problem and then by method."""
    from scipy.stats import wilcoxon

    rows = []
    for problem, own in gaps.items():
        logs = {
            method: np.log(np.clip(a, tolerance, np.finfo(float).max)) for method, a in own.items()
        }
        for method, log in logs.items():
            gains = (logs[reference] - log).round(9)  # Rounding errors are ties.
            gains, p_value = gains[gains != 0], np.nan if method == reference else 1.0
            p_value = wilcoxon(gains).pvalue if len(gains) > 1 else p_value
            ranks = np.argsort(np.argsort(abs(gains))) + 1
            median = float(quartiles(own[method])[2])
            side = int(np.sign(ranks @ np.sign(gains)))
            rows.append(PairedTest(problem, method, len(log), median, p_value, side))
    p_values = _holm(np.array([row.p_value for row in rows]))
    return [
        row._replace(p_value=p, verdict=row.verdict * (p <= significance))
        for row, p in zip(rows, p_values.tolist(), strict=True)
    ]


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
    counts = [[test.verdict for test in tests if test.method == method].count for method in methods]
    totals = [f"{count(1)} / {count(0)} / {count(-1)}" for count in counts]
    totals[methods.index(reference)] = ""
    header, *body = [*rows.values(), ["better / tied / worse", "", *totals]]
    caption = (
        f"Median gap to the minimum. (+) is better than {escaped(reference)} and (-) is worse, by "
        f"Wilcoxon's signed-rank test with Holm's correction at p = {significance:g}. Gaps below "
        f"{tolerance:g} count as equal."
    )
    if style == "text":
        return f"{aligned([header, *body])}\n{caption}"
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
