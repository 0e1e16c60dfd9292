"""The model descents within an episode of the mixed search: how one begins, and when it ends."""

import jax.numpy as jnp
from jax import Array

from qnstop_jax import linalg
from qnstop_jax.arrays import choose, ratio, typed_like
from qnstop_jax.linalg.shapes import Flag, Matrix, Scalar
from qnstop_jax.methods.adaptive import stopping
from qnstop_jax.methods.adaptive.mixed.outlook import Outlook
from qnstop_jax.methods.adaptive.mixed.state import JOINT, LOOKING, MixedState, Shape
from qnstop_jax.methods.adaptive.mixed.table import ADAPTED, POLISHED, TRIED
from qnstop_jax.methods.adaptive.model import integers, repeats
from qnstop_jax.methods.adaptive.model.search import Model
from qnstop_jax.methods.adaptive.search import DESCENT, Info, Record, Seed, design_size
from qnstop_jax.space.lattice import Lattice

# A descent is paused when it has only this share of the gap to its rival left to gain.
DECIDED = 0.1
# The shape of a smaller ellipsoid, as a share of the variables' sizes, may be that of a kink.
SMALLEST = 1e-3
# Under noise, a descent that is one of several gets at least so many designs.
BRIEF = 3


def begun(
    model: Model, lattice: Lattice, state: MixedState, seen: Outlook, row: Array, polishes: Flag
) -> MixedState:
    """Go on with the paused descent if it is this candidate's, and else begin one."""
    table, point, (arms, inverse, hessian) = state.table, seen.points[row], state.shape
    # The ellipsoid is to reach as far as the reals would move if they made up the whole gap.
    gap = jnp.abs(seen.means[row, 0] - table.means[table.best, 0]) + seen.errors[row, 0]
    factor = jnp.where(hessian.any(), jnp.sqrt(ratio(gap, linalg.magnitude(hessian))), jnp.inf)
    share = _share(model, lattice, state, arms)
    least = jnp.where(state.noisy, 1, SMALLEST / share)
    factor = jnp.clip(factor, least, model.first_length / share)
    new = model.init(Seed(jnp.int32(DESCENT), point, arms), ~lattice.real)
    curved = new.descent.model._replace(hessian=factor**2 * hessian)
    descent = new.descent._replace(arms=factor * arms, inverse=inverse / factor, model=curved)
    new = typed_like(state.local, new._replace(descent=descent))

    resumes = state.resumable & ~lattice.differs(point, state.local.center).any()
    rivals = (table.efforts >= ADAPTED) & ~table.matches(lattice, point) & ~polishes
    rivals &= table.violations(model.setting, table.means) == 0
    # A row's count is a quarter of its last descent, so this doubles that.
    longer = jnp.maximum(8 * seen.counts[row], BRIEF * design_size(model.setting, len(point)))
    return state._replace(
        local=choose(resumes, state.local, new),
        rival=jnp.min(table.means[:, 0], where=rivals, initial=jnp.inf),
        allowed=jnp.where(polishes, jnp.inf, longer),
        misses=jnp.maximum(state.misses + jnp.where(seen.adjacent[row], -1, 1), 0),
    )


def judged(
    model: Model, lattice: Lattice, state: MixedState, record: Record, info: Info
) -> tuple[MixedState, Flag]:
    """Return the state with what the descent has shown, and whether that has ended."""
    local, descent, joint = state.local, state.local.descent, state.stage == JOINT
    running, only_reals = state.stage != LOOKING, jnp.all(lattice.real | descent.held)
    left, gap = stopping.left_to_gain(descent.promise, descent.length), descent.value - state.rival
    decided = (left < DECIDED * jnp.abs(gap)) & jnp.isfinite(gap) & descent.fitted
    # An infeasible descent may be behind, but it cannot yet be ahead.
    decided &= (gap > 0) | jnp.isfinite(local.value)
    has_stepped = descent.spent > descent.first + 1
    # Polishing a point that is far behind the record would be in vain.
    over = info.over | (
        has_stepped & ~state.noisy & (left < DECIDED**3 * (descent.value - record.value))
    )
    paused = jnp.where(state.noisy, descent.spent >= state.allowed, decided & has_stepped)
    ended = running & (over | paused | (joint & only_reals & ~descent.probing))

    # The integers may have been what stalled the first descent.
    finished = over & ~info.unfinished
    finished &= ~joint | info.converged | (descent.value > record.value)
    effort = jnp.where((joint | info.unfinished) & ~state.noisy, TRIED, ADAPTED)
    effort = jnp.where(finished, POLISHED, effort).astype(jnp.int32)
    rows = ended & state.table.matches(lattice, model.estimate(local))
    table = state.table.with_effort(rows, effort, jnp.where(decided, left / DECIDED, 0))

    leads = running & table.matches(lattice, descent.center)[table.best]
    teaches = leads & only_reals & descent.fitted
    teaches &= _share(model, lattice, state, descent.arms) > SMALLEST
    learned = Shape(descent.arms, descent.inverse, descent.model.hessian)
    reach = integers.reach_in_cells(descent, lattice)
    cells = jnp.where(state.noisy & jnp.isfinite(reach), jnp.maximum(reach / 4, 1), 1)
    reason = jnp.where(ended, repeats.NONE, local.repeat.reason)
    return state._replace(
        local=local._replace(repeat=local.repeat._replace(reason=reason)),
        resumable=jnp.where(running, only_reals & ~over, state.resumable),
        table=table,
        shape=choose(teaches, learned, state.shape),
        cells=jnp.where(joint, cells, state.cells),
        doubtful=jnp.where(leads & info.over & lattice.real.any(), info.doubtful, state.doubtful),
    ), ended


def _share(model: Model, lattice: Lattice, state: MixedState, arms: Matrix) -> Scalar:
    """Return the farthest reach in a real variable, as a share of its size."""
    return jnp.max(jnp.linalg.norm(arms, axis=0) / model.region.size(state.point) * lattice.real)
