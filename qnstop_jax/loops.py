"""Loops and branches that depend on data on the CPU, and are fixed on accelerators.

A GPU learns whether a loop goes on, or which branch to take, by copying a flag to the host and
waiting for it. So there every trip and every branch runs, and a mask keeps what is wanted.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool

from qnstop_jax import meshes
from qnstop_jax.arrays import Tree, choose, typed_like, usual_promotion

fixed = jax.make_user_context(None)
"""Says whether loops are fixed. Without it both paths are traced, and lowering picks one."""

# The members of a vmap that one core takes at a time.
CHUNK = 256

Flag = Bool[Array, ""]
Step = Callable[[Tree], Tree]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def are_fixed(platform: str | None) -> bool | None:
    """QNSTOP_FIXED_LOOPS=1 sends the CPU down the accelerators' path, to test it."""
    forced = os.environ.get("QNSTOP_FIXED_LOOPS", "0") != "0"
    return forced or (None if platform is None else platform != "cpu")


def by_platform(on_cpu: Step[Tree], elsewhere: Step[Tree], state: Tree) -> Tree:
    if fixed.value is None:
        return lax.platform_dependent(state, cpu=on_cpu, default=elsewhere)
    return elsewhere(state) if fixed.value else on_cpu(state)


def shared(function: _Function) -> _Function:
    """Return a function that is traced once, although both paths call it."""
    return cast(_Function, jax.jit(function)) if fixed.value is None else function


def once(values: Tree) -> Tree:
    """Have these worked out once. XLA would repeat all that led to them for each use.

    For a GPU it would also build kernels so large that they take minutes to compile.
    """
    return lax.optimization_barrier(values)


def kept(array: Array) -> Array:
    """Do what `once` does, also under the user's jit, which on the CPU drops barriers.

    This divides by a 1 that XLA cannot foresee, and XLA never repeats a quotient.
    """
    return array / jnp.where(jnp.isnan(array), array, 1)


def in_chunks(function: Callable[..., Tree], members: int = 1) -> Callable[..., Tree]:
    """Have the CPU work through a large vmap of `function` in parts that fit its caches.

    A loop within it then also waits only for the slowest member of a part. The function may
    itself be a vmap of so many `members`.
    """
    whole = custom_vmap(function)

    @whole.def_vmap
    @usual_promotion()  # A vmap outside the user's jit calls this after `solve` has returned.
    def batched(size: int, mapped: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(mapped)

        def member(shared: list[Array], own: list[Array]) -> Any:
            sources = iter(shared), iter(own)
            return function(*jax.tree.unflatten(structure, [next(sources[flag]) for flag in flags]))

        def all_rows(shared: list[Array], own: list[Array]) -> Any:
            return _by_parts(jax.vmap(functools.partial(member, shared)), own, members)

        shared, own = (
            [a for a, f in zip(leaves, flags, strict=True) if f == is_own]
            for is_own in (False, True)
        )
        with meshes.entered(leaves):
            # A further vmap around this one has to be divided too.
            results = meshes.by_shards(in_chunks(all_rows, members * size), own)(shared, own)
        return results, jax.tree.map(lambda _: True, results)

    return whole


def _by_parts(together: Callable[[list[Array]], Any], own: list[Array], members: int) -> Any:
    size = len(own[0])
    count = -(-size // max(CHUNK * cores() // members, 1))
    each = -(-size // count)

    def in_turn(own: Any) -> Any:
        # The last part is filled with copies, so that one program serves all.
        places = np.minimum(np.arange(count * each).reshape(count, each), size - 1)
        parts = lax.map(together, [array[places] for array in own])
        return jax.tree.map(lambda a: a.reshape(count * each, *a.shape[2:])[:size], parts)

    return by_platform(in_turn, together, own) if count > 1 else together(own)


def repeat(goes_on: Callable[[Tree], Flag], step: Step[Tree], state: Tree, trips: int) -> Tree:
    """Apply `step` while the state `goes_on`. An accelerator applies it `trips` times at most."""
    goes_on, step = shared(goes_on), shared(step)

    def masked(_: Array, old: Tree) -> Tree:
        return choose(goes_on(old), step(old), old)

    return by_platform(
        lambda first: lax.while_loop(goes_on, step, first),
        lambda first: lax.fori_loop(0, trips, masked, first),
        all_mapped(state),
    )


def settle(goes_on: Callable[[Tree], Flag], step: Step[Tree], state: Tree, trips: int) -> Tree:
    """Do `repeat` for a step that leaves a finished state as it is, and so needs no mask."""
    step = shared(step)
    return by_platform(
        lambda first: lax.while_loop(goes_on, step, first),
        # Each trip of a loop costs launches of its own, and a longer body takes long to compile.
        lambda first: lax.fori_loop(0, trips, lambda _, old: step(old), first, unroll=4),
        all_mapped(state),
    )


def when(condition: Flag, update: Step[Tree], state: Tree) -> Tree:
    """Return `update(state)` if the condition holds, and otherwise `state`.

    Under vmap the CPU runs the update only if some member of the batch needs it.
    """
    masked = shared(lambda old: choose(condition, typed_like(old, update(old)), old))
    return by_platform(
        lambda old: lax.cond(anywhere(condition), masked, lambda same: same, old), masked, state
    )


@custom_vmap
def all_mapped(carry: Tree) -> Tree:
    """Return `carry`; under vmap, with a batch axis on every leaf if one has it.

    JAX would find out which leaves of a loop's carry need one by tracing it again and again.
    """
    return carry


@all_mapped.def_vmap
def _all_mapped(size: int, mapped: list[Any], carry: Tree) -> tuple[Tree, Any]:
    carry = jax.tree.map(lambda a, has: a if has else lax.broadcast(a, [size]), carry, mapped[0])
    return all_mapped(carry), jax.tree.map(lambda _: True, carry)


@custom_vmap
def anywhere(flag: Flag) -> Flag:
    """Return `flag`; under vmap, whether it holds for any member of the batch.

    A branch or a loop on it stays a real one under vmap, where it would run both ways for all.
    """
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flag)), False
