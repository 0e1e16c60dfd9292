"""Errors that translate SciPy's keywords into ours."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

_Parameters = ParamSpec("_Parameters")
_Returned = TypeVar("_Returned")

_TOL = "tol", "the gain in the objective's value below which the search ends"
_OUR_WORDS = {
    **dict.fromkeys(("ftol", "xtol", "gtol", "fatol", "xatol", "atol", "rtol"), _TOL),
    **dict.fromkeys(("x_scale", "rhobeg"), ("scale", "a change that matters in each variable")),
    **dict.fromkeys(("max_nfev", "maxfev", "maxfun"), ("max_evals", "the most evaluations")),
    **dict.fromkeys(("maxiter", "niter"), ("max_iters", "the most iterations")),
    **dict.fromkeys(("rng", "random_state"), ("seed", "an integer or a JAX key")),
    **dict.fromkeys(("disp", "verbose"), ("progress", "whether to show a bar")),
    "p0": ("x0", "the first point"),
    "popsize": ("batch_size", "the points of an iteration"),
}


def translating(function: Callable[_Parameters, _Returned]) -> Callable[_Parameters, _Returned]:
    """Refuse a keyword of SciPy's by naming the one that `function` has for it."""
    accepted = inspect.signature(function).parameters
    name = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: _Parameters.args, **keywords: _Parameters.kwargs) -> _Returned:
        for word in sorted(keywords.keys() & _OUR_WORDS.keys()):
            ours, meaning = _OUR_WORDS[word]
            ours = "key" if ours == "seed" and "key" in accepted else ours
            if ours in accepted or "options" in accepted:
                raise TypeError(f"{name} takes no {word}; use {ours}=, {meaning}")
        return function(*args, **keywords)

    return checked
