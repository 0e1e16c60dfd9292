"""A program as the objective. Workers load this file, so it must not import JAX."""

import contextlib
import dataclasses
import difflib
import inspect
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qnstop_jax.evaluation.host import jobs
from qnstop_jax.evaluation.response import Response

_FIELD = re.compile(
    r"\{\{(?P<escaped>[^{}]*)\}\}|\{(?P<name>\w[\w.\[\]-]*)(?::(?P<spec>[^{}\"']*))?\}"
)
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[dDqQ]([+-]?\d+)|([+-]\d{3}))")
_PARTS = [field.name for field in dataclasses.fields(Response)]
# A script stays where it is, beside what it imports.
_SCRIPTS = {".py", ".sh", ".r", ".jl", ".m", ".pl", ".rb", ".js", ".jar", ".lua", ".tcl"}
LARGEST_COPY = 2**24
STDERR_LINES = 10
# Seeds fit a signed 32-bit integer, and some generators refuse 0.
SEEDS = 1, 2**31 - 1


class CommandError(RuntimeError):
    """A program has failed, or has given no answer."""


class Command:
    """A program as the objective: `Command("./simulate --rate {rate} --seed {seed}")`.

    No shell is involved. Each call runs in a new folder, and answers with the last line that it
    prints: a number, or a JSON object with the parts of a `Response`.

    Args:
        command: A command line, or its words. `{name}` stands for a variable, `{x[0]}` for an entry
            of a vector and `{x}` for all of them. `{seed}` marks the program as noisy.
        template: A text file with the same fields. Each call's folder gets a filled-in copy, under
            the same name, which `{input}` stands for.
        folder: Where the calls' folders are made and kept. By default they are temporary.
    """

    def __init__(
        self,
        command: str | Sequence[str | os.PathLike[str]],
        *,
        template: str | os.PathLike[str] | None = None,
        folder: str | os.PathLike[str] | None = None,
    ) -> None:
        self._input = None if template is None else Path(template).name
        # Bytes that are not UTF-8, and the ends of lines, pass through as they are.
        raw = b"" if template is None else Path(template).expanduser().read_bytes()
        self._template = raw.decode(errors="surrogateescape")
        program, *words = _split(command)
        if (found := shutil.which(os.path.expanduser(program))) is None:
            reason = "is not executable" if os.path.isfile(program) else "was not found"
            raise FileNotFoundError(f"the program {program!r} {reason}")
        self._copied: dict[str, str] = {}
        self._words = [os.path.abspath(found), *(self._located(word, template) for word in words)]
        self._folder = None if folder is None else Path(folder).expanduser().absolute()
        texts = [*self._words[1:], self._template]
        self._fields = {match["name"] for text in texts for match in _FIELD.finditer(text)} - {None}
        # Only a program that takes a seed asks for random numbers.
        names = ["x", "rng"] if "seed" in self._fields else ["x"]
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def __repr__(self) -> str:
        return f"Command({shlex.join(self._words)!r})"

    def check(self, x: object) -> None:
        """Refuse fields that a point like `x` cannot fill, and variables that have no field."""
        own = dict(_variables(x))
        known = [*own, "seed", *["input"] * (self._input is not None)]
        for name in sorted(self._fields - set(known)):
            close = difflib.get_close_matches(name, known, 1)
            hint = (
                f"Did you mean {{{close[0]}}}?" if close else f"For the text, write {{{{{name}}}}}."
            )
            raise ValueError(f"the command has the field {{{name}}}, but no such variable. {hint}")
        if reserved := {"seed", "input"} & own.keys():
            raise ValueError(f"a variable of a command cannot be called {min(reserved)!r}")
        arrays = {name.rpartition("[")[0] for name in own}
        for name in own:
            passed = any(f"{name}[".startswith(f"{field}[") for field in self._fields)
            if not (passed or name in arrays):
                raise ValueError(f"the program would never see {name}: write {{{name}}} in it")

    def __call__(self, x: object, rng: np.random.Generator | None = None) -> float | Response:
        seed = int(np.random.default_rng(rng).integers(*SEEDS))
        fields: dict[str, list[Any]] = {
            "seed": [seed],
            "input": [self._input],
            **dict(_variables(x)),
        }
        words = [self._words[0]]
        for word in self._words[1:]:
            whole = _FIELD.fullmatch(word)
            words += _texts(whole, fields) if whole else [_filled(word, fields)]
        with self._new_folder() as folder:
            for name, source in self._copied.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(source, folder / name)
            if self._input is not None:
                text = _filled(self._template, fields)
                (folder / self._input).write_bytes(text.encode(errors="surrogateescape"))
            # With pipes, a child that the program leaves behind would keep the call waiting.
            outputs = folder / "stdout.txt", folder / "stderr.txt"
            with open(outputs[0], "wb") as out, open(outputs[1], "wb") as err:
                status = subprocess.call(
                    words, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err
                )
            try:
                return _answer(status, "".join(_last_lines(outputs[0], 1)))
            except ValueError as error:
                end = "\n".join(line[-300:] for line in _last_lines(outputs[1], STDERR_LINES))
                told = f"Its stderr ends with:\n{end}" if end else "Its stderr is empty."
                place = f" in {folder}" if self._folder else ""
                raise CommandError(f"`{shlex.join(words)}`{place} {error}. {told}") from None

    def _located(self, word: str, template: str | os.PathLike[str] | None) -> str:
        """Return the word, so that a file that it names is found from a call's folder."""
        flag, path = re.findall(r"^(-[\w-]+=)?(.*)$", word, re.S)[0]
        if template is not None and os.path.abspath(path) == os.path.abspath(template):
            return flag + Path(template).name
        if not (re.search(r"[^.].*[./]|^\.\.?/", path) and os.path.exists(path)):
            return word
        # It may be an output that a trial has left, which calls must not share.
        is_code = os.access(path, os.X_OK) or Path(path).suffix.lower() in _SCRIPTS
        within = not os.path.isabs(path) and ".." not in Path(path).parts
        if within and not is_code and os.path.getsize(path) <= LARGEST_COPY:
            self._copied[path] = os.path.abspath(path)
            return word
        return flag + os.path.abspath(path)

    @contextlib.contextmanager
    def _new_folder(self) -> Iterator[Path]:
        if self._folder is None:
            with tempfile.TemporaryDirectory(
                prefix=jobs.scratch_prefix(os.getpid()), ignore_cleanup_errors=True
            ) as name:
                yield Path(name)
        else:
            self._folder.mkdir(parents=True, exist_ok=True)
            yield Path(tempfile.mkdtemp(prefix="call-", dir=self._folder))


