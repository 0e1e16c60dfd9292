"""What holds for every problem, and the Problem class itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import qnstop_jax as qn
from qnstop_jax import problems

# One scenario of each of STRONG's functions stands for its six.
NAMES = [n for n in problems.names() if "strong" not in n] + [f"strong-{n}" for n in (4, 9, 14, 23)]


@pytest.mark.parametrize("name", NAMES)
def test_problem_is_consistent(name):
    problem = problems.get(name)
    lower, upper = problem.box
    assert np.all((lower <= problem.x0) & (problem.x0 <= upper))
    assert problem.citation
    assert problems.get(problem.name).dimension == problem.dimension
    if problem.minimizer is not None:
        assert problem.true_value(problem.minimizer) == pytest.approx(problem.minimum, abs=1e-9)
        assert problem.true_value(problem.x0) > problem.minimum


@pytest.mark.parametrize("name", NAMES)
def test_float32_stays_float32_and_is_accurate(name):
    problem = problems.get(name)
    lower, upper = problem.box
    points = np.vstack([problem.x0, lower, upper]).astype(np.float32)
    key = (jax.random.key(0),) * problem.noisy
    with jax.enable_x64():
        assert jax.eval_shape(problem.fun, points[0], *key).dtype == np.float32
    values = jax.jit(problem.true_value)(points)
    assert np.isfinite(values).all()
    assert values[0] == pytest.approx(problem.true_value(points[0]), rel=2e-3)


def test_a_number_sets_the_size():
    assert problems.get("griewank-20").dimension == 20
    assert problems.get("quadratic-dual-2").dimension == 6


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("grewank", "did you mean 'griewank'"),
        ("zzz", "try griewank"),
        ("shubert-3", "one size only"),
        ("strong-25", "1 to 24"),
        ("rosenbrock-1", "at least 2"),
    ],
)
def test_bad_names(name, message):
    with pytest.raises(ValueError, match=message):
        problems.get(name)


@pytest.mark.parametrize(
    "bounds", [[(0, 2), (0, 2)], scipy.optimize.Bounds([0, 0], [2, 2]), qn.Bounds(0, 2)]
)
def test_a_users_problem_takes_any_bounds(bounds):
    problem = problems.Problem("mine", lambda x: float(x[0]) * x[1], bounds, x0=[1, 1])
    np.testing.assert_array_equal(problem.box, [[0, 0], [2, 2]])
    np.testing.assert_array_equal(problem.true_value([[[1, 2]], [[2, 2]]]), [[2], [4]])


def test_true_value_refuses_what_it_cannot_know():
    with pytest.raises(ValueError, match="2 variables"):
        problems.shubert().true_value([1, 2, 3])
    with pytest.raises(ValueError, match="noise_free"):
        problems.Problem("mine", lambda x, key: jnp.sum(x), [(0, 1)]).true_value([0.5])
