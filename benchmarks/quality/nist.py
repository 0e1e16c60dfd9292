"""NIST's certified nonlinear regressions (Statistical Reference Datasets), read from its files."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from simulations import Floats

Model = Callable[[Floats, Floats], Floats]


def _rational(b: Floats, x: Floats) -> Floats:
    terms = len(b) // 2 + 1
    return np.polyval(b[:terms][::-1], x) / (1 + x * np.polyval(b[terms:][::-1], x))


def _peaks(b: Floats, x: Floats) -> Floats:
    return b[0] * exp(-b[1] * x) + sum(
        h * exp(-(((x - m) / w) ** 2)) for h, m, w in (b[2:5], b[5:])
    )


def _cycles(b: Floats, x: Floats) -> Floats:
    waves = (12, b[1], b[2]), b[3:6], b[6:]
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


# By the start of the data set's name.
MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": _peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos": lambda b, x: b[::2] @ exp(-np.outer(b[1::2], x)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


class Regression(NamedTuple):
    name: str
    model: Model
    x: Floats
    y: Floats
    starts: Floats
    answer: Floats
    least: float
    """The certified sum of squares."""
    errors: Floats
    """The certified standard errors."""

    def residuals(self, b: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.model(b, self.x) - self.y

    def sum_of_squares(self, b: Floats) -> float:
        with np.errstate(all="ignore"):
            return float(np.sum(self.residuals(b) ** 2))

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """From zero to five times the farthest of the starts and the answer, on either side."""
        points = 5 * np.vstack([self.starts, self.answer, 0 * self.answer])
        return list(zip(points.min(axis=0), points.max(axis=0), strict=True))


def read(path: Path) -> Regression:
    text, name = path.read_text(), path.stem
    table = np.loadtxt(re.findall(r"^ +b\d+ *=(.*)$", text, re.MULTILINE))
    least = float(text.split("Residual Sum of Squares:")[1].split()[0])
    y, *x = np.loadtxt(text.splitlines()[60:]).T
    model = next(model for start, model in MODELS.items() if name.startswith(start))
    y = np.log(y) if name == "Nelson" else y
    return Regression(
        name, model, np.squeeze(x), y, table[:, :2].T, table[:, 2], least, table[:, 3]
    )
