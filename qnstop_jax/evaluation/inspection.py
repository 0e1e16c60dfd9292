"""What can be learned about an objective by reading it, without calling it."""

import dis
import functools
import inspect
import numbers
import random
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_HOST_PACKAGES = {"numpy", "scipy", *sys.stdlib_module_names}
_HOST_BUILTINS = {"float", "int", "open", "print", "next"}
_HOST_OPERATIONS = {"STORE_GLOBAL", "STORE_SUBSCR", "STORE_ATTR", "RAISE_VARARGS"}
_DATA = (numbers.Number, str, bytes, np.ndarray, np.generic, type(None))
_CONTAINERS = (list, tuple, set, dict)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_RANDOM_NAMES = {"random", "default_rng", "rvs", "urandom"}
# Reading stops here, as an objective may refer to a whole program.
_MAX_OBJECTS = 500


def random_parameter(fun: Callable[..., Any], arg_count: int) -> tuple[str | None, int | None]:
    """Return "key" or "rng" if `fun` wants one, and its place among `args` if a name won't do.

    One that the user supplies, through `args` or `functools.partial`, is left to the user.
    """
    try:
        parameters = inspect.signature(fun).parameters
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return None, None
    name = next((name for name in ("key", "rng") if name in parameters), None)
    if name is None or name in getattr(fun, "keywords", ()):
        return None, None
    position, kind = list(parameters).index(name) - 1, parameters[name].kind
    kinds = [parameter.kind for parameter in parameters.values()]
    positional = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds)
    if position < arg_count == positional - 1 and inspect.Parameter.VAR_POSITIONAL not in kinds:
        return None, None  # `args` fills every place, this one included.
    by_name = kind != inspect.Parameter.POSITIONAL_ONLY and position >= arg_count
    return name, None if by_name or kind == inspect.Parameter.KEYWORD_ONLY else position


def is_plain_python(*roots: Any) -> bool:
    """Return whether code uses NumPy, SciPy or the standard library, and cannot reach JAX.

    Such an objective is never traced: a trace would run its side effects, and where it happens to
    succeed, as with `np.sum`, it would trade the float64 that NumPy code expects for float32.
    """
    evidence = False
    for count, thing in enumerate(_reachable(roots)):
        if count >= _MAX_OBJECTS:
            return False
        if isinstance(thing, types.CodeType):
            for step in dis.get_instructions(thing):
                if step.opname == "IMPORT_NAME" and step.argval.split(".")[0] not in _HOST_PACKAGES:
                    return False
                evidence |= _needs_host(step, thing)
        elif isinstance(thing, (*_DATA, *_CONTAINERS, functools.partial, types.MethodType)):
            continue
        elif _package(thing) in _HOST_PACKAGES:
            evidence = True
        elif not _is_readable(thing):
            return False
    return evidence


def mentions_randomness(*roots: Any) -> bool:
    """Return whether code refers to a random generator, or to a module that has them."""
    return any(
        isinstance(thing, _GENERATORS)
        or (isinstance(thing, types.CodeType) and not _RANDOM_NAMES.isdisjoint(thing.co_names))
        or isinstance(getattr(thing, "__self__", None), _GENERATORS)
        for thing in _reachable(roots)
    )


def random_states(*roots: Any) -> str:
    """Return the states of the global generators and of those that the code refers to."""
    own = [thing for thing in _reachable(roots) if isinstance(thing, _GENERATORS)]
    with np.printoptions(threshold=2):
        return repr([_state(generator) for generator in (np.random, random, *own)])


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if hasattr(generator, "get_state"):
        return generator.get_state(legacy=False)
    return None if isinstance(generator, random.SystemRandom) else hash(generator.getstate()[1])


def _needs_host(step: dis.Instruction, code: types.CodeType) -> bool:
    return (
        step.opname in _HOST_OPERATIONS
        or step.opname == "IMPORT_NAME"
        or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
        or (step.opname == "LOAD_GLOBAL" and step.argval in _HOST_BUILTINS)
        or (step.opname in ("LOAD_ATTR", "LOAD_METHOD") and step.argval == "append")
    )


def _is_readable(thing: Any) -> bool:
    """Return whether this is a function, a class or an instance written in Python, outside JAX."""
    if _package(thing) in ("jax", "jaxlib") or isinstance(thing, types.ModuleType):
        return False
    kind = thing if isinstance(thing, type) else type(thing)
    members = (member for base in kind.__mro__[:-1] for member in vars(base).values())
    compiled = (types.WrapperDescriptorType, types.MethodDescriptorType)
    return kind is types.FunctionType or not any(isinstance(m, compiled) for m in members)


def _package(thing: Any) -> str:
    name = thing.__name__ if isinstance(thing, types.ModuleType) else None
    name = name or getattr(thing, "__module__", None) or type(thing).__module__
    if name == "builtins" and isinstance(thing, types.FunctionType):
        return "__main__"  # A function that `exec` made in a bare namespace.
    return str(name).split(".")[0]


def _reachable(roots: tuple[Any, ...]) -> Iterator[Any]:
    queue, seen = list(roots), set()
    for thing in queue:
        if id(thing) not in seen:
            seen.add(id(thing))
            yield thing
            if len(seen) > _MAX_OBJECTS:
                return
            queue.extend(_references(thing))


def _references(thing: Any) -> list[Any]:
    if isinstance(thing, _CONTAINERS):
        items = thing.values() if isinstance(thing, dict) else thing
        return [item for item in items if not isinstance(item, _DATA)]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, types.ModuleType | types.CodeType):
        return []
    if isinstance(thing, type):
        return _methods(thing)
    if isinstance(thing, types.FunctionType):
        wrapped = [thing.__wrapped__] if hasattr(thing, "__wrapped__") else []
        if _package(thing) in {"jax", *_HOST_PACKAGES}:
            return wrapped
        codes = [thing.__code__]
        for code in codes:
            codes.extend(c for c in code.co_consts if isinstance(c, types.CodeType))
        used = [thing.__globals__.get(name) for code in codes for name in code.co_names]
        cells = [_contents(cell) for cell in thing.__closure__ or ()]
        return [*codes, *used, *cells, thing.__defaults__, thing.__kwdefaults__]
    if _package(thing) in ("jax", "jaxlib"):
        return []
    members = vars(type(thing)).items()
    slots = [name for name, member in members if isinstance(member, types.MemberDescriptorType)]
    return [*(getattr(thing, name, None) for name in ("__dict__", *slots)), *_methods(type(thing))]


def _methods(kind: type) -> list[Any]:
    """Return the functions that an instance of a user's class may run once it exists."""
    own = [base for base in kind.__mro__ if _package(base) not in {"jax", *_HOST_PACKAGES}]
    members = [
        getattr(member, "__func__", None) or getattr(member, "fget", member)
        for base in own
        for name, member in vars(base).items()
        if name == "__call__" or not name.startswith("__")
    ]
    return [member for member in members if not inspect.isdatadescriptor(member)]


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The enclosing function has not assigned it yet.
        return None
