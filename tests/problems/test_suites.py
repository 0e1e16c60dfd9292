"""bbob against COCO's own code, and CUTEst against published solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn

# From cocoex 2.8.2: each function's first instance in three variables, at (1, -2, 3).
RECORDED = np.ravel(
    [
        [94.61747008, 287823.378097, -357.13147556, 162.065126677],
        [36.9259436212, 112452.064917, 442.29791674, 3793.2803749],
        [10508.0126816, 2036495.03156, 11633009.1249, 28055785.7464],
        [1138.37970206, -50.3420693161, 1212.09033755, 118.809656808],
        [9.20829683199, 159.447638718, -81.301618759, 6096.88071182],
        [79.614057437, -932.156619047, 17.7640942147, 158.074801812],
    ]
)


def test_bbob_has_cocos_recorded_values_in_both_precisions():
    funs = [qn.problems.bbob(function, 3).fun for function in range(1, 25)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *funs)
    values = jax.jit(jax.vmap(lambda fun, x: fun(x), (0, None)))
    with jax.enable_x64():
        np.testing.assert_allclose(values(stacked, jnp.array([1.0, -2, 3])), RECORDED, rtol=1e-10)
        single = values(stacked, jnp.array([1, -2, 3], "float32"))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, RECORDED, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 10, 40])
def test_bbob_equals_cocoex(dimension):
    import cocoex

    rng, values = np.random.default_rng(dimension), jax.jit(jax.vmap(lambda f, x: f(x), (None, 0)))
    for function in range(1, 25):
        for instance in (1, 15, 80, 1234):
            ours = qn.problems.bbob(function, dimension, instance)
            theirs = cocoex.BareProblem("bbob", function, dimension, instance)
            assert ours.minimum == pytest.approx(theirs.best_value(), abs=1e-10)
            np.testing.assert_allclose(ours.minimizer, theirs.best_parameter(), atol=1e-12)
            near = np.r_[np.logspace(0, -9, 10), 0][:, None] * rng.normal(size=(11, dimension))
            points = np.r_[rng.uniform(-6, 6, (20, dimension)), ours.minimizer + near]
            with jax.enable_x64():
                gaps = np.asarray(values(ours.fun, points)) - ours.minimum
            expected = np.array([theirs(x) for x in points]) - ours.minimum
            np.testing.assert_allclose(gaps, expected, rtol=1e-9, atol=1e-9)


def test_a_bbob_problem_by_name_has_its_minimum_and_takes_noise():
    problem = qn.problems.with_noise(qn.problems.get("bbob-f8-d4-i7"), 0.5)
    keys = jax.random.split(jax.random.key(0), 2000)
    draws = jax.vmap(lambda key: problem.fun(problem.minimizer, key))(keys)
    assert np.std(draws) == pytest.approx(0.5, rel=0.1)
    assert problem.true_value(problem.minimizer) == problem.minimum  # In float64, after float32.


@pytest.mark.parametrize(
    ("arguments", "name"), [((25, 2), "function"), ((1, 1), "dimension"), ((1, 2, 0), "instance")]
)
def test_bad_bbob_numbers_are_named(arguments, name):
    with pytest.raises(ValueError, match=name):
        qn.problems.bbob(*arguments)


@pytest.mark.slow
def test_cutest_comes_with_its_constraints():
    # Hock and Schittkowski's problem 71, whose least feasible value is 17.0140173.
    comparison = qn.compare("cutest-HS71", ["SLSQP", lambda fun: fun([1, 1, 1, 1])], 1, 300)
    np.testing.assert_allclose([trials.value[0] for trials in comparison], [17.0140173, np.inf])
    with pytest.raises(ValueError, match="no problem 'HS7100'"):
        qn.problems.cutest("HS7100")
