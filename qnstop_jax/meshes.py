"""Arrays whose types name a mesh, as those sharded over `jax.make_mesh` do."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import PyTree

from qnstop_jax.arrays import Tree

NONE = AbstractMesh((), ())


def entered(tree: PyTree) -> contextlib.AbstractContextManager[Any]:
    """Enter the mesh of these arrays, if none is set. JAX cannot mix them with new ones outside."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = [mesh for leaf in arrays if (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes]
    if meshes and jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.use_abstract_mesh(meshes[0])
    return contextlib.nullcontext()


def traced_apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the jaxpr and its shapes. Unless it needs a mesh it names none, and runs in any."""
    types = [a if isinstance(a, jax.ShapeDtypeStruct) else jax.typeof(a) for a in arguments]
    bare = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in types]
    trace = jax.make_jaxpr(function, return_shape=True)
    try:
        with jax.sharding.use_abstract_mesh(NONE):
            return trace(*bare)
    except Exception:
        if jax.sharding.get_abstract_mesh().empty:
            raise
    return trace(*arguments)


def by_shards(
    function: Callable[[Any, list[jax.Array]], Tree], own: list[jax.Array]
) -> Callable[[Any, list[jax.Array]], Tree]:
    """Have each device run `function(shared, own)` on its rows, if the first axis is sharded."""
    axes = next(filter(None, (jax.typeof(array).sharding.spec[0] for array in own)), None)
    return (
        function
        if axes is None
        else jax.jit(divided(function, jax.sharding.get_abstract_mesh(), axes))
    )


def divided(function: Callable[..., Tree], mesh: Any, axes: Any) -> Callable[..., Tree]:
    """Run `function(shared, own)` on each device's rows of `own`, with no communication."""
    specs = PartitionSpec(), PartitionSpec(axes)
    mapped = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)

    def placed(*arguments: Any) -> Tree:
        if not mesh.explicit_axes:
            return mapped(*arguments)
        return mapped(*map(jax.sharding.reshard, arguments, specs))

    return placed


def first_rows(tree: Tree, count: int) -> Tree:
    """Return so many rows of what `divided` has returned, which need not divide evenly."""
    if jax.sharding.get_abstract_mesh().explicit_axes:
        tree = jax.sharding.reshard(tree, PartitionSpec())
    return jax.tree.map(lambda array: array[:count], tree)
