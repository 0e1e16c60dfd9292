"""The form of a run's responses and the weights of its residuals, as a checkpoint has them."""

import hashlib
from typing import Any

import jax
import numpy as np

from qnstop_jax.arrays import Arrays
from qnstop_jax.evaluation.form import PLAIN, Form, Structure
from qnstop_jax.evaluation.misfit import Weighting
from qnstop_jax.storage import pytrees

_FIELDS = ("inequalities", "equalities", "has_value", "known")


def pack(form: Form, arrays: Arrays) -> dict[str, Any]:
    size = form.residuals.size
    blank = form.residuals.unravel(np.zeros(size, bool)) if size else None
    fields = {name: getattr(form, name) for name in _FIELDS}
    return fields | {"residuals": pytrees.pack(blank, "form/residuals", arrays)}


def unpack(header: dict[str, Any], arrays: Arrays) -> Form:
    blank = pytrees.unpack(header["residuals"], arrays)
    structure = Structure() if blank is None else Structure.of(blank, "the residuals")[0]
    form = Form(structure, *(header[name] for name in _FIELDS))
    return PLAIN if form == PLAIN else form


def describe_weighting(weighting: Weighting | None) -> str | None:
    """Return a text that differs for weights that make another objective."""
    if weighting is None or (weighting.sigma is None and weighting.loss.name == "linear"):
        return None
    numbers = b"".join(np.asarray(a, "<f8").tobytes() for a in jax.tree.leaves(weighting.sigma))
    return f"{weighting.loss.name} {weighting.loss.scale} {hashlib.sha256(numbers).hexdigest()[:8]}"
