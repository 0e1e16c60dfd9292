"""From each released format version to the next."""

import re
from typing import Any

import numpy as np

from qnstop_jax.arrays import Arrays, nested, part
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.evaluation.form import PLAIN, UNKNOWN
from qnstop_jax.space.box import Box
from qnstop_jax.space.layout import Layout
from qnstop_jax.storage import forms

Header = dict[str, Any]

# Options whose default was another in an earlier release. A run that began with it keeps it.
EARLIER_DEFAULTS = {"stochastic": {"eta": 1.0}}

_RENAMED_IN_2 = {
    r"legs/(\d+)/search/": r"stages/\1/starts/",
    "legs/": "stages/",
    "pending/": "batches/search/",
    "closing/reference": "probed_value",
    "closing/earlier/": "retired/",
    "closing/": "batches/",
}
_COPIED_IN_3 = (
    ("handover/episode/arms", "state/arms"),
    ("handover/record/noise/seen", "state/noisy"),
    ("handover/record/noise/seen", "state/record/noisy"),
    ("findings/noisy", "state/record/noisy"),
    *((f"findings/{name}", f"state/{name}") for name in ("noisy", "glitches", "difference_steps")),
)


def _from_1(header: Header, old: Arrays) -> tuple[Header, Arrays]:
    """Format 2 names the phase, what is known of noise, and the parts of a response."""
    if "identity" not in header:
        return header, old
    arrays: Arrays = {}
    for name, array in old.items():
        for pattern, replacement in _RENAMED_IN_2.items():
            name = re.sub(f"^{pattern}", replacement, name)
        if re.fullmatch(r"(batches/\w+|retired)/responses", name):
            parts = {"value": array[:, 0]} | (
                {"inequalities": array[:, 1:]} if array.shape[1] > 1 else {}
            )
            arrays |= nested(name.removesuffix("/responses"), parts)
        else:
            arrays[name] = array

    probing = not arrays.get("batches/probe/done", np.True_).all()
    closing = [phase for phase in ("final", "ranking") if f"batches/{phase}/done" in arrays]
    noisy = header["identity"]["noisy"]
    if "batches/probe/done" in arrays and not probing:
        noisy = header["result"]["noisy"]
    header |= {
        "stages": header.pop("legs"),
        "noise": {"present": noisy, "excluded": noisy is False},
    }
    header["identity"] |= {"scale": None, "batch_size": None, "follows start": False}
    header["identity"] |= {"residual count": 0, "sigma and loss": None}
    header["identity"] |= {"linear constraints": None, "constraint_tol": None}
    plain = PLAIN._replace(inequalities=header["identity"]["constraint count"])
    header["form"] = forms.pack(plain, arrays)
    header["phase"] = "probe" if probing else next(iter(closing), "search")
    for i in range(header["stages"]):
        stage = part(f"stages/{i}", arrays)
        if "starts/state/record/agreement" in stage:  # It is the default method's.
            # An iteration was the center, 2p sites and, unless noise was excluded, an old center.
            dimension, stated = stage["starts/unit_x"].shape[-1], header["identity"]["noisy"]
            size = 2 * dimension + 1 + (stated is not False)
            arrays[f"stages/{i}/starts/nfev"] = stage["starts/nit"].astype(int) * size
        arrays |= nested(f"stages/{i}/starts", _tally_from_1(stage, part("identity", arrays)))
    return header, arrays


def _tally_from_1(stage: Arrays, identity: Arrays) -> Arrays:
    """Return what a stage's starts lack of the tally that all methods share."""
    starts, added = part("starts", stage), Arrays()
    if "unit_estimate" not in starts:
        for i in range(len(stage["origins"])):
            violation = np.where(starts[f"{i}/value"] < np.inf, 0, np.inf)
            own = {"violation": violation, "estimate": starts[f"{i}/x"], "status": np.array(0)}
            added |= nested(str(i), own)
        return added
    flags = identity["lower"] < identity["upper"], identity["log"], identity["integer"]
    limits, unit = (stage["lower"], stage["upper"]), starts["unit_estimate"]
    free, log, integer = (tuple(flag.tolist()) for flag in flags)
    box = Box(*limits, Layout.of(*limits, None), free, log, integer)
    mapped = np.where(
        box.spread(unit == starts["unit_origin"]), starts["origin"], box.to_user(unit)
    )
    known = (unit == starts["unit_x"]).all(axis=1, keepdims=True)
    return {"estimate": np.where(known, starts["x"], mapped)}


def _from_2(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Format 3 has legs. A state that names none is of no use to them, but its handover is."""
    none = np.zeros_like(arrays["result/nit"])
    arrays = arrays | {"result/agreements": none, "result/_unconverged": none.astype(bool)}
    arrays["result/_fallback"] = none
    if "identity" not in header:
        return header, arrays
    identity = header["identity"]
    identity["cheap"], identity["choices"], header["limits"]["tol"] = None, [], None
    dimension = int(np.sum(arrays["identity/lower"] < arrays["identity/upper"]))
    if "stages/0/starts/unit_x" in arrays:  # Linear equalities take dimensions away.
        dimension = arrays["stages/0/starts/unit_x"].shape[-1]
    # The default method chose among these, and the file does not say whether the user did.
    usual = identity["batch_size"] in (1, 2 * dimension + 1, 129)
    header["chosen batch size"] = None
    if usual and header["result"]["method"] == "adaptive":
        header["chosen batch size"], identity["batch_size"] = identity["batch_size"], None
    for i in range(header["stages"]):
        starts = part(prefix := f"stages/{i}/starts", arrays)
        arrays |= nested(prefix, {new: starts[old] for new, old in _COPIED_IN_3 if old in starts})
        if identity["follows start"]:  # Its coordinates had another origin, so the state is lost.
            arrays[f"{prefix}/leg/search"] = np.array("shifted")
        if "out/units" in starts:  # The stage kept its own pending points.
            arrays[f"{prefix}/recorded"] = starts["recorded"][1]
            if i == header["stages"] - 1 and len(starts["out/units"]):
                arrays = nested("batches/search", part("out", starts)) | arrays
    header["latest"] = 0
    if "last asked" in arrays:  # These points go to the end of those that are out.
        out = Batch.restored(part("out", arrays), UNKNOWN)
        places = out.places_of(Batch.at(arrays["last asked"]))
        last, rows = places[places >= 0], np.arange(len(out.done))
        arrays |= nested("out", out.rows(np.append(np.delete(rows, last), last)).arrays())
        header["latest"] = len(last)
    return header, arrays


_MIGRATIONS = [_from_1, _from_2]
FORMAT_VERSION = 1 + len(_MIGRATIONS)


def migrate(version: int, header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    for step in _MIGRATIONS[version - 1 :]:
        header, arrays = step(header, arrays)
    return header, arrays
