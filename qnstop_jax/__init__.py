"""Derivative-free optimization of noisy and rough functions: QNSTOP in JAX.

The public names are listed in `__init__.pyi` and load on first use, so that a worker process that
only evaluates an objective never imports JAX.
"""

import lazy_loader as _lazy_loader

_load, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name != "__version__":
        return _load(name)
    from importlib import metadata

    try:
        return metadata.version("qnstop-jax")
    except metadata.PackageNotFoundError as error:
        # Tools probe every module with hasattr, which lets any other error through.
        raise AttributeError("qnstop_jax has no __version__, as it is not installed") from error
