"""What can be learned about an objective by reading it, without calling it."""

import dis
import functools
import inspect
import itertools
import numbers
import random
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from qnstop_jax.evaluation.response import Response

_JAX_PACKAGES = {"jax", "jaxlib"}
_LIBRARIES = {"numpy", "scipy", *_JAX_PACKAGES, *sys.stdlib_module_names}
# These compute, and reach no file, process, network or clock.
_CLOSED_PACKAGES = {"builtins", "collections", "functools", "itertools", "math", "operator"}
_CLOSED_PACKAGES |= {"numpy", "scipy", *_JAX_PACKAGES}
_HOST_BUILTINS = {"float", "int", "open", "print", "next", "setattr", "exec", "eval", "globals"}
_MUTATORS = {"append", "extend", "insert", "add", "update", "setdefault", "pop", "fill", "put"}
_MUTATORS |= {"remove", "clear", "discard", "popitem", "__setitem__", "__iadd__"}
_EFFECTS = {"STORE_GLOBAL", "STORE_SUBSCR", "STORE_SLICE", "STORE_ATTR", "DELETE_SUBSCR"}
_EFFECTS |= {"RAISE_VARARGS", "IMPORT_NAME"}
_DATA = (numbers.Number, str, bytes, np.ndarray, np.generic, type(None))
_CONTAINERS = (list, tuple, set, dict)
_TRANSPARENT = (*_CONTAINERS, functools.partial, types.MethodType, types.CodeType)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_RANDOM_NAMES = {"random", "default_rng", "rvs", "urandom"}
# Reading stops here, as an objective may refer to a whole program, or to a long log of its calls.
_MAX_OBJECTS = 2000
_MAX_ITEMS = 50


def parameters_of(fun: Callable[..., object]) -> Mapping[str, inspect.Parameter]:
    """Read a user's signature. Its annotations may name what only a type checker imports."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(fun, annotation_format=Format.FORWARDREF).parameters
    return inspect.signature(fun).parameters


def random_parameter(fun: Callable[..., object], arg_count: int) -> tuple[str | None, int | None]:
    """Return "key" or "rng" if `fun` wants one, and its place among `args` if a name won't do.

    One that the user supplies, through `args` or `functools.partial`, is left to the user.
    """
    try:
        parameters = parameters_of(fun)
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return None, None
    names = [n for n in ("key", "rng") if n in parameters and _may_be_source(parameters[n].default)]
    if not names or (name := names[0]) in getattr(fun, "keywords", ()):
        return None, None
    position, kind = list(parameters).index(name) - 1, parameters[name].kind
    kinds = [parameter.kind for parameter in parameters.values()]
    positional = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds)
    if position < arg_count == positional - 1 and inspect.Parameter.VAR_POSITIONAL not in kinds:
        return None, None  # `args` fills every place, this one included.
    by_name = kind != inspect.Parameter.POSITIONAL_ONLY and position >= arg_count
    return name, None if by_name or kind == inspect.Parameter.KEYWORD_ONLY else position


class Code:
    """Some functions and data, with all that they refer to."""

    def __init__(self, *roots: object) -> None:
        self._things = list(itertools.islice(_reachable(roots), _MAX_OBJECTS))
        self._codes = [thing for thing in self._things if isinstance(thing, types.CodeType)]
        self._names = {name for code in self._codes for name in code.co_names}
        opaque = [thing for thing in self._things if not _is_readable(thing)]
        self._packages = set(map(_package, opaque))
        if len(self._things) == _MAX_OBJECTS:
            self._packages.add("?")  # What was left unread may use any package.

    @property
    def uses_jax(self) -> bool:
        return not _JAX_PACKAGES.isdisjoint(self._packages)

    def holds(self, kind: type) -> bool:
        return any(isinstance(thing, kind) for thing in self._things)

    @functools.cached_property
    def is_arithmetic(self) -> bool:
        """Whether it uses no library and changes nothing, so that tracing it does no harm."""
        return not self._packages and not any(map(_has_effects, self._codes))

    @property
    def is_closed(self) -> bool:
        """Whether nothing from outside the process can enter its values."""
        opens = "open" in self._names or any(map(_imports, self._codes))
        return self._packages <= _CLOSED_PACKAGES and not opens

    @property
    def mentions_randomness(self) -> bool:
        owners = [getattr(thing, "__self__", thing) for thing in self._things if callable(thing)]
        found = any(isinstance(thing, _GENERATORS) for thing in self._things + owners)
        return found or not _RANDOM_NAMES.isdisjoint(self._names)

    def random_states(self) -> str:
        """Return the states of the global generators and of those that the code refers to."""
        own = [thing for thing in self._things if isinstance(thing, _GENERATORS)]
        with np.printoptions(threshold=2):
            return repr([_state(generator) for generator in (np.random, random, *own)])


def _may_be_source(default: object) -> bool:
    """Return whether a parameter's default could be a key, a generator or a seed."""
    if default is inspect.Parameter.empty or default is None or isinstance(default, _GENERATORS):
        return True
    if isinstance(default, np.ndarray):
        return default.dtype == np.uint32
    plain = (str, bytes, bool, float, range, slice, frozenset, *_CONTAINERS)
    return not (isinstance(default, plain) or callable(default))


