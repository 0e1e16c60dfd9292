"""The rules that all engines share, against their definitions in plain Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qnstop_jax.driver.rules import incumbent
from qnstop_jax.driver.rules.budget import Allowance, Budget
from qnstop_jax.driver.rules.measurement import Averaging
from qnstop_jax.evaluation.response import FlatResponse

FLOAT = np.dtype(np.float32)


@pytest.mark.parametrize(("xp", "count"), [(np, incumbent.count), (jnp, jax.jit(incumbent.count))])
def test_the_incumbent_is_the_lowest_of_the_points_that_violate_least(xp, count):
    rng = np.random.default_rng(0)
    for _ in range(100):
        value, inequalities, equalities = (
            rng.choice([0, 0, 1, -1, 2, np.nan], shape, p=[0.3, 0.3, 0.2, 0.1, 0.07, 0.03])
            for shape in (6, (6, 2), (6, 1))
        )
        parts = [part.astype(FLOAT) for part in (value, inequalities, equalities)]
        points, done = rng.random((6, 2), FLOAT), rng.random(6) < 0.8
        ranks = [
            (max(0, *-inequalities[i], *abs(equalities[i])), value[i], i)
            for i in np.flatnonzero(done)
            if not any(np.isnan(part[i]).any() for part in parts)
        ]
        response = FlatResponse(parts[0], None, None, *parts[1:]).map(xp.asarray)
        tally = count(incumbent.Tally.at(xp.zeros(2, FLOAT), FLOAT), points, response, done)
        violation, lowest, row = min(ranks, default=(np.inf, np.inf, None))
        assert (tally.violation, tally.value) == (violation, lowest)
        assert (tally.nfev, tally.nfailed) == (done.sum(), done.sum() - len(ranks))
        np.testing.assert_array_equal(tally.x, 0 if row is None else points[row])


def test_a_mean_leaves_out_failures_penalties_and_rows_that_are_not_done():
    values = np.array([1, 2, np.nan, 4, 1e20, 3, 50], FLOAT)
    mean, error = Averaging(FLOAT).mean(FlatResponse(values), np.arange(7) < 6)
    assert mean.value == 2.5 and error.value == pytest.approx(np.std([1, 2, 3, 4], ddof=1) / 2)


@pytest.mark.parametrize("noisy", [None, False, True])
def test_every_stage_gets_an_iteration_and_the_closing_fits_in_the_rest(noisy):
    rng = np.random.default_rng(0)
    for _ in range(500):
        stages, each, size, polish = map(int, rng.integers([1, 1, 1, 0], [4, 6, 12, 8]))
        least = stages * each * (size + 1) + polish + 2
        budget = Budget(least + int(rng.geometric(0.02)) - 1, stages, each, size, polish)
        budget.check(noisy)
        spent = 0
        for stage in range(budget.all_stages):
            starts, step = (each, size) if stage < stages else (1, polish)
            iterations = budget.evals(stage, noisy, spent) // step
            assert iterations >= 1
            spent += starts * iterations * step
        left = Allowance.left(budget.max_evals, spent, spent, False)
        assert 0 < left.cost(budget.starts, noisy, None) <= budget.max_evals - spent
