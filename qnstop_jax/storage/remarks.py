"""The rows of a table that are not evaluations: notes, units, other headers and summaries."""

import collections
import re

import numpy as np

from qnstop_jax.storage.headings import key

_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|average|mean|median):?", re.I)
_SUMMARY = re.compile(
    rf"{_TOTAL.pattern}|(avg|min|max|m[ií]nim|m[aá]xim|st(d|dev|andard)|s\.?[de]|var(iance)?|count"
    r"|range|summe|somme|suma|gesamt|mittel(wert)?|moyenne|media|promedio|[ée]cart.type|σ|∑|ø)"
    r"(um|o)?([ .:_(].*)?",
    re.I,
)
# The first summary is among so many rows at the end.
LAST_ROWS = 12


def is_numeric(cell: str) -> bool:
    return bool(re.match(r"\s*[-+−(]?[.,]?\d", cell))


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(cell.strip()))


def is_spaced_row(line: str) -> bool:
    return not re.search(r"[;\t|]|,\D", line[:1000]) and any(map(is_numeric, line[:1000].split()))


def is_remark(cells: list[str], places: list[int], header: list[str]) -> bool:
    """Return whether a row that is no evaluation is prose, and not a broken one."""
    filled = [cells[place] for place in places if cells[place].strip()]
    is_prose = filled == cells[:1] and bool(re.search(r"[^\W\d]{2}", cells[0]))
    numbers = [cell for cell in filled if is_numeric(cell) and not re.match(r"\s*\(?1/\D", cell)]
    return is_prose or cells == header or not numbers


def may_head_a_table(
    cells: list[str], places: list[int], header: list[str], *, is_first: bool
) -> bool:
    """Rows under such a remark may have other columns. Units stand right under the header."""
    own, theirs = ([key(cell) for cell in row if key(cell)] for row in (cells, header))
    is_note = is_first or cells[0].startswith("#") or len(own) < len(places)
    return own != theirs and (len({*own} & {*theirs}) > 1 or not is_note)


def doubt(
    table: np.ndarray, lines: list[int], texts: dict[int, list[str]], places: list[int]
) -> tuple[int, str] | None:
    """Return the line of a row of numbers that something marks as no evaluation, and why.

    `texts` are the columns other than the `places` of the numbers.
    """
    remedy = "Delete the row, or if it is an evaluation, label it like the others"
    apart = np.diff(lines, prepend=lines[:1]) > 1
    last = range(len(lines))[-LAST_ROWS:]
    for place, column in texts.items():
        counts, leads = collections.Counter(column), place < min(places)
        is_numbered = leads and any(map(str.isdecimal, counts))
        for label in counts:
            text = label.strip()
            is_wordy = bool(text) and not re.search(r"\d", text)
            is_hashed = text[:1] == "#" and not place and (is_numbered or not text[1:].isdecimal())
            stands_out = leads or (counts[label] == 1 and text.count(" ") < 2)
            is_summary = stands_out and _SUMMARY.fullmatch(text[:40])
            if is_hashed or is_summary or (is_numbered and is_wordy):
                cause = (
                    f"its label {text[:60]!r} may mark a {'comment' if is_hashed else 'summary'}"
                )
                return lines[column.index(label)], f"{cause}. {remedy}"
        for row in last if leads else ():
            apart[row] |= not re.search(r"\d", column[row])
    for row in filter(apart.__getitem__, last):
        if _sums_up(table[row], table[:row][np.isfinite(table[:row]).all(axis=1)]):
            return lines[row], f"its numbers sum up the rows above it. {remedy}"
    return None


@np.errstate(all="ignore")
def _sums_up(row: np.ndarray, above: np.ndarray) -> bool:
    """Return whether the row is one statistic of all columns, as far as its digits go."""
    if len(above) < 3 or (above[:, 0] == above[0, 0]).all():
        return False
    decimals = np.array([len(f"{a:.9f}".rstrip("0").partition(".")[2]) for a in row])
    reach = np.where(decimals, 0.51 * 0.1**decimals, np.minimum(0.51, 0.05 * abs(row) + 0.005))
    found = [f(above, axis=0) for f in (np.sum, np.mean, np.median, np.min, np.max, np.std)]
    return any((abs(one - row) <= reach).all() for one in [*found, above.std(axis=0, ddof=1)])