def _state(generator: Any) -> object:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if hasattr(generator, "get_state"):
        return generator.get_state(legacy=False)
    return None if isinstance(generator, random.SystemRandom) else hash(generator.getstate()[1])


def _has_effects(code: types.CodeType) -> bool:
    # `+=` on a parameter other than the point changes the caller's list or array.
    passed = code.co_varnames[1 : code.co_argcount + code.co_kwonlyargcount]
    return any(
        step.opname in _EFFECTS
        or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
        or (step.opname == "LOAD_GLOBAL" and step.argval in _HOST_BUILTINS)
        or (step.opname in ("LOAD_ATTR", "LOAD_METHOD") and step.argval in _MUTATORS)
        or (step.argrepr == "+=" and following.argrepr.split(",")[0] in passed)
        for step, following in itertools.pairwise(dis.get_instructions(code))
    )


def _imports(code: types.CodeType) -> bool:
    return dis.opmap["IMPORT_NAME"] in code.co_code[::2]


def _is_readable(thing: object) -> bool:
    """Return whether this is data, or Python code that is not JAX's, NumPy's or the library's."""
    if isinstance(thing, (*_DATA, *_TRANSPARENT)) or thing is Response:
        return not np.ma.isMaskedArray(thing)
    if _package(thing) in _LIBRARIES:
        return False
    kind = thing if isinstance(thing, type) else type(thing)
    members = (member for base in kind.__mro__[:-1] for member in vars(base).values())
    compiled = (types.WrapperDescriptorType, types.MethodDescriptorType)
    in_python = kind in (types.FunctionType, types.ModuleType)
    return in_python or not any(isinstance(member, compiled) for member in members)


def _package(thing: object) -> str:
    if isinstance(thing, types.ModuleType):
        return thing.__name__.split(".")[0]
    # A compiled function of JAX takes on the name and module of the one that it wraps.
    if (kind := str(type(thing).__module__).split(".")[0]) in _JAX_PACKAGES:
        return kind
    name = str(getattr(thing, "__module__", None) or kind).split(".")[0]
    # `exec` in a bare namespace makes functions of the module builtins.
    return "__main__" if name == "builtins" and isinstance(thing, types.FunctionType) else name


def _reachable(roots: tuple[object, ...]) -> Iterator[object]:
    queue, seen = list(roots), set()
    for thing in queue:
        if id(thing) not in seen:
            seen.add(id(thing))
            yield thing
            queue.extend(_references(thing))


def _references(thing: object) -> list[object]:
    if thing is Response:
        return []
    if isinstance(thing, _CONTAINERS):
        items = thing.values() if isinstance(thing, dict) else thing
        objects = (item for item in items if not isinstance(item, _DATA) or np.ma.isMA(item))
        return list(itertools.islice(objects, _MAX_ITEMS))
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, type):
        return _methods(thing)
    if isinstance(thing, types.FunctionType):
        if _package(thing) in _LIBRARIES:
            return [getattr(thing, "__wrapped__", None)]
        return _used_by(thing)
    is_leaf = isinstance(thing, (*_DATA, types.ModuleType, types.CodeType))
    if is_leaf or _package(thing) in _JAX_PACKAGES:
        return []
    members = vars(type(thing)).items()
    slots = [name for name, member in members if isinstance(member, types.MemberDescriptorType)]
    return [*(getattr(thing, name, None) for name in ("__dict__", *slots)), *_methods(type(thing))]


def _used_by(function: types.FunctionType) -> list[object]:
    codes = [function.__code__]
    for code in codes:
        codes.extend(c for c in code.co_consts if isinstance(c, types.CodeType))
    names = [name for code in codes for name in code.co_names]
    used = [function.__globals__.get(name) for name in names]
    used += [sys.modules.get(name) for code in filter(_imports, codes) for name in code.co_names]
    used += [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
    # Of another module of the user's, only the attributes that the function names count.
    followed = set()
    for module in used:
        if isinstance(module, types.ModuleType) and module not in followed and _is_readable(module):
            followed.add(module)
            used += map(vars(module).get, names)
    return [*codes, *used, function.__defaults__, function.__kwdefaults__]


def _methods(kind: type) -> list[object]:
    """Return the functions that an instance of a user's class may run once it exists."""
    own = [base for base in kind.__mro__ if _package(base) not in _LIBRARIES]
    members = [
        getattr(member, "__func__", None) or getattr(member, "fget", member)
        for base in own
        for name, member in vars(base).items()
        if name in ("__call__", "__getitem__") or not name.startswith("__")
    ]
    return [member for member in members if not inspect.isdatadescriptor(member)]
