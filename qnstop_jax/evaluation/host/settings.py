"""The JAX settings that a worker shares with its parent. This file does not import JAX."""

import os
import sys

# Those that change what an objective computes, or where.
_SHARED = """enable_x64 default_matmul_precision default_prng_impl threefry_partitionable
    numpy_dtype_promotion numpy_rank_promotion debug_nans debug_infs disable_jit platforms
    compilation_cache_dir"""


def current() -> dict[str, object]:
    """Return plain values. Loading one of JAX's enums would import it."""
    names = (f"jax_{name}" for name in _SHARED.split())
    values = {name: getattr(sys.modules["jax"].config, name, None) for name in names}
    return {name: getattr(value, "value", value) for name, value in values.items()}


def adopt(settings: dict[str, object]) -> None:
    """JAX reads the environment when it is imported, so a worker without it pays nothing."""
    if "jax" not in sys.modules:
        os.environ.update({k.upper(): str(a) for k, a in settings.items() if a is not None})
        return
    for name, value in current().items():
        if settings.get(name, value) != value:
            sys.modules["jax"].config.update(name, settings[name])
