"""How much memory there is, and the refusal of a run that cannot fit."""

import contextlib
import math
import os
import pathlib

from qnstop_jax.driver.hardware.devices import Device

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def capacity(device: Device) -> float:
    """Return the bytes that a device has, or infinity if the system does not say."""
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(pathlib.Path(path).read_text()))
    return min(limits)


def check_fits(needed: float, device: Device, dimension: int, starts: int) -> None:
    limit = capacity(device)
    if needed > limit:
        raise TooLargeError(
            f"{dimension:,} variables and {starts:,} start{'s' * (starts > 1)} need about "
            f"{needed / 1e9:,.1f} GB of memory, and the limit is {limit / 1e9:,.1f} GB. "
            "Use fewer variables or fewer starts."
        )


class TooLargeError(MemoryError, ValueError):
    """A run was refused before it began."""
