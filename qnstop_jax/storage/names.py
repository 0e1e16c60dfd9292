"""The names under which files hold the fields of states. They never change within a format.

An entry `stored=field` is a field that has another name in the code than in a file. A built-in
method's field without an entry cannot be saved.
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
    | table(_TALLY, field="0/tally/")
    | table("margins sizes tolerances floors", "standing/", "0/tally/feasibility/")
    | table("noisy glitches agreements difference_steps", "findings/", "0/findings/")
    | table("units points seeds", "asked/", "1/")
)
_PUBLISHED = """key iteration center radius shape whitener gradient hessian mu step secant_gradient
    first_mu refuge"""
_STATES = {
    "adaptive": """key center position arms base base_position base_value slopes curvature path
        trust averages/gain averages/slope_size averages/noise averages/clarity episode/phase
        episode/age episode/point episode/value episode/level episode/mark episode/stalled
        episode/independent record/point record/value record/iterations record/noisy
        record/widest_spread record/sweeps record/credit record/scanned record/agreement
        record/noise/differences record/noise/quiet queue/values queue/served descent/center
        descent/arms descent/inverse descent/model/level descent/model/slopes descent/model/hessian
        descent/memory/points descent/memory/values descent/memory/ages descent/blindness/worst
        descent/blindness/directions descent/target descent/spent descent/stepping repeat/reason
        repeat/point repeat/value repeat/stuck repeat/waited repeat/patience record/steps
        descent/memory/residuals descent/planes/level descent/planes/slopes descent/planes/excess
        descent/planes/rest/level descent/planes/rest/slopes descent/planes/rest/hessian
        descent/forecast/length descent/forecast/promise descent/forecast/gained
        descent/memory/constraints descent/constraints/models/level
        descent/constraints/models/slopes descent/constraints/models/hessian
        descent/constraints/equal descent/constraints/multipliers descent/constraints/prices
        descent/constraints/active descent/constraints/scatter/variances
        descent/constraints/scatter/repeats descent/constraints/lean flight/points flight/roles
        flight/asked lengths guides promise failures sweeping noisy age point value""",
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
        if path not in known and is_built_in(method):
            raise LookupError(f"{path} of method {method.name!r} has no entry in storage/names.py")
        named[known.get(path, path.removeprefix("0/"))] = leaf
    return named


def by_path(tree: PyTree) -> dict[str, Any]:
    """Return the leaves, in order, by their paths."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(keys, simple=True, separator="/"): leaf for keys, leaf in leaves}
