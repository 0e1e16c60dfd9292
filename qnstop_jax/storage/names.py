"""The names under which files hold the fields of states. They never change within a format.

An entry `stored=field` is a field that has another name in the code than in a file. A built-in
method's field without an entry cannot be saved. The default's states are stored by their paths, to
which the samples of each of its searches hold them.
"""

from typing import Any

import jax
from jaxtyping import PyTree

from qnstop_jax.methods.protocol import Method
from qnstop_jax.methods.registry import is_built_in
from qnstop_jax.stored_names import table

_TALLY = "x value violation estimate recent nit nfev nfailed status"
TALLY = table(_TALLY)
ITERATION = table(
    "center center_value best_site best_site_value mean worked closed_iterations=began_at"
)
_START = (
    table("number origin unit_origin unit_x", field="0/")
    | table(f"{_TALLY} extras", field="0/tally/")
    | table("margins sizes tolerances floors nearby", "standing/", "0/tally/feasibility/")
    | table(
        "noisy glitches unconverged agreements difference_steps size_factors",
        "findings/",
        "0/findings/",
    )
    | table("points margins errors", "shortlist/", "0/tally/shortlist/")
    | table("units points seeds", "asked/", "1/")
)
_PUBLISHED = """key iteration center radius shape whitener gradient hessian mu step secant_gradient
    first_mu refuge"""
_STATES = {
    "global": _PUBLISHED,
    "stochastic": _PUBLISHED,
    "strong": """key center trust_radius iteration inner phase/testing phase/done phase/at_center
        phase/length at_center/size at_center/mean at_center/squares at_center/gradient trial
        at_trial/size at_trial/mean at_trial/squares at_trial/gradient totals model/gradient
        model/hessian weights last_step recent varied""",
    "spsa": """key center iteration average scales widening gains probes probed fallback
        fallback_value caution noise recent""",
    "annealing": "key center points values neighborhoods accepted move round temperature changes",
    "surrogate": "key center radius responses trial testing predicted spreads feasible",
    "interior-point": """key center value gradient held hessian scale mu duals trial trials steps
        best best_value recent""",
}


def of_start(method: Method, start_and_proposal: PyTree) -> dict[str, Any]:
    """Return the leaves, in order, by their stored names. A user's own state keeps its names."""
    known, named = _START | table(_STATES.get(method.name, ""), "state/", "0/state/"), {}
    for path, leaf in by_path(start_and_proposal).items():
        if path not in known and is_built_in(method) and method.name in _STATES:
            raise LookupError(f"{path} of method {method.name!r} has no entry in storage/names.py")
        named[known.get(path, path.removeprefix("0/"))] = leaf
    return named


def by_path(tree: PyTree) -> dict[str, Any]:
    """Return the leaves, in order, by their paths."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(keys, simple=True, separator="/"): leaf for keys, leaf in leaves}
