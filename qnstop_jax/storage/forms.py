"""The form of a run's responses, and what else defines its problem, as a checkpoint has them."""

import hashlib
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from qnstop_jax.arrays import Arrays
from qnstop_jax.evaluation.constraints import Constraint
from qnstop_jax.evaluation.form import PLAIN, Form
from qnstop_jax.evaluation.misfit import Weighting
from qnstop_jax.evaluation.structure import Structure
from qnstop_jax.storage import pytrees

_FIELDS = ("inequalities", "equalities", "has_value", "known")
_STRUCTURES = ("residuals", "own_inequalities", "own_equalities", "extras")


def pack(form: Form, arrays: Arrays, name: str = "form") -> dict[str, Any]:
    header = {field: getattr(form, field) for field in (*_FIELDS, "counts")}
    header |= {"labels": form.residuals.labels, "keys": {}}
    for field in _STRUCTURES:
        own = getattr(form, field)
        blank = own.unravel(np.zeros(own.size, bool)) if own.size and not own.keys else None
        header[field] = pytrees.pack(blank, f"{name}/{field}", arrays)
        header["keys"][field] = own.keys and (own.shapes, own.keys)
    return header


def unpack(header: dict[str, Any], arrays: Arrays) -> Form:
    fields = {name: header[name] for name in _FIELDS}
    fields["counts"] = (*header["counts"],)
    for field in _STRUCTURES:
        if keyed := header.get("keys", {}).get(field):
            shapes, keys = (tuple(map(tuple, entries)) for entries in keyed)
            fields[field] = Structure(shapes, keys=keys)
        elif (blank := pytrees.unpack(header.get(field), arrays)) is not None:
            fields[field] = Structure.of(blank, field)[0]
    labels = tuple(tuple(map(tuple, axes)) for axes in header.get("labels", ()))
    form = Form(**fields)
    form = form._replace(residuals=form.residuals._replace(labels=labels))
    return PLAIN if form == PLAIN else form


def describe_weighting(weighting: Weighting | None) -> str | None:
    """Return a text that differs for weights that make another objective."""
    if weighting is None or (weighting.sigma is None and weighting.loss.name == "linear"):
        return None
    return f"{weighting.loss.name} {weighting.loss.scale} {_digest(weighting.sigma)}"


def describe_linear(constraints: tuple[Constraint, ...]) -> str | None:
    return _digest([(c.matrix, c.lower, c.upper) for c in constraints]) if constraints else None


def _digest(tree: PyTree) -> str:
    numbers = b"".join(np.asarray(leaf, "<f8").tobytes() for leaf in jax.tree.leaves(tree))
    return hashlib.sha256(numbers).hexdigest()[:8]
