"""XLA's settings for our own programs on the CPU. They hold for those programs alone."""

import functools
from typing import Any

import jax
import numpy as np

_WANTED: dict[str, Any] = {
    # By default sums go to a kernel library too, where short ones take several times as long.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # These two compile in little more than half the time, and the code is as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 2,
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def cpu_options() -> dict[str, Any]:
    """Return the wanted options that this XLA knows, as they come and go between releases."""
    if _accepted(_WANTED):
        return _WANTED
    return {name: value for name, value in _WANTED.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda x: x).lower(np.int32(0)).compile(compiler_options=options)
    except (RuntimeError, ValueError):
        return False
    return True
