"""The form of a run's responses, and what else defines its problem, as a checkpoint has them."""

import hashlib
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from qnstop_jax.arrays import Arrays
from qnstop_jax.evaluation.constraints import Constraint
from qnstop_jax.evaluation.form import PLAIN, Form, Structure
from qnstop_jax.evaluation.misfit import Weighting
from qnstop_jax.storage import pytrees

_FIELDS = ("inequalities", "equalities", "has_value", "known")


def pack(form: Form, arrays: Arrays, name: str = "form") -> dict[str, Any]:
    size = form.residuals.size
    blank = form.residuals.unravel(np.zeros(size, bool)) if size else None
    fields = {field: getattr(form, field) for field in (*_FIELDS, "counts")}
    fields["labels"] = form.residuals.labels
    return fields | {"residuals": pytrees.pack(blank, f"{name}/residuals", arrays)}


def unpack(header: dict[str, Any], arrays: Arrays) -> Form:
    blank = pytrees.unpack(header["residuals"], arrays)
    structure = Structure() if blank is None else Structure.of(blank, "the residuals")[0]
    labels = tuple(tuple(map(tuple, axes)) for axes in header.get("labels", ()))
    structure = structure._replace(labels=labels)
    form = Form(structure, **{name: header[name] for name in _FIELDS}, counts=(*header["counts"],))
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
