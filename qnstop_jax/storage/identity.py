"""What makes two runs the same one, so that the checkpoint of one may continue the other."""

import dataclasses
import functools
import numbers
import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from qnstop_jax.arrays import AnyArray, Arrays, is_key, nested
from qnstop_jax.methods.protocol import Method, options
from qnstop_jax.methods.registry import METHODS, Foreign, is_built_in, method_class
from qnstop_jax.space.bounds import Bounds
from qnstop_jax.space.box import Box
from qnstop_jax.space.key_order import key_order, with_key_order
from qnstop_jax.storage import choices, pytrees
from qnstop_jax.storage.archive import Content, Path
from qnstop_jax.storage.migrations import EARLIER_DEFAULTS

_LIMITS = ("lower", "upper", "log", "integer")
_ARRAYS = {name: f"bounds with {name} =" for name in _LIMITS}
_ARRAYS |= {"given": "start points", "seed": "seed"}
# A schedule is known by its values at these iterations, whichever library version made it.
_ITERATIONS = np.r_[:64, np.geomspace(64, 2**24, 64)].astype(np.int32)


def describe(
    box: Box,
    given: AnyArray,
    seed: AnyArray,
    method: Method,
    polish: Method | None,
    settings: Mapping[str, object],
) -> Content:
    own = box.lower, box.upper, box.log, box.integer, given, seed
    arrays = nested("identity", dict(zip(_ARRAYS, map(np.asarray, own), strict=True)))
    places = box.layout.bare.coded.unravel(np.arange(box.layout.size))
    header = {
        "variables": pytrees.pack(jax.tree.map(np.asarray, places), "identity/places", arrays),
        "choices": [[*choice.labels, choice.ordered] for choice in box.layout.choice_at.values()],
        "method": _describe_method(method),
        "polish": polish and _describe_method(polish),
        # How the points are handed over may change between calls.
        "as written": {
            "places": pytrees.pack(places, "identity/written", arrays),
            "integers": [bool(flag) for flag in box.layout.integers],
            "choices": choices.pack(box.layout.choices),
            "labels": jax.tree.map(lambda a: a if type(a) is int else str(a), box.layout.labels),
        },
    }
    return Content({**header, **settings}, arrays)


def check(ours: Content, saved: Content, path: Path) -> None:
    def compare(what: str, theirs: object, own: object) -> None:
        if not _matches(theirs, own):
            raise ValueError(
                f"the checkpoint {path} belongs to another run: it has {what} {_shown(theirs)}, "
                f"and this call has {_shown(own)}. Pass the same arguments, or another path."
            )

    for name, what in _ARRAYS.items():
        compare(what, *(content.arrays[f"identity/{name}"].tolist() for content in (saved, ours)))
    for name in [name for name in ours.header if name != "as written"]:
        theirs, own = saved.header[name], ours.header[name]
        if name in ("method", "polish") and theirs and own:
            for key in theirs:
                what = name if key == "name" else f"the {name} option {key} ="
                compare(what, theirs[key], own.get(key))
        else:
            compare("bounds for the variables" if name == "variables" else f"{name} =", theirs, own)


def continued(method: Method, described: Mapping[str, object] | None) -> Method:
    """Return `method`, with the earlier defaults that a saved run of it began with."""
    earlier, saved = EARLIER_DEFAULTS.get(method.name, {}), described or {}
    kept = {k: v for k, v in earlier.items() if saved.get(k) == v and getattr(method, k) is None}
    return dataclasses.replace(method, **kept) if kept else method  # type: ignore[arg-type]


def saved_box(saved: Mapping[str, Any], arrays: Arrays) -> Box:
    written = saved.get("as written", {"places": saved["variables"]})
    places = pytrees.unpack(written["places"], arrays)

    def shaped(name: str) -> PyTree:
        limits = jax.tree.map(lambda place: arrays[f"identity/{name}"][place], places)
        return with_key_order(limits, key_order(places))

    box = Box.of(Bounds(*map(shaped, _LIMITS)))
    kinds: Any = {name: _decode(written[name]) for name in written.keys() - {"places"}}
    kinds["choices"] = choices.unpack(written.get("choices"))
    return dataclasses.replace(box, layout=dataclasses.replace(box.layout, **kinds))


def shaped_like(box: Box, flat: list[float]) -> PyTree:
    """Return the numbers in the structure of a point, and unrounded where that has integers."""
    return jax.tree.map(np.array(flat).take, box.layout.coded.unravel(np.arange(box.layout.size)))


def saved_method(described: Mapping[str, Any], argument: str) -> Method:
    """Rebuild a built-in method whose options are plain data."""
    given = {key: _decode(value) for key, value in described.items() if key != "name"}
    if described["name"] not in METHODS or any(isinstance(v, dict) for v in given.values()):
        raise ValueError(
            f"the saved {argument} {described['name']!r} is or holds code, which a file does not "
            f"keep. Pass it again as {argument}=."
        )
    return method_class(described["name"])(**given)


def _describe_method(method: Method) -> dict[str, object]:
    if isinstance(method, Foreign):
        own = method.unwrap()
        return {"name": type(own).__qualname__, "numbers": _encode(jax.tree.leaves(own))}
    name = method.name if is_built_in(method) else type(method).__qualname__
    return {"name": name} | {key: _encode(value) for key, value in options(method).items()}


def _encode(value: Any) -> object:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, numbers.Real | np.generic | np.ndarray | jax.Array) and not is_key(value):
        return np.asarray(value).tolist()
    if type(value) in (list, tuple):
        return list(map(_encode, value))
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    described = {"code": True} | {f.name: _encode(getattr(value, f.name)) for f in fields}
    hashable = callable(value) and not fields and getattr(value, "__hash__", None)
    return described | (_fingerprint(value) if hashable else {})


@functools.lru_cache(maxsize=16)
def _fingerprint(function: Callable[..., Any]) -> dict[str, Any]:
    try:
        return {"schedule": np.asarray(jax.vmap(function)(_ITERATIONS), float).tolist()}
    except Exception:  # It is some other kind of function.
        return {"function": getattr(function, "__qualname__", type(function).__qualname__)}


def _decode(value: object) -> object:
    return tuple(map(_decode, value)) if isinstance(value, list) else value


def _matches(saved: Any, own: Any) -> bool:
    """Compare only what the file has, as an option may have been added since it was written."""
    if isinstance(saved, dict) and isinstance(own, dict):
        if "schedule" in saved and "schedule" in own:
            return np.allclose(saved["schedule"], own["schedule"], 1e-5, 0, equal_nan=True)
        return all(_matches(value, own.get(key)) for key, value in saved.items())
    return bool(saved == own)


def _shown(value: object) -> str:
    if isinstance(value, dict) and "schedule" in value:
        return "a schedule with " + np.array2string(np.array(value["schedule"]), threshold=6)
    return reprlib.repr(value)
