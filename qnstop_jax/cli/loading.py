"""From words on the command line to problems and methods."""

import ast
import dataclasses
import functools
import importlib
import importlib.util
import sys
from argparse import Namespace
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

from qnstop_jax import problems
from qnstop_jax.cli.limits import Goal
from qnstop_jax.evaluation.programs.command import Command
from qnstop_jax.methods.registry import METHODS, method_class
from qnstop_jax.problems import Problem
from qnstop_jax.study.peers.functions import SCIPY_NAMES


def load_target(arguments: Namespace) -> Problem:
    """Return a problem, or a program or function of variables that may have names."""
    bounds, x0, word = arguments.bounds, arguments.x0, arguments.objective
    if word is not None and not (isinstance(bounds, dict) or isinstance(x0, dict)):
        return load_problem(word, bounds, x0)
    if word is None:
        fun = _command(arguments)
    elif ":" not in word or isinstance(fun := _load(word), Problem):
        raise ValueError(f"the variables of {word} have no names")
    if bounds is None and x0 is None and arguments.known:
        raise ValueError("--known needs --bounds or --x0 to say which columns are the variables")
    if bounds is None and x0 is None:
        raise ValueError(
            "--command needs bounds, as in --bounds rate=0:1, or a first point: --x0 rate=2"
        )
    return Problem(word or arguments.command, fun, bounds, by_name(x0, bounds))


def _command(arguments: Namespace) -> Command:
    limits = [limit for some in arguments.limit or () for limit in some]
    used = filter(None, [arguments.goal, *(limit.output for limit in limits)])
    return Command(
        arguments.command,
        outputs=dict.fromkeys(used) | dict(arguments.outputs or ()),
        response=Goal(arguments.goal, limits).response if arguments.goal else None,
        **{name: getattr(arguments, name) for name in ("template", "files", "results", "folder")},
    )


def by_name(numbers: list[float] | dict[str, float] | None, like: Any) -> Any:
    """Return listed numbers under the names of the variables, if those have any."""
    if not isinstance(numbers, list):
        return numbers
    if not isinstance(like, dict) or (len(numbers) == 1 and len(like) > 1):
        return np.squeeze(numbers) if len(numbers) == 1 else numbers
    if len(numbers) != len(like):
        raise ValueError(f"there are {len(numbers)} numbers for the variables {', '.join(like)}")
    return dict(zip(like, numbers, strict=True))


def load_problem(word: str, bounds: Any, x0: Any) -> Problem:
    """Return the problem that `word` names, with other bounds or another start if given."""
    if isinstance(bounds, dict) or isinstance(x0, dict):
        raise ValueError("only `qnstop run` takes variables with names")
    if word.endswith(".py"):
        raise ValueError(f"name the function too, as in {word}:cost")
    found = _load(word) if ":" in word else problems.get(word)
    if not isinstance(found, Problem):
        if not callable(found):
            raise TypeError(f"{word} is a {type(found).__name__}, not a function or a Problem")
        if bounds is None and x0 is None:
            raise ValueError(
                f"{word} needs bounds, as in --bounds=-1:1,0:5, or a first point, as in --x0=2,1"
            )
        found = Problem(word, found, bounds, x0 if bounds is None else None)
    elif bounds is not None:
        if len(bounds.lower) != found.dimension:
            raise ValueError(
                f"{word} has {found.dimension} variables, but --bounds has {len(bounds.lower)}"
            )
        # The known start and minimum may lie outside the new box.
        found = dataclasses.replace(found, bounds=bounds, x0=None, minimum=None, minimizer=None)
    if x0 is None:
        return found
    if len(x0) != found.dimension:
        raise ValueError(f"{word} has {found.dimension} variables, but --x0 has {len(x0)}")
    return dataclasses.replace(found, x0=x0)


def load_compared(word: str) -> Any:
    """Return a method, or the name or the class of another library's."""
    if word == "cma" or word.lower() in SCIPY_NAMES:
        return word
    return (
        _load(word)
        if word.partition(":")[0].split(".")[0] in ("cma", "evosax")
        else load_method(word)
    )


def load_method(word: str) -> Any:
    """Return the method or peer that `word` names, as in "global:gain=3" or "mine.py:Method"."""
    name, _, settings = word.partition(":")
    if settings and name not in METHODS and "=" not in settings:
        found = _load(word)
        return found() if isinstance(found, type) else found
    cls = method_class(name)
    known = [field.name for field in dataclasses.fields(cls) if field.init]
    options = {}
    for setting in filter(None, settings.split(",")):
        option, equals, text = setting.partition("=")
        if not equals or option not in known:
            raise ValueError(f"{name} takes OPTION=VALUE for {', '.join(known)}; got {setting!r}")
        try:
            options[option] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            options[option] = text
    return cls(**options)


def _load(word: str) -> Any:
    source, _, name = word.rpartition(":")
    if source.endswith(".py"):
        module = _import_file(Path(source).absolute())
    else:
        _search_in(Path.cwd())
        module = importlib.import_module(source)
    try:
        return functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        raise ValueError(f"{source} defines nothing called {name!r}") from None


@functools.cache
def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    _search_in(path.parent)
    spec = importlib.util.find_spec(path.stem) if path.stem.isidentifier() else None
    if spec and spec.origin and Path(spec.origin) == path:
        return importlib.import_module(path.stem)
    # Workers cannot import a file with a name like my-model.py or random.py, so they get its code.
    spec = importlib.util.spec_from_file_location(f"_qnstop_{abs(hash(path))}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    cloudpickle.register_pickle_by_value(module)
    return module


def _search_in(folder: Path) -> None:
    # At the end of the path, the user's files cannot hide a module that we import later.
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
