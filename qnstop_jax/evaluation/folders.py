"""The folders in which a program's calls run. Workers load this file, so it imports no JAX."""

import contextlib
import itertools
import os
import platform
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path


class _Latest(threading.local):
    """The folder that this thread's call has kept, for the log."""

    path = ""
    listener: Callable[[str], object] | None = None
    """A worker tells its parent at once, as the call may never return."""


latest = _Latest()
_last_numbers: dict[Path, int] = {}


@contextlib.contextmanager
def new_folder(parent: Path | None) -> Iterator[Path]:
    """Yield the next numbered folder in `parent`, which stays, or else a temporary one."""
    if parent is not None:
        latest.path = str(folder := _numbered(parent))
        if latest.listener is not None:
            latest.listener(latest.path)
        yield folder
        return
    prefix = scratch_prefix(os.getpid())
    with tempfile.TemporaryDirectory(prefix=prefix, ignore_cleanup_errors=True) as name:
        yield Path(name)


def scratch_prefix(pid: int) -> str:
    """Return how a process's temporary folders begin, so that they can be removed after a kill."""
    return f"qnstop-{platform.node()}-{pid}-"


def _numbered(parent: Path) -> Path:
    """Of several workers that try a number, only one can make its folder."""
    parent.mkdir(parents=True, exist_ok=True)
    if not (parent / f"call-{_last_numbers.get(parent, 0):06}").exists():
        # Some of an earlier run's folders may be gone, and their numbers are still in its log.
        numbers = (path.name.removeprefix("call-") for path in parent.glob("call-*"))
        _last_numbers[parent] = max(map(int, filter(str.isdecimal, numbers)), default=0)
    for number in itertools.count(_last_numbers[parent] + 1):
        with contextlib.suppress(FileExistsError):
            (folder := parent / f"call-{number:06}").mkdir()
            break
    _last_numbers[parent] = number
    return folder
