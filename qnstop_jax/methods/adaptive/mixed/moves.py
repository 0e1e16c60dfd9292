"""What the mixed search does next: look at another setting, adapt the reals to one, or end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qnstop_jax.arrays import ratio
from qnstop_jax.linalg.shapes import Count, Flag, Scalar, Values
from qnstop_jax.methods.adaptive import feasibility
from qnstop_jax.methods.adaptive.mixed.outlook import Outlook
from qnstop_jax.methods.adaptive.mixed.table import ADAPTED, POLISHED, UNTRIED, Table
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.methods.shortlist import SAFETY, Shortlist

# The model rules out a setting that is less likely than this to be better.
LEAST_CHANCE = 0.1
# The logistic function of this many times a score is close to the normal distribution's.
LOGISTIC = 1.7


class Move(NamedTuple):
    scores: Values
    """Of the candidates, of which the highest are next."""
    descends: Flag
    """Whether the reals adapt to that one. Otherwise it gets one evaluation."""
    polishes: Flag
    """Whether they go on until they converge."""
    over: Flag


def without_noise(
    setting: Setting,
    table: Table,
    seen: Outlook,
    fresh: Bool[Array, " n"],
    weary: Flag,
    ending: Flag,
    record: Scalar,
) -> Move:
    """Return the first of these that is due.

    1. Look at a setting that the model cannot rule out, unless the search is `weary` of that.
    2. Adapt the reals to the best setting, and polish them if the budget is `ending`.
    3. Adapt them to each neighbor, which a look does not do justice. That is only worth it if a
       step to a neighbor could make up the gap to the `record`.
    4. Polish the best.
    """
    feasible = table.violations(setting, table.means[table.best]) == 0
    gains = table.means[table.best, 0] - seen.means[:, 0]
    chances = _log_chance(gains, seen.errors[:, 0]) * feasible + _log_feasible(setting, seen, 0)
    # Far from the rows the model knows nothing, which is no reason to go there.
    likely = chances > jnp.where(seen.adjacent, np.log(LEAST_CHANCE), np.log(0.5))
    # The last two go on in the direction that has just helped, which comes before all else.
    onward = (seen.distances > 0) & (np.arange(-len(chances), 0) >= -2)
    likely, chances = likely | onward, jnp.where(onward, 1 - 1 / (1 + seen.distances), chances)
    is_best = np.arange(len(chances)) == table.best
    effort, works = table.efforts[table.best], table.works.any()
    looks = fresh & (seen.efforts == UNTRIED) & ((likely & ~weary) | (seen.adjacent & ~works))
    step = ratio(
        jnp.sum(jnp.abs(gains), where=seen.adjacent), jnp.sum(seen.adjacent, dtype=gains.dtype)
    )
    leads = ~(table.means[table.best, 0] - step >= record)
    rivals = (seen.efforts < ADAPTED) & (seen.adjacent | (likely & ~weary)) & leads
    if not _has_reals(setting):
        wanted, no = looks | (rivals & fresh), jnp.asarray(False)
        return Move(_among(wanted, chances), no, no, ~wanted.any())
    own = (effort < POLISHED) & works & ((effort < ADAPTED) | ending | ~rivals.any())
    looking = looks.any() & ~(ending & own)
    wanted = jnp.where(looking, looks, jnp.where(own, is_best, rivals))
    polishes = own & (ending | (effort == ADAPTED))
    return Move(_among(wanted, chances), ~looking, polishes, ~wanted.any())


def under_noise(
    setting: Setting, table: Table, seen: Outlook, left: Scalar, last: Flag
) -> tuple[Shortlist, Count, Move]:
    """Select the best row, and try the candidate with the most gain that could still be proven.

    That takes some of the evaluations that are `left`. The `last` descent is the best row's.
    """
    scores, rows = _least_scores(setting, seen), len(table.counts)
    tried = jnp.pad(table.works, (0, len(scores) - rows))
    shown = tried & (scores >= SAFETY[:, None])
    lowest = jnp.argmin(jnp.where(shown, (seen.means + seen.errors)[:, 0], jnp.inf), axis=1)
    listed = jnp.where(shown.any(axis=1), lowest, jnp.argmax(jnp.where(tried, scores, -jnp.inf)))
    best, found = listed[0].astype(jnp.int32), shown[0].any()

    errors = jnp.hypot(seen.errors[:, 0], seen.errors[best, 0])
    gains = jnp.maximum(ratio(seen.means[best, 0] - seen.means[:, 0], errors), -30)
    expected = jnp.log(errors * jax.nn.softplus(LOGISTIC * gains))
    # A setting right on a limit can never be shown to keep it.
    needed = SAFETY[0] * jnp.sqrt(
        seen.variances[:, 1:] / (seen.counts + jnp.abs(left) / 3 + 1)[:, None]
    )
    merits = jnp.where(found, expected, 0) + _log_feasible(setting, seen, needed)
    # Far away the model's ignorance would pass for promise.
    merits -= jnp.where(seen.counts > 0, jnp.log1p(seen.counts) / 2, seen.distances / 2)
    # Nothing can be foretold of a value that has not been tried.
    merits = jnp.nan_to_num(merits, nan=-jnp.inf) + 1000 * (seen.novel & seen.adjacent)
    # The best row may owe its place to luck, so it keeps up with the row that has had the most.
    is_best = np.arange(len(scores)) == best
    unsure = (scores[best] < SAFETY[1]) | (seen.variances[best, 0] > 0)
    due = found & unsure & (seen.counts[best] < jnp.max(seen.counts * ~is_best * tried) / 2)
    due |= found & (seen.counts[best] < 3)
    descends = jnp.asarray(_has_reals(setting))
    merits = jnp.where(is_best & (due | (last & descends)), jnp.inf, merits)
    move = Move(merits.astype(left.dtype), descends, last, ~table.works.any())
    claims = seen.means[listed, 1:], (seen.errors * (seen.variances > 0))[listed, 1:]
    return Shortlist(table.points[listed], *claims), best, move


def _has_reals(setting: Setting) -> bool:
    return setting.lattice is not None and bool(setting.lattice.real.any())


def _among(wanted: Bool[Array, " n"], chances: Values) -> Values:
    """The others come last, and fill a batch."""
    return jnp.clip(jnp.nan_to_num(chances), -1000, 1) + 2000 * wanted


def _log_chance(means: Array, errors: Array) -> Array:
    """Return that of being above zero. The logistic law's wide tails allow for a poor model."""
    return jax.nn.log_sigmoid(LOGISTIC * jnp.clip(ratio(means, errors), -500, 500))


def _log_feasible(setting: Setting, seen: Outlook, needed: Array | float) -> Values:
    return jnp.sum(_log_chance(_room(setting, seen, needed), seen.errors[:, 1:]), axis=1)


def _least_scores(setting: Setting, seen: Outlook) -> Values:
    """Return by how many standard errors each candidate keeps its closest limit."""
    room, errors = _room(setting, seen, 0), seen.errors[:, 1:]
    # An equality cannot be shown to hold. It passes unless it is missed by several errors.
    scores = ratio(room, errors) + SAFETY[1] * feasibility.equalities(setting).astype(room.dtype)
    exact = jnp.where(room >= -errors - setting.tolerance, jnp.inf, -1e6)
    return jnp.min(jnp.where(seen.variances[:, 1:] > 0, scores, exact), axis=1, initial=jnp.inf)


def _room(setting: Setting, seen: Outlook, needed: Array | float) -> Float[Array, "n c"]:
    """An equality has room if it holds within its error."""
    margins, errors = seen.means[:, 1:], seen.errors[:, 1:]
    return jnp.where(feasibility.equalities(setting), errors - abs(margins), margins - needed)
