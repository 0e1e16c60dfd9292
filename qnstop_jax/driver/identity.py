"""What makes two runs the same one, so that the checkpoint of one may continue the other."""

import dataclasses
import numbers
import reprlib
from typing import Any

import jax
import numpy as np

from qnstop_jax.arrays import is_key
from qnstop_jax.driver import archive
from qnstop_jax.driver.request import Request
from qnstop_jax.methods.protocol import Method, options
from qnstop_jax.methods.registry import METHODS, Foreign, method_class
from qnstop_jax.space.bounds import Bounds

_ARRAYS = {"lower": "bounds", "upper": "bounds", "log": "bounds", "integer": "bounds"}
_ARRAYS |= {"given": "start points", "seed": "seed"}


def describe(request: Request, arrays: archive.Arrays) -> dict[str, Any]:
    """Return the run's settings for a file's header, and put the large ones into `arrays`."""
    box, task = request.exact_box, request.objective.task
    owners = {"given": request, "seed": request}
    arrays |= {f"identity/{k}": np.asarray(getattr(owners.get(k, box), k)) for k in _ARRAYS}
    places = box.layout.unravel(np.arange(box.layout.size))
    return {
        "variables": archive.pack(places, "identity/places", arrays),
        "method": _describe_method(request.method),
        "polish": request.polish and _describe_method(request.polish),
        "starts": request.count,
        "adaptive starts": request.generator is not None,
        "dtype": request.objective.dtype.name,
        "noisy": request.objective.noisy,
        "maximize": task.sign < 0,
        "common_random_numbers": task.common_random_numbers,
        "constraint count": task.width - 1,
        "history": request.history,
    }


def check(request: Request, path: archive.Path, saved: Any, arrays: archive.Arrays) -> None:
    def refuse(what: str, theirs: Any, ours: Any) -> None:
        raise ValueError(
            f"the checkpoint {path} belongs to another run: it has {what} {reprlib.repr(theirs)}, "
            f"and this call has {reprlib.repr(ours)}. Pass the same arguments, or another path."
        )

    own: archive.Arrays = {}
    settings = describe(request, own)
    for name, what in _ARRAYS.items():
        theirs, ours = arrays[f"identity/{name}"], own[f"identity/{name}"]
        if not np.array_equal(theirs, ours):
            refuse(what + f" with {name} =" * (what == "bounds"), theirs.tolist(), ours.tolist())
    for name, ours in settings.items():
        theirs = saved[name]
        if name in ("method", "polish") and theirs and ours:
            # An option that the file does not know was added later, and is left to this call.
            for option in [key for key in theirs if theirs[key] != ours.get(key)][:1]:
                label = name if option == "name" else f"the {name} option {option} ="
                refuse(label, theirs[option], ours.get(option))
        elif theirs != ours:
            refuse("bounds for the variables" if name == "variables" else f"{name} =", theirs, ours)


def saved_bounds(saved: Any, arrays: archive.Arrays) -> tuple[Bounds, list[Any]]:
    """Return the bounds and the start points as the user gave them."""
    places = archive.unpack(saved["variables"], arrays)

    def shaped(flat: Any) -> Any:
        return jax.tree.map(lambda place: flat[place], places)

    limits = (shaped(arrays[f"identity/{name}"]) for name in ("lower", "upper", "log", "integer"))
    return Bounds(*limits), list(map(shaped, arrays["identity/given"]))


def saved_method(saved: Any, argument: str) -> Method | None:
    """Rebuild a built-in method whose options are plain data."""
    described = saved[argument]
    if described is None:
        return None
    given = {key: _decode(value) for key, value in described.items() if key != "name"}
    if described["name"] not in METHODS or any(isinstance(v, dict) for v in given.values()):
        raise ValueError(
            f"the saved {argument} {described['name']!r} is or holds code, which a file does not "
            f"keep. Pass it again as {argument}=."
        )
    return method_class(described["name"])(**given)


def _describe_method(method: Method) -> dict[str, Any]:
    if isinstance(method, Foreign):
        own = method.unwrap()
        return {"name": type(own).__qualname__, "numbers": _encode(jax.tree.leaves(own))}
    built_in = method.name in METHODS and type(method) is method_class(method.name)
    name = method.name if built_in else type(method).__qualname__
    return {"name": name} | {key: _encode(value) for key, value in options(method).items()}


def _encode(value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, numbers.Real | np.generic | np.ndarray | jax.Array) and not is_key(value):
        return np.asarray(value).tolist()
    if type(value) in (list, tuple):
        return list(map(_encode, value))
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return {"code": True} | {field.name: _encode(getattr(value, field.name)) for field in fields}


def _decode(value: Any) -> Any:
    return tuple(map(_decode, value)) if isinstance(value, list) else value
