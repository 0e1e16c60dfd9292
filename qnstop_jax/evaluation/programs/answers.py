"""What a program has printed, as numbers."""

import codecs
import collections
import json
import math
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from qnstop_jax.evaluation.response import PARTS, Response

# Of a longer output, only the end is read.
MOST_BYTES = 2**26
SHOWN_LINES = 10
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d++(?:\.\d*+)?|\.\d++))(?:[edq]([+-]?\d++)|([+-]\d{3}))?", re.I)
_NOT_FINITE = re.compile(r"[+-]?(?:inf(?:inity)?|(nan(?:\(\w+\))?|na))", re.I)
# A comma between digits stays, so that 1,5 is refused and not read as 1.
_AFTER_NAME = r"""["']?[ \t]*+[=:]\s*+(?:\[1\] )?([^\s,;}]++(?:,\d++)?)"""
_SCALE = r"1\.0e[+-]\d+ \*"
_KEYS = ("value", *PARTS)

Outputs = Mapping[str, str | re.Pattern[str] | None] | Iterable[str]


class NoAnswerError(ValueError):
    """The output has no answer where one was looked for. The text goes on from "the program"."""


def patterns(outputs: Outputs) -> dict[str, re.Pattern[str]]:
    """Compile each output's pattern. A name alone finds `name = 1.5` and `name: 1.5`."""
    listed = [outputs] if isinstance(outputs, str) else outputs
    compiled = {}
    for name, text in (listed if isinstance(listed, Mapping) else dict.fromkeys(listed)).items():
        try:
            text = text or rf"(?<![\w.]){re.escape(name)}{_AFTER_NAME}"
            compiled[name] = re.compile(text, re.M) if isinstance(text, str) else text
        except re.error as error:
            raise ValueError(f"the pattern {text!r} of output {name!r} is wrong: {error}") from None
        if compiled[name].groups != 1:
            raise ValueError(
                f"the pattern of output {name!r} needs one group around the number, as in "
                rf"'{name}\s*=\s*(\S+)', but has {compiled[name].groups}"
            )
    return compiled


def text_of(path: Path, most: int = MOST_BYTES) -> str:
    """Return the end of a file, in UTF-8, or in the UTF-16 that PowerShell writes."""
    with open(path, "rb") as file:
        wide = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        encoding = wide.get(file.read(2), "utf-8")
        file.seek(max(file.seek(0, os.SEEK_END) - most, 0))
        text = file.read().decode(encoding, errors="replace")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def ending(text: str) -> str:
    lines = [line.rstrip()[-300:] for line in text.rstrip()[-(2**16) :].split("\n") if line.strip()]
    return "\n".join(lines[-SHOWN_LINES:])


def named(text: str, outputs: Mapping[str, re.Pattern[str]]) -> dict[str, float]:
    """Return each output's last match, as a program that iterates prints its result last."""
    found = {}
    for name, pattern in outputs.items():
        if not (last := collections.deque(pattern.finditer(text), 1)):
            raise NoAnswerError(f"printed nothing that matches the output {name!r}")
        _refuse_scale(text, last[0].start(1))
        if (value := _number(cell := (last[0][1] or "").strip().rstrip(",;"))) is None:
            raise ValueError(f"printed {cell[:60]!r} as the output {name!r}, which is not a number")
        found[name] = value
    return found


def last_object(text: str) -> dict[str, Any]:
    """Return the JSON object that the text ends with. It may be indented over many lines."""
    head, _, line = text.rstrip().rpartition("\n")
    if not line.lstrip().startswith("{"):
        line = f"\n{head}\n{line}"[f"\n{head}".rfind("\n{") :]
    try:
        # C prints nan and inf, which JSON spells otherwise.
        quoted = r'("[^"\\]*+(?:\\.[^"\\]*+)*"?)|-?\b(?:nan|inf)\b'
        parts = json.loads(re.sub(quoted, lambda word: word[1] or "NaN", line))
    except (ValueError, RecursionError):
        parts = None
    if not (isinstance(parts, dict) and parts):
        raise _unexpected(text, "a JSON object")
    # A null is a failure, and not a part left out.
    return {name: math.nan if part is None else part for name, part in parts.items()}


def last_answer(text: str) -> float | Response:
    """Return the number on the last line that is not blank, or the parts of a JSON object."""
    head, _, line = text.rstrip().rpartition("\n")
    if line.endswith("}"):
        if (parts := last_object(text)).keys() - _KEYS:
            raise NoAnswerError(
                f"printed the keys {', '.join(parts)[:200]}, but the keys of an answer are "
                + ", ".join(_KEYS)
            )
        return Response(**parts)
    if (value := _number(line.strip().removeprefix("[1] ").strip())) is None:  # As R prints it.
        raise _unexpected(text, "a number or a JSON object")
    _refuse_scale(text, len(head) + 1)
    return value


def advice(text: str) -> str:
    """Say how to name an output, with those that the text seems to have."""
    pairs = re.findall(rf"(?<![\w.])([^\W\d]\w*+){_AFTER_NAME}", text[-(2**16) :])
    names = [*dict.fromkeys(name for name, cell in pairs if _number(cell) is not None)][:20]
    name = names[-1] if names else "gain"
    return (
        f'To read a line such as "{name} = 1.5", pass outputs=["{name}"], or give a pattern as in '
        rf'outputs={{"{name}": r"{name}\s*=\s*(\S+)"}}. On the command line, use '
        f"--objective {name} or --outputs. results= (--results) reads a file in place of stdout."
    ) + f" Numbers stand beside these names: {', '.join(names)}." * bool(names)


def _number(cell: str) -> float | None:
    if match := _NUMBER.fullmatch(cell):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    if match := _NOT_FINITE.fullmatch(cell):
        return math.nan if match[1] else float(cell)
    return None


def _refuse_scale(text: str, place: int) -> None:
    """MATLAB prints an array's common factor on a line of its own, above the numbers."""
    above = text[max(place - 2**16, 0) : place].rstrip("0123456789.- \t\n")[-20:]
    if re.search(f"{_SCALE}$", above) or re.match(_SCALE, text[place : place + 20]):
        raise NoAnswerError(
            "printed its numbers under a common factor such as '1.0e+03 *', which leaves few of "
            r"their digits. In MATLAB, print with fprintf('%.17g\n', value)"
        )


def _unexpected(text: str, wanted: str) -> NoAnswerError:
    line = ending(text).rpartition("\n")[2].strip()
    last = f"printed {line!r} last" if line else "printed nothing"
    return NoAnswerError(f"{last}, where {wanted} was expected")
