"""Seeded fits far from zero and in extreme units, beside SciPy's `leastsq`, as `curve_fit` runs it.

Each is a fit in natural units, whose answer SciPy finds from the truth. The fitters get it with a
place or a level shifted by up to 1e9 widths, and with both axes scaled by 1e-20 to 1e20.
"""

import warnings
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from arguments import new_parser, sized
from scipy import optimize
from timing import describe_machine, print_header, print_row

import qnstop_jax as qn

T = np.linspace(-4, 4, 41)


class Family(NamedTuple):
    model: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """Of three parameters and the abscissas."""
    units: list[tuple[int, int]]
    """Each parameter's powers of the units of the abscissa and of the ordinate."""


# The second parameter is the one that is shifted.
FAMILIES = {
    "Peaks": Family(
        lambda b, t: b[0] * np.exp(-0.5 * ((t - b[1]) / b[2]) ** 2), [(0, 1), (1, 0), (1, 0)]
    ),
    "Decays": Family(
        lambda b, t: b[0] * np.exp(-b[2] * (t - t[0])) + b[1], [(0, 1), (0, 1), (-1, 0)]
    ),
    "Lines": Family(
        lambda b, t: b[0] * (t - t.mean()) ** 3 + b[1] + b[2] * t, [(-3, 1), (0, 1), (-1, 1)]
    ),
    "Sines": Family(lambda b, t: b[0] * np.sin(b[2] * (t - b[1])), [(0, 1), (1, 0), (-1, 0)]),
}


class Case(NamedTuple):
    residuals: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray
    answer: np.ndarray
    errors: np.ndarray
    offset: float


def case(name: str, seed: int) -> Case:
    rng, (model, powers) = np.random.default_rng(seed), FAMILIES[name]
    truth = np.array([rng.uniform(1, 3), 0, rng.uniform(0.7, 1.3)])
    y = model(truth, T) + 0.05 * rng.normal(size=len(T))
    answer, covariance = optimize.curve_fit(lambda t, *b: model(b, t), T, y, truth + 0.01)
    start = truth * rng.uniform(0.8, 1.25, 3) + [0, rng.uniform(-0.5, 0.5), 0]
    offset, (across, up) = 10 ** rng.uniform(0, 9), 10 ** rng.uniform(-20, 20, 2)
    units = np.prod(np.power([across, up], powers), axis=1)
    t, y = (T, y + offset) if name == "Decays" else (T + offset, y)
    # A line's intercept takes up the shift of the abscissa, and is then tied to its slope.
    change = np.eye(3) - np.outer([0, name == "Lines", 0], [0, 0, offset])
    shift = [0, offset * (name != "Lines"), 0]
    start, answer = ((change @ b + shift) * units for b in (start, answer))
    errors = np.diag(change @ covariance @ change.T) ** 0.5 * units

    def residuals(b: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return model(b, t * across) - y * up

    return Case(residuals, start, answer, errors, offset)


def grade(one: Case, x: np.ndarray, errors: np.ndarray) -> tuple[bool, bool]:
    """Right is within a tenth of a standard error, and an error bar within 5%."""
    right = bool(np.all(np.abs(np.abs(x) - np.abs(one.answer)) < one.errors / 10))
    return right, right and bool(np.all(np.abs(errors / one.errors - 1) < 0.05))


def scipy(one: Case) -> tuple[np.ndarray, np.ndarray]:
    with warnings.catch_warnings(action="ignore"):
        x, inverse, *_ = optimize.leastsq(one.residuals, one.start, full_output=True)
        variance = np.sum(one.residuals(x) ** 2) / (len(T) - len(x))
        return x, np.sqrt(np.diag(inverse) * variance) if inverse is not None else np.nan * x


def main() -> None:
    parser = new_parser(__doc__, options=True)
    parser.add_argument("--count", type=int, default=sized(50, 1), help="fits of each family")
    parser.add_argument("--first-seed", type=int, default=1000, help="tune on other ones")
    parser.add_argument("--verbose", action="store_true", help="name each fit that goes wrong")
    options = parser.parse_args()
    print(describe_machine())
    names = "Right", "With error bars", "SciPy right", "With error bars", "Only SciPy", "At start"
    print_header(f"Of {options.count}", *names)
    for name in FAMILIES:
        counts: Counter[int] = Counter()
        for seed in range(options.first_seed, options.first_seed + options.count):
            one = case(name, seed)
            fit = qn.least_squares(one.residuals, one.start, **{"max_evals": 200} | options.ours)
            ours, theirs = grade(one, fit.x, fit.x_stderr), grade(one, *scipy(one))
            stayed = fit.success and np.array_equal(fit.x, one.start)
            found = *ours, *theirs, any(np.greater(theirs, ours)), stayed
            counts.update(dict(enumerate(map(int, found))))
            if options.verbose and not all(ours):
                gaps, shares = (fit.x - one.answer) / one.errors, fit.x_stderr / one.errors
                print(name, seed, f"{one.offset:.0e}", theirs, gaps.round(2), shares.round(2))
        print_row(name, *(counts[i] for i in range(len(names))))


if __name__ == "__main__":
    main()
