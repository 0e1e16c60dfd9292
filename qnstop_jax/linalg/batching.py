"""How a factorization of one matrix runs under any number of vmaps.

On the CPU, jaxlib 0.10.2 deadlocks once as many batched LAPACK calls are in flight as there are
cores, so LAPACK gets one matrix at a time there. Accelerators need the batched call.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from qnstop_jax import loops
from qnstop_jax.arrays import usual_promotion

Out = TypeVar("Out")
Kernel = Callable[..., Out]

# Beyond this many rows, the arithmetic outweighs the cost of a library call.
STACKED = 24


def dispatch(native: Kernel[Out], on_cpu: Kernel[Out] | None = None, least: int = 1) -> Kernel[Out]:
    """Return `native`, made safe. `on_cpu` stands in for it there, on stacks of `least` or more."""

    def stands_in(count: int, rows: int) -> bool:
        return on_cpu is not None and count >= least and rows <= STACKED

    def one_by_one(*stacks: Array) -> Out:
        if len(stacks[0]) == 1:
            return jax.tree.map(lambda out: out[None], native(*(stack[0] for stack in stacks)))
        return lax.map(lambda arrays: native(*arrays), stacks)

    @custom_vmap
    def stacked(*stacks: Array) -> Out:
        cpu = on_cpu if on_cpu and stands_in(*stacks[0].shape[:2]) else one_by_one
        if loops.fixed.value is False:  # Only the CPU has such loops.
            return cpu(*stacks)
        return lax.platform_dependent(*stacks, cpu=cpu, default=jax.vmap(native))

    @stacked.def_vmap
    @usual_promotion()  # A vmap outside the user's jit calls these rules after we have returned.
    def merged(size: int, batched: list[bool], *stacks: Array) -> tuple[Out, Out]:
        full = _spread(size, batched, stacks)
        outs = stacked(*(stack.reshape(-1, *stack.shape[2:]) for stack in full))
        outs = jax.tree.map(lambda out: out.reshape(size, -1, *out.shape[1:]), outs)
        return outs, jax.tree.map(lambda _: True, outs)

    @custom_vmap
    def single(*arrays: Array) -> Out:
        if not stands_in(1, len(arrays[0])):
            return native(*arrays)
        return jax.tree.map(lambda out: out[0], stacked(*(array[None] for array in arrays)))

    @single.def_vmap
    @usual_promotion()
    def stack(size: int, batched: list[bool], *arrays: Array) -> tuple[Out, Out]:
        outs = stacked(*_spread(size, batched, arrays))
        return outs, jax.tree.map(lambda _: True, outs)

    return jax.jit(single)


def stack_last(function: Kernel[Array]) -> Kernel[Array]:
    """Under vmap, call `function` with the batch as the last axis, along which XLA vectorizes."""
    whole = custom_vmap(function)

    @whole.def_vmap
    @usual_promotion()
    def stack(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        stacks = (jnp.moveaxis(array, 0, -1) for array in _spread(size, batched, arrays))
        return jnp.moveaxis(whole(*stacks), -1, 0), True

    return whole


def _spread(size: int, batched: list[bool], arrays: tuple[Array, ...]) -> list[Array]:
    pairs = zip(arrays, batched, strict=True)
    return [a if mapped else jnp.broadcast_to(a, (size, *a.shape)) for a, mapped in pairs]
