"""The devices that a run uses, and arrays that are spread over them or over machines."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec

from qnstop_jax import loops, meshes
from qnstop_jax.arrays import Tree, is_key
from qnstop_jax.driver.hardware.compiler import Effort, cpu_options

Device = Any
"""A `jax.Device`, which type checkers do not know as a type."""
DevicesLike = Literal["all"] | int | Device | Sequence[Device] | Mesh | None


def as_mesh(devices: DevicesLike) -> Mesh | None:
    """Return a mesh for "all", a count, one device or several, or a mesh."""
    if devices is None:
        return None
    if isinstance(devices, numbers.Integral) and not isinstance(devices, bool):
        if not 1 <= int(devices) <= jax.device_count():
            raise ValueError(
                f"devices={devices}, but JAX has {jax.device_count()}: {jax.devices()}"
            )
        devices = jax.devices()[: int(devices)]
    elif isinstance(devices, str) and devices == "all":
        devices = jax.devices()
    flat = np.array(getattr(devices, "devices", devices), object).ravel()
    if (
        not len(flat)
        or not all(isinstance(d, jax.Device) for d in flat)
        or len({*flat}) < len(flat)
    ):
        raise ValueError(
            f'devices must be "all", a count, distinct JAX devices or a mesh, got {devices!r}'
        )
    # JAX lets us divide work only over the mesh that is set.
    if (chosen := jax.sharding.get_abstract_mesh()).empty:
        return Mesh(flat, ("starts",))
    if chosen.size != len(flat):
        raise ValueError(
            f"devices= names {len(flat)}, but the mesh that is set, or that the data are sharded "
            f"over, has {chosen.size}"
        )
    return Mesh(flat.reshape(chosen.axis_sizes), chosen.axis_names, chosen.axis_types)


def beside_host() -> Mesh | None:
    """Return where to search for a host objective: on the CPU, unless the user has said otherwise.

    Each step would wait for an accelerator, and JAX would reserve most of its memory.
    """
    is_chosen = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    if is_chosen or jax.default_backend() == "cpu":
        return None
    try:
        return as_mesh(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS has left the CPU out.
        return None


def first_device(mesh: Mesh | None) -> Device:
    """Return a device of this process that the run computes on."""
    if mesh is not None:
        return mesh.local_devices[0]
    device = jax.default_device.value
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


def count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def process_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else len({device.process_index for device in mesh.devices.flat})


def leads(mesh: Mesh | None) -> bool:
    """Return whether this is the process that writes files and shows progress."""
    return mesh is None or not mesh.is_multi_process or jax.process_index() == 0


def agreed(mesh: Mesh | None, value: int) -> int:
    """Return the largest of the processes' values: their clocks differ, their steps must not."""
    if mesh is None or not mesh.is_multi_process:
        return value
    from jax.experimental import multihost_utils

    return int(multihost_utils.process_allgather(np.int32(value)).max())


def over(mesh: Mesh | None, function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Run `function(shared, own)` on each device's slice of `own`, with no communication."""
    if mesh is None:
        return function
    return meshes.divided(function, mesh, mesh.axis_names)


def compiled(
    mesh: Mesh | None,
    function: Callable[..., Tree],
    *,
    donates: bool = False,
    effort: Effort = "usual",
) -> Callable[..., Tree]:
    """Return `over` as one program. If it `donates`, its results take the memory of `own`."""
    platform = first_device(mesh).platform
    return _compiled(mesh, function, platform, loops.are_fixed(platform), donates, effort)


@functools.cache
def _compiled(
    mesh: Mesh | None,
    function: Callable[..., Tree],
    platform: str,
    fixed: bool,
    donates: bool,
    effort: Effort,
) -> Callable[..., Tree]:
    @functools.wraps(function)
    def program(shared: Any, own: Any) -> Tree:
        with loops.fixed(fixed), meshes.entered((shared, own)):
            return over(mesh, function)(shared, own)

    options = cpu_options(effort) if platform == "cpu" else None
    return jax.jit(program, compiler_options=options, donate_argnums=[1] * donates)


def put(mesh: Mesh | None, tree: Tree, *, split: bool) -> Tree:
    """Place arrays on the devices: a slice of the first axis on each, or a copy."""
    if mesh is None:
        return jax.device_put(tree)
    sharding = NamedSharding(mesh, Spec(mesh.axis_names) if split else Spec())

    def place(leaf: jax.Array) -> jax.Array:
        if is_key(leaf):
            data = place(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
        if not mesh.is_multi_process:
            return jax.device_put(leaf, sharding)
        array = np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.asarray(leaf).dtype))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(place, tree)


def fetch(array: jax.Array | np.ndarray) -> np.ndarray:
    """Return the whole of an array in NumPy. With several processes, all must call this."""
    if isinstance(array, np.ndarray):
        return array
    array = jax.random.key_data(array) if is_key(array) else array
    if array.is_fully_addressable:
        return np.asarray(array)
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(array, tiled=True)