def _split(command: str | Sequence[str | os.PathLike[str]]) -> list[str]:
    try:
        words = shlex.split(command) if isinstance(command, str) else [*map(str, command)]
    except ValueError as error:
        raise ValueError(f"cannot read the command {command!r}: {error}") from None
    if not words:
        raise ValueError("the command is empty")
    if isinstance(command, str) and (
        found := re.search(r"\s(\|\|?|&&|;|<|2?>>?)\s", _bare(command))
    ):
        raise ValueError(
            f"the command has {found[1]!r}, but no shell runs it. Put it in a script, or write "
            "sh -c '...'"
        )
    return words


def _bare(command: str) -> str:
    return re.sub(r"'[^']*'|\"[^\"]*\"", "_", command)


def _variables(x: object, name: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Yield the name and the numbers of each variable, and of each array of them."""
    if isinstance(x, Mapping):
        for key, part in x.items():
            yield from _variables(part, f"{name}.{key}" if name else str(key))
        return
    array = np.asarray(x, object)
    yield name or "x", array.ravel().tolist()
    for i, row in enumerate(array if array.ndim else ()):
        yield from _variables(row, f"{name or 'x'}[{i}]")


def _texts(field: re.Match[str], values: Mapping[str, Sequence[object]]) -> list[str]:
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


def _filled(text: str, values: Mapping[str, Sequence[object]]) -> str:
    return _FIELD.sub(lambda field: " ".join(_texts(field, values)), text)


def _last_lines(path: Path, count: int) -> list[str]:
    """Return the last lines that are not blank, from a file of any size."""
    with open(path, "rb") as file:
        size, reach = file.seek(0, os.SEEK_END), 4096
        while True:
            file.seek(max(size - reach, 0))
            lines = list(
                filter(None, map(str.strip, file.read().decode(errors="replace").splitlines()))
            )
            if len(lines) > count or reach >= size:
                return lines[-count:]
            reach *= 8


def _answer(status: int, line: str) -> float | Response:
    """Read a program's last line, or raise a ValueError that says what the program did."""
    if status < 0:
        raise ValueError(f"was ended by signal {-status} ({signal.strsignal(-status)})")
    if status:
        raise ValueError(f"exited with status {status}")
    shown = repr(line if len(line) < 200 else f"{line[:200]}...")
    try:
        if not line.startswith("{"):
            return float(_FORTRAN.sub(r"\1e\2\3", line))
        # C prints nan and inf, which JSON spells otherwise.
        parts = json.loads(re.sub(r"-?\b(?:nan|inf)\b", "NaN", line))
    except ValueError:
        last = f"printed {shown} last" if line else "printed nothing"
        raise ValueError(f"{last}, where a number or a JSON object was expected") from None
    if not parts or parts.keys() - _PARTS:
        raise ValueError(f"printed {shown}, but the keys of an answer are {', '.join(_PARTS)}")
    # A null is a failure, and not a part left out.
    return Response(**{name: np.nan if part is None else part for name, part in parts.items()})
