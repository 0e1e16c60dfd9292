"""Runs of one method side by side under `vmap`: many seeds, and the members of a family."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import NDArray

from qnstop_jax.driver.hardware import devices
from qnstop_jax.evaluation.objective import precision
from qnstop_jax.study.scoring import Scorer, Trajectory


class Lane(NamedTuple):
    """One run that a study asks of each method."""

    scorer: Scorer
    seed: int
    x0: NDArray[np.float64]
    budget: int
    target: float
    """The value at which the run ends, or minus infinity."""


class Lockstep(NamedTuple):
    search: Callable[..., Any]
    """Maps a member's arrays, a key, a flat start and a target to the arguments of `finish`."""
    finish: Callable[..., Trajectory]
    """Takes the lane first."""
    most: int
    """The lanes that one device takes at once."""
    is_jitted: bool = False
    """Whether `search` calls a jitted program, which JAX keeps for problems that look alike."""


def in_lockstep(
    lockstep: Lockstep, lanes: list[Lane], is_done: Callable[[Lane], bool], mesh: Mesh | None
) -> Iterator[tuple[Lane, Trajectory]]:
    """Yield the runs that are not done. A resumed study forms the same groups, and rounds alike."""
    # An integer may pick a branch, and under vmap all branches would run. So a group shares them.
    is_shared = [leaf.dtype.kind in "biu" and not leaf.ndim for leaf in _data(lanes[0])]
    alike: dict[tuple[int, ...], list[Lane]] = {}
    for lane in lanes:
        pairs = zip(_data(lane), is_shared, strict=True)
        alike.setdefault(tuple(a.item() for a, shared in pairs if shared), []).append(lane)
    count, longest = devices.count(mesh), max(map(len, alike.values()))
    size = count * math.ceil(longest / count / math.ceil(longest / count / lockstep.most))
    has_target = any(lane.target > -np.inf for lane in lanes)

    def searches(numbers: tuple[Any, ...], own: tuple[Any, ...]) -> Any:
        def search(arrays: list[Any], seed: Any, x0: Any, target: Any) -> Any:
            sources = iter(arrays), iter(numbers)
            data = [next(sources[shared]) for shared in is_shared]
            return lockstep.search(data, jax.random.key(seed), x0, target if has_target else None)

        return jax.vmap(search)(*own)

    is_bare = lockstep.is_jitted and mesh is None and not is_shared
    run = searches if is_bare else jax.jit(devices.over(mesh, searches))
    for numbers, members in alike.items():
        for group in (members[first : first + size] for first in range(0, len(members), size)):
            if all(map(is_done, group)):
                continue
            # Filling up a group saves compiling for another size.
            rows = [_own(group[row % len(group)], is_shared) for row in range(size)]
            with precision(np.dtype(float)):
                outcomes = jax.device_get(run(numbers, jax.tree.map(_stacked, *rows)))
            for row, lane in enumerate(group):
                if not is_done(lane):
                    own = jax.tree.map(lambda leaf, row=row: leaf[row], outcomes)
                    yield lane, lockstep.finish(lane, *own)


def _data(lane: Lane) -> list[np.ndarray]:
    return jax.tree.leaves(lane.scorer.functions.args)


def _own(lane: Lane, is_shared: list[bool]) -> tuple[Any, ...]:
    arrays = [a for a, shared in zip(_data(lane), is_shared, strict=True) if not shared]
    return arrays, lane.seed, lane.x0, lane.target


def _stacked(*rows: Any) -> np.ndarray:
    return np.array(rows)
