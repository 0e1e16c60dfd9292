"""Derivative-free optimization of noisy and rough functions: QNSTOP in JAX.

The public names are listed in `__init__.pyi` and load on first use, so that a worker process that
only evaluates an objective never imports JAX.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
