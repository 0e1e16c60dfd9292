"""An objective and limits on a program's outputs. Their text is parsed, and never evaluated."""

import argparse
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from qnstop_jax.evaluation.response import Response

_NAME = r"[^\W\d][\w.()\[\]#@]*"
_SIGNS = {">=": 1, ">": 1, "<=": -1, "<": -1, "==": 0, "=": 0}


class Limit(NamedTuple):
    output: str
    sign: int
    """1 for a lower limit, -1 for an upper one, and 0 for an equality."""
    level: float

    @property
    def name(self) -> str:
        """It has the level, so that margins from a run with another one do not pass for these."""
        level = f"{self.level:g}" if float(f"{self.level:g}") == self.level else repr(self.level)
        return f"{self.output}{('==', '>=', '<=')[self.sign]}{level}"


class Goal(NamedTuple):
    objective: str
    limits: Sequence[Limit]

    def response(self, outputs: Mapping[str, float]) -> Response:
        above, equal = dict[str, float](), dict[str, float]()
        for limit in self.limits:
            margin = (limit.sign or 1) * (outputs[limit.output] - limit.level)
            (above if limit.sign else equal)[limit.name] = margin
        return Response(
            outputs[self.objective], inequalities=above or None, equalities=equal or None
        )


def output_name(text: str) -> str:
    if not re.fullmatch(_NAME, text := text.strip()):
        raise argparse.ArgumentTypeError(f"expected the name of one output, got {text!r}")
    return text


def output(text: str) -> tuple[str, str | None]:
    """Read NAME or NAME=PATTERN."""
    name, _, pattern = text.partition("=")
    return output_name(name), pattern or None


def limits(text: str) -> list[Limit]:
    """Read gain>=60, 60<=gain or 1<=swing<=2."""
    plain = text.replace("≥", ">=").replace("≤", "<=")
    parts, found = [part.strip() for part in re.split(r"([<>=]=?)", plain)], []
    for left, operator, right in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
        for name, level, side in ((left, right, 1), (right, left, -1)):
            if re.fullmatch(_NAME, name) and re.fullmatch(
                r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", level, re.I
            ):
                found.append(Limit(name, side * _SIGNS[operator], float(level)))
    is_whole = len(found) == len(parts) // 2 and len({limit.output for limit in found}) == 1
    if not (is_whole and all(math.isfinite(limit.level) for limit in found)):
        raise argparse.ArgumentTypeError(
            f"expected an output and a number, as in 'gain>=60' or '1<=swing<=2e3', got {text!r}. "
            "Put it in quotes, or the shell takes > for a redirection"
        )
    return found
