"""The one file format of results and checkpoints: an .npz with a version, and no pickle."""

import contextlib
import glob
import json
import os
import pathlib
import time
import uuid
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple, TypeGuard

import numpy as np

from qnstop_jax.arrays import Arrays
from qnstop_jax.storage.migrations import FORMAT_VERSION, migrate
from qnstop_jax.warn import warn

_SIGNATURE = "qnstop-jax"
# No write takes this long, so an older draft is what a kill has left behind.
_STALE_SECONDS = 600
# A virus scanner or a reader holds a file for a moment.
_RETRY_SECONDS = 0.01, 0.05, 0.2

Path = str | os.PathLike[str]


class Content(NamedTuple):
    header: dict[str, Any]
    """JSON."""
    arrays: Arrays


def write(path: Path, content: Content) -> None:
    entries: dict[str, Any] = {"format": _SIGNATURE, "format_version": FORMAT_VERSION}
    entries["header"] = np.frombuffer(json.dumps(content.header).encode(), np.uint8)
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **entries | content.arrays)


def has_checkpoint(path: Path | None) -> TypeGuard[Path]:
    """Check the argument `checkpoint`, and return whether its file exists."""
    if not (path is None or isinstance(path, str | os.PathLike)):
        raise TypeError(f"checkpoint must be a path, got {path!r}")
    return path is not None and os.path.exists(os.path.expanduser(path))


def write_checkpoint(path: Path, content: Content, *, last: bool) -> bool:
    """Return False if another program holds the file. The `last` write then goes to a spare one."""
    with unless_busy(path):
        write(path, content)
        return True
    if last:
        write(other := spare(path), content)
        warn(f"another program holds {path}, so the last checkpoint is {other}")
    return False


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Replace a file at once, so that a kill leaves either the old one or the new one."""
    target = pathlib.Path(path).expanduser().resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f"{target.name}.{uuid.uuid4().hex[:12]}.tmp")
    try:
        with open(draft, "xb") as file:
            with contextlib.suppress(OSError):  # There may be no old file, or no modes.
                draft.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        _rename(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _rename(draft: pathlib.Path, target: pathlib.Path) -> None:
    for seconds in _RETRY_SECONDS:
        with unless_busy(target):
            return os.replace(draft, target)
        time.sleep(seconds)
    os.replace(draft, target)


@contextlib.contextmanager
def unless_busy(path: Path) -> Iterator[None]:
    """Leave the block if another program has the file open, which on Windows forbids writing."""
    try:
        yield
    except PermissionError:
        target = pathlib.Path(path).expanduser()
        if not (
            target.is_file() and os.access(target, os.W_OK) and os.access(target.parent, os.W_OK)
        ):
            raise


def spare(path: Path) -> pathlib.Path:
    """Return a new path beside a file that has stayed busy to the end of a run."""
    target = pathlib.Path(path).expanduser()
    return target.with_stem(f"{target.stem}-{uuid.uuid4().hex[:6]}")


def remove_stale_drafts(path: Path) -> None:
    target = pathlib.Path(path).expanduser().resolve()
    for draft in target.parent.glob(f"{glob.escape(target.name)}.{'[0-9a-f]' * 12}.tmp"):
        with contextlib.suppress(OSError):
            if time.time() - draft.stat().st_mtime > _STALE_SECONDS:
                draft.unlink()


def is_archive(path: Path) -> bool:
    path = os.path.expanduser(path)
    if not (os.path.isfile(path) and zipfile.is_zipfile(path)):
        return False
    with zipfile.ZipFile(path) as archive:
        return "format_version.npy" in archive.namelist()


def read(path: Path, kind: str = "result") -> Content:
    """Return a file's content in the current format. It holds a "result" or a "comparison"."""
    with open(os.path.expanduser(path), "rb") as file:
        if not (b"PK".startswith(file.read(2)) or zipfile.is_zipfile(file)):
            raise ValueError(f"{path} is not a qnstop-jax file: it is not an .npz archive")
        try:
            _verify(file)
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                ours = "format" in archive and str(archive["format"]) == _SIGNATURE
                arrays = dict(archive) if ours else {}
        except Exception as error:  # A damaged archive can make its reader raise nearly anything.
            raise ValueError(f"{path} is damaged (truncated or corrupt): {error}") from error
    if not ours:
        raise ValueError(f"{path} is not a qnstop-jax file: another program wrote this archive")
    with complete(path):
        version = int(arrays["format_version"])
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade qnstop-jax."
            )
        content = Content(*migrate(version, json.loads(arrays["header"].tobytes()), arrays))
    if (held := "comparison" if "comparison" in content.header else "result") != kind:
        raise ValueError(
            f"{path} holds a {held}, and not a {kind}; qn.{held.title()}.load reads it"
        )
    return content


@contextlib.contextmanager
def complete(path: Path) -> Iterator[None]:
    """Report a missing entry as a fault of the file."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{path} is damaged (incomplete or corrupt): it lacks {error}") from None


def _verify(file: BinaryIO) -> None:
    """NumPy may stop reading an entry before its checksum, and zipfile may skip whole entries."""
    with zipfile.ZipFile(file) as archive:
        if (name := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"the checksum of {name} is wrong")
        file.seek(-12 - len(archive.comment), os.SEEK_END)  # The record that counts the entries.
        if int.from_bytes(file.read(2), "little") != min(len(archive.namelist()), 0xFFFF):
            raise zipfile.BadZipFile("entries are missing from its directory")
