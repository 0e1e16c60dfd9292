"""BLAS held to one thread while any run needs that, and then given its own number back.

Its threads fight those of a compiled run, and slow down the small matrices of a model's fit.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator

import threadpoolctl

_lock = threading.Lock()
_holders: set[object] = set()
_limits = contextlib.ExitStack()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the process's, so runs in several threads share it and the last one lifts it."""
    holder = object()
    try:
        with _lock:
            if not _holders:
                for library in _libraries("scipy.linalg" in sys.modules):
                    _limits.callback(library.set_num_threads, library.num_threads)
                    library.set_num_threads(1)
            _holders.add(holder)
        yield
    finally:
        with _lock:
            _holders.discard(holder)
            if not _holders:
                _limits.close()


@functools.cache
def _libraries(lapack_is_loaded: bool) -> list[threadpoolctl.LibController]:
    """Find the BLAS libraries, which takes milliseconds. JAX loads SciPy's on first need."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
