"""The coordinates of a method that takes open limits, and the sizes that the start suggests.

A coordinate is the variable over a unit, without a shift, so that it has the variable's own
precision everywhere. The unit is the side, or REACH sizes if the side is open or over LOOSE sizes.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import DTypeLike

from qnstop_jax.arrays import AnyArray, is_traced, namespace
from qnstop_jax.space.box import Box, Frame

# In a side of at most this many sizes with zero inside, a start may be near zero by chance.
MODEST = 100
LOOSE = 100_000
# A global search of a loose variable begins with two sizes to either side.
REACH = 4
# Fewer whole numbers than this are no distance to learn a slope from.
LEAST_INTEGER_SIZE = 10
# Nobody chooses the start of more variables than this one by one.
MANY = 50
# Where a loose variable ends, in units. Squares of these fit their type.
FARTHEST = {"float32": 1e10, "float64": 1e30}


def as_scale(box: Box, scale: PyTree) -> Float[AnyArray, " P"] | None:
    """Check the user's `scale`, and return it as a flat vector."""
    if scale is None:
        return None
    flat = box.layout.ravel(scale, "scale", broadcast=True)
    if is_traced(flat):
        return flat
    flat = flat.astype(float)
    if (wrong := ~((flat > 0) & (flat < np.inf)) & np.array(box.free)).any():
        i = int(np.argmax(wrong))
        raise ValueError(
            f"scale must be positive and finite, but is {flat[i]} for {box.layout.name(i)}"
        )
    return flat


@np.errstate(all="ignore")
def following_start(
    box: Box,
    given: Float[AnyArray, "k P"],
    scale: Float[AnyArray, " P"] | None,
    dtype: DTypeLike,
    layered: bool = False,
) -> Box:
    """Return the box in the run's type, with a frame for the `given` start points."""
    box, xp = box.astype(dtype), namespace(box.lower, given, scale)
    starts = dataclasses.replace(box, linear=None).snap(
        given if len(given) else default_start(box)[None]
    )
    shared, (low, high) = _sizes_of_weights(box, starts[0], layered), box.ends()
    size = _sizes(box, starts, scale, shared)
    side, start = high - low, box.on_axis(starts[0])
    usual = xp.maximum(size, 1) if scale is None else size
    loose = side / LOOSE > usual
    if scale is None:
        by_chance = (low < 0) & (high > 0) | np.array(box.log) | (start == 0)
        silent = (by_chance & (side / MODEST <= usual) & (shared == 0)) | (not len(given))
        size = xp.where(silent & ~loose, side, size)
    # An index has no size.
    is_choice = np.isin(np.arange(box.layout.size), list(box.layout.choice_at))
    size, loose = xp.where(is_choice, side, size), loose & ~is_choice

    unit = xp.where(loose, REACH * size, side)
    # An integer's cells have to be told apart however far from zero they lie.
    origin = xp.where(np.array(box.integer), box.on_axis(starts[0] - np.array(box.integer) / 2), 0)
    far = xp.where(loose, _farthest(box, unit), np.inf)

    def beyond(limit: AnyArray, sign: int) -> AnyArray:
        # A little beyond the limit, so that points there are clipped onto it exactly.
        slack = 2 * np.finfo(box.dtype).eps * (xp.abs(origin) + xp.abs(limit))
        return xp.clip((limit - origin + sign * slack) / unit, -far, far)

    lower, upper = beyond(low, -1), beyond(high, 1)
    corner = xp.maximum(xp.minimum(upper - 1, (start - origin) / unit - 0.5), lower)
    frame = origin, unit, lower, upper, far / 2, xp.minimum(size / unit, 1), corner
    return dataclasses.replace(box, frame=Frame(*(xp.asarray(a, box.dtype) for a in frame)))


def _sizes(
    box: Box, starts: Float[AnyArray, "k P"], scale: AnyArray | None, shared: AnyArray
) -> Float[AnyArray, " P"]:
    """Return each variable's size, which on a log scale is a change of the logarithm."""
    xp, log = namespace(starts, scale), np.array(box.log)
    if scale is not None:
        return scale.astype(box.dtype) / xp.where(log, starts[0], 1)
    size = xp.abs(starts).max(axis=0)
    size = xp.where(log | (size < np.finfo(box.dtype).tiny), 1, size)
    size = xp.where(shared > 0, shared, size)
    return xp.where(np.array(box.integer) & ~log, xp.maximum(size, LEAST_INTEGER_SIZE), size)


def _sizes_of_weights(
    box: Box, start: Float[AnyArray, " P"], layered: bool
) -> Float[AnyArray, " P"]:
    """Give the entries of a network's layer one size, as their own are accidents of its start.

    A long vector with both signs is taken for such a layer too. Other variables get 0.
    """
    xp, shapes = namespace(start, box.lower), box.layout.shapes
    if box.layout.size <= MANY and box.layout.rest is None and not layered:
        return 0 * start
    leaves = xp.split(start, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    typical = [xp.sqrt(xp.mean(leaf**2)) if leaf.size else 0 for leaf in leaves]
    # A layer that starts at zero gets the size of the usual initializations.
    layers = {
        i: math.prod(shape) for i, shape in enumerate(shapes) if len(shape) > 1 and all(shape)
    }
    for i, count in layers.items():
        typical[i] = xp.where(typical[i] > 0, typical[i], count**-0.25)
    network = bool(layers) and box.layout.treedef.num_nodes > 1
    usual = xp.median(xp.stack([typical[i] for i in layers])) if layers else 1
    common = []
    for leaf, size in zip(leaves, typical, strict=True):
        alike = network | ((leaf.size > MANY) & (leaf > 0).any() & (leaf < 0).any())
        common.append(xp.full(leaf.size, alike * xp.where(size > 0, size, usual), box.dtype))
    shared = xp.concatenate(common)
    if network:  # A narrow layer's few large weights would drown out what all the others do.
        shared = xp.minimum(shared, xp.sqrt(xp.mean(shared**2)))
    return xp.where((box.lower < 0) & (box.upper > 0), shared, 0)


def _farthest(box: Box, unit: AnyArray) -> Float[AnyArray, " P"]:
    """Return how many units a variable can move before it or its square overflows."""
    xp, largest = namespace(unit), np.finfo(box.dtype).max / 1000
    room = xp.where(np.array(box.log), np.log(largest), largest)
    return xp.minimum(room / unit, FARTHEST[box.dtype.name])


@np.errstate(invalid="ignore")
def default_start(box: Box) -> Float[AnyArray, " P"]:
    """Return the middle of each side, or in an open one what is nearest zero and 1 inside."""
    xp, lower, upper = namespace(box.lower), box.lower, box.upper
    return xp.where(
        xp.isfinite(upper - lower), lower / 2 + upper / 2, xp.clip(0, lower + 1, upper - 1)
    )
