"""Test problems from the papers, each with a JAX objective, bounds, a start and a citation."""

import difflib
from collections.abc import Callable

from qnstop_jax.problems.balance import balance_recovery
from qnstop_jax.problems.classic import griewank, quasi_sinusoid, rosenbrock, shubert
from qnstop_jax.problems.dual import quadratic_dual
from qnstop_jax.problems.noise import with_noise
from qnstop_jax.problems.problem import Problem
from qnstop_jax.problems.robust import robust_design
from qnstop_jax.problems.strong import STRONG_GAPS, strong_scenario
from qnstop_jax.problems.suites import BBOB_NAME, bbob, cutest
from qnstop_jax.problems.tumor import tumor_recurrence
from qnstop_jax.problems.wave import wave_annihilation

__all__ = [
    "Problem",
    "balance_recovery",
    "bbob",
    "cutest",
    "get",
    "griewank",
    "names",
    "quadratic_dual",
    "quasi_sinusoid",
    "robust_design",
    "rosenbrock",
    "shubert",
    "strong_scenario",
    "tumor_recurrence",
    "wave_annihilation",
    "with_noise",
]

_FACTORIES: dict[str, Callable[..., Problem]] = {
    "griewank": griewank,
    "rosenbrock": rosenbrock,
    "shubert": shubert,
    "quasi-sinusoid": quasi_sinusoid,
    "quadratic-dual": quadratic_dual,
    "wave-annihilation": wave_annihilation,
    "balance": balance_recovery,
    "tumor": tumor_recurrence,
    "robust-design": robust_design,
}


def names() -> list[str]:
    """Return the names of the papers' problems."""
    return [*_FACTORIES, *(f"strong-{number}" for number in STRONG_GAPS)]


def get(name: str) -> Problem:
    """Return the problem called `name`. A number at the end sets the size, as in "griewank-20".

    The suites' problems have names such as "bbob-f8-d10-i1" and "cutest-HS71".
    """
    if found := BBOB_NAME.fullmatch(str(name)):
        return bbob(*map(int, found.groups("1")))
    if str(name).startswith("cutest-"):
        return cutest(name.removeprefix("cutest-"))
    if name in _FACTORIES:
        return _FACTORIES[name]()
    family, _, number = str(name).rpartition("-")
    factory = strong_scenario if family == "strong" else _FACTORIES.get(family)
    if factory and number.isdecimal():
        if factory in (shubert, balance_recovery, tumor_recurrence):
            raise ValueError(f"{family} comes in one size only, got {name!r}")
        return factory(int(number))
    close = difflib.get_close_matches(str(name), names(), n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"try {', '.join(_FACTORIES)} or bbob-f1-d2"
    raise ValueError(f"unknown problem {name!r}; {hint}")
