"""The stochastic mode's default steps, judged by the true value at the method's own estimate."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn

DEFAULT = qn.StochasticQNSTOP()
SEEDS = np.arange(10)
START, MINIMIZER = np.full(3, 0.9, "float32"), np.full(3, 0.3, "float32")


def search(method, observe, x0, iterations, seed):
    """Return the last state. `observe` maps a point, a key and the iteration to a value."""

    def iteration(state, key):
        points, state = method.ask(state)
        keys = jax.random.split(key, len(points))
        values = jax.vmap(observe, (0, 0, None))(points, keys, state.iteration)
        return method.tell(state, points, values), None

    own, noise = jax.random.split(jax.random.key(seed))
    return jax.lax.scan(iteration, method.init(own, x0), jax.random.split(noise, iterations))[0]


@jax.numpy_rank_promotion("allow")
def bowl(x):
    return jnp.sum(jnp.array([1.0, 4, 10]) * (x - MINIMIZER) ** 2, axis=-1)


@jax.jit
def ends_in_the_bowl(x0, scale, first_design=None):
    def observe(x, key, iteration):
        value = bowl(x) + 0.02 * jax.random.normal(key)
        if first_design is not None:
            value = jnp.where(iteration == 0, first_design, value)
        return scale * value

    return jax.vmap(functools.partial(search, DEFAULT, observe, x0, 200))(SEEDS).center


@pytest.mark.parametrize(("number", "most"), [(2, 1e-4), (9, 1e-4), (18, 1e-5), (23, 1e-2)])
@pytest.mark.slow
def test_every_run_closes_the_gap_of_a_strong_scenario(number, most):
    problem = qn.problems.strong_scenario(number)
    lower, upper = problem.box

    def observe(x, key, _):
        return problem.fun(lower + (upper - lower) * x, key)

    x0 = jnp.asarray((problem.x0 - lower) / (upper - lower))
    iterations = problem.budget // (1 + (3 * problem.dimension + 4) // 2)
    states = jax.jit(jax.vmap(functools.partial(search, DEFAULT, observe, x0, iterations)))(SEEDS)
    ends = lower + (upper - lower) * np.asarray(DEFAULT.estimate(states))
    assert problem.true_value(ends).max() < most * problem.true_value(problem.x0)


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_the_path_does_not_depend_on_the_scale_of_the_objective(scale):
    ends = ends_in_the_bowl(START, scale)
    np.testing.assert_array_equal(ends, ends_in_the_bowl(START, 1.0))
    assert bowl(ends).max() < 0.05 * bowl(START)


def test_a_start_at_the_minimizer_ends_within_the_noise_of_it():
    assert bowl(ends_in_the_bowl(MINIMIZER, 1.0)).max() < 0.02


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("value", [0.0, 7.0, np.nan])
def test_a_flat_or_failing_first_design_does_no_lasting_harm(value, scale):
    assert bowl(ends_in_the_bowl(START, scale, value)).max() < 0.05 * bowl(START)


def test_steps_shorten_only_after_one_has_ended_uphill(by_hand):
    run = by_hand(qn.StochasticQNSTOP(radius=0.02, gamma_w=1), [0.5, 0.5])
    shares = []
    for slope in (1, 1, 1e6, -1e-3, -1, 1):
        radius = run.state.radius
        run.step(lambda x, slope=slope: slope * x[0])
        shares.append(np.linalg.norm(run.state.step) / radius)
    limits = 1 / np.sqrt([1, 1, 1, 2, 2, 3])
    # H is at most as large as μW here, so it can halve a step but not stop it.
    assert (limits / 2 - 1e-9 <= shares).all() and (shares <= limits + 1e-9).all()


@pytest.mark.parametrize("options", [dict(c=2.0), dict(d=30.0)])
def test_c_or_d_alone_selects_the_published_iteration(options):
    assert DEFAULT.eta is None
    assert qn.StochasticQNSTOP(**options) == qn.StochasticQNSTOP(eta=1.0, **options)
