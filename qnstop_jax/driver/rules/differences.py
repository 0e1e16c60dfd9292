"""A fit's Jacobian, from a last design along the variables.

A round of the design is the answer, one step in each variable, and then a second step in each. The
points of a round share their random numbers.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qnstop_jax.arrays import AnyArray, namespace
from qnstop_jax.driver.rules.answer import Answer
from qnstop_jax.driver.rules.findings import Findings
from qnstop_jax.driver.rules.measurement import Sampler
from qnstop_jax.evaluation.batch import Batch
from qnstop_jax.space.box import Box

# The longest step, as a share of a variable's size, without noise and with it.
LONGEST = 0.01
LONGEST_IN_NOISE = 0.3
# Under noise every second round takes longer steps. They count for a variable whose residuals bend
# over them by less than a share of their change, and else the short ones do.
LONGER, MOST_BEND = 2.5, 0.4
# Without a second step to cancel the curvature, the first is this much shorter.
ONE_SIDED = 0.01


class Scales(NamedTuple):
    """In the user's units."""

    sizes: Float[AnyArray, " P"]
    """How much each variable has to change to matter."""
    steps: Float[AnyArray, " P"]
    """Those that the method proposes for the slopes, or NaN."""
    first: Float[AnyArray, " P"]
    """The sizes that the start suggests."""
    least: Float[AnyArray, " P"]
    """A shorter step would measure mostly rounding: that of floats, or the `grain` of a caller."""

    @classmethod
    @np.errstate(over="ignore")
    def of(
        cls, box: Box, answer: Answer, start: AnyArray, findings: Findings, grain: Any
    ) -> "Scales":
        x, xp = answer.winning()[0][0], namespace(answer.x)
        row = xp.minimum(answer.winner, len(findings.size_factors) - 1)
        unit = box.spread(box.unit_gradient(x, xp.ones_like(x)))
        first = unit if box.frame is None else unit * box.frame.scale
        learned = first * box.spread(xp.asarray(findings.size_factors)[row]) + xp.abs(x - start)
        # The answer tells more than the start, unless it is close to zero.
        sizes = xp.minimum(xp.minimum(xp.abs(x) + first / 10, learned), box.upper - box.lower)
        eps = float(np.finfo(box.dtype).eps)
        least = xp.maximum(sizes * max(eps**0.5, 1e4 * eps), 4 * eps * xp.abs(x))
        least = xp.maximum(least, xp.minimum(10 * grain, sizes / 10))
        steps = unit * box.spread(xp.asarray(findings.difference_steps)[row])
        return cls(sizes, steps, first, least)


