"""Numbers as spreadsheets and people write them."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable

# What stands for a missing value, besides a spreadsheet's errors such as #N/A.
_GAPS = {"", "-", "–", "—", "?", "na", "n/a", "n.a.", "null", "none", "<na>", "failed", "error"}
_NUMBER = re.compile(r"([+-]?)([\d.,]*\d[.,]?)(?:[ed]([+-]?\d{1,9}))?(%?)")
_GROUPED = {m: re.compile(rf"[1-9]\d{{0,2}}(?:\d?[{m}]\d\d)*(?:[{m}]\d{{3}})+") for m in ".,"}
_OTHER = {".": ",", ",": "."}


class Notation:
    """What the numbers of a file show of its decimal mark. A column's own numbers count first."""

    def __init__(self, cells: Callable[[], Iterable[tuple[int, str]]], delimiter: str) -> None:
        self._cells, self._delimiter = cells, delimiter

    @property
    def has_decimal_commas(self) -> bool:
        marks = self._evidence[0].get(-1)
        return marks == {","} or (not marks and self._delimiter == ";")

    def number(self, cell: str, column: int = 0) -> float:
        """Return NaN for a gap. Raise a ValueError that says what is wrong with anything else."""
        text = _tidy(cell)
        if text in _GAPS or re.fullmatch(r"#(?![\s\d.,+-]).*", text):
            return math.nan
        if re.fullmatch(r"[+-]?(nan|inf|infinity)", text):
            return float(text)
        if match := _NUMBER.fullmatch(text):
            sign, digits, exponent, percent = match.groups()
            mark = _decimal_mark(match) or self._likely_mark(digits, column)
            (whole, _, fraction), other = digits.partition(mark), _OTHER[mark]
            is_grouped = other not in whole or _GROUPED[other].fullmatch(whole)
            if (fraction or "0").isdigit() and is_grouped:
                power = int(exponent or 0) - 2 * bool(percent)
                return float(f"{sign}{whole.replace(other, '')}.{fraction}e{power}")
        raise ValueError(f"{cell.strip()[:60]!r} is not a number. Write it as in 1.5e3")

    @functools.cached_property
    def _evidence(self) -> tuple[dict[int, set[str]], bool]:
        """Each column's marks, with those of all as -1, and whether thousands are marked."""
        marks, groups = dict[int, set[str]](), False
        for column, cell in self._cells():
            if (match := _NUMBER.fullmatch(_tidy(cell))) and (mark := _decimal_mark(match)):
                marks.setdefault(column, set()).add(mark)
                groups |= _OTHER[mark] in match[2]
        return marks | {-1: set[str]().union(*marks.values())}, groups

    def _likely_mark(self, digits: str, column: int) -> str:
        """Return the decimal mark for digits such as 1,234, which do not tell it themselves."""
        if digits.isdigit():
            return "."
        (columns, groups), own = self._evidence, digits[-4]
        marks = columns.get(column, columns[-1])
        if marks == {own} or (not marks and (own == ",") == (self._delimiter == ";")):
            return own
        if marks == {_OTHER[own]} and (groups or own == self._delimiter):
            return _OTHER[own]
        raise ValueError(
            f"{digits!r} may be {digits.replace(own, '')} or a number below 1000. Write it "
            "without a mark for thousands, or with another decimal"
        )


def _tidy(cell: str) -> str:
    if len(cell) > 400 or any(unicodedata.category(sign) == "No" for sign in cell):
        return "not a number"  # Normalizing would make 103 of 10³.
    text = unicodedata.normalize("NFKC", cell).strip().lower().replace("−", "-")
    text = re.sub(r"^'|^=\"(.*)\"$", r"\1", text)  # Two ways to keep a spreadsheet from rounding.
    text = re.sub(r"^\((.*\d)\)$|^(.*\d)-$", r"-\1\2", text)  # Accountants' minus signs.
    return re.sub(r"(?<=\d)[\s'’](?=\d{3}(\D|$))", "", text)


def _decimal_mark(match: re.Match[str]) -> str | None:
    """Return the mark, if the number itself shows which it is."""
    marks = re.findall("[.,]", match[2])
    if len(marks) == 1:
        return None if _GROUPED[marks[0]].fullmatch(match[2]) and not match[3] else marks[0]
    return (_OTHER[marks[0]] if len(set(marks)) == 1 else marks[-1]) if marks else None
