"""The fields of a command line and of its templates, such as {rate}."""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

_FIELD = re.compile(
    r"\{\{(?P<escaped>[^{}]*)\}\}|\{(?P<name>\w[\w.\[\]-]*)(?::(?P<spec>[^{}\"']*))?\}"
)
Values = Mapping[str, Sequence[object]]


def found_in(texts: Iterable[str]) -> set[tuple[str, str]]:
    """Return the name and the format of each field."""
    fields = (match for text in texts for match in _FIELD.finditer(text))
    return {(field["name"], field["spec"] or "") for field in fields if field["name"]}


def check(fields: set[tuple[str, str]], x: object, given: Values) -> None:
    """Refuse fields that a point like `x` cannot fill, and variables that have no field."""
    own, names = dict(variables(x)), {name for name, _ in fields}
    for name in sorted(names - own.keys() - given.keys()):
        close = difflib.get_close_matches(name[:100], [*own, *given], 1)
        hint = f"Did you mean {{{close[0]}}}?" if close else f"For the text, write {{{{{name}}}}}."
        raise ValueError(f"the command has the field {{{name}}}, but no such variable. {hint}")
    if reserved := {"seed", "input"} & own.keys():
        raise ValueError(f"a variable of a command cannot be called {min(reserved)!r}")
    arrays = {name.rpartition("[")[0] for name in own}
    for name in own:
        if not (name in arrays or any(f"{name}[".startswith(f"{field}[") for field in names)):
            raise ValueError(f"the program would never see {name}: write {{{name}}} in it")
    for name, spec in sorted(fields):
        if spec and not any(_formats(value, spec) for value in (0, 0.5, "text")):
            raise ValueError(
                f"the field {{{name}:{spec}}} has no format such as 12.4E. For the text, write "
                f"{{{{{name}:{spec}}}}}."
            )


def variables(x: object, name: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Yield the name and the numbers of each variable, and of each array of them."""
    if isinstance(x, Mapping):
        for key, part in x.items():
            yield from variables(part, f"{name}.{key}" if name else str(key))
        return
    array = np.asarray(x, object)
    yield name or "x", array.ravel().tolist()
    for i, row in enumerate(array if array.ndim else ()):
        yield from variables(row, f"{name or 'x'}[{i}]")


def filled(text: str, values: Values) -> str:
    return _FIELD.sub(lambda field: " ".join(_texts(field, values)), text)


def words(word: str, values: Values) -> list[str]:
    """Return what a word of the command line becomes. An array gives a word for each entry."""
    if not (field := _FIELD.fullmatch(word)):
        return [filled(word, values)]
    # argparse takes -1.5e-05 for a flag, and -0.000015 for a number.
    return [
        np.format_float_positional(float(text), trim="-")
        if re.fullmatch(r"-\d(\.\d+)?e[+-]\d+", text)
        else text
        for text in _texts(field, values)
    ]


def _texts(field: re.Match[str], values: Values) -> list[str]:
    if field["name"] is None:
        return [f"{{{field['escaped']}}}" if _FIELD.fullmatch(field[0][1:-1]) else field[0]]
    return [_text(value, field["spec"] or "") for value in values[field["name"]]]


def _text(value: Any, spec: str) -> str:
    """A whole number has no point, so that a program can read it as an integer."""
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    if "." in spec and isinstance(value, int):
        return format(float(value), spec)
    value = value if isinstance(value, int | float) else str(value)
    return format(int(value) if whole and "." not in spec else value, spec)


def _formats(value: object, spec: str) -> bool:
    try:  # A width of five digits is a number in some other language's braces.
        return not re.search(r"\d{5}", spec) and bool(_text(value, spec))
    except ValueError:
        return False
