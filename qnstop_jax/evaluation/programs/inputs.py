"""The words of a command line, and the files that each call's folder gets."""

import os
import re
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path

from qnstop_jax.evaluation.programs import fields

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike] | None

# A script or a program stays where it is, beside what it imports.
_SCRIPTS = {".py", ".sh", ".r", ".jl", ".m", ".pl", ".rb", ".js", ".jar", ".lua", ".tcl"}
_SCRIPTS |= {".exe", ".bat", ".cmd", ".ps1"}
_PROGRAMS = (b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")
LARGEST_COPY = 2**24
WINDOWS = os.name == "nt"


class Inputs:
    """Each file is known by its name within a call's folder."""

    def __init__(self, templates: Paths, files: Paths, results: PathLike | None) -> None:
        self.results = None if results is None else os.path.normpath(results)
        if self.results is not None and not _is_within(self.results):
            raise ValueError(
                f"results must lie in a call's folder, but all calls would share {results}"
            )
        self._sources: dict[str, Path] = {}
        self.templates: dict[str, str] = {}
        # What a template includes is looked for beside it.
        homes = [path.parent for path in _listed(templates)] + [Path.cwd()]
        for path in _listed(templates):
            self._add(path.name, path)
            # Bytes that are not UTF-8, and the ends of lines, pass through as they are.
            self.templates[path.name] = path.read_bytes().decode(errors="surrogateescape")
        for path in _listed(files):
            home = next((home for home in homes if home in path.parents), path.parent)
            self._add(str(path.relative_to(home)), path)

    def located(self, word: str) -> str:
        """Return the word, so that a file that it names is found from a call's folder."""
        flag, path = re.findall(r"^(-[\w-]+=)?(.*)$", word, re.S)[0]
        whole = Path(os.path.abspath(path))
        for name, source in self._sources.items():
            if path and source == whole:
                return flag + name
        is_file = re.search(r"[^.].*[./\\]|^\.\.?[/\\]", path) and os.path.exists(path)
        if not is_file or os.path.normpath(path) == self.results:
            return word
        # It may be an output that a trial has left, which calls must not share.
        if _is_within(path) and _is_data(whole):
            self._add(os.path.normpath(path), whole)
            return word
        return flag + str(whole)

    def put_into(self, folder: Path, values: fields.Values) -> None:
        for name, source in sorted(self._sources.items()):
            (target := folder / name).parent.mkdir(parents=True, exist_ok=True)
            if name in self.templates:
                text = fields.filled(self.templates[name], values)
                target.write_bytes(text.encode(errors="surrogateescape"))
            elif source.is_dir():
                shutil.copytree(source, target, copy_function=_copy, dirs_exist_ok=True)
            else:
                _copy(source, target)
        if self.results is not None:  # A copy of an old one would pass for the answer.
            (folder / self.results).unlink(missing_ok=True)
            (folder / self.results).parent.mkdir(parents=True, exist_ok=True)

    def _add(self, name: str, path: Path) -> None:
        if not path.exists():
            raise FileNotFoundError(f"there is no file {path}")
        if (other := self._sources.setdefault(name, path)) != path:
            raise ValueError(f"{other} and {path} would both be {name} in a call's folder")


def split(command: str | Sequence[PathLike]) -> list[str]:
    if not isinstance(command, str):
        words = [*map(str, command)]
    elif found := re.search(
        r"\s(\|\|?|&&|;|<|2?>>?)\s", re.sub(r"'[^']*'|\"[^\"]*\"", "_", command)
    ):
        raise ValueError(
            f"the command has {found[1]!r}, but no shell runs it. Put it in a script, or write "
            "sh -c '...'"
        )
    else:
        reader = shlex.shlex(command, posix=True)
        reader.whitespace_split, reader.commenters = True, ""
        reader.escape = "" if WINDOWS else reader.escape  # There a backslash is part of a path.
        try:
            words = [*reader]
        except ValueError as error:
            raise ValueError(f"cannot read the command {command!r}: {error}") from None
    if not words:
        raise ValueError("the command is empty")
    return words


def _listed(paths: Paths) -> list[Path]:
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths or []
    return [Path(os.path.abspath(os.path.expanduser(path))) for path in listed]


def _is_within(path: str) -> bool:
    return not os.path.isabs(path) and ".." not in Path(path).parts


def _is_data(path: Path) -> bool:
    """A file's mode does not tell: on Windows, and on many mounts, all are executable."""
    if not path.is_file() or path.suffix.lower() in _SCRIPTS or path.stat().st_size > LARGEST_COPY:
        return False
    with open(path, "rb") as file:
        return not file.read(4).startswith(_PROGRAMS)


def _copy(source: PathLike, target: PathLike) -> None:
    """The copy can be run if the source can, and written to in any case."""
    shutil.copyfile(source, target)
    os.chmod(target, os.stat(source).st_mode | 0o200)
