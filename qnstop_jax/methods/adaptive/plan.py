"""Which searches run, and in what order."""

import math

from qnstop_jax.arrays import is_traced
from qnstop_jax.methods.adaptive.search import design_size
from qnstop_jax.methods.protocol import LEAST_SUBSPACE_BATCH, MOST_SPANNED, Setting, needs_subspace
from qnstop_jax.methods.staged import Facts, Leg

# An evaluation of fewer arithmetic operations than this takes less time than a model step.
CHEAP_WORK = 1e6
# The evaluations of the model leg for each variable. Most smooth problems are solved by then.
MODEL_EVALS = 125
# The steps of a model that a run can afford in all, and in p variables that many over p².
MODEL_STEPS = 100_000
MODEL_WORK = 5e6
# The model's time and memory rule out more variables, or more points an iteration.
MOST_MODELED = 500
# Even for a cheap objective, a lattice of up to so many points is searched without repeats.
SMALL_LATTICE = 1000


def plan(setting: Setting, facts: Facts) -> tuple[Leg, ...]:
    p, given, size = facts.dimension, setting.batch_size, design_size(setting, facts.dimension)
    _check(setting, p)
    model = "model" if setting.lattice is None else "mixed"
    if setting.any_order:
        return (Leg(model, 1),)
    if _is_wide(setting, facts):
        return (Leg("subspace", given or 129),)

    # With max_iters, an iteration has as many points as it takes to spend the budget.
    each = facts.evals / facts.iters if facts.iters < math.inf else 1
    each = size if setting.common_random_numbers else each
    batch = given or max(round(min(each, size)), 1)
    evals = min(facts.evals, facts.iters * (given or size))
    modeled = _model_evals(setting, facts, evals, batch)
    # Designed steps take slopes along the variables, which a lattice does not have.
    only_model = setting.has_parts and model == "mixed" and p <= MOST_MODELED
    only_model |= 0 < evals <= 2 * modeled  # Too little would be left for another search.
    sweeps = setting.constrained and setting.tol is None and not setting.noisy
    sweeps &= setting.lattice is None or bool(setting.lattice.real.any())
    if sweeps and 200 * size <= evals < math.inf:
        # Sweeps come between two legs of descents, of which the second polishes their best point.
        last = Leg(model, batch) if only_model else Leg("designed", given)
        first = Leg(model, batch) if modeled else last
        steps = min(evals / 4, modeled or evals) // (first.batch_size or size)
        first = first._replace(iterations=max(steps, 1), lasts_under_noise=True)
        return first, Leg("mirrored", given, evals * 0.4 // (given or size)), last
    if only_model:
        return (Leg(model, batch),)
    # Designs find the least mean of noisy values, where the model is misled by skewed noise.
    exact = not (setting.has_parts or setting.recalls or _has_choices(setting))
    first = Leg(model, batch, math.ceil(modeled / batch), exact and setting.noisy is None)
    legs = [first] if modeled and not (exact and setting.noisy) else []
    if not setting.has_parts or model == "mixed":
        return (*legs, Leg("mirrored", given))
    # A fit on which designed steps keep stalling is rough, and its last quarter goes to sweeps.
    rough = not (setting.constrained or setting.may_be_noisy) and setting.tol is None
    if rough and not modeled and 250 * size <= evals < math.inf:
        return Leg("designed", given, evals * 0.75 // (given or size)), Leg("mirrored", given)
    return (*legs, Leg("designed", given))


def _model_evals(setting: Setting, facts: Facts, evals: float, batch: int) -> float:
    """Return how many evaluations the model gets before a search by designs takes over."""
    p, size = facts.dimension, design_size(setting, facts.dimension)
    # Values alone reveal the Hessian slowly, so their designs need a larger budget.
    ample = evals >= size * (20 if setting.has_parts else 50)
    cheap = facts.cheap
    if cheap is None:
        cheap = ample and facts.work < CHEAP_WORK and not setting.recalls
        cheap |= batch == size and not (setting.has_parts or setting.batch_size)
        cheap |= setting.common_random_numbers and (ample or not setting.has_parts)
    # Designs would repeat the points of a small lattice, and cannot tell one choice from another.
    lattice, lasting = setting.lattice, setting.has_parts
    if lattice is not None:
        is_small = not is_traced(lattice) and lattice.size <= min(evals, SMALL_LATTICE)
        cheap &= not (setting.has_parts or _has_choices(setting) or is_small)
        lasting |= not lattice.real.any() or (_has_choices(setting) and bool(setting.noisy))
    if (cheap and evals >= 3 * size) or p > MOST_MODELED or batch > 10 * MOST_MODELED:
        return 0
    # Mirrored designs add little where there are residuals or constraints, or no reals.
    wanted = 10_000 if lasting else MODEL_EVALS * p
    if facts.cheap is False or (setting.has_parts and not ample):
        return max(wanted, 20 * size)
    affordable = min(wanted, batch * MODEL_STEPS / facts.starts, MODEL_WORK / p**2)
    return affordable if affordable > size else 0


def _has_choices(setting: Setting) -> bool:
    return setting.lattice is not None and any(setting.lattice.options)


def _is_wide(setting: Setting, facts: Facts) -> bool:
    if setting.constrained or (setting.residuals and facts.dimension <= MOST_SPANNED):
        return False
    limits = facts.dimension, facts.evals, facts.iters, setting.batch_size
    wide = needs_subspace(*limits, rough=bool(setting.noisy) or setting.layered)
    if wide and (setting.batch_size or math.inf) < LEAST_SUBSPACE_BATCH:
        raise ValueError(
            f"in {facts.dimension:,} variables, batch_size has to be at least "
            f"{LEAST_SUBSPACE_BATCH}"
        )
    return wide


def _check(setting: Setting, dimension: int) -> None:
    if (setting.constrained or setting.any_order) and dimension > MOST_MODELED:
        raise ValueError(
            f"with constraints, or with results in any order, there can be {MOST_MODELED} "
            f"variables at most, but this problem has {dimension:,}"
        )
