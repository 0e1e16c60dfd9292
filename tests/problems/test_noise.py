import math

import jax
import numpy as np
import pytest
from scipy import stats

from qnstop_jax import problems

LAWS = {
    "normal": stats.norm(),
    "skewed": stats.expon(loc=-1),
    "heavy-tailed": stats.t(3, scale=3**-0.5),
}


def draws(problem, x, count=2000):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(jax.vmap(lambda key: problem.fun(np.array(x), key=key)))(keys))


@pytest.mark.parametrize("distribution", LAWS)
def test_noise_of_a_jax_objective_follows_its_law(distribution):
    noisy = problems.with_noise(problems.rosenbrock(), 2, relative=0.1, distribution=distribution)
    assert noisy.true_value([0, 1]) == 101
    standardized = (draws(noisy, [0.0, 1.0]) - 101) / (2 + 10.1)
    assert stats.kstest(standardized, LAWS[distribution].cdf).pvalue > 0.01


@pytest.mark.parametrize("distribution", LAWS)
def test_noise_of_a_host_objective_follows_its_law(distribution):
    mine = problems.Problem("mine", lambda x: math.exp(x[0]), [(0, 1)])
    noisy = problems.with_noise(mine, 3, distribution=distribution)
    rng = np.random.default_rng(0)
    values = np.array([noisy.fun(np.zeros(1), rng=rng) for _ in range(2000)])
    assert stats.kstest((values - 1) / 3, LAWS[distribution].cdf).pvalue > 0.01


def test_strong_scenarios_have_the_published_noise():
    assert draws(problems.strong_scenario(19), [20.0, 20.0]).std() == pytest.approx(50, rel=0.05)
    assert draws(problems.strong_scenario(20), [20.0, 20.0]).std() == pytest.approx(80, rel=0.05)


def test_added_noise_is_independent_of_the_problems_own():
    twice = problems.with_noise(problems.strong_scenario(19), 50)
    assert draws(twice, [1.0, 2.0]).std() == pytest.approx(50 * 2**0.5, rel=0.05)
    assert twice.true_value([1, 2]) == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "positive"), ({"sigma": -1}, "sigma"), ({"sigma": 1, "distribution": "t"}, "skewed")],
)
def test_bad_noise(options, message):
    with pytest.raises(ValueError, match=message):
        problems.with_noise(problems.shubert(), **options)
