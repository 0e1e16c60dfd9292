"""The one file format of results and checkpoints: an .npz with a version, and no pickle."""

import collections
import contextlib
import json
import os
import pathlib
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

FORMAT_VERSION = 1
_SIGNATURE = "qnstop-jax"

Path = str | os.PathLike[str]
Arrays = dict[str, NDArray[Any]]


def write(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Replace the file at once, so that a kill leaves either the old one or the new one."""
    target = pathlib.Path(path).expanduser().resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(target.name + ".tmp")
    front = {"format": _SIGNATURE, "format_version": FORMAT_VERSION}
    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    try:
        with open(draft, "wb") as file:
            np.savez(file, allow_pickle=False, **front, header=text, **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path) -> tuple[dict[str, Any], Arrays]:
    with open(os.path.expanduser(path), "rb") as file:
        start = file.read(2)
        if not b"PK".startswith(start):
            raise ValueError(f"{path} is not a qnstop-jax file: it is not an .npz archive")
        file.seek(0)
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                ours = "format" in archive and str(archive["format"]) == _SIGNATURE
                arrays = dict(archive) if ours else {}
        except (zipfile.BadZipFile, ValueError, OSError, EOFError, RuntimeError) as error:
            raise ValueError(f"{path} is truncated or corrupt: {error}") from error
    if not ours:
        raise ValueError(f"{path} is not a qnstop-jax file: another program wrote this archive")
    with complete(path):
        version = int(arrays["format_version"])
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade qnstop-jax."
            )
        return json.loads(arrays["header"].tobytes()), arrays


@contextlib.contextmanager
def complete(path: Path) -> Iterator[None]:
    """Report a missing entry as a fault of the file."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{path} is incomplete or corrupt: it lacks {error}") from None


def pack(tree: Any, name: str, arrays: Arrays) -> Any:
    """Put a pytree's leaves into `arrays`, and return its structure for the header."""
    if tree is None:
        return None
    children, _ = jax.tree.flatten_with_path(tree, is_leaf=lambda child: child is not tree)
    if jax.tree_util.all_leaves([tree]):
        arrays[name] = np.asarray(tree)
        return name
    packed = [pack(child, f"{name}/{i}", arrays) for i, (_, child) in enumerate(children)]
    if type(tree) in (list, tuple):
        return {"type": type(tree).__name__, "children": packed}
    keys = [getattr(key, "key", None) for (key,), _ in children]
    if not all(isinstance(key, str | int | float) for key in keys):
        keys = [jax.tree_util.keystr(key, simple=True) for key, _ in children]
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return {"type": "namedtuple", "name": type(tree).__name__, "keys": keys, "children": packed}
    return {"type": "dict" if type(tree) is dict else "ordered", "keys": keys, "children": packed}


def unpack(structure: Any, arrays: Arrays) -> Any:
    """Undo `pack`. A class of the user's own comes back as a dict, as loading runs no code."""
    if structure is None or isinstance(structure, str):
        return structure and arrays[structure][()]
    children = [unpack(child, arrays) for child in structure["children"]]
    if structure["type"] in ("list", "tuple"):
        return children if structure["type"] == "list" else tuple(children)
    if structure["type"] == "namedtuple":
        return collections.namedtuple(structure["name"], structure["keys"], rename=True)(*children)
    kind = dict if structure["type"] == "dict" else collections.OrderedDict
    return kind(zip(structure["keys"], children, strict=True))
