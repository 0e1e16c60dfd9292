"""The JAX settings that a worker shares with its parent. This file does not import JAX."""

import os
import sys

# Those that change what an objective computes, or where.
_SHARED = """enable_x64 default_matmul_precision default_prng_impl threefry_partitionable
    numpy_dtype_promotion numpy_rank_promotion debug_nans debug_infs disable_jit platforms
    compilation_cache_dir"""


def current() -> dict[str, object]:
    config = sys.modules["jax"].config
    return {name: getattr(config, name, None) for name in (f"jax_{n}" for n in _SHARED.split())}


def adopt(settings: dict[str, object]) -> None:
    """JAX reads the environment when it is imported, so a worker without it pays nothing."""
    for name, value in settings.items():
        if "jax" not in sys.modules:
            os.environ.update(
                {} if value is None else {name.upper(): str(getattr(value, "value", value))}
            )
        elif getattr(sys.modules["jax"].config, name, value) != value:
            sys.modules["jax"].config.update(name, value)