def design(
    sampler: Sampler, box: Box, answer: Answer, scales: Scales, count: int, noisy: bool
) -> Batch:
    """Return `count` points."""
    (x, owner), varied, (size, own, usual, least) = answer.winning(), box.continuous, scales
    xp, eps, each = namespace(x), float(np.finfo(box.dtype).eps), 2 * len(varied) + 1
    own = xp.where(own >= 0, own, size * (LONGEST_IN_NOISE / 3 if noisy else eps ** (1 / 3)))
    short = xp.minimum(own, size * (LONGEST_IN_NOISE if noisy else LONGEST))
    short = xp.maximum(short * (1 if count >= each else ONE_SIDED), least)
    long = xp.maximum(LONGER * short, xp.minimum(own, usual * LONGEST_IN_NOISE))
    rounds = np.arange(-(-count // each))
    steps = xp.where(_is_long(len(rounds)), long, short)
    above, below = _rooms(box, x[0])
    nearer, farther = xp.minimum(above, below), xp.maximum(above, below)
    side = xp.where(above >= below, 1, -1)
    if noisy:  # A parabola through two sites on one side would magnify the noise.
        first, second = side * xp.minimum(steps, farther), -side * xp.minimum(steps, nearer)
    else:
        first = side * xp.minimum(steps, farther / 2)
        second = xp.where(nearer >= abs(first), -first, 2 * first)
    axes = np.eye(x.shape[1], dtype=box.dtype)[varied]
    points = box.snap(x + xp.concatenate([0 * first, axes * first, axes * second], axis=1))
    shared = sampler._replace(common_random_numbers=True)
    batch = shared.repeat(points[0], xp.repeat(owner, each), len(rounds))
    return dataclasses.replace(batch, points=points.reshape(-1, x.shape[1])).rows(slice(count))


def _rooms(box: Box, x: Float[AnyArray, " P"]) -> tuple[AnyArray, AnyArray]:
    """Return how far each variable alone can rise, and fall."""
    xp, rooms = namespace(x), (box.upper - x, x - box.lower)
    if box.linear is None:
        return rooms
    walls = box.linear.walls
    reach = xp.maximum(walls.slack(x), 0)[:, None] / xp.where(
        walls.normals == 0, 1, abs(walls.normals)
    )
    above, below = (xp.where(sign * walls.normals < 0, reach, xp.inf) for sign in (1, -1))
    above, below = (side.min(axis=0, initial=xp.inf) for side in (above, below))
    return xp.minimum(rooms[0], above), xp.minimum(rooms[1], below)


def slopes(
    batch: Batch, responses: Float[AnyArray, "n m"], varied: np.ndarray, noisy: bool
) -> tuple[Float[AnyArray, "rounds q m"], Float[AnyArray, "rounds q m"], Float[AnyArray, " q"]]:
    """Return each round's slopes and their change over a step, and the first steps' lengths."""
    xp, q = namespace(batch.points), len(varied)
    rows = np.arange(-(-len(batch.done) // (2 * q + 1)) * (2 * q + 1)).reshape(-1, 2 * q + 1)
    places = np.minimum(rows, len(batch.done) - 1)
    table = xp.where((batch.done[places] & (rows == places))[..., None], responses[places], xp.nan)
    coordinates = batch.points[places][:, :, varied]
    moves = (coordinates[:, 1:] - coordinates[:, :1])[:, np.arange(2 * q), np.tile(np.arange(q), 2)]
    a, b = moves[:, :q, None], moves[:, q:, None]
    first, second = (table[:, 1 : q + 1] - table[:, :1]) / a, (table[:, q + 1 :] - table[:, :1]) / b
    bends = (first - second) * a / (a - b)
    # Where one of the two steps has failed or was not made, the other has to do.
    both = (a * first - b * second) / (a - b) if noisy else first - bends
    found = xp.where(xp.isnan(bends), xp.where(xp.isnan(first), second, first), both)
    return found, bends, xp.abs(a[0, :, 0])


def pooled(
    rounds: Float[AnyArray, "rounds q m"],
    bends: Float[AnyArray, "rounds q m"],
    weighted: Callable[[AnyArray], AnyArray],
) -> tuple[Float[AnyArray, "q m"], Float[AnyArray, "rounds q m"]]:
    """Return the mean slopes, and rows whose products sum to the covariance of their noise."""
    xp = namespace(rounds)
    known = xp.isfinite(weighted(rounds)).all(axis=2, keepdims=True)
    if (is_long := _is_long(len(rounds))).any():
        long = known & is_long
        bend, slope = (_mean(weighted(table), long) for table in (bends, rounds))
        # Noise adds about half of this to the square of the mean bend.
        blur = _mean((weighted(bends) - bend) ** 2, long) * 4 / len(rounds)
        straight = (bend**2 - blur - (MOST_BEND * slope) ** 2).sum(axis=1, keepdims=True) < 0
        known &= is_long == (straight & (long.sum(axis=0) > 1))
    count, mean = known.sum(axis=0, dtype=rounds.dtype), _mean(rounds, known)
    return mean, xp.where(known & (count > 1), (rounds - mean) / (count * (count - 1)) ** 0.5, 0)


def _is_long(rounds: int) -> Bool[np.ndarray, "rounds 1 1"]:
    """Each length needs two rounds, whose difference shows the noise."""
    return (np.arange(rounds) % 2 == 1)[:, None, None] & (rounds > 3)


def _mean(rounds: Float[AnyArray, "rounds q m"], known: AnyArray) -> Float[AnyArray, "q m"]:
    total = namespace(rounds).where(known, rounds, 0).sum(axis=0)
    return total / known.sum(axis=0, dtype=rounds.dtype)
