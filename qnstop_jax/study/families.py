"""Problems that differ only in their arrays, and so can share one program.

Their `fun` is a pytree, such as a `jax.tree_util.Partial` of a function and an instance's data.
"""

import contextlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from qnstop_jax.arrays import is_key
from qnstop_jax.evaluation.tracing import is_data
from qnstop_jax.study.scoring import Functions, Scorer, with_data


def families(scorers: list[Scorer], budgets: list[int]) -> list[list[Scorer]]:
    """Sort the problems into those that look alike, in the order of their first members."""
    found: dict[Hashable, list[Scorer]] = {}
    for scorer, budget in zip(scorers, budgets, strict=True):
        leaves, treedef = _flattened(scorer)
        forms = tuple((np.shape(a), np.result_type(a)) if _can_stack(a) else id(a) for a in leaves)
        limits, kinds = jax.tree.flatten(scorer.box)
        space = kinds, np.array(limits).tobytes(), id(scorer.problem.constraints)
        found.setdefault((treedef, forms, space, budget), []).append(scorer)
    return list(found.values())


def share_program(family: list[Scorer]) -> bool:
    """Give all members the program of the first, with the arrays that differ as its arguments.

    Return False if that cannot be, as when the function hands its arrays to NumPy.
    """
    first, own = family[0], family[0].functions
    if len(family) == 1 or not first.traceable or (own.exact and not own.exact.traced):
        return False
    (leaves, treedef), rows = _flattened(first), [_flattened(member)[0] for member in family]
    places = [
        i
        for i, leaf in enumerate(leaves)
        if _can_stack(leaf) and not all(np.array_equal(leaf, row[i]) for row in rows)
    ]

    def rebuilt(data: list[Any]) -> Any:
        given = dict(zip(places, data, strict=True))
        return treedef.unflatten(given.get(i, leaf) for i, leaf in enumerate(leaves))

    def plain(x: Any, data: list[Any]) -> Any:
        return rebuilt(data)[0](x)

    def random(x: Any, data: list[Any], key: jax.Array) -> Any:
        return rebuilt(data)[0](x, key=key)

    fun = random if own.observed.task.randomness else plain
    # JAX would answer an array that it has once seen in float32 with that copy.
    each = [[np.array(row[i]) for i in places] for row in rows]
    with contextlib.suppress(Exception):  # Alone, each member has its arrays as constants.
        observed = first.objective(fun, (each[0],))
        exact = own.exact and first.objective(lambda x, data: rebuilt(data)[1](x), (each[0],))
        if all(
            one.traced and len(one.traced.args) == len(places) for one in (observed, exact) if one
        ):
            for member, data in zip(family, each, strict=True):
                objectives = with_data(observed, data), exact and with_data(exact, data)
                member.functions = Functions(fun, (data,), *objectives)
            return True
    return False


def _flattened(scorer: Scorer) -> tuple[list[Any], Any]:
    return jax.tree.flatten((scorer.problem.fun, scorer.problem.noise_free))


def _can_stack(leaf: object) -> bool:
    return is_data(leaf) and not is_key(leaf)
